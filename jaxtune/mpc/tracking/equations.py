"""Plants as differential equations, and the model that trimming and linearising them gives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy  # which loads `optimize` when it is first used
from jaxtyping import Array, Float, PyTree

from jaxtune.engine.tracing import explained
from jaxtune.errors import InputError, finite_number
from jaxtune.files.expressions import NAME, Expression, parse, refusal
from jaxtune.linalg import Data
from jaxtune.mpc.fields import MOST_STATES, label, vector
from jaxtune.mpc.parameters import Parameters, Values, evaluated
from jaxtune.mpc.plants import discretised
from jaxtune.mpc.templates import Template, nominal
from jaxtune.mpc.tracking.integration import MOST_STEPS, STABILITY_LIMIT, integrate
from jaxtune.mpc.tracking.model import Dynamics, Linear, Model, Simulated, Trim
from jaxtune.mpc.tracking.state_space import first_state
from jaxtune.mpc.types import Plant

_KINDS = ("states", "inputs", "disturbances")


@dataclass(frozen=True)
class _Written:
    """Expressions, as a function of some signals and then the parameters."""

    field: str
    expressions: tuple[Expression, ...]
    signals: tuple[tuple[str, ...], ...]

    def __call__(self, *arguments: Any) -> list[Array]:
        values = dict(arguments[-1])
        for names, signal in zip(self.signals, arguments[:-1], strict=True):
            values |= {name: signal[index] for index, name in enumerate(names)}
        return [evaluated(self.field, each, values, jnp) for each in self.expressions]


def _vector(function: Callable[..., Any], *arguments: Any) -> Array:
    return jnp.asarray(function(*arguments), float).reshape(-1)


class _Plant(Simulated):
    values: Values
    x0: Float[Array, " n"]
    dt: Float[Data, ""]
    size: Float[Data, " n"]
    dxdt: Callable = eqx.field(static=True)
    outputs: Callable = eqx.field(static=True)

    def start(self, disturbances: Array) -> Array:
        return self.x0

    def signals(self, state: Array, d: Array, step: Array) -> tuple[Array, Array]:
        return state, _vector(self.outputs, state, d, self.values)

    def advanced(self, state: Array, u: Array, d: Array, step: Array) -> Array:
        dxdt, dt, size = self.dxdt, jnp.asarray(self.dt), jnp.asarray(self.size)
        return integrate(lambda x, a: _vector(dxdt, x, *a), state, (u, d, self.values), dt, size)


class Equations(Dynamics):
    x0: Template
    dt: Float[Data, ""]
    size: Float[Data, " n"]
    written: tuple[Callable, Callable] = eqx.field(static=True)
    own: tuple[Callable, ...]  # those that the user wrote in Python

    def plant(self, values: Values, errors: Plant | None) -> Simulated:
        values = {name: jnp.asarray(value, float) for name, value in values.items()}
        return _Plant(values, self.x0(values), self.dt, self.size, *self.written)

    def effect_of(self, values: Values, trim: Trim) -> PyTree:
        (dxdt, outputs), (x, u, d, _) = self.written, map(jnp.asarray, trim)
        return self.x0(values), _vector(dxdt, x, u, d, values), _vector(outputs, x, d, values)


def equations(given: dict[str, Any], parameters: Parameters, dt: float) -> Model:
    symbols = _symbols(given, parameters)
    states, inputs, disturbances = (tuple(symbols[kind]) for kind in _KINDS)
    outputs = list(states) if given["outputs"] is None else given["outputs"]
    known = [*states, *inputs, *disturbances, *parameters.known]
    dxdt = _function("dxdt", given["dxdt"], known, (states, inputs, disturbances))
    read = _function("outputs", outputs, known, (states, disturbances))
    for expression in getattr(read, "expressions", ()):
        for name in sorted(expression.names & set(inputs)):
            reason = f"'{name}' is an input, which is direct feed-through. Add a state that lags it"
            raise refusal("model.outputs", expression.text, reason)
    sizes = {"x_trim": len(states), "u_trim": len(inputs), "d_trim": len(disturbances)}
    guess, u, d = (vector(key, nominal(key, given[key], parameters), n) for key, n in sizes.items())
    values = parameters.completed(parameters.nominal(), np)

    @jax.jit
    def local(x: Array) -> tuple:
        def both(x: Array, u: Array, d: Array) -> tuple[Array, Array]:
            return _vector(dxdt, x, u, d, values), _vector(read, x, d, values)

        return both(x, jnp.asarray(u), jnp.asarray(d)), jax.jacfwd(both, (0, 1, 2))(x, u, d)

    with jax.core.eval_context(), jax.enable_x64():
        x, ((_, y), ((A, B, Bd), (C, _, Dd))) = _equilibrium(local, guess, np.concatenate([u, d]))
    if not all(np.isfinite(a).all() for a in (y, C, Dd)):
        raise InputError("model.outputs has no finite value or slope at the equilibrium. Check it.")
    if (speed := np.abs(np.linalg.eigvals(A)).max() * dt) > STABILITY_LIMIT * MOST_STEPS / 4:
        raise InputError(
            f"model.dxdt is too stiff to integrate accurately: its fastest pole is {speed:.3g} "
            "times as fast as model.dt. Replace the fastest states by their steady values."
        )
    (Ad,), (held,) = discretised(A[None], np.hstack([B, Bd])[None], dt)
    linear = Linear(Ad, held[:, : len(u)], held[:, len(u) :], C, Dd)
    own = tuple(each for each in (dxdt, read) if not isinstance(each, _Written))
    size = _typical_size(linear, x, u)
    dynamics = Equations(
        len(x), first_state(given, parameters, x), np.array(dt), size, (dxdt, read), own
    )
    symbols["outputs"] = [each.text for each in getattr(read, "expressions", ())]
    return Model(dynamics, linear.with_disturbances, Trim(x, u, d, y), symbols)


def _symbols(given: dict[str, Any], parameters: Parameters) -> dict[str, list[str]]:
    symbols, seen = {}, set(parameters.known)
    for kind in _KINDS:
        names = [] if given[kind] is None else given[kind]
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


def _function(key: str, given: Any, known: list[str], signals: tuple) -> Callable:
    if callable(given):
        return given
    field, given = label(key), [given] if isinstance(given, str) else given
    if not isinstance(given, list | tuple) or not given:
        raise InputError(f"{field} must be a list of expressions.")
    texts = (a if isinstance(a, str) else repr(finite_number(field, a)) for a in given)
    found = tuple(parse(f"{field}[{index}]", text, known) for index, text in enumerate(texts))
    return _Written(field, found, signals)


def _equilibrium(local: Callable, guess: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, Any]:
    def at(x: np.ndarray) -> Any:
        return jax.device_get(local(x))

    try:
        (rates, _), ((slopes, *_), _) = at(guess)
    except TypeError as error:
        raise explained(error) from None
    if rates.shape != guess.shape:
        raise InputError(
            f"model.dxdt has {len(rates)} entries for {len(guess)} states. Make them agree."
        )
    if not (np.isfinite(rates).all() and np.isfinite(slopes).all()):
        raise InputError(
            "model.dxdt has no finite value or slope at model.x_trim, so no equilibrium can be "
            "sought from there. Give an x_trim near the equilibrium."
        )

    def starts() -> Any:
        yield guess
        yield scipy.optimize.root(lambda x: at(x)[0][0], guess, jac=lambda x: at(x)[1][0][0]).x
        yield scipy.optimize.least_squares(lambda x: at(x)[0][0], guess, x_scale="jac").x

    for attempt, x in enumerate(starts()):
        # The shortest of Newton's steps leaves an integrator's state where the user put it.
        for _ in range(5 if attempt else 20):
            (rates, _), ((A, B, Bd), _) = found = at(x)
            if not np.isfinite(np.column_stack([rates, A, B, Bd])).all():
                break
            size = np.abs(x) + np.abs(guess)
            terms = np.abs(A) @ (size + 1e-4 * size.max()) + np.abs(np.hstack([B, Bd])) @ np.abs(
                held
            )
            if np.all(np.abs(rates) <= 1e-13 * terms):
                return x, found
            rows = np.maximum(np.abs(A).max(axis=1), np.finfo(float).tiny)
            with np.errstate(over="ignore"):
                step = np.linalg.lstsq(A / rows[:, None], np.clip(rates / rows, -1e99, 1e99))[0]
            if not attempt and np.abs(step).max() > np.abs(size).max() and np.linalg.det(A):
                break  # a long step could land on a distant equilibrium
            x = x - step
    raise InputError(
        "model.dxdt has no equilibrium near model.x_trim for model.u_trim and model.d_trim. Give "
        "inputs that can hold the plant still, and a nearer x_trim."
    )


def _typical_size(linear: Linear, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """A small share of each state's trim, and of its response to the inputs in one step."""
    size = np.abs(x) + np.abs(linear.B) @ np.where(u == 0, 1, np.abs(u))
    return 1e-2 * np.where(size > 1e-12 * size.max(), size, 1e-3 * size.max() or 1)
