"""Work-arounds for JAX and XLA, and the caches of traced and compiled code."""
