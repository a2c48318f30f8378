"""The regulator: full-state feedback towards the trim of each mode."""
