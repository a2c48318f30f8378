"""A plant from a user's own differential equations."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtune.base.arrays import Data, broadcast
from jaxtune.base.fields import numbers, positive_scalar
from jaxtune.base.leaves import packed, unpacked
from jaxtune.errors import InputError
from jaxtune.plants.equations.integration import integrate
from jaxtune.plants.equations.model import as_vector
from jaxtune.plants.interface import PlantInstance, PlantSignals


class ODEPlant(PlantInstance):
    """`x' = dxdt(x, u, d)`, with `u` and `d` held over each sample of length `dt`.

    The outputs are `outputs(x, d)`, or else the states. Both functions may close over tracers, or
    be modules with parameters. The steps are adaptive, with a relative tolerance of 1e-9 in float64
    and 1e-6 in float32. Below its `x_scale`, a state's error counts as absolute. No step is longer
    than `max_step`. If the equations cannot be integrated that well, the state is NaN.
    """

    functions: tuple  # packed, so that a plant can be the argument of a `jit`
    dt: Float[Data, ""]
    x_scale: Float[Data, "*n"]
    max_step: Float[Data, ""]

    def __init__(
        self,
        dxdt: Callable[[Array, Array, Array], Any],
        dt: Any,
        outputs: Callable[[Array, Array], Any] | None = None,
        *,
        x_scale: Any = 1e-3,
        max_step: Any = None,
    ) -> None:
        if not callable(dxdt) or not (outputs is None or callable(outputs)):
            raise InputError("dxdt(x, u, d) and outputs(x, d) must be functions.")
        self.functions, self.x_scale = packed((dxdt, outputs)), numbers("x_scale", x_scale)
        self.dt = broadcast(positive_scalar("dt", dt), ())
        longest = self.dt if max_step is None else positive_scalar("max_step", max_step)
        self.max_step = broadcast(longest, ())

    def init(self, x0: Array, disturbances: Array) -> Array:
        return x0

    def output(self, state: Array, d: Array, step: Array) -> PlantSignals:
        outputs = unpacked(self.functions[1])
        return PlantSignals(state, state if outputs is None else as_vector(outputs, state, d))

    def step(self, state: Array, u: Array, d: Array, step: Array, mode: Array) -> Array:
        def per_sample(x: Array, u: Array, d: Array) -> Array:
            """With time in samples, so that `dt` has a derivative too."""
            rates = as_vector(unpacked(self.functions[0]), x, u, d)
            if len(rates) != len(x):
                raise InputError(f"dxdt returns {len(rates)} rates for {len(x)} states in x0.")
            return rates * self.dt

        # The integrator's derivative sees only its arguments, so tracers must become some.
        rates, tracers = jax.closure_convert(per_sample, state, u, d)
        steps = jnp.ones(()), jnp.broadcast_to(self.x_scale, state.shape), self.max_step / self.dt
        held = u, d, *tracers
        return integrate(lambda x, held: rates(x, *held), state, held, *map(jnp.asarray, steps))
