"""Running simulations: tracing, precision, devices, chunks, executors and progress."""
