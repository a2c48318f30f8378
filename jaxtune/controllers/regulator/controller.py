"""The regulator: state feedback, and a QP with a terminal cost."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtune.controllers.mpc.controller import MPC, PreparedMPC
from jaxtune.controllers.mpc.dense import DenseLayout
from jaxtune.controllers.mpc.parametric_qp import ParametricQP
from jaxtune.controllers.regulator import condensing, finite_horizon
from jaxtune.controllers.weights import Weights
from jaxtune.errors import InputError
from jaxtune.estimators.state_feedback import StateFeedback
from jaxtune.linalg import Data
from jaxtune.linalg.riccati import stabilising_solution, symmetric
from jaxtune.linalg.small import for_each_mode, inverse_cholesky, matmul
from jaxtune.plants.records import Plant

# Refinement may stretch or shrink each axis of a weight's factor by at most e to this power.
_MOST_STRETCH = 4.0
_LEAST_SHARE = 1e-4


class Regulator(MPC):
    estimator: StateFeedback
    model: Plant
    bounded: Float[Data, "modes signals n+2m"]  # see `condense`
    terminal: Float[Data, ""] | None  # the multiple of Q; None for the Riccati equation's solution

    def complete(self, parameters: Any) -> Weights:
        models, states, inputs = self.model.B.shape
        shapes = (models, states, states), (models, inputs, inputs)
        return Weights(*for_each_model("weights", Weights, parameters, shapes))

    def prepare(self, parameters: Weights) -> PreparedMPC:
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
