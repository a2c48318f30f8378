"""The algorithms and their results."""
