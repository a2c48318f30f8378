"""The steady-state Kalman filter, on the model with its integrators."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtune.base.arrays import Data, is_traced, namespace
from jaxtune.base.fields import label
from jaxtune.errors import InputError
from jaxtune.estimators.interface import Estimate, Estimator, Observation, ZLayout
from jaxtune.linalg.conditioning import covariance_basis
from jaxtune.linalg.riccati import stabilising_solution
from jaxtune.linalg.small import inverse_cholesky, matmul, matvec, pad_to, vecmat
from jaxtune.linalg.sparse import Sparse
from jaxtune.linalg.structure import connected, unreached_pole
from jaxtune.plants.interface import Linear

_TRIAL_VARIANCES = (0.01, 0.3, 1.0, 3.0, 100.0)


class Trims(NamedTuple):
    """Of each signal that the filter is given."""

    y: Float[Data, " measurements"]
    disturbance: Float[Data, " measured_d"]
    references: Float[Data, " stages*tracked"]
    u: Float[Data, " m"]
    known: tuple[Float[Data, " size"], ...]
    x: Float[Data, " n"]  # for a first estimate


class KalmanFilter(Estimator):
    """With the matrices stored transposed, and padded with zeros to the length of `z`:

    correct:  z = prediction + known signals + (y - measurement_matrix z) @ gain
    predict:  prediction = z @ transition + u @ input_matrix

    Only the states that noise reaches are uncertain, so the Riccati equation is in those. Where
    the state is measured, `direct` copies it into `z`, and only the integrators are uncertain.
    """

    trims: Trims
    transition: Sparse
    input_matrix: Float[Data, "m z"]
    measurement_matrix: Float[Data, "measurements z"]
    A: Float[Data, "uncertain uncertain"]
    C: Float[Data, "measurements uncertain"]
    noise: Float[Data, "uncertain variances"]  # scaled, so its variances are the weights
    y_scale: Float[Data, " measurements"]
    spread: Float[Data, "uncertain z"]  # from the Riccati equation's coordinates to z
    direct: Float[Data, "measurements z"] | None = None

    def gain(self, variances: Float[Array, " variances"]) -> Float[Array, "measurements z"]:
        """`inv(C P C' + I) C P`, where `P` is the covariance of the prediction's error."""
        if not len(self.A):
            return jnp.asarray(self.direct)
        A, C, noise = (jnp.asarray(a) for a in (self.A, self.C / self.y_scale[:, None], self.noise))
        unit = jnp.eye(len(C), dtype=A.dtype)
        seen = matmul(C, stabilising_solution(A.T, C.T, matmul(noise * variances, noise.T), unit))
        root = inverse_cholesky(matmul(seen, C.T) + unit)
        gain = matmul(root.T, matmul(root, seen)) / self.y_scale[:, None]
        gain = matmul(gain, jnp.asarray(self.spread))
        return gain if self.direct is None else gain + self.direct

    def init(self, x0_estimate: Float[Array, " n"] | None) -> Float[Array, " z"]:
        if x0_estimate is None:
            return jnp.zeros(self.layout.size)
        offset = jnp.where(jnp.isnan(x0_estimate), 0, x0_estimate - self.trims.x)
        return pad_to(offset, self.layout.size)

    def correct(
        self, gain: Array | None, prediction: Array | None, observation: Observation
    ) -> Estimate:
        assert gain is not None
        assert prediction is not None
        layout, trims, z = self.layout, self.trims, prediction
        references = observation.reference if observation.preview is None else observation.preview
        parts = [
            (layout.last_input.start, observation.last_u - trims.u),
            (layout.reference.start, references - trims.references),
            (layout.disturbance.start, observation.disturbance - trims.disturbance),
        ]
        start = layout.known_signals.start
        for signal, trim in zip(observation.known, trims.known, strict=True):
            parts.append((start, signal - trim))
            start += len(signal)
        for start, part in parts:
            # A product puts each part in its place, as XLA would concatenate a number at a time.
            z += vecmat(part, jnp.asarray(np.eye(len(part), len(z), start), z.dtype))
        innovation = observation.y - trims.y - matvec(jnp.asarray(self.measurement_matrix), z)
        if observation.missing is not None:
            innovation = jnp.where(observation.missing, 0, innovation)
        return Estimate(z + vecmat(innovation, gain), observation.mode)

    def predict(self, estimate: Estimate, u: Array) -> Float[Array, " z"]:
        """The next estimate, and zeros for the rest of `z`."""
        pushed = vecmat(u - self.trims.u, jnp.asarray(self.input_matrix))
        return self.transition.after(estimate.z) + pushed

    def with_other_input(self, prediction: Array, change: Array) -> Float[Array, " z"]:
        return prediction + vecmat(change, jnp.asarray(self.input_matrix))


