"""Plants as differential equations."""
