"""Small nonlinear problems."""

import jax.numpy as jnp

from jaxtune.mpc import MPCProblem

TANK = {
    "form": "nonlinear",
    "parameters": {"outlet": {"value": 1, "min": 0.9, "max": 1.1}},
    "dt": 0.5,
    "states": ["level"],
    "inputs": ["pump"],
    "dxdt": ["pump - outlet * sqrt(level)"],
    "x_trim": 1,
    "horizon": 5,
    "substeps": 2,
    "u_min": 0,
    "u_max": 3,
    "baseline": {"output": 1, "move": 0.5},
    "steps": 40,
    "x0": 1,
    "u0": 0.5,
    "reference": [[0, 4]],
}


def tank(**changes):
    """It does not rest at its trim, where the pump is off."""
    return MPCProblem(**TANK | changes)


def pendulum(friction):
    return lambda x, u, d: [x[1], u[0] - 4 * jnp.sin(x[0]) - friction * x[1]]
