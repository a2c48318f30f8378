"""Plants as transfer functions with dead time."""
