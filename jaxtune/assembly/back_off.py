"""The key `back_off`, under [baseline] and [search]. A problem is first assembled without it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtune.assembly.form import Form, as_data
from jaxtune.assembly.keys import BACK_OFF, ProblemArguments
from jaxtune.assembly.ranges import Names, Ranges, with_given_range
from jaxtune.assembly.refusals import refuse_other_form
from jaxtune.assembly.set_point_assembly import bounds_over_time
from jaxtune.base.fields import in_order, is_by_name, numbers
from jaxtune.base.samplers import BuiltInSampler
from jaxtune.controllers.back_off import BackOff, BackOffSampler, with_back_off, without_back_off
from jaxtune.controllers.mpc.controller import MPC
from jaxtune.controllers.regulator.definition import RegulatorDefinition
from jaxtune.controllers.tracking.definition import TrackingDefinition
from jaxtune.controllers.tracking.rows import outputs_of_rows
from jaxtune.errors import InputError


class Asked(NamedTuple):
    baseline: Any
    ranges: Any


def split_off(given: ProblemArguments) -> tuple[ProblemArguments, Asked | None]:
    """The arguments without it, and what they say of it."""
    rest, asked = dict[str, Any](), {}
    for key, table in zip(Asked._fields, ("baseline", "search"), strict=True):
        value = given.value_of(key)
        value = value._asdict() if hasattr(value, BACK_OFF) else value
        if isinstance(value, Mapping) and BACK_OFF in value:
            refuse_other_form(f"{table}.{BACK_OFF}", BACK_OFF, given.form)
            asked[key] = value[BACK_OFF]
            rest[key] = {name: each for name, each in value.items() if name != BACK_OFF} or None
    given = replace(given, **rest)
    if given.form == "regulator" and given.ranges is not None:
        raise InputError(f"A regulator has a range only for {BACK_OFF}. Use q_mean and r_mean.")
    return given, Asked(asked.get("baseline"), asked.get("ranges")) if asked else None


def backed_off(form: Form, asked: Asked, given: ProblemArguments) -> Form:
    """`given` has the keys as the user gave them."""
    back_off, design = _defined(form, asked), form.design
    own, low, high = back_off.baseline, back_off.low, back_off.high
    assert isinstance(design.draw_weights, BuiltInSampler)
    space = design.space._replace(
        guesses=tuple(with_back_off(each, own) for each in design.space.guesses)
    )
    if space.bounds is not None:
        least, most = space.bounds
        space = space._replace(bounds=(with_back_off(least, low), with_back_off(most, high)))
    design = design._replace(
        baseline=with_back_off(design.baseline, own),
        draw_weights=BackOffSampler(design.draw_weights, low, high),
        space=space,
    )
    draw = given.sample_controller or design.draw_weights
    kernel = replace(form.kernel, back_off=back_off, draw_controller=draw)
    saved = {key: as_data(given.value_of(key)) for key in given.set_keys & set(Asked._fields)}
    return form._replace(
        design=design,
        kernel=kernel,
        data={**form.data, **saved},
        external=form.external and replace(form.external, kernel=kernel),
    )


def tightened(form: Form, weights: Any) -> tuple[Form, Any]:
    """The form of the MPC that these full `weights` make, and its weights without the back-off.

    A bound that moves stays as it is stated, as the QP's rows take the back-off from it.
    """
    if form.kernel.back_off is None:
        return form, weights
    d, amounts = form.definition, np.asarray(weights.back_off)
    if isinstance(d, RegulatorDefinition):
        d = replace(d, x_min=d.x_min + amounts, x_max=d.x_max - amounts)
    else:
        lower, upper = (
            amounts * ~np.isin(np.arange(len(amounts)), getattr(d.known_signal(key), "columns", ()))
            for key in ("y_min", "y_max")
        )
        d = replace(d, y_min=d.y_min + lower, y_max=d.y_max - upper)
    mpc = form.kernel.policy.tightened(amounts)  # type: ignore[attr-defined]
    kernel = replace(form.kernel, controller=mpc, back_off=None)
    design = form.design._replace(definition=d, controller=mpc)
    return form._replace(design=design, kernel=kernel), without_back_off(weights)


def _defined(form: Form, asked: Asked) -> BackOff:
    d = form.definition
    names: Names
    if isinstance(d, RegulatorDefinition):
        lower, upper, names, keys = d.x_min, d.x_max, (d.state_names, []), "x_min or mpc.x_max"
    else:
        pairs = [np.broadcast_arrays(*bounds_over_time(d, s, "y")) for s in form.kernel.scenarios]
        lower, upper = (np.concatenate(side) for side in zip(*pairs, strict=True))
        names, keys = (d.labels["output"], d.symbols["output"]), "y_min or mpc.y_max"
    is_bounded = np.asarray(np.isfinite([lower, upper]).any(axis=(0, 1)))
    none = np.zeros(len(is_bounded))
    if not is_bounded.any():
        raise InputError(f"{BACK_OFF} tightens a bound, but none is given. Set mpc.{keys}.")
    room, of_rows = np.min(upper - lower, axis=0) / 2, _of_rows(form, is_bounded)
    found = BackOff(none, none, none, room, 1.0 * is_bounded, of_rows, tuple(names[0]))
    field, stated = f"baseline.{BACK_OFF}", 0.0 if asked.baseline is None else asked.baseline
    stated = numbers(field, in_order(field, stated, *names, none) if is_by_name(stated) else stated)
    if not (own := np.asarray(found.checked(field, stated))).any() and stated.any():
        raise InputError(f"{field} is only on signals that have no bound. Check their order.")
    ranges = with_given_range(
        BACK_OFF, asked.ranges, Ranges(*[own] * 5), names, asked.baseline is not None, linear=True
    )
    low, high = (found.checked(f"search.{BACK_OFF}", end) for end in (ranges.low, ranges.high))
    return replace(found, baseline=ranges.baseline * is_bounded, low=low, high=high)


def _of_rows(form: Form, is_bounded: np.ndarray) -> Float[np.ndarray, "modes rows k"] | None:
    if not isinstance(mpc := form.design.controller, MPC):
        return None
    d, stages = form.definition, np.asarray(mpc.constraints.limits.stage)
    found = np.zeros((*stages.shape, len(is_bounded)))
    if isinstance(d, TrackingDefinition):
        for mode, outputs in enumerate(map(outputs_of_rows, d.at_each_point())):
            last = np.count_nonzero(stages[mode] < d.horizon)  # blank rows follow
            found[mode, np.arange(last - len(outputs), last), outputs] = 1
        return found
    # Each stage has the same signals, and the bounded states come first.
    assert isinstance(d, RegulatorDefinition)
    signals = mpc.bounded.shape[1]  # type: ignore[attr-defined]
    for place, state in enumerate(np.flatnonzero(is_bounded)):
        found[:, place : d.horizon * signals : signals, state] = 1
    return found
