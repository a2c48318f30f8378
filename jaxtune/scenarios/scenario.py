"""The test that one plant is put to, as data."""

from typing import NamedTuple

import equinox as eqx
from jax import lax
from jaxtyping import Array, Float, Int

from jaxtune.linalg import Data
from jaxtune.linalg.small import pick
from jaxtune.scenarios.known_signals import KnownSignal
from jaxtune.scenarios.schedule import ModeSchedule


class ScenarioStep(NamedTuple):
    """The signals of one step, in absolute units."""

    mode: Int[Array, ""]
    reference: Float[Array, " tracked"]
    preview: Float[Array, " stages*tracked"] | None  # the references from the next step on
    disturbance: Float[Array, " d"]
    noise: Float[Array, " measurements"] | None
    known: tuple[Float[Array, " size"], ...]  # of each `KnownSignal`


class Scenario(eqx.Module):
    """Where a problem has several, each is padded to the longest, and so has a `length`."""

    schedule: ModeSchedule
    x0: Float[Array, " n"]
    u0: Float[Data, " m"]  # the input before the first step
    references: Float[Array, " (steps+stages)*tracked"]  # flat, so that a preview is one slice
    disturbances: Float[Array, "1_or_steps d"]
    noise: Float[Data, "steps measurements"] | None = None
    length: Int[Array, ""] | None = None
    tracked: int = eqx.field(static=True, default=0)
    stages: int = eqx.field(static=True, default=0)  # of the reference's preview
    known_tables: tuple[Float[Array, " rows*columns"], ...] = ()  # flat, as the references are
    known: tuple[KnownSignal, ...] = eqx.field(static=True, default=())
    x0_estimate: Float[Array, " model_n"] | None = None  # NaN leaves a filter at its trim

    @property
    def steps(self) -> int:
        return len(self.schedule.modes)

    @property
    def stop(self) -> int | Int[Array, ""]:
        """The step at which a driver may stop."""
        return self.steps if self.length is None else self.length

    def at(self, step: Int[Array, ""]) -> ScenarioStep:
        return ScenarioStep(
            mode=pick(self.schedule.modes, step),
            reference=self._references(step, 1),
            preview=self._references(step + 1, self.stages) if self.stages else None,
            disturbance=pick(self.disturbances, step),
            noise=None if self.noise is None else pick(self.noise, step),
            known=tuple(
                lax.dynamic_slice_in_dim(table, (step + each.first) * len(each.columns), each.size)
                for table, each in zip(self.known_tables, self.known, strict=True)
            ),
        )

    def _references(self, first: Int[Array, ""], count: int) -> Float[Array, " count*tracked"]:
        if not self.tracked:
            return self.references
        return lax.dynamic_slice_in_dim(self.references, first * self.tracked, count * self.tracked)
