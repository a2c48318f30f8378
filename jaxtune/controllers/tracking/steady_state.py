"""Steady states of the tracking form's model, and the infinite-horizon cost about one."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtune.base.arrays import Data, is_traced, namespace
from jaxtune.base.fields import label
from jaxtune.controllers.tracking.definition import TrackingDefinition
from jaxtune.controllers.weights import TrackingWeights
from jaxtune.errors import InputError
from jaxtune.linalg.priorities import Condition, inverse_and_null_space, met_in_turn
from jaxtune.linalg.riccati import stabilising_solution
from jaxtune.linalg.small import matmul
from jaxtune.linalg.structure import Matrix, balancing_scales, unreached_pole

_TRACED_CHAIN = 2  # the most idle integrators in series that `_deflated` finds in a traced model


def steady_target(d: TrackingDefinition) -> Float[np.ndarray, "n+m integrators+d+tracked+m"]:
    """`(x, u)` as a matrix on the integrators, the disturbances, the reference and a wanted input.

    This is the target calculation of Rawlings, Mayne and Diehl (Model Predictive Control, section
    1.5), without bounds. It meets these in turn, each as nearly as those before it allow:

        x = A x + B u + (what the integrators and the disturbances add)
        the tracked outputs are at the reference, in scaled units
        u is the wanted input, in scaled units
    """
    (A, B, Bd, C, Dd), tracked, xp = d.augmented_model, np.array(d.tracked_outputs, int), d.xp
    states, inputs = d.linear.B.shape
    sizes = [len(d.integrators), Bd.shape[1], len(tracked), inputs]
    xi, measured, reference, wanted = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    x_scale = _state_scales(d)
    x, u = xp.split(xp.diag(xp.concatenate([x_scale, d.u_scale])), [states])
    added = A[:states, states:] @ xi + Bd[:states] @ measured
    offset = C[tracked, states:] @ xi + Dd[tracked] @ measured
    conditions = (
        Condition(x - d.linear.A @ x - B[:states] @ u, added, x_scale),
        Condition(d.linear.C[tracked] @ x, reference - offset, d.y_scale[tracked]),
        Condition(u, wanted, d.u_scale),
    )
    return xp.vstack([x, u]) @ met_in_turn(conditions)


def estimate_at_rest(d: TrackingDefinition) -> Float[np.ndarray, "estimate measurements+m+d"]:
    """For a bumpless start: the estimate as a matrix on the measurements, input and disturbances.

    The model is at rest there, and gives those measurements as nearly as its integrators allow.
    """
    A, B, Bd, C, Dd = d.measured_model
    sizes = [len(C), B.shape[1], Bd.shape[1]]
    y, u, measured = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    scale = np.concatenate([_state_scales(d), d.integrator_scales])
    estimate = np.diag(scale)
    conditions = (
        Condition(estimate - A @ estimate, B @ u + Bd @ measured, scale),
        Condition(C @ estimate, y - Dd @ measured, d.of_measurements(d.x_scale, d.y_scale)),
    )
    return estimate @ met_in_turn(conditions)


def _state_scales(d: TrackingDefinition) -> Float[np.ndarray, " n"]:
    """Units in which an input of its typical size has an effect of order one."""
    if d.is_traced:
        return d.x_scale
    (A, B, *_), scales = d.linear, balancing_scales(d.linear.A)
    moving = np.abs((np.eye(len(A)) - A) * scales / scales[:, None]).max()
    pushed = np.abs(B * d.u_scale / scales[:, None]).max()
    return scales * (pushed / (moving or 1) or 1)


class TerminalCost(NamedTuple):
    """For `s = (x, last u)` less its steady target, whose moves are in scaled units:

    s+ = A s + B move        stage cost = |residuals s+|^2 + |move|^2, each under its weights
    """

    A: Float[Data, "2 n+m n+m"]  # with weights on the inputs, and without: see `_deflated`
    B: Float[Data, "n+m m"]
    residuals: Float[Data, "tracked+m n+m"]  # the scaled errors, and the scaled inputs

    def matrix(self, weights: TrackingWeights) -> Float[Array, "n+m n+m"]:
        """The cost from stage N on is `s' (P - Q) s`, as the horizon has counted `s' Q s`."""
        A, B, residuals = map(jnp.asarray, self)
        A = jnp.where(jnp.any(weights.input > 0), A[0], A[1])
        Q = matmul(residuals.T * jnp.concatenate([weights.output, weights.input]), residuals)
        return stabilising_solution(A, B, Q, jnp.diag(weights.move)) - Q


def terminal_cost(d: TrackingDefinition, baseline: TrackingWeights) -> TerminalCost:
    (A, B, _, C, _), tracked, xp = d.linear, np.array(d.tracked_outputs, int), d.xp
    x, u = np.split(np.eye(sum(B.shape)), [len(A)])
    joint, moves = xp.vstack([A @ x + B @ u, u]), xp.vstack([B, np.eye(len(u))]) * d.u_scale
    residuals = xp.vstack([C[tracked] @ x / d.y_scale[tracked, None], u / d.u_scale[:, None]])
    scale = xp.concatenate([_state_scales(d), d.u_scale])
    both = [_deflated(joint, seen, scale) for seen in (residuals, residuals[: len(tracked)])]
    if d.is_traced:
        return TerminalCost(xp.array(both), moves, residuals)
    own = both[0] if baseline.input.any() else both[1]
    weighed = residuals[np.concatenate([baseline.output, baseline.input]) > 0]
    if (pole := unreached_pole(own, moves)) is not None:
        raise InputError(
            f'{label("terminal")} = "lqr" has no finite cost: no input reaches the pole of modulus '
            f"{abs(pole):.4g}. Use a number, or remove that state."
        )
    if (pole := unreached_pole(own.T, weighed.T)) is not None:
        raise InputError(
            f'{label("terminal")} = "lqr" needs a cost that sees every lasting motion, but misses '
            f"a pole of modulus {abs(pole):.4g}. Track more outputs, give each input a weight "
            "above 0, or use a number."
        )
    return TerminalCost(np.array(both), moves, residuals)


def _deflated(A: Matrix, seen: Matrix, scale: Float[np.ndarray, " n"]) -> Matrix:
    """With each pole at 1 that the cost does not see moved to 0, which changes no cost.

    A spare input has such a pole, and the Riccati equation then has no stabilising solution.
    """
    A, seen = A * scale / scale[:, None], seen * scale
    for _ in range(_TRACED_CHAIN if is_traced(A, seen) else len(A)):
        idle = inverse_and_null_space(namespace(A, seen).vstack([A - np.eye(len(A)), seen]))[1]
        if not is_traced(idle) and np.trace(idle) < 0.5:
            break
        A = A - A @ idle
    return A / scale * scale[:, None]
