"""A first guess at PI loops, by Skogestad's SIMC rule (J. Process Control 13, 2003).

The rule is for `k exp(-theta s) / (tau s + 1)`, and with its recommended speed it gives

    kp = tau / (2 k theta)        ti = min(tau, 8 theta)

No such model has a resonance, or the other loops. So the gain is then lowered until the real loop
is stable with some to spare.
"""

from collections.abc import Callable
from functools import cache

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxtune.assembly.pid.first_order import FREQUENCIES, FirstOrder, first_order
from jaxtune.controllers.interface import LinearController
from jaxtune.controllers.pid.definition import PIDDefinition
from jaxtune.errors import InputError
from jaxtune.linalg.stability import grows
from jaxtune.margins.analysis import Wanted, analysed
from jaxtune.margins.frequency_response import schur_forms
from jaxtune.margins.loops import Channels, Loops
from jaxtune.plants.interface import Model, OperatingPoint, PlantFamily, Trim
from jaxtune.plants.open_loop import OpenLoop
from jaxtune.plants.parameters import Parameters, Values

_SPARE_GAIN = 1.5
_SLOWINGS = 1.4 ** np.arange(25)


@eqx.filter_jit
def _open_loop(family: PlantFamily, values: Values, trim: Trim) -> OpenLoop:
    plant = family.plant(values, None)
    state = plant.init(jnp.asarray(trim.x), jnp.asarray(trim.d)[None])
    return plant.open_loop(OperatingPoint(state, trim.u, trim.d))


def simc(
    d: PIDDefinition, model: Model, parameters: Parameters
) -> Callable[[int], tuple[float, float]]:
    """Gives `kp` and `ti` of a loop. Nothing is worked out until one is asked for."""

    @cache
    def guesses() -> dict[int, tuple[float, float]]:
        values = jax.tree.map(np.asarray, parameters.completed(parameters.nominal(), np))
        with jax.core.eval_context(), jax.enable_x64():
            return _guesses(d, jax.device_get(_open_loop(model.family, values, model.trim)))

    def of_loop(loop: int) -> tuple[float, float]:
        if loop not in guesses():
            raise InputError(
                f"The SIMC rule has no first guess for {d.labels['output'][d.outputs[loop]]}. It "
                "needs a stable model with a static gain or one integrator, which a PI loop can "
                "keep stable. Give baseline.kp and baseline.ti."
            )
        kp, ti = guesses()[loop]
        return kp, ti * d.dt

    return of_loop


def _guesses(d: PIDDefinition, plant: OpenLoop) -> dict[int, tuple[float, float]]:
    """For the loops that have one, with `ti` in steps."""
    if any(map(grows, np.reshape(plant.A, (-1, *plant.A.shape[-2:])))):
        return {}
    responses = schur_forms(jax.tree.map(lambda each: each[None], plant)).at(FREQUENCIES[None])
    models: dict[int, FirstOrder] = {}
    for loop, (y, u) in enumerate(zip(d.outputs, d.inputs, strict=True)):
        if found := first_order(plant, y, u, responses.matrix[y, u, 0]):
            models |= _slowed(d, plant, {loop: found})
    # No gain helps where the loops are paired badly. Each then keeps its own guess.
    if len(models) == len(d.outputs) > 1:
        models |= _slowed(d, plant, models)
    return {loop: _gains(each) for loop, each in models.items()}


def _gains(model: FirstOrder) -> tuple[float, float]:
    k, tau, theta = model
    return tau / (2 * k * theta), min(tau, 8 * theta)


def _slowed(
    d: PIDDefinition, plant: OpenLoop, models: dict[int, FirstOrder]
) -> dict[int, FirstOrder]:
    """With a longer `theta`, if that is what makes these loops stable. Empty if nothing does."""
    for factor in _SLOWINGS:
        slower = {loop: each._replace(theta=each.theta * factor) for loop, each in models.items()}
        if _is_stable(d, plant, slower):
            return slower
    return {}


def _is_stable(d: PIDDefinition, plant: OpenLoop, models: dict[int, FirstOrder]) -> bool:
    """With the other loops open, both as it is and with the spare gain."""
    kp, ti = np.transpose([_gains(each) for each in models.values()])
    reads = np.eye(len(d.trim.y))[[d.outputs[loop] for loop in models]]
    drives = np.eye(len(d.trim.u))[:, [d.inputs[loop] for loop in models]] * kp
    each = [
        LinearController(np.eye(len(kp)), -reads / ti[:, None], C, -C @ reads)
        for C in (drives, _SPARE_GAIN * drives)
    ]
    plants, controllers = (
        jax.tree.map(lambda *a: np.stack(a), *pair) for pair in ([plant, plant], each)
    )
    channels, no = Channels(d.u_scale, d.y_scale, True), np.zeros(2, bool)
    found = analysed(Loops(plants, controllers, np.arange(2)), channels, Wanted(no, no))
    return bool(found.stable.all())
