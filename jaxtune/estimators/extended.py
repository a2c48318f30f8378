"""The extended Kalman filter, on a nonlinear model with its integrators."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxtune.base.arrays import Data
from jaxtune.estimators.integrators import Integrator
from jaxtune.linalg.riccati import stabilising_solution, symmetric
from jaxtune.linalg.small import inverse_cholesky, matmul, vecmat
from jaxtune.plants.equations.model import Scalars, stacked
from jaxtune.plants.sampled_model import SampledModel, with_slopes

Square = Float[Array, "uncertain uncertain"]


class AugmentedModel(eqx.Module):
    """Each of the integrators `xi` is added to its signal. `d` has the measured disturbances."""

    model: SampledModel
    d_trim: Float[Data, " d"]  # where those that are not measured stay
    integrators: tuple[Integrator, ...] = eqx.field(static=True)
    measured_disturbances: tuple[int, ...] = eqx.field(static=True)

    def following(self, x: Scalars, xi: Scalars, u: Scalars, d: Scalars) -> Scalars:
        return self._added("state", self.model.following(x, *self.acting(xi, u, d)), xi)

    def acting(self, xi: Scalars, u: Scalars, d: Scalars) -> tuple[Scalars, Scalars]:
        """The inputs and all disturbances, as the equations get them."""
        return self._added("input", u, xi), self._disturbances(xi, d)

    def outputs(self, x: Scalars, xi: Scalars, d: Scalars) -> Scalars:
        return self._added("output", self.model.outputs(x, self._disturbances(xi, d)), xi)

    def _disturbances(self, xi: Scalars, d: Scalars) -> Scalars:
        measured = dict(zip(self.measured_disturbances, d, strict=True))
        every = tuple(measured.get(i, trim) for i, trim in enumerate(jnp.asarray(self.d_trim)))
        return self._added("disturbance", every, xi)

    def without_closures(self, states: int, inputs: int) -> "AugmentedModel":
        like = [(jnp.zeros(()),) * size for size in (states, inputs, len(self.d_trim))]
        return replace(self, model=self.model.without_closures(*like))

    def _added(self, kind: str, signal: Scalars, xi: Scalars) -> Scalars:
        offsets = dict(zip(self.integrators, xi, strict=True))
        return tuple(
            each + offsets[kind, index] if (kind, index) in offsets else each
            for index, each in enumerate(signal)
        )


class Belief(NamedTuple):
    """The `covariance` is that of what is uncertain, and so not of a state that is measured."""

    x: Float[Array, " n"]
    xi: Float[Array, " integrators"]
    covariance: Square
    # Where the state is measured: how the integrators moved its prediction.
    sensitivity: Any = None


class LinearFilter(NamedTuple):
    """The slopes of the augmented model at one point, and the filter's steady gain there."""

    A: Float[Array, "n+integrators n+integrators"]
    B: Float[Array, "n+integrators m"]
    C: Float[Array, "measurements n+integrators"]
    gain: Float[Array, "measurements n+integrators"]


