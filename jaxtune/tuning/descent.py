"""Compiled gradient steps on a controller, in the coordinates of its problem's parametrisation."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxtune.problem.kernel import Kernel


def _adam() -> Any:
    import optax  # late, so that commands which take no step need not wait for it

    # The short memory suits gradients that shrink by orders of magnitude as the cost falls.
    return optax.scale_by_adam(b1=0.8, b2=0.9, eps=1e-30)


class Descent(NamedTuple):
    point: PyTree
    moments: PyTree


@eqx.filter_jit
def begin(kernel: Kernel, start: PyTree) -> Descent:
    origin = kernel.parametrisation(start)[0]
    return Descent(origin, _adam().init(origin))


def step_size(learning_rate: Array, done: Array) -> Array:
    """A cosine decay, over the share `done` of the budget."""
    return learning_rate * (0.02 + 0.49 * (1 + jnp.cos(jnp.pi * done)))


@eqx.filter_jit
def controller_at(kernel: Kernel, start: PyTree, point: PyTree) -> PyTree:
    return kernel.parametrisation(start)[1](point)


@eqx.filter_jit
def nominal_gradient(kernel: Kernel, controller: PyTree) -> tuple[Float[Array, " 1"], PyTree]:
    both = eqx.filter_value_and_grad(lambda c: kernel.nominal_outcome(c).cost)(controller)
    return jax.tree.map(lambda leaf: leaf[None], both)


@eqx.filter_jit
def descend(
    kernel: Kernel,
    start: PyTree,
    state: Descent,
    costs: Array,
    cost_gradients: PyTree,
    done: Array,
    rate: Array,
) -> tuple[Descent, Array]:
    """One Adam step on the mean of the finite gradients. Also returns how many were not."""
    usable = jnp.isfinite(costs)
    for leaf in jax.tree.leaves(cost_gradients):
        usable &= jnp.isfinite(leaf.reshape(len(costs), -1)).all(axis=1)
    mean = jax.tree.map(lambda leaf: jnp.where(usable, leaf.T, 0).T.mean(axis=0), cost_gradients)
    move = kernel.parametrisation(start)[1]
    _, pull_back = jax.vjp(lambda point: eqx.filter(move(point), eqx.is_inexact_array), state.point)
    direction, moments = _adam().update(pull_back(mean)[0], state.moments)
    point = jax.tree.map(lambda a, d: a - step_size(rate, done) * d, state.point, direction)
    return Descent(point, moments), jnp.sum(~usable)


def unflattened(cost_gradients: Float[np.ndarray, "... numbers"], controller: PyTree) -> PyTree:
    """Flat gradients in the form of a packed `controller`."""
    leaves, form = jax.tree.flatten(eqx.filter(controller, eqx.is_inexact_array))
    parts = np.split(cost_gradients, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=-1)
    shapes = ((*cost_gradients.shape[:-1], *leaf.shape) for leaf in leaves)
    return jax.tree.unflatten(form, list(map(np.reshape, parts, shapes)))


class RefinedDraw(eqx.Module):
    """A short descent on the nominal cost from a fresh draw."""

    inner: Kernel
    learning_rate: Float[ArrayLike, ""]
    steps: int = eqx.field(static=True)

    def __call__(self, key: PRNGKeyArray) -> PyTree:
        start = self.inner.sample_controller(key)

        def one_step(index: Array, carry: tuple) -> tuple:
            state, best, least = carry
            controller = controller_at(self.inner, start, state.point)
            cost, cost_gradients = nominal_gradient(self.inner, controller)
            better = cost[0] < least
            best = jax.tree.map(lambda new, old: jnp.where(better, new, old), state.point, best)
            done, rate = index / self.steps, jnp.asarray(self.learning_rate)
            state, _ = descend(self.inner, start, state, cost, cost_gradients, done, rate)
            return state, best, jnp.where(better, cost[0], least)

        state = begin(self.inner, start)
        carry = (state, state.point, jnp.asarray(jnp.inf, float))
        return controller_at(
            self.inner, start, lax.fori_loop(0, self.steps + 1, one_step, carry)[1]
        )
