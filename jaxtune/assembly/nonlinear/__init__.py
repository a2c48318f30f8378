"""From the arguments of a nonlinear MPC's problem to its kernel."""
