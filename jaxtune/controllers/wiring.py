"""Which signals a built-in controller reads, and what stands in for one that is left out."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtune.controllers.interface import Start
from jaxtune.errors import InputError
from jaxtune.estimators.interface import Observation
from jaxtune.scenarios.known_signals import KnownSignal


def as_signal(name: str, given: Any, size: int, *, one_for_all: bool = False) -> Float[Array, " k"]:
    """One number may serve as every set-point, but cannot stand for several sensors."""
    values = jnp.asarray(given, float)
    if values.shape != (size,) and not (values.ndim == 0 and (one_for_all or size == 1)):
        raise InputError(f"{name} has shape {values.shape}, and must have shape ({size},).")
    return jnp.broadcast_to(values, size)


class Wiring(eqx.Module):
    """A kind of signal that the controller has none of is ignored."""

    at_trim: Observation  # with no preview
    outputs: tuple[int, ...] | None = eqx.field(static=True, default=None)  # None is the state
    tracked: tuple[int, ...] = eqx.field(static=True, default=())
    disturbances: tuple[int, ...] = eqx.field(static=True, default=())
    stages: int = eqx.field(static=True, default=0)  # of the reference's preview
    known: tuple[KnownSignal, ...] = eqx.field(static=True, default=())

    def checked_start(self, start: Start) -> Start:
        y = as_signal("Start.y", start.y, len(self.at_trim.y))
        u = as_signal("Start.u", start.u, len(self.at_trim.last_u), one_for_all=True)
        return Start(y, u, start.x0_estimate)

    def completed(self, seen: Observation) -> Observation:
        def signal(field: str, one_for_all: bool = True) -> Array:
            given, trim = getattr(seen, field), getattr(self.at_trim, field)
            given = trim if given is None or not len(trim) else given
            return as_signal(f"Observation.{field}", given, len(trim), one_for_all=one_for_all)

        y, reference, disturbance = signal("y", False), signal("reference"), signal("disturbance")
        preview, missing = None, None
        if self.stages:
            ahead = jnp.tile(reference, self.stages) if seen.preview is None else seen.preview
            size = self.stages * len(reference)
            preview = as_signal("Observation.preview", jnp.ravel(jnp.asarray(ahead)), size)
        if seen.missing is not None:
            missing = as_signal("Observation.missing", seen.missing, len(y), one_for_all=True) != 0
        mode = jnp.asarray(self.at_trim.mode if seen.mode is None else seen.mode, jnp.int32)
        known = self._known(seen.known, disturbance)
        return Observation(
            y, signal("last_u"), reference, preview, disturbance, mode, known, missing
        )

    def _known(self, given: tuple, disturbance: Array) -> tuple[Array, ...]:
        if not given or not self.known:  # with no forecast, a disturbance is taken to last
            return tuple(
                jnp.tile(disturbance, each.stages) if each.key == "disturbance" else default
                for each, default in zip(self.known, self.at_trim.known, strict=True)
            )
        if len(given) != len(self.known):
            keys = ", ".join(each.key for each in self.known)
            raise InputError(f"Observation.known must have an array for each of: {keys}.")
        return tuple(
            as_signal(f"The {each.key} in Observation.known", jnp.ravel(values), each.size)
            for each, values in zip(self.known, given, strict=True)
        )
