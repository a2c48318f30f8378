"""Plants as differential equations, and the model that trimming and linearising them gives."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxtune.compilation.user_code import explained
from jaxtune.errors import InputError, finite_number
from jaxtune.fields import MOST_STATES, check_signals, vector
from jaxtune.files.expressions import NAME, Expression, parse, refusal
from jaxtune.keys import label
from jaxtune.linalg import Data
from jaxtune.plants.discretisation import discretised, zero_order_hold
from jaxtune.plants.equations.integration import MOST_STEPS, STABILITY_LIMIT, integrate
from jaxtune.plants.equations.trimming import AtBounds, equilibrium, slopes_at_trim
from jaxtune.plants.interface import (
    Linear,
    Model,
    OperatingPoint,
    PlantFamily,
    PlantInstance,
    PlantSignals,
    Trim,
)
from jaxtune.plants.parameters import MOST_PARAMETERS, Parameters, Values, evaluated
from jaxtune.plants.parametric_arrays import nominal
from jaxtune.plants.records import Plant
from jaxtune.problem_arguments import ProblemArguments

_KINDS = ("states", "inputs", "disturbances")


@dataclass(frozen=True)
class _Written:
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
            values[name] = evaluated(f"model.intermediates.{name}", expression, values, jnp)
        return [evaluated(self.field, each, values, jnp) for each in self.expressions]


def _vector(function: Callable[..., Any], *arguments: Any) -> Array:
    return jnp.asarray(function(*arguments), float).reshape(-1)


class _EquationsPlant(PlantInstance):
    values: Values
    dt: Float[Data, ""]
    size: Float[Data, " n"]
    dxdt: Callable = eqx.field(static=True)
    outputs: Callable = eqx.field(static=True)

    def init(self, x0: Array, disturbances: Array) -> Array:
        return x0

    def output(self, state: Array, d: Array, step: Array) -> PlantSignals:
        return PlantSignals(state, _vector(self.outputs, state, d, self.values))

    def step(self, state: Array, u: Array, d: Array, step: Array, mode: Array) -> Array:
        dxdt, dt, size = self.dxdt, jnp.asarray(self.dt), jnp.asarray(self.size)
        return integrate(lambda x, a: _vector(dxdt, x, *a), state, (u, d, self.values), dt, size)

    def linearise(self, point: OperatingPoint) -> Linear:
        """The Jacobians of the equations, held at `point` for a whole sample."""
        x, u, d = (jnp.asarray(each, float) for each in (point.state, point.u, point.d))
        A, B, Bd = jax.jacfwd(partial(_vector, self.dxdt), (0, 1, 2))(x, u, d, self.values)
        C, Dd = jax.jacfwd(partial(_vector, self.outputs), (0, 1))(x, d, self.values)
        held = zero_order_hold(A, jnp.hstack([B, Bd]), self.dt)
        return Linear._make([held.A, *jnp.split(held.B, [len(u)], axis=1), C, Dd])


class Equations(PlantFamily):
    is_linear: ClassVar[bool] = False

    dt: Float[Data, ""]
    size: Float[Data, " n"]
    written: tuple[Callable, Callable] = eqx.field(static=True)
    own: tuple[Callable, ...]  # those that the user wrote in Python

    def plant(self, values: Values, errors: Plant | None) -> PlantInstance:
        values = {name: jnp.asarray(value, float) for name, value in values.items()}
        return _EquationsPlant(values, self.dt, self.size, *self.written)

    def effect_of(self, values: Values, trim: Trim) -> PyTree:
        (dxdt, outputs), (x, u, d, _) = self.written, map(jnp.asarray, trim)
        return _vector(dxdt, x, u, d, values), _vector(outputs, x, d, values)


def _with_slopes(
    dxdt: Callable, read: Callable, states: int, inputs: int, point: Array, values: Values
) -> tuple[Array, Array]:
    """The rates and the outputs at `point = (x, u, d)`, and their Jacobian."""

    def both(point: Array) -> Array:
        x, u, d = jnp.split(point, [states, states + inputs])
        if len(rates := _vector(dxdt, x, u, d, values)) != len(x):
            raise InputError(
                f"model.dxdt has {len(rates)} entries for {len(x)} states. Make them agree."
            )
        return jnp.concatenate([rates, _vector(read, x, d, values)])

    return both(point), jax.jacfwd(both)(point)


_compiled_with_slopes = jax.jit(_with_slopes, static_argnums=(0, 1, 2, 3))


def equations(given: ProblemArguments, parameters: Parameters, dt: float) -> Model:
    symbols = _symbols(given, parameters)
    states, inputs, disturbances = (tuple(symbols[kind]) for kind in _KINDS)
    outputs = list(states) if given.outputs is None else given.outputs
    known = [*states, *inputs, *disturbances, *parameters.known]
    intermediates = _intermediates(given, known)
    dxdt = _function("dxdt", given.dxdt, known, (states, inputs, disturbances), intermediates)
    read = _function("outputs", outputs, known, (states, disturbances), intermediates)
    needed = dict(getattr(read, "intermediates", ())).values()
    for expression in (*getattr(read, "expressions", ()), *needed):
        for name in sorted(expression.names & set(inputs)):
            reason = f"'{name}' is an input, which is direct feed-through. Add a state that lags it"
            raise refusal("model.outputs", expression.text, reason)
    check_signals(outputs=len(getattr(read, "expressions", ())))
    sizes = {"x_trim": len(states), "u_trim": len(inputs), "d_trim": len(disturbances)}
    guess, u, d = (
        vector(key, nominal(key, given.value_of(key), parameters), n) for key, n in sizes.items()
    )
    values = parameters.completed(parameters.nominal(), np)
    own = tuple(each for each in (dxdt, read) if not isinstance(each, _Written))
    # A user's function may have changed since it was last compiled. Expressions cannot.
    fixed = dxdt, read, len(states), len(inputs)
    with_slopes: Callable = (
        jax.jit(partial(_with_slopes, *fixed)) if own else partial(_compiled_with_slopes, *fixed)
    )

    def evaluate(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        try:
            with jax.core.eval_context(), jax.enable_x64():
                return jax.device_get(with_slopes(point, values))
        except TypeError as error:
            raise explained(error) from None

    x = equilibrium(evaluate, guess, np.concatenate([u, d]))
    y = evaluate(point := np.concatenate([x, u, d]))[0][len(x) :]
    at_bounds = (_at_bounds(given, parameters, letter, at) for letter, at in (("u", u), ("y", y)))
    slopes, kinks = slopes_at_trim(evaluate, point, *at_bounds)
    (A, B, Bd), (C, _, Dd) = (
        np.hsplit(rows, [len(x), len(x) + len(u)]) for rows in np.vsplit(slopes, [len(x)])
    )
    if not np.isfinite(slopes[: len(x)]).all():
        raise InputError(
            "model.dxdt has no finite slope at the equilibrium, so it has no linear model there. "
            "Give a model.x_trim and model.u_trim further inside the plant's range."
        )
    if not all(np.isfinite(a).all() for a in (y, C, Dd)):
        raise InputError("model.outputs has no finite value or slope at the equilibrium. Check it.")
    if (speed := np.abs(np.linalg.eigvals(A)).max() * dt) > STABILITY_LIMIT * MOST_STEPS / 4:
        raise InputError(
            f"model.dxdt is too stiff to integrate accurately: its fastest pole is {speed:.3g} "
            "times as fast as model.dt. Replace the fastest states by their steady values."
        )
    (Ad,), (held,) = discretised(A[None], np.hstack([B, Bd])[None], dt)
    linear = Linear(Ad, held[:, : len(u)], held[:, len(u) :], C, Dd)
    size = _typical_size(linear, x, u)
    family = Equations(len(x), np.array(dt), size, (dxdt, read), own)
    symbols["outputs"] = [each.text for each in getattr(read, "expressions", ())]
    warnings = tuple(
        f"The equations have a kink in '{name}' at the trim, and no bound says which side counts. "
        "The controller's model has the mean of the two slopes. Move the trim, or bound that side."
        for name, kink in zip((*states, *inputs, *disturbances), kinks, strict=True)
        if kink
    )
    return Model(family, linear.with_disturbances, Trim(x, u, d, y), symbols, warnings=warnings)


def _symbols(given: ProblemArguments, parameters: Parameters) -> dict[str, list[str]]:
    symbols, seen = {}, set(parameters.known)
    for kind in _KINDS:
        names = [] if given.value_of(kind) is None else given.value_of(kind)
        least = kind != "disturbances"
        if not isinstance(names, list | tuple) or not least <= len(names) <= MOST_STATES:
            raise InputError(f"model.{kind} must list the names of up to {MOST_STATES} {kind}.")
        for name in names:
            if not isinstance(name, str) or not NAME.fullmatch(name) or name in seen:
                raise InputError(
                    f"model.{kind}: {name!r} is no name, or is taken. Use letters, digits and _, "
                    f"and put labels in {kind[:-1]}_names."
                )
            seen.add(name)
        symbols[kind] = list(names)
    return symbols


def _intermediates(given: ProblemArguments, known: list[str]) -> dict[str, Expression]:
    """Each may use the signals, the parameters, and those before it."""
    table = {} if given.intermediates is None else given.intermediates
    if (
        not isinstance(table, Mapping)
        or len(table) > MOST_PARAMETERS
        or (table and callable(given.dxdt))
    ):
        raise InputError(
            f"model.intermediates must be a table of up to {MOST_PARAMETERS} named expressions, "
            "for a model.dxdt that is also expressions."
        )
    found: dict[str, Expression] = {}
    for name, text in table.items():
        if not isinstance(name, str) or not NAME.fullmatch(name) or name in known:
            raise InputError(f"model.intermediates: {name!r} is no name, or is taken. Rename it.")
        field = f"model.intermediates.{name}"
        found[name] = parse(field, _as_text(field, text), [*known, *found])
    return found


def _as_text(field: str, entry: Any) -> str:
    return entry if isinstance(entry, str) else repr(finite_number(field, entry))


def _function(
    key: str, given: Any, known: list[str], signals: tuple, intermediates: dict[str, Expression]
) -> Callable:
    if callable(given):
        return given
    field, given = label(key), [given] if isinstance(given, str) else given
    if not isinstance(given, list | tuple) or not given:
        raise InputError(f"{field} must be a list of expressions.")
    found = tuple(
        parse(f"{field}[{index}]", _as_text(field, entry), [*known, *intermediates])
        for index, entry in enumerate(given)
    )
    used = {name for expression in found for name in expression.names}
    for name, expression in reversed(intermediates.items()):
        used |= expression.names if name in used else set()
    needed = tuple(pair for pair in intermediates.items() if pair[0] in used)
    return _Written(field, found, signals, needed)


def _at_bounds(
    given: ProblemArguments, parameters: Parameters, letter: str, trim: np.ndarray
) -> AtBounds:
    def bound(key: str, none: float) -> np.ndarray:
        value = (
            none if given.value_of(key) is None else nominal(key, given.value_of(key), parameters)
        )
        return vector(key, value, len(trim), infinite=True)

    rounding = 1e-9 * np.abs(trim) + 1e-12
    lower, upper = bound(f"{letter}_min", -np.inf), bound(f"{letter}_max", np.inf)
    return AtBounds(trim <= lower + rounding, trim >= upper - rounding)


def _typical_size(linear: Linear, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """A small share of each state's trim, and of its response to the inputs in one step."""
    size = np.abs(x) + np.abs(linear.B) @ np.where(u == 0, 1, np.abs(u))
    return 1e-2 * np.where(size > 1e-12 * size.max(), size, 1e-3 * size.max() or 1)
