"""Running simulations: precision, devices, chunks, executors and progress."""
