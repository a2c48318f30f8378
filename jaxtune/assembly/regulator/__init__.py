"""From the arguments of a regulator problem to its kernel."""
