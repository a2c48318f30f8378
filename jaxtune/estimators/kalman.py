"""The steady-state Kalman filter, on the model with its integrators."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtune.errors import InputError
from jaxtune.estimators.integrators import Integrator
from jaxtune.estimators.interface import Estimator, Observation, ZLayout
from jaxtune.linalg import Data
from jaxtune.linalg.conditioning import covariance_basis
from jaxtune.linalg.riccati import stabilising_solution
from jaxtune.linalg.small import inverse_cholesky, matmul, matvec, vecmat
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


class KalmanFilter(Estimator):
    """With the matrices stored transposed, and padded with zeros to the length of `z`:

    correct:  z = prediction + known signals + (y - measurement_matrix z) @ gain
    predict:  prediction = z @ transition + u @ input_matrix

    Only the states that noise reaches are uncertain, so the Riccati equation is in those.
    """

    trims: Trims
    transition: Sparse
    input_matrix: Float[Data, "m z"]
    measurement_matrix: Float[Data, "measurements z"]
    A: Float[Data, "uncertain uncertain"]
    C: Float[Data, "measurements uncertain"]
    noise: Float[Data, "uncertain m+integrators"]  # scaled, so its variances are the weights
    y_scale: Float[Data, " measurements"]
    spread: Float[Data, "uncertain z"]  # from the Riccati equation's coordinates to z

    def gain(self, variances: Float[Array, " m+integrators"]) -> Float[Array, "measurements z"]:
        """`inv(C P C' + I) C P`, where `P` is the covariance of the prediction's error."""
        A, C, noise = (jnp.asarray(a) for a in (self.A, self.C / self.y_scale[:, None], self.noise))
        unit = jnp.eye(len(C), dtype=A.dtype)
        seen = matmul(C, stabilising_solution(A.T, C.T, matmul(noise * variances, noise.T), unit))
        root = inverse_cholesky(matmul(seen, C.T) + unit)
        gain = matmul(root.T, matmul(root, seen)) / self.y_scale[:, None]
        return matmul(gain, jnp.asarray(self.spread))

    def init(self) -> Float[Array, " z"]:
        return jnp.zeros(self.layout.size)

    def correct(
        self, gain: Array | None, prediction: Array | None, observation: Observation
    ) -> Array:
        assert gain is not None
        assert prediction is not None
        layout, trims, z = self.layout, self.trims, prediction
        references = observation.reference if observation.preview is None else observation.preview
        known_signals = (
            (layout.last_input, observation.last_u - trims.u),
            (layout.reference, references - trims.references),
            (layout.disturbance, observation.disturbance - trims.disturbance),
        )
        for place, part in known_signals:
            # A product puts each part in its place, as XLA would concatenate a number at a time.
            z += vecmat(part, jnp.asarray(np.eye(len(part), len(z), place.start), z.dtype))
        innovation = observation.y - trims.y - matvec(jnp.asarray(self.measurement_matrix), z)
        return z + vecmat(innovation, gain)

    def predict(self, z: Array, u: Array) -> Float[Array, " z"]:
        """The next estimate, and zeros for the rest of `z`."""
        return self.transition.after(z) + vecmat(u - self.trims.u, jnp.asarray(self.input_matrix))


def define_filter(
    augmented_model: Linear,
    integrators: list[Integrator],
    measured: list[int],
    scales: dict[str, np.ndarray],
    layout: ZLayout,
    trims: Trims,
) -> KalmanFilter:
    """`augmented_model` has the integrators as its last states."""

    def padded(matrix: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(np.pad(matrix, ((0, 0), (0, layout.size - matrix.shape[1]))))

    drift = np.eye(len(augmented_model.A))[:, len(augmented_model.A) - len(integrators) :]
    drift = drift * [scales[kind][index] for kind, index in integrators]
    noise = np.hstack([augmented_model.B * scales["input"], drift])
    uncertain = connected(augmented_model.A, noise)
    A = augmented_model.A[np.ix_(uncertain, uncertain)]
    pole = unreached_pole(A, noise[uncertain]) if uncertain.any() else 0
    if pole is not None:
        which = f"its pole of modulus {abs(pole):.4g}" if pole else "any state"
        raise InputError(f"No input of the model reaches {which}. Check model.B, or remove it.")
    plain = KalmanFilter(
        layout=layout,
        trims=trims,
        transition=Sparse.of(padded(padded(np.hstack([augmented_model.A, augmented_model.Bd])).T)),
        input_matrix=padded(augmented_model.B.T),
        measurement_matrix=padded(np.hstack([augmented_model.C, augmented_model.Dd])[measured]),
        A=A,
        C=augmented_model.C[measured][:, uncertain],
        noise=noise[uncertain],
        y_scale=scales["output"][measured],
        spread=padded(np.eye(len(augmented_model.A))[uncertain]),
    )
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
        "hardly be told apart in the measurements. Lower its order, or use a longer model.dt."
    )


_gain = jax.jit(KalmanFilter.gain)
