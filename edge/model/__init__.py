"""Plain data and its validation."""
