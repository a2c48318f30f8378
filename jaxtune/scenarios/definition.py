"""A scenario as the problem states it, before a plant's parameters and noise are known."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxtune.linalg import Data
from jaxtune.plants.parameters import Values
from jaxtune.plants.parametric_arrays import ParametricArray
from jaxtune.scenarios.profiles import StepProfile
from jaxtune.scenarios.scenario import Scenario
from jaxtune.scenarios.schedule import ModeSchedule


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

    def for_plant(
        self,
        values: Values,
        noise: Float[Data, "rows measurements"] | None = None,
        disturbance_noise: Float[Data, "rows d"] | None = None,
    ) -> Scenario:
        references = jnp.zeros((0, 0)) if self.reference is None else self.reference(values)
        d = jnp.zeros((1, 0)) if self.disturbance is None else self.disturbance(values)
        if disturbance_noise is not None:
            d += self._own(disturbance_noise, self.disturbance_noise_row)
        return Scenario(
            schedule=self.schedule,
            x0=self.x0(values),
            u0=self.u0,
            references=references.ravel(),
            disturbances=d,
            noise=None if noise is None else self._own(noise, self.noise_row),
            length=None if self.is_alone else jnp.int32(self.steps),
            tracked=references.shape[1],
            stages=self.preview_stages,
        )

    def effect_of(self, values: Values) -> PyTree:
        """Results that depend on each parameter that the scenario uses."""
        profiles = (each for each in (self.reference, self.disturbance) if each is not None)
        return self.x0(values), [(each.table(values), each(values)) for each in profiles]

    def _own(self, draws: Float[Data, "rows k"], first: int | None) -> Float[Array, "steps k"]:
        own = draws[:0] if first is None else draws[first : first + self.steps]
        return jnp.pad(own, ((0, len(self.schedule.modes) - len(own)), (0, 0)))
