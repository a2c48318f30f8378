"""Problems for the MPC tests. They share a few shapes, as each shape compiles anew."""

import tomllib

import jax
import numpy as np

from jaxtune.examples.mpc_problems import FOLDER

CART_POLE = (
    [[0, 0, 1, 0], [0, 0, 0, 1], [0, 9.81, 0, 0], [0, 65.4, 0, 0]],
    [[0], [0], [2], [1 / 0.15]],
)


def example_spec(name):
    document = tomllib.loads((FOLDER / f"{name}.toml").read_text())
    return {
        k: v for table in document.values() if isinstance(table, dict) for k, v in table.items()
    }


def cart(**changes):
    """A double integrator with B = [0; dt], two set-points, and every kind of box bound."""
    return {
        "A": [[1, 0.1], [0, 1]],
        "B": [[0], [0.1]],
        "x_trim": [[0, 0], [0.5, 0]],
        "u_trim": [[0], [0]],
        "relative": 0.002,
        "horizon": 6,
        "x_min": [-5, -0.6],
        "x_max": [5, 0.6],
        "u_min": -1,
        "u_max": 1,
        "slew": 0.5,
        "modes": [0, 1],
        "steps": [30, 30],
        "x0": [1.0, 0.0],
    } | changes


def random_spec(seed, states, inputs, horizon, *, degenerate=False):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(2, states, states))
    A *= rng.uniform(0.7, 1.02) / np.abs(np.linalg.eigvals(A)).max(axis=1)[:, None, None]
    limit = rng.choice([0.05, 0.3, 1.0])
    spec = {
        "A": A,
        "B": rng.normal(size=(2, states, inputs)),
        "C": rng.normal(size=(2, states)),
        "x_trim": rng.normal(size=(2, states)),
        "u_trim": rng.uniform(-limit, limit, (2, inputs)) / 2,
        "relative": 0.01,
        "horizon": horizon,
        "u_min": -limit,
        "u_max": limit,
        "slew": limit * rng.choice([0.25, 0.5, 1.0]),
        "M": rng.normal(size=(2, 2, states)),
        "f": rng.uniform(4, 12, 2),
        "E": np.ones((2, inputs)) * [[1], [-1]],
        "h": [0.6 * inputs * limit] * 2,
        "modes": [0, 1, 0],
        "steps": [10, 15, 15],
        "x0": 2 * rng.normal(size=states),
    }
    if degenerate:
        # Rows repeat the box, and whole slews land exactly on it.
        spec |= {"E": np.eye(inputs)[[0, 0]] * [[1], [2]], "h": [limit, 2 * limit]}
        spec |= {"u_trim": np.zeros((2, inputs)), "M": spec["M"][:, [0, 0]], "f": spec["f"][[0, 0]]}
    return spec


def draws(problem, count, seed=0):
    """Stacked plants and weights, as NumPy arrays."""
    keys = jax.random.split(jax.random.key(seed), (2, count))
    with jax.enable_x64():
        return tuple(
            jax.tree.map(lambda *leaves: np.stack(leaves), *map(sample, row))
            for sample, row in zip(
                (problem.sample_plant, problem.sample_controller), keys, strict=True
            )
        )


def one(stacked, index):
    return jax.tree.map(lambda leaf: leaf[index], stacked)
