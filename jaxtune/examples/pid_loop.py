"""A PID loop in plain Python, on a SciPy ODE: the pattern for a simulator that JAX cannot trace."""

import math

import numpy as np
from scipy.integrate import odeint

from jaxtune.problem import PythonProblem

_NOMINAL = {"gain": 1.0, "outflow": 0.5, "valve_lag": 1.0}
_TIMES = np.array([0.0, 30.0])


def sample_controller(rng: np.random.Generator) -> dict[str, float]:
    return {
        "kp": rng.lognormal(0.0, 0.9),
        "ti": rng.lognormal(2.0, 0.7),
        "td": rng.lognormal(-1.0, 0.7),
    }


def sample_plant(rng: np.random.Generator) -> dict[str, float]:
    return {name: value * rng.lognormal(0.0, 0.05) for name, value in _NOMINAL.items()}


def cost(plant: dict[str, float], controller: dict[str, float]) -> float:
    """The integral of the squared error as a tank with a slow valve fills from 1 m to 2 m."""

    def rates(state: np.ndarray, _: float) -> list[float]:
        level, valve, integral, _ = state.tolist()
        error = 2.0 - level
        rise = (plant["gain"] * valve - plant["outflow"] * math.sqrt(max(level, 0.0))) / 3.0
        demand = controller["kp"] * (error + integral / controller["ti"] - controller["td"] * rise)
        opening = 2.0 + 2.0 * math.tanh((demand - 2.0) / 2.0)
        return [rise, (opening - valve) / plant["valve_lag"], error, error**2]

    return float(odeint(rates, [1.0, 0.5, 0.0, 0.0], _TIMES, rtol=1e-6, mxstep=10_000)[-1, 3])


def nominal_cost(controller: dict[str, float]) -> float:
    return cost(_NOMINAL, controller)


def pid() -> PythonProblem:
    """Level control of a tank by a PID, simulated by SciPy."""
    return PythonProblem(
        sample_controller, sample_plant, cost, nominal_cost, name="tank level PID", threshold=1.7
    )
