"""From the arguments of a tracking problem to its kernel."""
