"""Tuned controllers that are called once a step, on plain arrays."""
