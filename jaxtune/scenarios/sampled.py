"""The test that one plant is put to, as data."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxtune.base.arrays import Data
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


class SampledScenario(eqx.Module):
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

    def resized(self, steps: int) -> "SampledScenario":
        """Cut to its first `steps`, or with its last values held until then. It has no gradient."""
        more = steps - self.steps

        def resized(flat: Any, width: int) -> Any:
            if not more or not flat.size:
                return flat
            rows = jnp.reshape(flat, (-1, width))
            rows = rows[:more] if more < 0 else jnp.pad(rows, ((0, more), (0, 0)), "edge")
            return rows.reshape(-1, *flat.shape[1:])

        def of_steps(rows: Any) -> Any:
            return resized(rows, rows.shape[1]) if rows.size else jnp.zeros((steps, 0))

        tables = zip(self.known_tables, self.known, strict=True)
        return replace(
            self,
            schedule=ModeSchedule(resized(self.schedule.modes, 1), *[jnp.zeros(0, jnp.int32)] * 2),
            references=resized(self.references, self.tracked),
            disturbances=of_steps(self.disturbances),
            noise=None if self.noise is None else of_steps(self.noise),
            known_tables=tuple(resized(table, len(each.columns)) for table, each in tables),
        )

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
