"""The longest step with which the integrator does not miss a feature of the equations.

An adaptive method sees the rates only at its stages. Where they are nearly constant it takes a
whole sample in one step, and can stride over a short zone or a hump. So the samples of a run are
integrated again with far shorter steps, from several starts within each, and compared.
"""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxtune.base.arrays import Data
from jaxtune.plants.equations.model import EquationsPlant

_SHORTEST = 1 / 64  # of a sample
_STARTS = 0, 0.29, 0.53, 0.82  # within a sample, as another plant meets the zone at another time
_TOLERANCE = 1e-5  # as a share of each state's range
_BLOCK = 256  # samples in one call


def longest_safe_step(
    plant: EquationsPlant,
    x: Float[np.ndarray, "samples n"],
    u: Float[np.ndarray, "samples m"],
    d: Float[np.ndarray, "samples d"],
) -> float:
    """As a share of a sample, from the signals of some runs."""
    sound = np.isfinite(np.hstack([x, u, d])).all(axis=1)
    if not sound.any():
        return 1.0
    x, u, d = (each[sound] for each in (x, u, d))
    sizes = np.ptp(x, axis=0) + np.asarray(plant.size)

    def advanced(x: np.ndarray, share: float, longest: float) -> np.ndarray:
        if not share:
            return x
        own = replace(plant, dt=np.array(plant.dt * share), longest=np.array(longest / share))
        blocks = (np.arange(first, first + _BLOCK) % len(x) for first in range(0, len(x), _BLOCK))
        return np.concatenate([_each(own, x[b], u[b], d[b]) for b in blocks])[: len(x)]

    starts = [advanced(x, share, _SHORTEST) for share in _STARTS]
    exact = np.array([advanced(each, 1, _SHORTEST) for each in starts])

    def error(longest: float) -> float:
        found = np.array([advanced(each, 1, longest) for each in starts])
        return float(np.nan_to_num(np.abs(found - exact) / sizes, posinf=0).max())

    if (uncapped := error(1.0)) <= _TOLERANCE:
        return 1.0
    for longest in 0.5 ** np.arange(1, 6):
        if error(longest) <= max(_TOLERANCE, uncapped / 100):
            return float(longest / 2)  # for the plants that pass the zone faster
    # Where a state sticks, the results differ a little whatever the step, and no cap helps.
    return _SHORTEST if uncapped > 1e3 * _TOLERANCE else 1.0


@eqx.filter_jit
def _each(plant: EquationsPlant, x: Data, u: Data, d: Data) -> Float[Array, "samples n"]:
    zero = jnp.int32(0)
    return lax.map(lambda each: plant.step(each[0], each[1], each[2], zero, zero), (x, u, d))
