"""Drivers that give the run of `reference.py` faster, for a controller that has a QP."""
