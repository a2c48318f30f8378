"""Reuse of active sets, from one step to the next and from one plant to the next."""