class FilterModel(NamedTuple):
    """`model` has the integrators as its last states, and the measurements as its outputs."""

    model: Linear
    process_noise: Float[np.ndarray, "states process"] | None  # None if the state is measured
    drift_scale: Float[np.ndarray, " integrators"]
    y_scale: Float[np.ndarray, " measurements"]


def define_filter(design: FilterModel, layout: ZLayout, trims: Trims, sparse: bool) -> KalmanFilter:
    model, states = design.model, len(design.model.A) - len(design.drift_scale)

    xp, is_known = namespace(design), not is_traced(design)

    def padded(matrix: np.ndarray) -> np.ndarray:
        return xp.pad(matrix, ((0, 0), (0, layout.size - matrix.shape[1]))).copy()

    transition = padded(padded(xp.hstack([model.A, model.Bd])).T)
    with_riccati_data = partial(
        KalmanFilter,
        layout=layout,
        trims=trims,
        transition=Sparse.of(transition) if sparse and is_known else Sparse(transition),
        input_matrix=padded(model.B.T),
        measurement_matrix=padded(xp.hstack([model.C, model.Dd])),
        y_scale=design.y_scale,
    )
    identity = np.eye(len(model.A))
    if design.process_noise is None:
        # The error in predicting the state measures the integrators, through their columns of A.
        return with_riccati_data(
            A=model.A[states:, states:],
            C=model.A[:states, states:],
            noise=xp.diag(design.drift_scale),
            spread=padded(identity[states:]),
            direct=padded(identity[:states]),
        )
    noise = xp.hstack([design.process_noise, identity[:, states:] * design.drift_scale])
    if not is_known:  # so every state counts as uncertain, in the coordinates that it has
        return with_riccati_data(A=model.A, C=model.C, noise=noise, spread=padded(identity))
    uncertain = connected(model.A, noise)
    A = model.A[np.ix_(uncertain, uncertain)]
    pole = unreached_pole(A, noise[uncertain]) if uncertain.any() else 0
    if pole is not None:
        which = f"its pole of modulus {abs(pole):.4g}" if pole else "any state"
        raise InputError(
            f"No input of the model reaches {which}. Check {label('B')}, or remove it."
        )
    C, spread = model.C[:, uncertain], padded(identity[uncertain])
    return _well_conditioned(with_riccati_data(A=A, C=C, noise=noise[uncertain], spread=spread))


def _well_conditioned(plain: KalmanFilter) -> KalmanFilter:
    """In other coordinates, if its Riccati equation is more surely solved there."""
    A, noise = np.asarray(plain.A), plain.noise
    scaled_C = np.asarray(plain.C / plain.y_scale[:, None])
    basis = covariance_basis(A, scaled_C, np.asarray(plain.noise))
    if basis is None:
        return plain
    transformed = replace(
        plain,
        A=basis.inverse @ A @ basis.axes,
        C=plain.C @ basis.axes,
        noise=basis.inverse @ plain.noise,
        spread=basis.axes.T @ plain.spread,
    )

    def filters_found(each: KalmanFilter) -> int:
        trials = (np.full(noise.shape[1], variance) for variance in _TRIAL_VARIANCES)
        with jax.core.eval_context(), jax.enable_x64():
            return sum(np.isfinite(_gain(each, variances)).all() for variances in trials)

    if filters_found(transformed) == len(_TRIAL_VARIANCES):
        return transformed
    if filters_found(plain) > len(_TRIAL_VARIANCES) / 2:
        return plain
    raise InputError(
        "No Kalman filter can be computed for this model: some of its slow or unstable poles can "
        f"hardly be told apart in the measurements. Lower its order, or use a longer {label('dt')}."
    )


_gain = jax.jit(KalmanFilter.gain)
