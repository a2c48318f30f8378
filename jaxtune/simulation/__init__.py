"""The closed loop and its drivers. Read `reference.py` first."""
