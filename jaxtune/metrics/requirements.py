"""From a plant's trajectories and its linear loop to its measures and its cost.

The measures are each specification's value, and then each watched signal's violation. One that a
part does not give is `-inf` there, so that parts combine by their maximum.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtune.linalg import Data
from jaxtune.metrics.interface import Trace, Window
from jaxtune.metrics.margins import MINIMUMS, LoopGains, margins_of
from jaxtune.metrics.measures import METRICS, violations_of
from jaxtune.problem import Outcome

# The ratio of a stable loop is at most this. An unstable one's is this times its spectral radius.
UNSTABLE_RATIO = 1e6


class ResponseSpecification(NamedTuple):
    """A specification in one scenario."""

    place: int  # among the measures
    measure: str
    kind: str
    signal: int
    scenario: int
    first: int  # the window's first step, and the one past its last
    stop: int
    band: float = 0.0


class LoopSpecification(NamedTuple):
    place: int
    measure: str
    channel: int | None  # None is all of them
    points: tuple[int, ...]


class Requirements(eqx.Module):
    limits: Float[Data, " specifications"]
    bounds: dict[str, tuple[Float[Data, "modes k"], Float[Data, "modes k"]]]
    dt: Float[Data, ""]
    on_responses: tuple[ResponseSpecification, ...] = eqx.field(static=True)
    on_loop: tuple[LoopSpecification, ...] = eqx.field(static=True)
    watched: tuple[tuple[str, int], ...] = eqx.field(static=True)  # signals with soft bounds
    # Where the summary's overshoot is measured, whether or not a specification limits it.
    set_point_steps: tuple[ResponseSpecification, ...] = eqx.field(static=True, default=())

    @property
    def count(self) -> int:
        return len(self.limits) + len(self.watched)

    def measured(
        self, traces: dict[str, Trace], modes: Data, scenario: int
    ) -> Float[Array, " measures"]:
        found = [jnp.full(1, -jnp.inf, float)] * len(self.limits)
        for spec in (each for each in self.on_responses if each.scenario == scenario):
            found[spec.place] = self._value(spec, traces, modes, self.limits[spec.place])[None]
        for kind in dict.fromkeys(kind for kind, _ in self.watched):
            furthest = violations_of(traces[kind].values, *self.bounds_of(kind, traces, modes))
            found += [furthest[index][None] for each, index in self.watched if each == kind]
        return jnp.concatenate([jnp.zeros(0), *found])

    def overshoot(self, traces: dict[str, Trace], modes: Data, scenario: int) -> Float[Array, ""]:
        steps = (each for each in self.set_point_steps if each.scenario == scenario)
        found = [self._value(each, traces, modes, jnp.ones(())) for each in steps]
        return jnp.max(jnp.array([-jnp.inf, *found], float))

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
        )

    def with_loop(self, outcome: Outcome, loop: LoopGains, inputs: int) -> Outcome:
        """With the specifications on the linear loop. A least value's ratio is limit over value."""
        xp, cost, measures = outcome.cost.__array_namespace__(), outcome.cost, outcome.measures
        for spec in self.on_loop:
            own, limit = loop.at_points(spec.points), self.limits[spec.place]
            value = getattr(margins_of(own, inputs, spec.channel), spec.measure)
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

    def bounds_of(
        self, kind: str, traces: dict[str, Trace], modes: Data, steps: slice = slice(None)
    ) -> tuple[Data, Data]:
        """At each of the `steps`, or one row if all share them."""

        def at_steps(by_mode: Data, moving: Data | None) -> Data:
            if moving is not None:
                return moving[steps]
            return jnp.asarray(by_mode)[modes[steps]] if len(by_mode) > 1 else by_mode

        lower, upper = map(at_steps, self.bounds[kind], traces[kind].bounds)
        return lower, upper

    def _value(
        self, spec: ResponseSpecification, traces: dict[str, Trace], modes: Data, limit: Data
    ) -> Float[Array, ""]:
        steps = slice(spec.first, spec.stop)
        bounds = self.bounds_of(spec.kind, traces, modes, steps)
        window = Window(traces[spec.kind], bounds, spec.signal, steps, self.dt, limit, spec.band)
        return METRICS[spec.measure](window)
