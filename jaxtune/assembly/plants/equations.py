"""A model that is written as differential equations, which are trimmed and linearised."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtune.assembly.keys import ProblemArguments
from jaxtune.base.fields import MOST_STATES, check_signals, label, vector
from jaxtune.compilation.user_code import explained
from jaxtune.errors import InputError, finite_number, positive_number
from jaxtune.files.expressions import NAME, Expression, parse, refusal
from jaxtune.plants.discretisation import discretised
from jaxtune.plants.equations.integration import MOST_STEPS, STABILITY_LIMIT
from jaxtune.plants.equations.model import Equations, Written, are_plain, as_vector
from jaxtune.plants.equations.trimming import AtBounds, equilibrium, has_flat_zone, slopes_at_trim
from jaxtune.plants.interface import (
    Linear,
    Model,
    Trim,
)
from jaxtune.plants.parameters import MOST_PARAMETERS, Parameters, Values
from jaxtune.plants.parametric_arrays import nominal

_MOST_CAPPED_STEPS = 10_000
_KINDS = ("states", "inputs", "disturbances")


def _with_slopes(
    dxdt: Callable, read: Callable, states: int, inputs: int, point: Array, values: Values
) -> tuple[Array, Array]:
    """The rates and the outputs at `point = (x, u, d)`, and their Jacobian."""

    def both(point: Array) -> Array:
        x, u, d = jnp.split(point, [states, states + inputs])
        if len(rates := as_vector(dxdt, x, u, d, values)) != len(x):
            raise InputError(
                f"model.dxdt has {len(rates)} entries for {len(x)} states. Make them agree."
            )
        return jnp.concatenate([rates, as_vector(read, x, d, values)])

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
        if wrong := sorted(expression.names & set(inputs)):
            reason = (
                f"'{wrong[0]}' is an input, which is direct feed-through. Add a state that lags it"
            )
            raise refusal("model.outputs", expression.text, reason)
    check_signals(outputs=len(getattr(read, "expressions", ())))
    sizes = {"x_trim": len(states), "u_trim": len(inputs), "d_trim": len(disturbances)}
    guess, u, d = (
        vector(key, nominal(key, given.value_of(key), parameters), n) for key, n in sizes.items()
    )
    values = parameters.completed(parameters.nominal(), np)
    own = tuple(each for each in (dxdt, read) if not isinstance(each, Written))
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

    def outputs_at(x: np.ndarray) -> np.ndarray:
        return evaluate(np.concatenate([x, trim.u, d]))[0][len(x) :]

    seeks_rest, trim = given.form != "nonlinear", Trim(guess, u, d, np.zeros(0))
    if seeks_rest:
        x = equilibrium(evaluate, guess, np.concatenate([u, d]))
        trim, where = trim._replace(x=x), "the equilibrium"
    else:
        (x, u), where = _start(given, parameters, trim), "the start"
    y = evaluate(point := np.concatenate([x, u, d]))[0][len(x) :]
    at_bounds = (_at_bounds(given, parameters, letter, at) for letter, at in (("u", u), ("y", y)))
    slopes, kinks = slopes_at_trim(evaluate, point, *at_bounds)
    (A, B, Bd), (C, _, Dd) = (
        np.hsplit(rows, [len(x), len(x) + len(u)]) for rows in np.vsplit(slopes, [len(x)])
    )
    if not np.isfinite(slopes[: len(x)]).all():
        raise InputError(
            f"model.dxdt has no finite slope at {where}, so it has no linear model there. Give "
            f"{'a' if seeks_rest else 'a scenario.x0,'} model.x_trim and model.u_trim further "
            "inside the plant's range."
        )
    if not all(np.isfinite(a).all() for a in (y, C, Dd)):
        raise InputError(f"model.outputs has no finite value or slope at {where}. Check it.")
    if not np.isfinite((trim := trim._replace(y=outputs_at(trim.x))).y).all():
        raise InputError("model.outputs is not finite at model.x_trim. Give one within its range.")
    if (speed := np.abs(np.linalg.eigvals(A)).max() * dt) > STABILITY_LIMIT * MOST_STEPS / 4:
        raise InputError(
            f"model.dxdt is too stiff to integrate accurately: its fastest pole is {speed:.3g} "
            "times as fast as model.dt. Replace the fastest states by their steady values."
        )
    (Ad,), (held,) = discretised(A[None], np.hstack([B, Bd])[None], dt)
    linear = Linear(Ad, held[:, : len(u)], held[:, len(u) :], C, Dd)
    size = _typical_size(linear, x, u)
    is_flat = not are_plain(dxdt, read) and has_flat_zone(evaluate, point)
    longest = _longest_step(given, parameters, dt)
    family = Equations(len(x), np.array(dt), size, longest, (dxdt, read), own, is_flat)
    symbols["outputs"] = [each.text for each in getattr(read, "expressions", ())]
    warnings = tuple(
        f"The equations have a kink in '{name}' at the trim, and no bound says which side counts. "
        "The controller's model has the mean of the two slopes. Move the trim, or bound that side."
        for name, kink in zip((*states, *inputs, *disturbances), kinks, strict=True)
        if kink and seeks_rest
    )
    model = Model(family, linear.with_disturbances, trim, symbols, warnings=warnings)
    return model if seeks_rest else model._replace(outputs_at=outputs_at)


def _start(given: ProblemArguments, parameters: Parameters, trim: Trim) -> list[np.ndarray]:
    """The state and the input from which a nonlinear MPC first predicts."""
    is_true_state = given.estimator == "state" or given.x0_estimate is not None
    starts = {"x0": (given.x0 if is_true_state else None, trim.x), "u0": (given.u0, trim.u)}
    return [
        default if value is None else vector(key, nominal(key, value, parameters), len(default))
        for key, (value, default) in starts.items()
    ]


def _longest_step(given: ProblemArguments, parameters: Parameters, dt: float) -> np.ndarray:
    """As a share of `dt`, and so that a whole number of such steps covers it."""
    if given.max_step is None:
        return np.array(1.0)
    step = positive_number("model.max_step", nominal("max_step", given.max_step, parameters))
    if step < dt / _MOST_CAPPED_STEPS:
        raise InputError(
            f"model.max_step is {step:g}, which takes over {_MOST_CAPPED_STEPS:,} steps a sample. "
            "Lengthen it, or shorten model.dt."
        )
    return np.array((1 + 1e-6) / np.ceil(dt / step * (1 - 1e-9)))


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
    return Written(field, found, signals, needed)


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
