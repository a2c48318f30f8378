"""The nonlinear MPC: the tracking form, with the model's own equations in its prediction."""
