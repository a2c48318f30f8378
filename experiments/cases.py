"""The problems of the benchmark, beyond the examples as they ship."""

import numpy as np

import jaxtune as jt
from experiments.common import Data
from jaxtune.plants.discretisation import discretised

_STEPS = 100


def saturated() -> jt.mpc.MPCProblem:
    return jt.examples.airpath().replace(x_min=None, x_max=None, slew=[0.4, 0.4, 0.2])


def column(noise: float = 0.0) -> jt.mpc.MPCProblem:
    """With its tracking cost, which the peers' loop can also sum."""
    return jt.examples.column().replace(spec=None, noise=noise)


def ovens() -> tuple[jt.pid.PIDProblem, jt.mpc.MPCProblem]:
    """One fleet and one test, under a PID controller and under an MPC."""
    shared: Data = {
        "dt": 1,
        "parameters": {"gain": {"value": 2, "relative": 0.1}},
        "G": "gain * exp(-4 * s) / (20 * s + 1)",
        "u_min": -2,
        "u_max": 2,
        "steps": 240,
        "reference": [[0, 1]],
    }
    mpc = jt.mpc.MPCProblem(form="tracking", horizon=20, control_horizon=3, **shared)
    return jt.pid.PIDProblem(loops=[[0, 0]], **shared), mpc


def chain(states: int) -> jt.mpc.MPCProblem:
    """Masses joined by springs, released from a stretch, with a bounded force on three of them."""
    masses = states // 2
    stiffness = 2 * np.eye(masses) - np.eye(masses, k=1) - np.eye(masses, k=-1)
    A = np.block([[0 * stiffness, np.eye(masses)], [-stiffness, -0.1 * stiffness]])
    B = np.eye(states)[:, masses + np.linspace(0, masses - 1, 3).astype(int)]
    x0 = np.r_[np.cos(np.arange(masses)), np.zeros(masses)]
    bounds: Data = {"u_min": -0.2, "u_max": 0.2, "slew": 0.1}
    (A,), (B,) = discretised(A[None], B[None], 0.5)
    return jt.mpc.MPCProblem(A=A, B=B, relative=0.002, horizon=10, steps=_STEPS, x0=x0, **bounds)


def softening(horizon: int) -> jt.mpc.MPCProblem:
    """A cart that starts too fast for its bounds, and needs many steps to get back inside."""
    return jt.mpc.MPCProblem(
        A=[[1, 0.1], [0, 1]],
        B=[[0], [0.1]],
        relative=0.002,
        horizon=horizon,
        x_min=[-1, -0.6],
        x_max=[1, 0.6],
        u_min=-1,
        u_max=1,
        steps=_STEPS,
        x0=[0.5, 2.0],
    )
