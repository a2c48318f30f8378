"""Plants that run outside JAX: an FMU, or any Python object with `reset` and `step`."""
