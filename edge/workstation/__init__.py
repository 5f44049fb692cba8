"""What needs OpenDSS or SciPy, and so never runs on a gateway."""
