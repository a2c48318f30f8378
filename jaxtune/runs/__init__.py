"""Saved runs: their format, migration and locking."""
