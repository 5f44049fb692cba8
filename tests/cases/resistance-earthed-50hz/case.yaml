pmus: {a: [breaker], d: [injection]}
within_m: 100
events:
  - {event: AG, line: l2, position: 0.55, ohms: 10}
  - {event: BCG, line: l3, position: 0.2, ohms: 2}
  - {event: AC, line: tie, position: 0.5, ohms: 1}
