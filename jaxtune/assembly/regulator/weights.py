"""The regulator's baseline, and the other weights that a search starts from."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxtune.base.fields import in_order, is_by_name, matrices, numbers
from jaxtune.controllers.regulator.definition import RegulatorDefinition
from jaxtune.controllers.regulator.weights import HaarWeightSampler
from jaxtune.controllers.weights import Weights
from jaxtune.errors import InputError


def first_guess(d: RegulatorDefinition, effort: float = 0.01) -> Weights:
    """`Q = C'C` and `R = effort * I` on the scaled inputs."""
    C = d.C if len(d.C) == len(d.A) else np.broadcast_to(d.C[0], (len(d.A), *d.C.shape[1:]))
    return Weights(C.mT @ C, np.tile(np.diag(effort / d.u_scale**2), (len(d.A), 1, 1)))


def guesses(d: RegulatorDefinition) -> tuple[Weights, ...]:
    """The first guess at several efforts: as it is, and with some weight on every state."""
    found = [first_guess(d, effort) for effort in (1e-6, 1e-4, 1e-2, 1.0, 1e2)]
    Q = found[0].Q
    typical = np.einsum("kii,i->k", Q, d.x_scale**2).mean() / len(d.x_scale)
    return (*found, *(Weights(Q + np.diag(0.2 * typical / d.x_scale**2), R) for _, R in found))


def define_baseline(d: RegulatorDefinition, given: Any) -> Weights:
    """A number is a multiple of the identity, and a list is a diagonal."""
    given = {} if given is None else given._asdict() if isinstance(given, Weights) else given
    if not isinstance(given, Mapping) or given.keys() - {"Q", "R"}:
        raise InputError(
            "baseline has only Q and R in the regulator form. For output and move weights, set "
            'form = "tracking" under [mpc].'
        )
    weights = first_guess(d)._asdict()
    for key, value in given.items():
        field, (models, size, _) = f"baseline.{key}", weights[key].shape
        if is_by_name(value):
            labels = d.state_names if key == "Q" else d.input_names
            value = in_order(field, value, labels, [], np.diag(weights[key][0]))
        array = numbers(field, value)
        array = np.eye(size) * array if array.shape in ((), (size,)) else array
        if len(array := matrices(field, array, size, size)) not in (1, models):
            raise InputError(f"{field} has {len(array)} matrices. Give 1, or {models}.")
        values = np.linalg.eigvalsh(array + array.mT)
        if np.any(values[:, 0] < -1e-10 * values[:, -1]) or (key == "R" and values.min() <= 0):
            raise InputError(f"{field} must be positive {'semi-' * (key == 'Q')}definite.")
        weights[key] = np.broadcast_to(array, (models, size, size)).copy()
    return Weights(**weights)


def weight_sampler(d: RegulatorDefinition) -> HaarWeightSampler:
    return HaarWeightSampler(np.array(d.q_mean), np.array(d.r_mean), d.x_scale, d.u_scale, len(d.A))
