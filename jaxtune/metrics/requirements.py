"""From a plant's trajectories and its linear loop to its measures and its cost.

The measures are each specification's value, and then each watched signal's violation. One that a
part does not give is `-inf` there, so that parts combine by their maximum.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtune.base.arrays import Data
from jaxtune.margins.measures import MINIMUMS, MULTILOOP, LoopGains, measure_of
from jaxtune.metrics.interface import Trace
from jaxtune.metrics.measures import violations_of
from jaxtune.metrics.outcome import Outcome
from jaxtune.metrics.specification_table import OVERSHOOT, ResponseSpecification, SpecificationTable

# The ratio of a stable loop is at most this. An unstable one's is this times its spectral radius.
UNSTABLE_RATIO = 1e6
MOST_SPECIFICATIONS = 200
# Each simulation returns a number for every place, so the usual problem gets fewer.
_ROOMS = 0, 32, MOST_SPECIFICATIONS


class LoopSpecification(NamedTuple):
    place: int
    measure: str
    channel: int | None  # None is all of them
    points: tuple[int, ...]


class Requirements(eqx.Module):
    limits: Float[Data, " specifications"]
    bounds: dict[str, tuple[Float[Data, "modes k"], Float[Data, "modes k"]]]
    dt: Float[Data, ""]
    table: SpecificationTable
    on_loop: tuple[LoopSpecification, ...] = eqx.field(static=True)
    watched: tuple[tuple[str, int], ...] = eqx.field(static=True)  # signals with soft bounds

    @property
    def count(self) -> int:
        return len(self.limits) + len(self.watched)

    @property
    def on_responses(self) -> list[ResponseSpecification]:
        listed = (each for each in self.table.listed() if each.place != OVERSHOOT)
        return sorted(listed, key=lambda each: each.place)

    @property
    def has_multiloop(self) -> bool:
        return any(each.measure == MULTILOOP for each in self.on_loop)

    @property
    def has_overshoot(self) -> bool:
        """Whether there is a step to measure it at, with or without a specification on it."""
        return any(each.place == OVERSHOOT for each in self.table.listed())

    def with_room(self) -> "Requirements":
        """In a shape that few edits change, and without the specifications on the linear loop."""
        room = next(size for size in _ROOMS if size >= len(self.limits))
        limits = np.pad(self.limits, (0, room - len(self.limits)), constant_values=1)
        return replace(self, limits=limits, table=self.table.with_room_for(room), on_loop=())

    def without_room(
        self, measures: Float[np.ndarray, "... padded"]
    ) -> Float[np.ndarray, "... count"]:
        """From the measures that `with_room` gave."""
        first_watched = measures.shape[-1] - len(self.watched)
        return np.concatenate(
            [measures[..., : len(self.limits)], measures[..., first_watched:]], -1
        )

    def violations(self, traces: dict[str, Trace], modes: Data) -> Float[Array, " watched"]:
        found = []
        for kind in dict.fromkeys(kind for kind, _ in self.watched):
            furthest = violations_of(traces[kind].values, *self.bounds_of(kind, traces, modes))
            found += [furthest[index][None] for each, index in self.watched if each == kind]
        return jnp.concatenate([jnp.zeros(0), *found])

    def cost(self, measured: Float[Array, " measures"]) -> Float[Array, ""]:
        return jnp.max(measured[: len(self.limits)] / self.limits)

    def over_scenarios(self, outcomes: Outcome) -> Outcome:
        """They are along the first axis. A plant must pass in each, and plain costs add."""
        xp = outcomes.cost.__array_namespace__()
        return Outcome(
            cost=(xp.max if len(self.limits) else xp.sum)(outcomes.cost, axis=0),
            softened=xp.sum(outcomes.softened, axis=0, dtype=xp.int32),
            unsolved=xp.max(outcomes.unsolved, axis=0),
            measures=xp.max(outcomes.measures, axis=0),
            overshoot=xp.max(outcomes.overshoot, axis=0),
            ends=xp.concat(list(outcomes.ends), axis=-2),
            unconverged=xp.sum(outcomes.unconverged, axis=0, dtype=xp.int32),
        )

    def with_loop(self, outcome: Outcome, loop: LoopGains, inputs: int) -> Outcome:
        """With the specifications on the linear loop. A least value's ratio is limit over value."""
        xp, cost, measures = outcome.cost.__array_namespace__(), outcome.cost, outcome.measures
        for spec in self.on_loop:
            own, limit = loop.at_points(spec.points), self.limits[spec.place]
            value = measure_of(own, spec.measure, inputs, spec.channel)
            is_minimum = spec.measure in MINIMUMS
            if is_minimum:
                ratio = limit / xp.clip(value, limit / UNSTABLE_RATIO, limit * UNSTABLE_RATIO)
            else:
                ratio = xp.minimum(value, limit * UNSTABLE_RATIO) / limit
            radius = xp.max(xp.where(own.stable, 0, own.radius), axis=-1)
            cost = xp.maximum(cost, xp.where(radius > 0, UNSTABLE_RATIO * radius, ratio))
            value = xp.where(outcome.cost == xp.inf, 0 if is_minimum else xp.inf, value)
            measures = xp.where(np.arange(self.count) == spec.place, value[..., None], measures)
        return outcome._replace(cost=cost, measures=measures)

    def bounds_of(self, kind: str, traces: dict[str, Trace], modes: Data) -> tuple[Data, Data]:
        """At each step, or one row if all steps share them."""

        def at_steps(by_mode: Data, moving: Data | None) -> Data:
            if moving is not None:
                return moving
            return jnp.asarray(by_mode)[modes] if len(by_mode) > 1 else by_mode

        lower, upper = map(at_steps, self.bounds[kind], traces[kind].bounds)
        return lower, upper
