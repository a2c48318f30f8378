"""Signals over time: references, disturbances, modes and noise."""
