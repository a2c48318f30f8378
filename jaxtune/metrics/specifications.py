"""Specifications on a closed loop's response, and how far it broke its bounds."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtune.errors import InputError, finite_number, nearest, one_of, positive_number
from jaxtune.fields import index_of
from jaxtune.linalg import Data
from jaxtune.metrics.measures import METRICS, Trace, Window, violations_of
from jaxtune.problem import Measure
from jaxtune.scenarios.time_grid import first_step

KINDS = ("output", "input", "state")
MOST_SPECIFICATIONS = 200
_KEYS = ("measure", *KINDS, "limit", "name", "start", "end")


class Signals(NamedTuple):
    """What is known of one kind of signal before any simulation. A leading axis is the mode."""

    labels: list[str]
    symbols: list[str]
    lower: Float[np.ndarray, "modes k"]
    upper: Float[np.ndarray, "modes k"]
    targeted: list[int]  # those with a reference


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
            furthest = violations_of(traces[kind].values, *self._bounds(kind, modes))
            found += [furthest[index][None] for each, index in self.watched if each == kind]
        return jnp.concatenate([jnp.zeros(0), *found])

    def _bounds(self, kind: str, modes: Data) -> tuple[Data, Data]:
        """At each step, or one row if all modes share them."""
        lower, upper = (
            jnp.asarray(side)[modes] if len(side) > 1 else side for side in self.bounds[kind]
        )
        return lower, upper

    def cost(self, measured: Float[Array, " measures"]) -> Float[Array, ""]:
        return jnp.max(measured[: len(self.limits)] / self.limits)

    def _value(self, spec: Specification, traces: dict[str, Trace], modes: Data) -> Array:
        steps = slice(spec.first, spec.stop)
        bounds = self._bounds(spec.kind, modes[steps])
        return METRICS[spec.measure](Window(traces[spec.kind], bounds, spec.signal, steps))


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
    measure = one_of(f"{field}.measure", given.get("measure"), METRICS)
    limit = positive_number(f"{field}.limit", given.get("limit"))
    if len(kinds := [kind for kind in KINDS if kind in given]) != 1:
        raise InputError(f"{field} needs exactly one of output, input and state.")
    kind, known = kinds[0], signals[kinds[0]]
    index = index_of(f"{field}.{kind}", given[kind], known.labels, known.symbols)
    label = known.labels[index]
    if METRICS[measure].needs_reference and index not in known.targeted:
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
