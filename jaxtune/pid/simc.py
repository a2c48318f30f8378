"""A first guess at a PI loop, by Skogestad's SIMC rule (J. Process Control 13, 2003).

The rule is for `k exp(-theta s) / (tau s + 1)`, and with its recommended speed it gives

    kp = tau / (2 k theta)        ti = min(tau, 8 theta)

Any other model is first replaced by two lags and a delay that have its response near the frequency
where it lags by 120 degrees, which is about where the tuned loop crosses over. His half rule then
shares the shorter lag between `tau` and `theta`, which also includes half a sample. An integrator
is the limit of a long `tau`.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex

from jaxtune.controllers.pid.definition import PIDDefinition
from jaxtune.errors import InputError
from jaxtune.margins.frequency_response import schur_forms
from jaxtune.plants.interface import Model, OperatingPoint, PlantFamily, Trim
from jaxtune.plants.open_loop import OpenLoop
from jaxtune.plants.parameters import Parameters, Values

_FREQUENCIES = np.geomspace(1e-7, np.pi, 2000)  # in radians a step
_LAG = 2 * np.pi / 3


@eqx.filter_jit
def _open_loop(family: PlantFamily, values: Values, trim: Trim) -> OpenLoop:
    plant = family.plant(values, None)
    state = plant.init(jnp.asarray(trim.x), jnp.asarray(trim.d)[None])
    return plant.open_loop(OperatingPoint(state, trim.u, trim.d))


def simc(d: PIDDefinition, model: Model, parameters: Parameters, loop: int) -> tuple[float, float]:
    """`kp` and `ti` of one `loop`, with the others open."""
    values = jax.tree.map(np.asarray, parameters.completed(parameters.nominal(), np))
    with jax.core.eval_context(), jax.enable_x64():
        open_loop = jax.device_get(_open_loop(model.family, values, model.trim))
    forms = schur_forms(jax.tree.map(lambda each: each[None], open_loop))
    response = forms.at(_FREQUENCIES[None]).matrix[d.outputs[loop], d.inputs[loop], 0]
    is_unstable = np.abs(np.linalg.eigvals(open_loop.A)).max() > 1 + 1e-6
    if is_unstable or (fit := _first_order_fit(response)) is None:
        raise InputError(
            f"The SIMC rule has no first guess for {d.labels['output'][d.outputs[loop]]}. It needs "
            "a stable model with a static gain or one integrator. Give baseline.kp and baseline.ti."
        )
    k, tau, theta = fit
    return tau / (2 * k * theta), min(tau, 8 * theta) * d.dt


def _first_order_fit(
    response: Complex[np.ndarray, " frequencies"],
) -> tuple[float, float, float] | None:
    """`k`, and `tau` and `theta` in steps."""
    gain = np.abs(response)
    if not gain[:2].all():
        return None
    integrators = round(np.log(gain[0] / gain[1]) / np.log(_FREQUENCIES[1] / _FREQUENCIES[0]))
    if integrators not in (0, 1):
        return None
    sign = np.sign((response[0] * 1j**integrators).real)
    lag = -np.unwrap(np.angle(sign * response))
    index = int(np.argmax(lag >= min(_LAG, lag.max())))
    pair = [int(np.searchsorted(_FREQUENCIES, _FREQUENCIES[index] / 2)), index]
    long, short = _two_lags(_FREQUENCIES[pair], gain[pair] / gain[0])
    frequency = _FREQUENCIES[index]
    delay = (lag[index] - np.arctan(long * frequency) - np.arctan(short * frequency)) / frequency
    # The floors are for a pure delay, and for a model that sampling alone slows down.
    return sign * gain[0], max(long + short / 2, 1), max(delay + short / 2, 0.5)


def _two_lags(frequencies: np.ndarray, gains: np.ndarray) -> tuple[float, float]:
    """From `1 / gain^2 = (1 + (long w)^2) (1 + (short w)^2)` at two frequencies `w`.

    Where no two real lags fit, one lag has the gain at the second.
    """
    levels = (gains**-2 - 1) / frequencies**2
    product = np.diff(levels).item() / (np.diff(frequencies**2).item() or np.inf)
    total = levels[1] - product * frequencies[1] ** 2
    if product <= 0 or total < 2 * np.sqrt(product) * (1 - 1e-2):
        return np.sqrt(max(levels[1], 0)), 0.0
    long = np.sqrt((total + np.sqrt(max(total**2 - 4 * product, 0))) / 2)
    return long, np.sqrt(product) / long
