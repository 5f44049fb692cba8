pmus: {bar: [l1, other], c: [l2]}
within_m: 900  # The fault's current is a few tens of amps.
events:
  - {event: BG, line: l2, position: 0.5, ohms: 5}
  - {event: CG, line: l1, position: 0.4, ohms: 50}
  - {event: ABG, line: l2, position: 0.7, ohms: 1}