class ExtendedKalmanFilter(eqx.Module):
    """With `z = (x, xi)`, and `A`, `B` and `C` the slopes at the estimate:

    correct:  K = P C' inv(C P C' + R)    z <- z + K (y - outputs(z))    P <- P - K C P
    predict:  z <- following(z, u)        P <- A P A' + W diag(variances) W'

    `R` has the squares of the `y_scale`. `W` puts the process noise on the scaled inputs or states,
    and the drift on the scaled integrators.

    Where the state is measured, it is taken as it is. The error of its prediction then measures
    the integrators, which alone are uncertain.
    """

    model: AugmentedModel
    process_scale: Float[Data, " process"]
    drift_scale: Float[Data, " integrators"]
    y_scale: Float[Data, " measurements"]
    outputs: tuple[int, ...] | None = eqx.field(static=True)  # None if the state is measured
    noise_is_on_states: bool = eqx.field(static=True)

    def init(self, variances: Array, x: Array, u: Array, d: Array) -> Belief:
        """With the steady covariance of the model that is linearised there."""
        belief = Belief(x, jnp.zeros(len(self.drift_scale)), jnp.zeros((0, 0)))
        if not self._uncertain(belief):
            return belief
        _, A, B = self._transition(belief, u, d)
        covariance = self._steady(variances, A, B, self._measurement(belief, d)[1])
        return belief._replace(covariance=covariance, sensitivity=self._sensitivity(A))

    def correct(
        self, belief: Belief, y: Array, d: Array, missing: Bool[Array, " measurements"]
    ) -> Belief:
        predicted, C = self._measurement(belief, d)
        innovation, states = jnp.where(missing, 0, y - predicted), len(belief.x)
        if self.outputs is None:
            belief, C = belief._replace(x=jnp.where(missing, belief.x, y)), belief.sensitivity
        if not self._uncertain(belief):
            return belief
        gain, covariance = self._gain(belief.covariance, jnp.where(missing[:, None], 0, C))
        change = vecmat(innovation, gain)
        x = belief.x if self.outputs is None else belief.x + change[:states]
        xi = belief.xi + change[len(change) - len(belief.xi) :]
        return belief._replace(x=x, xi=xi, covariance=covariance)

    def predict(self, variances: Array, belief: Belief, u: Array, d: Array) -> Belief:
        if not self._uncertain(belief):
            following = self.model.following(tuple(belief.x), (), tuple(u), tuple(d))
            return belief._replace(x=stacked(following))
        x, A, B = self._transition(belief, u, d)
        covariance = belief.covariance
        if self.outputs is not None:
            covariance = symmetric(matmul(A, matmul(covariance, A.T)))
        covariance += self._noise(variances, B)
        return Belief(x, belief.xi, covariance, self._sensitivity(A))

    def linearised(self, variances: Array, belief: Belief, u: Array, d: Array) -> LinearFilter:
        (_, A, B), (_, C) = self._transition(belief, u, d), self._measurement(belief, d)
        gain = jnp.zeros((len(C), 0))
        if self._uncertain(belief):
            seen = self._sensitivity(A) if self.outputs is None else C
            gain = self._gain(self._steady(variances, A, B, C), seen)[0]
        if self.outputs is None:
            gain = jnp.hstack([jnp.eye(len(C)), gain])
        return LinearFilter(A, B, C, gain)

    def _uncertain(self, belief: Belief) -> int:
        return len(belief.xi) + (0 if self.outputs is None else len(belief.x))

    def _transition(self, belief: Belief, u: Array, d: Array) -> tuple[Array, Array, Array]:
        """The next state, and the slopes of the next `z` by `z` and by the input."""
        states, size = len(belief.x), len(belief.x) + len(belief.xi)

        def following(point: Scalars) -> Scalars:
            x, xi, u = point[:states], point[states:size], point[size:]
            return *self.model.following(x, xi, u, tuple(d)), *xi

        z, slopes = with_slopes(following, (*belief.x, *belief.xi, *u))
        A, B = jnp.split(jnp.stack(slopes), [size], axis=1)
        return stacked(z[:states]), A, B

    def _measurement(self, belief: Belief, d: Array) -> tuple[Array, Array]:
        """As it is predicted, and its slopes by `z`."""
        states, chosen = len(belief.x), self.outputs
        if chosen is None:
            return belief.x, jnp.eye(states, states + len(belief.xi))

        def measured(z: Scalars) -> Scalars:
            y = self.model.outputs(z[:states], z[states:], tuple(d))
            return tuple(y[index] for index in chosen)

        y, slopes = with_slopes(measured, (*belief.x, *belief.xi))
        return stacked(y), jnp.stack(slopes)

    def _sensitivity(self, A: Array) -> Any:
        states = len(self.y_scale)
        return A[:states, states:] if self.outputs is None else None

    def _noise(self, variances: Array, B: Array) -> Square:
        drift = jnp.diag(jnp.asarray(self.drift_scale))
        if self.outputs is None:
            return drift * variances * drift
        states = len(B) - len(drift)
        process = (np.eye(len(B), states) if self.noise_is_on_states else B) * self.process_scale
        W = jnp.hstack([process, jnp.pad(drift, ((states, 0), (0, 0)))])
        return matmul(W * variances, W.T)

    def _steady(self, variances: Array, A: Array, B: Array, C: Array) -> Square:
        if self.outputs is None:
            A, C = jnp.eye(len(self.drift_scale)), self._sensitivity(A)
        return _steady_covariance(A, C / self.y_scale[:, None], self._noise(variances, B))

    def _gain(self, covariance: Square, C: Array) -> tuple[Array, Square]:
        """`K'`, and the covariance after the correction."""
        C = C / self.y_scale[:, None]
        seen = matmul(C, covariance)
        root = inverse_cholesky(matmul(seen, C.T) + jnp.eye(len(C)))
        whitened = matmul(root, seen)
        gain = matmul(root.T, whitened) / self.y_scale[:, None]
        return gain, covariance - matmul(whitened.T, whitened)


def _filter_solution(A: Square, C: Array, noise: Square) -> Square:
    return stabilising_solution(A.T, C.T, noise, jnp.eye(len(C), dtype=A.dtype))


@jax.custom_jvp
def _steady_covariance(
    A: Square, C: Float[Array, "measurements uncertain"], noise: Square
) -> Square:
    """Or that of one sample's `noise`, where there is none: as for a car that stands still."""
    found = _filter_solution(A, C, noise)
    return jnp.where(jnp.all(jnp.isfinite(found)), found, noise)


@_steady_covariance.defjvp
def _steady_covariance_jvp(primals: tuple, tangents: tuple) -> tuple[Square, Square]:
    exists = jnp.all(jnp.isfinite(_filter_solution(*lax.stop_gradient(primals))))
    return jax.jvp(lambda A, *rest: _filter_solution(A * exists, *rest), primals, tangents)
