"""How often the claims about the next unit and about the whole population overstate the truth.

Each trial measures a few units of a known population, and certifies one fixed PID controller.
"""

from functools import cache, partial

import numpy as np

import jaxtune as jt
from experiments.common import Context, Data, resumable

UNITS = 13
_NAMES = "K", "tau1", "tau2"
_GAINS = jt.pid.PIDGains(kp=7.0, ti=130.0, setpoint_weight=0.7)
_MEAN, _DEVIATION = np.log([0.56, 148, 19]), np.array([0.26, 0.13, 0.45])
_TRIALS_A_PIECE = 20


def _lognormal(rng: np.random.Generator, count: int) -> np.ndarray:
    return np.exp(_MEAN + _DEVIATION * rng.normal(size=(count, 3)))


def _uniform(rng: np.random.Generator, count: int) -> np.ndarray:
    return np.exp(_MEAN) * (1 + np.sqrt(3) * _DEVIATION * rng.uniform(-1, 1, (count, 3)))


def _two_suppliers(rng: np.random.Generator, count: int) -> np.ndarray:
    """Most units are much alike, but one in ten has a sensor that is five times as slow."""
    units = np.exp(_MEAN + _DEVIATION / 2 * rng.normal(size=(count, 3)))
    return units * np.where(rng.uniform(size=(count, 1)) < 0.1, [1, 1, 5], 1)


POPULATIONS = {"lognormal": _lognormal, "uniform": _uniform, "two suppliers": _two_suppliers}


def _certificate(units: np.ndarray, plants: int, seed: int, **fleet: str) -> jt.Certificate:
    table: Data = dict(zip(_NAMES, units.T, strict=True)) | fleet
    problem = jt.pid.PIDProblem(
        parameters={"table": table},
        G="K / ((tau1 * s + 1) * (tau2 * s + 1))",
        dt=8,
        u_min=0,
        u_max=100,
        steps=100,
        reference=[[0, 10]],
        baseline=_GAINS._asdict(),
        spec=[{"measure": "overshoot", "output": 0, "limit": 0.1}],
    )
    return jt.certify(problem, _GAINS, plants=plants, seed=seed, margins=False, progress=False)


@cache
def _true_share(population: str, count: int) -> float:
    units = _certificate(POPULATIONS[population](np.random.default_rng(0), count), count, 0).units
    assert units is not None
    return units.passed(1) / units.listed


def _trials(population: str, plants: int, count: int, piece: int) -> Data:
    found: Data = {"listed": [], "next_unit": [], "population": []}
    for trial in range(1 + piece * count, 1 + (piece + 1) * count):
        units = POPULATIONS[population](np.random.default_rng(trial), UNITS)
        certificate = _certificate(units, plants, trial, fleet="lognormal")
        assert certificate.population is not None
        found["listed"].append(_certificate(units, plants, trial).lower_bound)
        found["next_unit"].append(certificate.lower_bound)
        found["population"].append(certificate.population.lower_bound)
    return found


def compute(context: Context) -> Data:
    rows, plants = [], context.size(2000, 100)
    for name in context.size(list(POPULATIONS), ["lognormal"]):
        work = partial(_trials, name, plants, context.size(_TRIALS_A_PIECE, 2))
        pieces = resumable(context, f"next_unit_{name}", work, list(range(context.size(10, 1))), 1)
        row: Data = {"population": name, "truth": _true_share(name, 10 * plants)}
        for claim in ("listed", "next_unit", "population"):
            bounds = np.concatenate([piece[claim] for piece in pieces])
            row |= {f"{claim}_mean": bounds.mean(), f"{claim}_over": np.mean(bounds > row["truth"])}
        rows.append(row | {"trials": len(bounds)})
    return {"units": UNITS, "plants": plants, "rows": rows}
