"""The offset-free Kalman filter: which integrators it has, and its gain."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from jaxtune.errors import InputError
from jaxtune.linalg import Data
from jaxtune.linalg.conditioning import covariance_basis
from jaxtune.linalg.riccati import stabilising_solution
from jaxtune.linalg.small import inverse_cholesky, matmul, matvec, vecmat
from jaxtune.linalg.sparse import Sparse
from jaxtune.linalg.structure import connected, unreached_pole
from jaxtune.plants.interface import Linear

OFFSET_MODELS = ("output", "input", "none")
_TRIAL_VARIANCES = (0.01, 0.3, 1.0, 3.0, 100.0)

Integrator = tuple[str, int]  # on an "output" or an "input", and on which


class Observer(NamedTuple):
    """Only the states that noise reaches are uncertain, so the Riccati equation is in those."""

    transition: Sparse
    push: Float[Data, "m z"]
    expected: Float[Data, "measurements z"]
    A: Float[Data, "uncertain uncertain"]
    C: Float[Data, "measurements uncertain"]
    noise: Float[Data, "uncertain m+integrators"]  # scaled, so its variances are the weights
    y_scale: Float[Data, " measurements"]
    spread: Float[Data, "uncertain z"]  # from the Riccati equation's coordinates to z
    measuring: Float[Data, "measurements p"]

    def gain(self, variances: Float[Array, " m+integrators"]) -> Float[Array, "measurements z"]:
        A, C, noise = (jnp.asarray(a) for a in (self.A, self.C / self.y_scale[:, None], self.noise))
        unit = jnp.eye(len(C), dtype=A.dtype)
        seen = matmul(C, stabilising_solution(A.T, C.T, matmul(noise * variances, noise.T), unit))
        root = inverse_cholesky(matmul(seen, C.T) + unit)
        gain = matmul(root.T, matmul(root, seen)) / self.y_scale[:, None]
        return matmul(gain, jnp.asarray(self.spread))

    def corrected(self, gain: Array, z: Array, y: Array) -> Float[Array, " z"]:
        return z + vecmat(y - matvec(jnp.asarray(self.expected), z), gain)

    def predicted(self, z: Array, u: Array) -> Float[Array, " z"]:
        """The next estimate, and zeros for the rest of `z`."""
        return self.transition.after(z) + vecmat(u, jnp.asarray(self.push))


def augmented(model: Linear, integrators: list[Integrator]) -> Linear:
    (states, inputs), count = model.B.shape, len(integrators)
    on = {"input": np.zeros((inputs, count)), "output": np.zeros((len(model.C), count))}
    for place, (kind, index) in enumerate(integrators):
        on[kind][index, place] = 1
    A = scipy.linalg.block_diag(model.A, np.eye(count)) if count else model.A.copy()
    A[:states, states:] = model.B @ on["input"]
    B, Bd = (np.pad(a, ((0, count), (0, 0))) for a in (model.B, model.Bd))
    return Linear(A, B, Bd, np.hstack([model.C, on["output"]]), model.Dd)


def choose_integrators(model: Linear, measured: list[int], asked: str | None) -> list[Integrator]:
    def unseen(integrators: list[Integrator]) -> complex | None:
        augmented_model = augmented(model, integrators)
        return unreached_pole(augmented_model.A.T, augmented_model.C[measured].T)

    if (pole := unseen([])) is not None:
        raise InputError(
            f"The model is undetectable: model.measured_outputs do not see its pole of modulus "
            f"{abs(pole):.4g}. Measure another output, or remove that state."
        )
    options: dict[str, list[Integrator]] = {
        "output": [("output", index) for index in measured],
        "input": [("input", index) for index in range(model.B.shape[1])],
        "none": [],
    }
    for name in (asked,) if asked else ("output", "input"):
        if unseen(options[name]) is None:
            return options[name]
    if asked:
        raise InputError(
            f'mpc.offset_model = "{asked}" makes the model undetectable: the measurements cannot '
            "tell those integrators from each other or from the plant's own. Leave the key out."
        )
    chosen: list[Integrator] = []
    for integrator in options["output"] + options["input"]:
        chosen += [integrator] if unseen([*chosen, integrator]) is None else []
    return chosen


def define_observer(
    augmented_model: Linear,
    integrators: list[Integrator],
    measured: list[int],
    scales: dict[str, np.ndarray],
    z: int,
) -> Observer:
    """`augmented_model` has the integrators as its last states. `z` is that vector's length."""

    def padded(matrix: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(np.pad(matrix, ((0, 0), (0, z - matrix.shape[1]))))

    drift = np.eye(len(augmented_model.A))[:, len(augmented_model.A) - len(integrators) :]
    drift = drift * [scales[kind][index] for kind, index in integrators]
    noise = np.hstack([augmented_model.B * scales["input"], drift])
    uncertain = connected(augmented_model.A, noise)
    A = augmented_model.A[np.ix_(uncertain, uncertain)]
    pole = unreached_pole(A, noise[uncertain]) if uncertain.any() else 0
    if pole is not None:
        which = f"its pole of modulus {abs(pole):.4g}" if pole else "any state"
        raise InputError(f"No input of the model reaches {which}. Check model.B, or remove it.")
    observer = Observer(
        transition=Sparse.of(padded(padded(np.hstack([augmented_model.A, augmented_model.Bd])).T)),
        push=padded(augmented_model.B.T),
        expected=padded(np.hstack([augmented_model.C, augmented_model.Dd])[measured]),
        A=A,
        C=augmented_model.C[measured][:, uncertain],
        noise=noise[uncertain],
        y_scale=scales["output"][measured],
        spread=padded(np.eye(len(augmented_model.A))[uncertain]),
        measuring=np.eye(len(augmented_model.C))[measured],
    )
    scaled_C = np.asarray(observer.C / observer.y_scale[:, None])
    basis = covariance_basis(A, scaled_C, np.asarray(observer.noise))
    if basis is None:
        return observer
    transformed = observer._replace(
        A=basis.inverse @ A @ basis.axes,
        C=observer.C @ basis.axes,
        noise=basis.inverse @ observer.noise,
        spread=basis.axes.T @ observer.spread,
    )

    def filters_found(each: Observer) -> int:
        trials = (np.full(noise.shape[1], variance) for variance in _TRIAL_VARIANCES)
        with jax.core.eval_context(), jax.enable_x64():
            return sum(np.isfinite(_gain(each, variances)).all() for variances in trials)

    if filters_found(transformed) == len(_TRIAL_VARIANCES):
        return transformed
    if filters_found(observer) > len(_TRIAL_VARIANCES) / 2:
        return observer
    raise InputError(
        "No Kalman filter can be computed for this model: some of its slow or unstable poles can "
        "hardly be told apart in the measurements. Lower its order, or use a longer model.dt."
    )


_gain = jax.jit(Observer.gain)
