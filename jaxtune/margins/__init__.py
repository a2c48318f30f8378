"""Stability and margins of the linear loop, which is the closed loop while no bound is active.

This runs in NumPy and LAPACK, outside the compiled simulation, on many loops at once.
"""
