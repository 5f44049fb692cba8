pmus: {a: [l1], d: [l3]}
within_m: 30
events:
  - {event: AB, line: l2, position: 0.3, ohms: 1}
  - {event: ABC, line: l1, position: 0.8, ohms: 0.5}
  - {event: BCG, line: l3, position: 0.5, ohms: 2}
