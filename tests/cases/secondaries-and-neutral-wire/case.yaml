pmus: {a: [l1], c: [side_a], end: []}
within_m: 60
events:
  - {event: BG, line: l1, position: 0.6, ohms: 4}
  - {event: CG, line: side_c, position: 0.35, ohms: 2}
  - {event: AG, line: l2, position: 0.5, ohms: 0.5}
