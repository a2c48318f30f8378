"""A model from one sample to the next, as a nonlinear MPC and its filter predict with it.

A signal is a tuple of scalars. Over the stages of a horizon each scalar becomes one contiguous
array, which a CPU vectorises whatever the number of states.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxtune.base.arrays import Data
from jaxtune.base.leaves import unpacked
from jaxtune.errors import InputError
from jaxtune.linalg.small import matvec
from jaxtune.plants.equations.model import Scalars, Written, on_scalars, stacked
from jaxtune.plants.interface import Linear, Trim

# Of each stage of the classical method: its weight in the step, and where the next one looks.
_RUNGE_KUTTA = np.array([[1 / 6, 1 / 2], [1 / 3, 1 / 2], [1 / 3, 1], [1 / 6, 0]])


class SampledModel(eqx.Module):
    """`x+ = following(x, u, d)` and `y = outputs(x, d)`, in absolute units."""

    def following(self, x: Scalars, u: Scalars, d: Scalars) -> Scalars:
        raise NotImplementedError

    def outputs(self, x: Scalars, d: Scalars) -> Scalars:
        raise NotImplementedError

    @property
    def has_user_code(self) -> bool:
        return False

    def without_closures(self, x: Scalars, u: Scalars, d: Scalars) -> "SampledModel":
        """With a leaf for each tracer that it closes over, as a derivative rule sees no others."""
        return self


class SampledMatrices(SampledModel):
    linear: Linear
    trim: Trim

    def following(self, x: Scalars, u: Scalars, d: Scalars) -> Scalars:
        matrix = jnp.hstack(self.linear[:3])
        deviations = stacked((*x, *u, *d)) - jnp.concatenate(self.trim[:3])
        return tuple(self.trim.x + matvec(matrix, deviations))

    def outputs(self, x: Scalars, d: Scalars) -> Scalars:
        matrix = jnp.hstack([self.linear.C, self.linear.Dd])
        deviations = stacked((*x, *d)) - jnp.concatenate([self.trim.x, self.trim.d])
        return tuple(self.trim.y + matvec(matrix, deviations))


class SampledEquations(SampledModel):
    """Each sample is `substeps` steps of the classical Runge-Kutta method, of length `h`:

    k1 = f(x)    k2 = f(x + h k1 / 2)    k3 = f(x + h k2 / 2)    k4 = f(x + h k3)
    x <- x + h (k1 + 2 k2 + 2 k3 + k4) / 6
    """

    functions: PyTree  # `dxdt` and the outputs, packed. With no outputs, they are the states.
    values: tuple  # the last arguments of both, if they have any: a problem's parameters
    dt: Float[Data, ""]
    substeps: int = eqx.field(static=True)

    def rates(self, x: Scalars, u: Scalars, d: Scalars) -> Scalars:
        found = _called(unpacked(self.functions[0]), (x, u, d), self.values)
        if len(found) != len(x):
            raise InputError(f"dxdt returns {len(found)} rates for {len(x)} states.")
        return found

    def following(self, x: Scalars, u: Scalars, d: Scalars) -> Scalars:
        return runge_kutta(lambda x: self.rates(x, u, d), x, self.dt, self.substeps)

    def outputs(self, x: Scalars, d: Scalars) -> Scalars:
        function = unpacked(self.functions[1])
        return x if function is None else _called(function, (x, d), self.values)

    @property
    def has_user_code(self) -> bool:
        return not all(isinstance(each, Written) for each in unpacked(self.functions))

    def without_closures(self, x: Scalars, u: Scalars, d: Scalars) -> "SampledEquations":
        if not self.has_user_code:
            return self
        return replace(
            self,
            functions=(_Traced.of(self.rates, x, u, d), _Traced.of(self.outputs, x, d)),
            values=(),
        )


def runge_kutta(rates: Callable[[Scalars], Scalars], x: Scalars, dt: Any, substeps: Any) -> Scalars:
    """One loop runs over all stages, so that the equations are compiled once."""

    def stage(carry: tuple, weights: Float[Array, " 2"]) -> tuple[tuple, None]:
        start, end, point = carry
        slopes, (weight, ahead) = rates(point), weights
        end = tuple(each + weight * k for each, k in zip(end, slopes, strict=True))
        return (start, end, tuple(a + ahead * k for a, k in zip(start, slopes, strict=True))), None

    def substep(_: Array, x: Scalars) -> Scalars:
        weights = jnp.asarray(_RUNGE_KUTTA, x[0].dtype) * (dt / substeps)
        return lax.scan(stage, (x, x, x), weights)[0][1]

    return lax.fori_loop(0, substeps, substep, x)


class _Traced(eqx.Module):
    """A function of `Scalars`, with all that it closed over as its `constants`."""

    constants: list[Array]
    program: Any = eqx.field(static=True)

    @staticmethod
    def of(function: Callable[..., Scalars], *signals: Scalars) -> "_Traced":
        traced = jax.make_jaxpr(partial(function))(*signals)
        return _Traced(list(traced.consts), traced.jaxpr)

    def __call__(self, *signals: Scalars) -> list[Array]:
        return jax.core.eval_jaxpr(self.program, self.constants, *jax.tree.leaves(signals))


def _called(function: Callable[..., Any], signals: tuple[Scalars, ...], values: tuple) -> Scalars:
    if isinstance(function, _Traced):
        return tuple(function(*signals))
    return on_scalars(function, signals, values)


def with_slopes(
    function: Callable[[Any], PyTree], point: tuple[Float[Array, "*stages"], ...]
) -> tuple[PyTree, PyTree]:
    """The results, and their slopes by each scalar of the `point` along a new first axis.

    Each stage must depend on its own scalars alone.
    """

    def along(direction: Float[Array, " k"]) -> PyTree:
        pairs = zip(point, direction, strict=True)
        return jax.jvp(
            function, (point,), (tuple(jnp.full_like(each, entry) for each, entry in pairs),)
        )

    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(point), dtype=point[0].dtype))
