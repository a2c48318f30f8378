"""The regulator: state feedback, and a QP with a terminal cost."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxtune.base.arrays import Data, broadcast, is_traced
from jaxtune.base.leaves import of_fields
from jaxtune.controllers.mpc.controller import MPC, PreparedMPC
from jaxtune.controllers.mpc.dense import DenseLayout
from jaxtune.controllers.mpc.parametric_qp import ParametricQP
from jaxtune.controllers.mpc.step_qp import Actuators, Constraints
from jaxtune.controllers.regulator import condensing, finite_horizon
from jaxtune.controllers.regulator.constraints import qp_rows
from jaxtune.controllers.regulator.definition import (
    RegulatorDefinition,
    RegulatorSettings,
    check_stabilisable,
    checked_model,
    checked_settings,
)
from jaxtune.controllers.weights import Weights
from jaxtune.controllers.wiring import Wiring
from jaxtune.errors import InputError
from jaxtune.estimators.interface import Observation, ZLayout
from jaxtune.estimators.state_feedback import StateFeedback
from jaxtune.linalg.riccati import stabilising_solution, symmetric
from jaxtune.linalg.small import for_each_mode, inverse_cholesky, jitted, matmul, padded_size
from jaxtune.plants.records import Plant

# Refinement may stretch or shrink each axis of a weight's factor by at most e to this power.
_MOST_STRETCH = 4.0
_LEAST_SHARE = 1e-4


class Regulator(MPC):
    """The paper's MPC, which feeds back the whole state. Its parameters are `Weights(Q, R)`.

    The model is `x+ = x_trim + A (x - x_trim) + B (u - u_trim)`. Each array may have a leading axis
    for the mode, and may be a tracer. The keywords are those of [mpc]:

    - `horizon`, `terminal`, `solver`: The steps of prediction; "lqr" or a multiple of `Q`; and
      "active-set" or "boxosqp".
    - `u_min`, `u_max`, `slew`, `slew_min`, `slew_max`, `E`, `h`: Hard bounds on the input and on
      its change, with `E u <= h`.
    - `x_min`, `x_max`, `M`, `f`: Bounds on the state, with `M x <= f`. They soften if they must.
    """

    estimator: StateFeedback
    model: Plant
    bounded: Float[Data, "modes signals n+2m"]  # see `condense`
    terminal: Float[Data, ""] | None  # the multiple of Q; None for the Riccati equation's solution

    def __init__(
        self,
        A: Float[ArrayLike, "*modes n n"],
        B: Float[ArrayLike, "*modes n m"],
        *,
        horizon: int = 10,
        terminal: Any = None,
        solver: str = "active-set",
        u_min: Any = None,
        u_max: Any = None,
        slew: Any = None,
        slew_min: Any = None,
        slew_max: Any = None,
        E: Any = None,
        h: Any = None,
        x_min: Any = None,
        x_max: Any = None,
        M: Any = None,
        f: Any = None,
        x_trim: Any = 0.0,
        u_trim: Any = 0.0,
    ) -> None:
        given = dict(locals())
        settings = checked_settings(given, model := checked_model(A, B))
        if not is_traced(model):
            check_stabilisable(model)
        no_start = np.zeros((0, model.B.shape[1] + 2 * model.B.shape[2]))
        for name, value in _fields(settings, model, no_start).items():
            setattr(self, name, value)

    def complete(self, parameters: Any) -> Weights:
        """With a matrix for each local model."""
        models, states, inputs = self.model.B.shape
        shapes = (models, states, states), (models, inputs, inputs)
        return Weights(*for_each_model("weights", Weights, parameters, shapes))

    @jitted
    def prepare(self, parameters: Weights) -> PreparedMPC:
        """Solve the Riccati equation, and condense the QP."""
        return PreparedMPC(self.factored(parameters)[0], None)

    def factored(self, parameters: Weights) -> tuple[ParametricQP, Float[Array, "models n n"]]:
        """The QP of each mode, and the terminal cost of each model."""
        weights, layout = self.complete(parameters), self.constraints.layout
        Q, R = (symmetric(jnp.asarray(each)) for each in weights)
        if isinstance(layout, DenseLayout):
            terminal = jnp.asarray(self.terminal) * Q
            condense = partial(finite_horizon.condense, layout)
            by_model = [*self.model, Q, R, terminal]
        else:
            assert isinstance(layout, condensing.ToeplitzLayout)
            terminal = for_each_mode(
                lambda each: stabilising_solution(*each), (*self.model, *weights)
            )
            condense, by_model = partial(condensing.condense, layout), [*self.model, R, terminal]
        by_mode = [jnp.broadcast_to(a, (len(self.bounded), *a.shape[1:])) for a in by_model]
        tables = (*by_mode, self.bounded, self.constraints.limits)
        return for_each_mode(lambda each: condense(*each), tables), terminal

    def parametrisation(self, start: Weights) -> tuple[Weights, Callable[[Weights], Weights]]:
        """Each weight is `L T T' L'`, with `L` its Cholesky factor at the start. `T` is triangular
        with a positive diagonal, so every point of the parametrisation is positive definite."""
        start = self.complete(start)

        def moved(weight: Float[Array, "k k"], change: Float[Array, "k k"]) -> Float[Array, "k k"]:
            # A semi-definite start, such as C'C, has no factor until every state has some weight.
            floor = _LEAST_SHARE * jnp.where(
                jnp.diagonal(weight) > 0, jnp.diagonal(weight), jnp.max(weight)
            )
            weight += (
                jnp.diag(floor) * jnp.isnan(inverse_cholesky(weight - jnp.diag(floor) * 1e-9)).any()
            )
            factor = matmul(weight, inverse_cholesky(weight).T)
            stretch = jnp.exp(_MOST_STRETCH * jnp.tanh(jnp.diagonal(change) / _MOST_STRETCH))
            factor = matmul(factor, (jnp.eye(len(weight)) + jnp.tril(change, -1)) * stretch)
            return matmul(factor, factor.T)

        origin = jax.tree.map(jnp.zeros_like, start)
        return origin, lambda change: jax.tree.map(jax.vmap(moved), start, change)


def define_regulator(d: RegulatorDefinition, model: Plant) -> Regulator:
    """That of a problem, whose discrete `model` has been checked."""
    return of_fields(Regulator, **_fields(d, model, np.concatenate([d.x0, d.u0, 0 * d.u0])[None]))


def _fields(d: RegulatorSettings, model: Plant, start: np.ndarray) -> dict[str, Any]:
    (layout, bounded, limits), (states, inputs) = qp_rows(d, start), model.B.shape[1:]
    actuators, none = Actuators(d.u_min, d.u_max, *d.rates), np.zeros(0)
    qp_layout = layout if d.terminal is None else finite_horizon.dense_layout(layout)
    at_trim: Any = d.x_trim[0], d.u_trim[0], none, None, none, np.zeros((), np.int32)
    return {
        "wiring": Wiring(Observation(*at_trim)),
        "constraints": Constraints(d.u_trim, limits, actuators, qp_layout, d.solver),
        "estimator": StateFeedback(ZLayout(states, 0, 0, inputs), d.x_trim, d.u_trim),
        "model": model,
        "bounded": bounded,
        "terminal": None if d.terminal is None else broadcast(d.terminal, ()),
    }


def for_each_model(
    name: str, kind: type[Plant | Weights], given: Any, shapes: Sequence[tuple[int, ...]]
) -> list[Array]:
    """A user's pair of matrices, checked, with a leading axis for the local model."""
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise InputError(
            f"{name} must be a jaxtune.mpc.{kind.__name__}, not {type(given).__name__}."
        )
    arrays = [jnp.asarray(matrix, float) for matrix in given]
    for field, array, shape in zip(kind._fields, arrays, shapes, strict=True):
        if array.shape not in (shape, shape[1:], (1, *shape[1:])):
            raise InputError(
                f"{name}.{field} has shape {array.shape}. It must be {shape}, with one matrix for "
                f"each local model, or {shape[1:]}."
            )
    return [jnp.broadcast_to(array, shape) for array, shape in zip(arrays, shapes, strict=True)]


def numbers_per_simulation(regulator: Regulator, steps: int) -> int:
    """Roughly its memory."""
    layout, (modes, states) = regulator.constraints.layout, regulator.estimator.x_trim.shape
    tables = modes * (
        layout.rows * (states + 5 * layout.inputs + 2) + 3 * (states + layout.inputs) ** 2
    )
    if regulator.terminal is not None:
        tables += 2 * modes * layout.rows * layout.variables
    solver = 4 * (padded_size(layout.variables) + padded_size(layout.slacks)) ** 2
    return 3 * (tables + solver + steps * (2 * states + layout.inputs))
