"""Specifications on a closed loop's trajectories."""
