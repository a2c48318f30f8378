"""How many Runge-Kutta steps a sample of the prediction needs."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxtune.assembly.form import Form
from jaxtune.base.arrays import Data
from jaxtune.base.leaves import item
from jaxtune.compilation.user_code import current_code, version_of_code
from jaxtune.controllers.nonlinear.building import MOST_SUBSTEPS
from jaxtune.plants.equations.model import Scalars, stacked
from jaxtune.plants.sampled_model import runge_kutta, with_slopes
from jaxtune.simulation import reference

_ACCURACY = 1e-4  # of one sample, as a share of how far each state moves in the runs
# Of a step times the fastest pole. The method is stable up to 2.8, but no longer damps it there.
_LONGEST_STEP = 2.0
_ENOUGH = 32  # unless the poles ask for more. An error that is left is from a jump in the rates.
_EXACT = 8  # times as many steps leave a 4096th of the error


def ample_substeps(A: Float[np.ndarray, "n n"]) -> int:
    """For the run that settles the number, from the discrete model at the start."""
    poles = np.log(np.linalg.eigvals(A).astype(complex) + np.finfo(float).eps)
    return max(8, int(np.abs(poles).max() * 2))


def fewest_substeps(form: Form) -> tuple[int, list[str]]:
    """That are accurate and stable at each sample of the baseline's nominal runs; any warning."""
    kernel: Any = form.kernel
    with version_of_code(current_code(kernel).version), jax.core.eval_context(), jax.enable_x64():
        plant, weights = item(kernel.nominal_plants, 0), form.design.baseline
        points = np.concatenate(
            [
                _points(kernel, plant, weights, np.array(index))[: scenario.steps]
                for index, scenario in enumerate(kernel.scenarios)
            ]
        )

        def sampled(substeps: int) -> tuple[np.ndarray, np.ndarray]:
            return jax.device_get(_sampled(kernel.controller, points, np.array(substeps)))

        slopes = np.nan_to_num(sampled(1)[1], posinf=0, neginf=0)
        speed = np.abs(np.linalg.eigvals(slopes)).max() * form.definition.dt
        most = int(np.clip(4 * speed, _ENOUGH, MOST_SUBSTEPS))
        substeps = int(np.clip(np.ceil(speed / _LONGEST_STEP), 1, most))
        while not _is_accurate(points, sampled(substeps)[0], sampled(_EXACT * substeps)[0]):
            if substeps == most:
                return most, [
                    f"Even {most} Runge-Kutta steps a sample do not predict the nominal run "
                    "accurately. Smooth any jump in model.dxdt, or set mpc.substeps."
                ]
            substeps = min(substeps + max(1, substeps // 8), most)
    return substeps, []


def _is_accurate(points: np.ndarray, found: np.ndarray, exact: np.ndarray) -> bool:
    is_sound = np.isfinite(exact).all(axis=1)
    visited = np.vstack([points[:, : exact.shape[1]], exact[is_sound]])
    allowed = _ACCURACY * np.ptp(visited, axis=0) + 1e-9 * np.abs(visited).max(axis=0)
    return bool(np.all(np.abs(found[is_sound] - exact[is_sound]) <= allowed))


@eqx.filter_jit
def _points(kernel: Any, plant: Any, weights: Any, scenario: Data) -> Float[Array, "steps point"]:
    point = reference.run(kernel.loop(plant, kernel.prepare(weights), scenario)).point
    assert point is not None
    return point


@eqx.filter_jit
def _sampled(
    controller: Any, points: Float[Data, "samples point"], substeps: Data
) -> tuple[Float[Array, "samples n"], Float[Array, "samples n n"]]:
    """The next state from each point, and the slopes of the rates there."""
    augmented = controller.estimator.model

    def from_point(point: Array) -> tuple[Array, Array]:
        x, xi, u, d = map(tuple, controller.parts_of(point))

        def rates(x: Scalars) -> Scalars:
            return augmented.model.rates(x, *augmented.acting(xi, u, d))

        following = runge_kutta(rates, x, augmented.model.dt, substeps)
        return stacked(following), jnp.stack(with_slopes(rates, x)[1])

    return lax.map(from_point, points)
