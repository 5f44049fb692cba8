"""From frames to reports, with no I/O and no clock."""
