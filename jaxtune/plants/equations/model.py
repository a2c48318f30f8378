"""Plants as differential equations."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxtune.base.arrays import Data
from jaxtune.files.expressions import Expression, Node, names_in
from jaxtune.plants.discretisation import zero_order_hold
from jaxtune.plants.equations.functions import LIBRARY
from jaxtune.plants.equations.integration import integrate, integrate_together
from jaxtune.plants.flat_zones import through_flat_zones
from jaxtune.plants.interface import (
    Linear,
    OperatingPoint,
    PlantFamily,
    PlantInstance,
    PlantSignals,
    Trim,
)
from jaxtune.plants.parameters import Values, evaluated
from jaxtune.plants.records import Plant

Scalars = tuple[Float[Array, ""], ...]


@dataclass(frozen=True)
class Written:
    """Expressions, as a function of some signals and then the parameters."""

    field: str
    expressions: tuple[Expression, ...]
    signals: tuple[tuple[str, ...], ...]
    intermediates: tuple[tuple[str, Expression], ...] = ()  # those that it needs, in order

    def __call__(self, *arguments: Any) -> list[Array]:
        values = dict(arguments[-1])
        for names, signal in zip(self.signals, arguments[:-1], strict=True):
            values |= {name: signal[index] for index, name in enumerate(names)}
        for name, expression in self.intermediates:
            values[name] = evaluated(f"model.intermediates.{name}", expression, values, LIBRARY)
        return [evaluated(self.field, each, values, LIBRARY) for each in self.expressions]


def are_plain(*functions: Callable) -> bool:
    """Whether they are sure to have no flat zone, and no feature that is short."""

    def is_plain(node: Node, signals: set[str]) -> bool:
        if not isinstance(node, tuple) or not names_in(node) & signals:
            return True
        operation, *operands = node
        if operation == "^":
            is_smooth = isinstance(operands[1], float) and 0 < operands[1] <= 4
        elif operation == "/":
            is_smooth = not names_in(operands[1]) & signals
        else:
            is_smooth = operation in ("+", "-", "*", "sqrt", "sin", "cos")
        return is_smooth and all(is_plain(each, signals) for each in operands)

    def has_plain_terms(function: Written) -> bool:
        named = dict(function.intermediates)
        signals = {*named, *(name for names in function.signals for name in names)}
        return all(is_plain(e.tree, signals) for e in (*function.expressions, *named.values()))

    return all(isinstance(each, Written) and has_plain_terms(each) for each in functions)


def as_vector(function: Callable[..., Any], *arguments: Any) -> Array:
    return jnp.asarray(function(*arguments), float).reshape(-1)


def stacked(signal: Scalars) -> Float[Array, "*stages k"]:
    return jnp.stack(signal, axis=-1) if signal else jnp.zeros(0)


def on_scalars(
    function: Callable[..., Any], signals: tuple[Scalars, ...], values: tuple
) -> Scalars:
    """A user's function takes and gives vectors."""
    if isinstance(function, Written):
        return tuple(jnp.asarray(each, float) for each in function(*signals, *values))
    return tuple(as_vector(function, *map(stacked, signals), *values))


class EquationsPlant(PlantInstance):
    values: Values
    dt: Float[Data, ""]
    size: Float[Data, " n"]
    longest: Float[Data, ""]  # of the integrator's steps, as a share of `dt`
    dxdt: Callable = eqx.field(static=True)
    outputs: Callable = eqx.field(static=True)

    def init(self, x0: Array, disturbances: Array) -> Array:
        return x0

    def output(self, state: Array, d: Array, step: Array) -> PlantSignals:
        return PlantSignals(state, as_vector(self.outputs, state, d, self.values))

    def step(self, state: Array, u: Array, d: Array, step: Array, mode: Array) -> Array:
        dxdt, steps = self.dxdt, map(jnp.asarray, (self.dt, self.size, self.longest))
        return integrate(lambda x, a: as_vector(dxdt, x, *a), state, (u, d, self.values), *steps)

    def step_together(
        self, states: Float[Array, "plants n"], u: Array, d: Array, tolerance: Array
    ) -> Float[Array, "plants n"]:
        """Of a stack of plants, which differ only in their `values`."""
        dt, size, longest = (jnp.asarray(each)[0] for each in (self.dt, self.size, self.longest))
        dxdt, held = self.dxdt, (tuple(u.T), tuple(d.T), self.values)
        return integrate_together(
            lambda x, a: on_scalars(dxdt, (x, *a[:2]), a[2:]),
            states,
            held,
            dt,
            size,
            longest,
            tolerance,
        )

    def linearise(self, point: OperatingPoint) -> Linear:
        """The Jacobians of the equations, held at `point` for a whole sample."""
        x, u, d = (jnp.asarray(each, float) for each in (point.state, point.u, point.d))
        A, B, Bd = jax.jacfwd(partial(as_vector, self.dxdt), (0, 1, 2))(x, u, d, self.values)
        C, Dd = jax.jacfwd(partial(as_vector, self.outputs), (0, 1))(x, d, self.values)
        if not are_plain(self.dxdt, self.outputs):
            fixed, values = lax.stop_gradient((d, self.values))

            def both(point: Array) -> Array:
                x, u = jnp.split(point, [len(A)])
                rates = as_vector(self.dxdt, x, u, fixed, values)
                return jnp.concatenate([rates, as_vector(self.outputs, x, fixed, values)])

            tangent = jnp.block([[A, B], [C, jnp.zeros((len(C), len(u)))]])
            slopes = through_flat_zones(both, jnp.concatenate([x, u]), tangent, n := len(x))
            A, B, C = slopes[:n, :n], slopes[:n, n:], slopes[n:, :n]
        held = zero_order_hold(A, jnp.hstack([B, Bd]), self.dt)
        return Linear._make([held.A, *jnp.split(held.B, [len(u)], axis=1), C, Dd])


class Equations(PlantFamily):
    is_linear: ClassVar[bool] = False

    dt: Float[Data, ""]
    size: Float[Data, " n"]
    longest: Float[Data, ""]
    written: tuple[Callable, Callable] = eqx.field(static=True)
    own: tuple[Callable, ...]  # those that the user wrote in Python
    has_flat_zone: bool = eqx.field(static=True)  # at the trim, such as a dead band

    @property
    def may_hide_a_zone(self) -> bool:
        return not are_plain(self.written[0])

    def plant(self, values: Values, errors: Plant | None) -> PlantInstance:
        values = {name: jnp.asarray(value, float) for name, value in values.items()}
        return EquationsPlant(values, self.dt, self.size, self.longest, *self.written)

    def effect_of(self, values: Values, trim: Trim) -> PyTree:
        (dxdt, outputs), (x, u, d, _) = self.written, map(jnp.asarray, trim)
        return as_vector(dxdt, x, u, d, values), as_vector(outputs, x, d, values)
