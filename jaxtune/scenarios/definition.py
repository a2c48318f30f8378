"""A scenario as the problem states it, before a plant's parameters and noise are known."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxtune.base.arrays import Data
from jaxtune.plants.parameters import Values
from jaxtune.plants.parametric_arrays import ParametricArray
from jaxtune.scenarios.known_signals import NO_BOUND, KnownSignal
from jaxtune.scenarios.profiles import StepProfile
from jaxtune.scenarios.sampled import SampledScenario
from jaxtune.scenarios.schedule import ModeSchedule


class FirstEstimate(NamedTuple):
    """`fixed + of_x0 @ x0`, which covers numbers, the true state, and with NaN the trim."""

    fixed: Float[Data, " model_n"]
    of_x0: Float[Data, "model_n n"]


class ScenarioDefinition(eqx.Module):
    """Its schedule and profiles are padded to the problem's longest scenario."""

    schedule: ModeSchedule
    x0: ParametricArray
    u0: Float[Data, " m"]
    steps: int = eqx.field(static=True)  # its own
    is_alone: bool = eqx.field(static=True)
    reference: StepProfile | None = None
    disturbance: StepProfile | None = None
    preview_stages: int = eqx.field(static=True, default=0)
    # A plant's draws of noise are those of all noisy scenarios, end to end. These are its first.
    noise_row: int | None = eqx.field(static=True, default=None)
    disturbance_noise_row: int | None = eqx.field(static=True, default=None)
    tables: dict[str, StepProfile] = eqx.field(default_factory=dict)  # targets, prices and bounds
    known: tuple[KnownSignal, ...] = eqx.field(static=True, default=())
    x0_estimate: FirstEstimate | None = None

    def for_plant(
        self,
        values: Values,
        noise: Float[Data, "rows measurements"] | None = None,
        disturbance_noise: Float[Data, "rows d"] | None = None,
    ) -> SampledScenario:
        references = jnp.zeros((0, 0)) if self.reference is None else self.reference(values)
        d = jnp.zeros((1, 0)) if self.disturbance is None else self.disturbance(values)
        # A preview of the disturbances is a forecast, so it has none of their noise.
        tables = {"disturbance": d} | {key: each(values) for key, each in self.tables.items()}
        known_tables = tuple(
            jnp.clip(tables[each.key][:, np.array(each.columns)], -NO_BOUND, NO_BOUND).ravel()
            for each in self.known
        )
        d, x0, estimate = d[: len(self.schedule.modes)], self.x0(values), self.x0_estimate
        if disturbance_noise is not None:
            d += self._own(disturbance_noise, self.disturbance_noise_row)
        return SampledScenario(
            schedule=self.schedule,
            x0=x0,
            u0=self.u0,
            references=references.ravel(),
            disturbances=d,
            noise=None if noise is None else self._own(noise, self.noise_row),
            length=None if self.is_alone else jnp.int32(self.steps),
            tracked=references.shape[1],
            stages=self.preview_stages,
            known_tables=known_tables,
            known=self.known,
            x0_estimate=estimate and jnp.sum(estimate.of_x0 * x0, axis=1) + estimate.fixed,
        )

    def effect_of(self, values: Values) -> PyTree:
        """Results that depend on each parameter that the scenario uses."""
        return self.x0(values), [(each.table(values), each(values)) for each in self.profiles]

    @property
    def profiles(self) -> list[StepProfile]:
        every = self.reference, self.disturbance, *self.tables.values()
        return [each for each in every if each is not None]

    def moving_bounds(self, letter: str) -> tuple[Float[Data, "steps k"] | None, ...]:
        """The lower and the upper bound on `y` or `u` at each step, where a table gives it."""
        tables = (self.tables.get(f"{letter}_{side}") for side in ("min", "max"))
        return tuple(None if each is None else each.nominal[: self.steps] for each in tables)

    def _own(self, draws: Float[Data, "rows k"], first: int | None) -> Float[Array, "steps k"]:
        own = draws[:0] if first is None else draws[first : first + self.steps]
        return jnp.pad(own, ((0, len(self.schedule.modes) - len(own)), (0, 0)))
