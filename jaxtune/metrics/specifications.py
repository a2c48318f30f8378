"""Specifications on a closed loop's response, and how far it broke its bounds."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxtune.errors import InputError, finite_number, nearest, one_of, positive_number
from jaxtune.fields import index_of
from jaxtune.linalg import Data
from jaxtune.linalg.small import column_maxima
from jaxtune.problem import Measure
from jaxtune.scenarios.time_grid import first_step

MEASURES = ("max_error", "rms_error", "overshoot", "peak", "travel", "violation")
KINDS = ("output", "input", "state")
MOST_SPECIFICATIONS = 200
_KEYS = ("measure", *KINDS, "limit", "name", "start", "end")
# By the bits of the type: the share of a bound by which rounding alone may pass it.
_ROUNDING = {64: 1e-8, 32: 2e-5}


class Signals(NamedTuple):
    """What is known of one kind of signal before any simulation. A leading axis is the mode."""

    labels: list[str]
    symbols: list[str]
    lower: Float[np.ndarray, "modes k"]
    upper: Float[np.ndarray, "modes k"]
    targeted: list[int]  # those with a reference


class Trace(NamedTuple):
    """One kind of signal in one run."""

    values: Float[Array, "steps k"]
    reference: Any
    before: Any  # the value before the first step
    trim: Any = None  # the reference before the first step, if that may differ from the first's


class Specification(NamedTuple):
    name: str
    measure: str
    kind: str
    signal: int
    first: int  # the window's first step, and the one past its last
    stop: int


class Requirements(eqx.Module):
    limits: Float[Data, " specifications"]
    bounds: dict[str, tuple[Float[Data, "modes k"], Float[Data, "modes k"]]]
    specifications: tuple[Specification, ...] = eqx.field(static=True)
    watched: tuple[tuple[str, int], ...] = eqx.field(static=True)  # signals with soft bounds

    def measured(self, traces: dict[str, Trace], modes: Data) -> Float[Array, " measures"]:
        """Each specification's value, then each watched signal's violation."""
        found = [self._value(each, traces, modes)[None] for each in self.specifications]
        for kind in dict.fromkeys(kind for kind, _ in self.watched):
            furthest = self._violations(kind, traces[kind].values, modes)
            found += [furthest[index][None] for each, index in self.watched if each == kind]
        return jnp.concatenate([jnp.zeros(0), *found])

    def _violations(self, kind: str, values: Float[Array, "steps k"], modes: Data) -> Array:
        lower, upper = (
            jnp.asarray(side)[modes] if len(side) > 1 else side for side in self.bounds[kind]
        )
        excess = column_maxima(jnp.maximum(lower - values, values - upper))
        rounding = _ROUNDING[jnp.finfo(values.dtype).bits] * column_maxima(jnp.abs(values))
        return jnp.where(excess <= rounding, 0, excess)

    def cost(self, measured: Float[Array, " measures"]) -> Float[Array, ""]:
        return jnp.max(measured[: len(self.limits)] / self.limits)

    def _value(self, spec: Specification, traces: dict[str, Trace], modes: Data) -> Array:
        trace, window = traces[spec.kind], slice(spec.first, spec.stop)
        signal = trace.values[:, spec.signal]
        values = signal[window]
        if spec.measure == "peak":
            return jnp.max(jnp.abs(values))
        if spec.measure == "travel":
            before = signal[spec.first - 1] if spec.first else trace.before[spec.signal]
            return jnp.sum(jnp.abs(jnp.diff(values, prepend=before)))
        if spec.measure == "violation":
            return self._violations(spec.kind, trace.values[window], modes[window])[spec.signal]
        error = values - trace.reference[window, spec.signal]
        if spec.measure == "max_error":
            return jnp.max(jnp.abs(error))
        if spec.measure == "rms_error":
            square = jnp.mean(error**2)
            return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))
        reference = trace.reference[:, spec.signal]
        at_rest = reference[0] if trace.trim is None else trace.trim[spec.signal]
        changes = jnp.diff(reference, prepend=at_rest)[window]
        if spec.first == 0:  # the plant need not start at the trim
            changes = jnp.concatenate([jnp.where(changes[:1] != 0, -error[:1], 0), changes[1:]])
        return _overshoot(error, changes)


def _overshoot(error: Float[Array, " steps"], changes: Float[Array, " steps"]) -> Float[Array, ""]:
    """The greatest `(y - r) / (the latest change of r)`, from the first change on.

    With no change in the window, the first error is the step that is still to be made.
    """

    def one_step(carry: tuple[Array, Array], now: tuple[Array, Array]) -> tuple[tuple, None]:
        (step, worst), (error, change) = carry, now
        step = jnp.where(change != 0, change, step)
        share = jnp.where(step != 0, error / jnp.where(step != 0, step, 1), 0)
        return (step, jnp.maximum(worst, share)), None

    first_step = jnp.where(jnp.any(changes != 0), 0, -error[0])
    (step, worst), _ = lax.scan(
        one_step, (first_step, jnp.zeros_like(first_step)), (error, changes)
    )
    # A plant with no step at all to make has overshot without limit, if it moves.
    return jnp.where(step != 0, worst, jnp.max(jnp.abs(error)) * 1e18)


def refuse_idle_overshoot(
    requirements: Requirements, is_idle: Callable[[Specification], bool]
) -> None:
    """`is_idle` says that the window has no change of set-point, and starts with no error."""
    for index, spec in enumerate(requirements.specifications):
        if spec.measure == "overshoot" and is_idle(spec):
            raise InputError(
                f"spec[{index}].measure is overshoot, but its window has no change of set-point "
                "and no first error for that to be a share of. Move the window, or use max_error."
            )


def define_requirements(
    given: Any, signals: dict[str, Signals], watched: tuple[str, ...], steps: int, dt: float
) -> tuple[Requirements, tuple[Measure, ...]]:
    """`watched` are the kinds of signal whose bounds a plant can break."""
    given = [] if given is None else [given] if isinstance(given, Mapping) else given
    if not isinstance(given, list | tuple) or len(given) > MOST_SPECIFICATIONS:
        raise InputError(f"spec must be a list of at most {MOST_SPECIFICATIONS} tables: [[spec]].")
    found = [_specification(f"spec[{i}]", each, signals, steps, dt) for i, each in enumerate(given)]
    soft = [(kind, index) for kind in watched for index in _bounded(signals[kind])]
    measures = [Measure(spec.name, limit) for spec, limit in found]
    measures += [Measure(signals[kind].labels[index], None) for kind, index in soft]
    return Requirements(
        np.array([limit for _, limit in found], float),
        {kind: (_shared(each.lower), _shared(each.upper)) for kind, each in signals.items()},
        tuple(spec for spec, _ in found),
        tuple(soft),
    ), tuple(measures)


def _shared(bounds: Float[np.ndarray, "modes k"]) -> Float[np.ndarray, "1_or_modes k"]:
    return bounds[:1] if (bounds == bounds[0]).all() else bounds


def _bounded(signals: Signals) -> list[int]:
    return np.flatnonzero(np.isfinite([signals.lower, signals.upper]).any(axis=(0, 1))).tolist()


def _specification(
    field: str, given: Any, signals: dict[str, Signals], steps: int, dt: float
) -> tuple[Specification, float]:
    if not isinstance(given, Mapping):
        raise InputError(f"{field} must be a table. Start each with the line [[spec]].")
    for key in given.keys() - set(_KEYS):
        raise InputError(f"Unknown key '{field}.{key}'. {nearest(key, _KEYS)}")
    measure = one_of(f"{field}.measure", given.get("measure"), MEASURES)
    limit = positive_number(f"{field}.limit", given.get("limit"))
    if len(kinds := [kind for kind in KINDS if kind in given]) != 1:
        raise InputError(f"{field} needs exactly one of output, input and state.")
    kind, known = kinds[0], signals[kinds[0]]
    index = index_of(f"{field}.{kind}", given[kind], known.labels, known.symbols)
    label = known.labels[index]
    if measure in MEASURES[:3] and index not in known.targeted:
        raise InputError(f"{field}.measure is {measure}, but {label} has no reference. Use peak.")
    if measure == "violation" and index not in _bounded(known):
        raise InputError(f"{field}.measure is violation, but {label} has no bounds. Use peak.")
    start, end = finite_number(f"{field}.start", given.get("start", 0)), given.get("end", math.inf)
    end = end if end == math.inf else finite_number(f"{field}.end", end)
    first, stop = (int(np.clip(first_step(time, dt), 0, steps)) for time in (start, end))
    if first >= stop:
        raise InputError(
            f"{field} has an empty window: no step has start {start:g} <= time < end {end:g}. The "
            f"steps run from time 0 to {(steps - 1) * dt:g}."
        )
    window = f" from {start:g}" * (first > 0) + f" until {end:g}" * (stop < steps)
    if measure == "overshoot":  # which is a share, and so has not the signal's unit
        label = re.sub(r"\s*[(\[].*", "", label) or label
    name = given.get("name", f"{measure} of {label}{window}")
    if not isinstance(name, str):
        raise InputError(f"{field}.name must be text. Put it in quotes.")
    return Specification(name, measure, kind, index, first, stop), limit
