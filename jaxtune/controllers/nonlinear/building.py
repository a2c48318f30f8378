"""From a tracking definition and a model to the nonlinear MPC's parts."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtune.base import fields
from jaxtune.base.arrays import broadcast, namespace
from jaxtune.base.fields import label, positive_scalar, vector
from jaxtune.base.leaves import packed
from jaxtune.controllers.definition import Keywords
from jaxtune.controllers.nonlinear.sqp import MOST_ITERATIONS
from jaxtune.controllers.nonlinear.stages import Stages
from jaxtune.controllers.tracking.building import wiring_of
from jaxtune.controllers.tracking.controller import with_known_signals
from jaxtune.controllers.tracking.definition import TrackingDefinition, define
from jaxtune.controllers.tracking.responses import refuse_large_qp
from jaxtune.controllers.weights import TrackingWeights
from jaxtune.errors import InputError, whole_number
from jaxtune.estimators.extended import AugmentedModel, ExtendedKalmanFilter
from jaxtune.plants.discretisation import discretised
from jaxtune.plants.equations.model import Scalars
from jaxtune.plants.interface import Linear, Trim
from jaxtune.plants.named_model import unnamed
from jaxtune.plants.sampled_model import SampledEquations, SampledModel, with_slopes

MOST_SUBSTEPS = 1000
# The keywords that have a number for each signal of a kind, and the least count of that kind.
_COUNTED_BY = {
    "states": (("x_trim", "x_scale"), 1),
    "inputs": (("u_trim", "u_scale", "u_min", "u_max", "slew", "u_target"), 1),
    "disturbances": (("d_trim", "d_scale"), 0),
}


def fields_of(d: TrackingDefinition, model: SampledModel, iterations: Any) -> dict[str, Any]:
    """Of a `NonlinearMPC`."""
    for key in ("terminal", "u_target"):
        if isinstance(word := getattr(d, key), str):
            raise InputError(
                f'{label(key)} = "{word}" needs a linear model and its steady state, and nonlinear '
                "MPC has neither. Give a number."
            )
    stages, wiring = Stages.of(d), wiring_of(d, 0)
    moves = d.control_horizon * len(d.trim.u)
    refuse_large_qp(d, d.horizon * stages.rows.count * moves)
    process = d.x_scale if d.noise_is_on_states else d.u_scale
    estimator = ExtendedKalmanFilter(
        model=AugmentedModel(model, d.trim.d, tuple(d.integrators), wiring.disturbances),
        process_scale=process[:0] if d.measures_state else process,
        drift_scale=d.integrator_scales,
        y_scale=d.of_measurements(d.x_scale, d.y_scale),
        outputs=wiring.outputs,
        noise_is_on_states=d.noise_is_on_states,
    )
    iterations = whole_number(label("iterations"), iterations, 1, MOST_ITERATIONS)
    sizes = (len(d.weighed_signals(name)) for name in TrackingWeights._fields)
    return {
        "wiring": wiring,
        "estimator": estimator,
        "stages": stages,
        "x_trim": d.trim.x,
        "iterations": np.array(iterations, np.int32),
        "shapes": TrackingWeights._make((size,) for size in sizes),
    }


def defined_by_functions(given: Keywords) -> tuple[TrackingDefinition, SampledEquations]:
    """From the arguments of `NonlinearMPC`."""
    if not callable(given["dxdt"]) or not (given["outputs"] is None or callable(given["outputs"])):
        raise InputError("dxdt(x, u, d) and outputs(x, d) must be functions.")
    model = SampledEquations(
        functions=packed((given["dxdt"], given["outputs"])),
        values=(),
        dt=broadcast(positive_scalar("dt", given["dt"]), ()),
        substeps=whole_number("substeps", given["substeps"], 1, MOST_SUBSTEPS),
    )
    keys = zip(("x_trim", "u_trim", "d_trim"), _COUNTED_BY, strict=True)
    trims = [vector(key, given[key], _count(kind, given)) for key, kind in keys]
    named = unnamed(*_at_trim(model, trims, given["estimator"] != "state"), dt=1.0)
    d = define({**given, "solver": "active-set"}, named, [named.model])
    return with_known_signals(d), model


def _count(kind: str, given: Mapping[str, Any]) -> int:
    keys, least = _COUNTED_BY[kind]
    if given[kind] is not None:
        return whole_number(kind, given[kind], least, fields.MOST_STATES)
    for value in (given[key] for key in keys):
        if isinstance(value, list | tuple) or np.ndim(value):
            return len(value)
    if least:
        raise InputError(f"The number of {kind} is not known. Give it, as in {kind}=2.")
    return 0


def _at_trim(model: SampledEquations, trims: list[Any], is_filtered: bool) -> tuple[Linear, Trim]:
    """The linear model there, by which the filter's integrators are chosen and checked."""
    states, inputs = len(trims[0]), len(trims[1])

    def both(point: Scalars) -> Scalars:
        x, u, d = point[:states], point[states : states + inputs], point[states + inputs :]
        return *model.rates(x, u, d), *model.outputs(x, d)

    with jax.ensure_compile_time_eval():  # so that a model of plain numbers is checked in a `jit`
        point = tuple(jnp.concatenate([jnp.asarray(each, float) for each in trims]))
        found = [jnp.stack(each) for each in with_slopes(both, point)]
    xp = namespace(found, model.dt)
    y, slopes = xp.asarray(found[0], float)[states:], xp.asarray(found[1], float)
    if xp is np:
        if not np.isfinite(y).all() or (is_filtered and not np.isfinite(slopes).all()):
            raise InputError(
                "dxdt or outputs has no finite value or slope at x_trim and u_trim. Give trims "
                "within the plant's range."
            )
        slopes = np.where(np.isfinite(slopes), slopes, 0)
    (A, held), (C, Dd) = (xp.hsplit(rows, [states]) for rows in xp.vsplit(slopes, [states]))
    if xp is np:
        (A,), (held,) = discretised(A[None], held[None], float(model.dt))
    return Linear(A, held[:, :inputs], held[:, inputs:], C, Dd[:, inputs:]), Trim._make([*trims, y])
