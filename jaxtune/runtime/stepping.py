"""A controller's compiled `step`, called on plain arrays in float64."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import jax
from jaxtyping import PyTree

from jaxtune.compilation.frozen import Frozen, frozen, thawed
from jaxtune.controllers.interface import Controller, Move, Start
from jaxtune.estimators.interface import Observation


def in_float64(function: Callable[..., PyTree], *arguments: Any) -> PyTree:
    with jax.core.eval_context(), jax.enable_x64():
        return jax.device_get(function(*arguments))


@partial(jax.jit, static_argnums=3)
def _step(parts: Frozen, state: dict, seen: Observation, wanted: tuple[str, ...]) -> tuple:
    controller, prepared = thawed(parts)
    whole = controller.init(prepared, Start(seen.y, seen.last_u))._replace(**state)
    whole, move = controller.step(prepared, whole, seen)
    return {name: getattr(whole, name) for name in wanted}, move


class Stepper:
    """Of a built-in controller. Its arrays go to the device once, and not at each call."""

    def __init__(self, controller: Controller, prepared: PyTree) -> None:
        self.controller, self.prepared = controller, prepared

    def __call__(self, state: dict[str, Any], seen: Observation, *also: str) -> tuple[dict, Move]:
        """From these fields of its `state`, and the rest as at a start. It returns `also` those."""
        return in_float64(lambda: _step(self._parts, state, seen, (*state, *also)))

    @cached_property
    def _parts(self) -> Frozen:
        return frozen((self.controller, self.prepared))

    def __reduce__(self) -> tuple:
        return Stepper, (self.controller, self.prepared)
