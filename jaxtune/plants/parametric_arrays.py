"""Arrays whose entries may depend on the parameters."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxtune.base.arrays import Data
from jaxtune.base.fields import label, numbers
from jaxtune.errors import InputError
from jaxtune.files.expressions import Expression, parse, refusal
from jaxtune.plants.parameters import Parameters, Values, evaluated


class ParametricArray(eqx.Module):
    nominal: Float[np.ndarray, "..."]
    source: Int[Data, "..."]  # each entry's place among the expressions, or -1
    function: Callable[[Values], Any] | None
    expressions: tuple[Expression, ...] = eqx.field(static=True)

    @property
    def names(self) -> set[str]:
        return {name for expression in self.expressions for name in expression.names}

    def __call__(self, values: Values) -> Float[Array, "..."]:
        if self.function is not None:
            return jnp.asarray(self.function(values), float).reshape(self.nominal.shape)
        if not self.expressions:
            return jnp.asarray(self.nominal)
        found = jnp.stack([evaluated("", each, values, jnp) for each in self.expressions])
        return jnp.where(self.source < 0, self.nominal, found[self.source])

    def shaped(self, like: np.ndarray) -> "ParametricArray":
        """In the shape that checking gave to its nominal value."""
        source = self.source
        source = source.reshape(like.shape) if source.size == like.size else source
        return ParametricArray(
            like, np.broadcast_to(source, like.shape), self.function, self.expressions
        )


def has_text(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "UO" and has_text(value.tolist())
    return isinstance(value, str) or (isinstance(value, list | tuple) and any(map(has_text, value)))


def parametric_array(key: str, value: Any, parameters: Parameters) -> ParametricArray:
    """From numbers and expressions, or from a function of the parameters."""
    values = parameters.completed(parameters.nominal(), np)
    if callable(value):
        with jax.core.eval_context(), jax.enable_x64():
            nominal = numbers(key, value(values))
        return ParametricArray(nominal, np.full(nominal.shape, -1, np.int32), value, ())
    expressions: list[Expression] = []

    def split(entry: Any) -> tuple[Any, Any]:
        if isinstance(entry, str):
            expression = parse(label(key), entry, parameters.known)
            number = float(evaluated(label(key), expression, values, np))
            if np.isnan(number):
                raise refusal(label(key), entry, "the nominal value is not a number")
            expressions.extend([expression] if expression.names else [])
            return number, len(expressions) - 1 if expression.names else -1
        if has_text(entry):
            parts = [split(item) for item in entry]
            return [part[0] for part in parts], [part[1] for part in parts]
        return entry, np.full(numbers(key, entry, infinite=True).shape, -1)

    nominal, source = split(value)
    nominal = numbers(key, nominal, infinite=True)
    return ParametricArray(nominal, np.array(source, np.int32), None, tuple(expressions))


def certain(key: str, value: Any, parameters: Parameters) -> Any:
    """The value of a key that cannot differ between plants."""
    if not has_text(value):
        return value
    found = parametric_array(key, value, parameters)
    if wrong := sorted(found.names & parameters.uncertain):
        raise InputError(
            f"{label(key)} is the same for every plant, so it cannot depend on the uncertain "
            f"parameter '{wrong[0]}'. Write its nominal number."
        )
    return found.nominal


def nominal(key: str, value: Any, parameters: Parameters) -> Any:
    """The value of a key that the controller uses, which knows only the nominal parameters."""
    return parametric_array(key, value, parameters).nominal if has_text(value) else value
