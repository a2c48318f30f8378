"""A user's controller, as the library runs it: checked, and with its parameters as plain arrays."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxtune.base.leaves import packed, unpacked
from jaxtune.controllers.interface import Controller, LinearController, Move, Start
from jaxtune.controllers.nonlinear.controller import NonlinearMPC
from jaxtune.controllers.pid.controller import PID
from jaxtune.controllers.regulator.controller import Regulator
from jaxtune.controllers.tracking.controller import LinearMPC
from jaxtune.controllers.tracking.scheduled import ScheduledMPC
from jaxtune.controllers.wiring import as_signal
from jaxtune.errors import InputError
from jaxtune.estimators.interface import Observation

_METHODS = {"init": "(self, prepared, start)", "step": "(self, prepared, state, observation)"}


def is_built_in(controller: Any) -> bool:
    """A subclass is not, as it may change any method."""
    return type(controller) in (Regulator, LinearMPC, ScheduledMPC, NonlinearMPC, PID)


def has_user_code(controller: Any) -> bool:
    return not is_built_in(controller) or getattr(controller, "has_user_code", False)


def checked(controller: Any, baseline: PyTree = None) -> Controller:
    """With a `baseline`, all parameters must have its form."""
    if is_built_in(controller):
        return controller
    if isinstance(controller, type):
        raise InputError(f"controller is a class. Give an instance: {controller.__name__}().")
    kind = type(controller)
    for method, arguments in _METHODS.items():
        if getattr(kind, method, None) in (None, getattr(Controller, method)):
            raise InputError(f"{kind.__name__} has no method {method}{arguments}. Write it.")
    if not isinstance(controller, Controller):
        raise InputError(f"{kind.__name__} must be a subclass of jaxtune.loop.Controller.")
    own = OwnController(controller, None)
    if baseline is None:
        return own
    return OwnController(controller, _form(jax.eval_shape(lambda: own.complete(baseline))))


class OwnController(Controller):
    own: Controller
    form: tuple | None = eqx.field(static=True)  # of its parameters

    def complete(self, parameters: PyTree) -> PyTree:
        """Packed, with a float for each Python number, so that `kp = 1` can be tuned."""

        def as_array(leaf: Any) -> Array:
            is_number = isinstance(leaf, int | float) and not isinstance(leaf, bool)
            return jnp.asarray(leaf, float if is_number or eqx.is_inexact_array(leaf) else None)

        found = jax.tree.map(as_array, packed(self.own.complete(unpacked(parameters))))
        if self.form is not None and (difference := _difference(self.form, _form(found))):
            raise InputError(f"The parameters must have the baseline's form, but {difference}.")
        return found

    def parametrisation(self, start: PyTree) -> tuple[PyTree, Callable[[PyTree], PyTree]]:
        if type(self.own).parametrisation is Controller.parametrisation:
            return self.own.parametrisation(start)
        origin, moved = self.own.parametrisation(unpacked(start))
        return origin, lambda change: packed(moved(change))

    def prepare(self, parameters: PyTree) -> PyTree:
        parameters = parameters if self.form is None else self.complete(parameters)
        return packed(self.own.prepare(unpacked(parameters)))

    def init(self, prepared: PyTree, start: Start) -> PyTree:
        return _as_state(self.own.init(unpacked(prepared), start))

    def step(
        self, prepared: PyTree, state: PyTree, observation: Observation
    ) -> tuple[PyTree, Move]:
        name = f"{type(self.own).__name__}.step"
        found = self.own.step(unpacked(prepared), unpacked(state), observation)
        if not (isinstance(found, tuple) and len(found) == 2 and isinstance(found[1], Move)):
            raise InputError(f"{name} must return the next state and a Move: `state, Move(u)`.")
        following, move = _as_state(found[0]), found[1]
        if difference := _difference(_form(state), _form(following)):
            raise InputError(f"{name} must keep the form of the state from init, but {difference}.")
        for field, value in list(move._asdict().items())[1:]:
            if jnp.shape(value):
                raise InputError(f"Move.{field} from {name} has shape {jnp.shape(value)}, not ().")
        u = as_signal(f"Move.u from {name}", move.u, len(observation.last_u))
        following = jax.tree.map(lambda new, old: new.astype(old.dtype), following, state)
        return following, move._replace(u=u)

    def linearise(self, prepared: PyTree, point: Observation) -> LinearController:
        if type(self.own).linearise is Controller.linearise:
            return super().linearise(prepared, point)
        return self.own.linearise(unpacked(prepared), point)


def _as_state(state: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), packed(state))


def _form(tree: PyTree) -> tuple:
    """The place, the shape and the kind of number of each array."""
    return tuple(
        (jax.tree_util.keystr(path), leaf.shape, "real" if leaf.dtype.kind == "f" else "whole")
        for path, leaf in jax.tree.leaves_with_path(tree)
    )


def _difference(expected: tuple, found: tuple) -> str | None:
    if (places := [each[0] for each in found]) != (wanted := [each[0] for each in expected]):
        return f"the arrays are at {places}, and not at {wanted}"
    for (place, shape, kind), (_, own_shape, own_kind) in zip(expected, found, strict=True):
        where = f"the array at {place}" if place else "it"
        if shape != own_shape:
            return f"{where} has shape {own_shape}, and not {shape}"
        if (kind, own_kind) == ("whole", "real"):
            return f"{where} holds real numbers, and not whole ones"
    return None
