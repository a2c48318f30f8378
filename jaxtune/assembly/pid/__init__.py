"""From the keys of a PID problem to its controller, gains and ranges."""
