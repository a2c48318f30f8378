"""The algorithms. What they return is in `results`."""
