"""The nonlinear MPC for small signals: the linear MPC of the model's slopes at one point.

That leaves out the model's curvature, as the Gauss-Newton Hessian does. It is exact where the loop
rests with every weighted signal at its target.
"""

import jax.numpy as jnp
from jaxtyping import Array

from jaxtune.controllers.interface import LinearController
from jaxtune.controllers.nonlinear.problem import ControlProblem, Plan, Predicted, Slopes
from jaxtune.controllers.nonlinear.sweeps import factored
from jaxtune.estimators.extended import LinearFilter
from jaxtune.linalg.small import matmul
from jaxtune.plants.equations.model import Scalars
from jaxtune.plants.sampled_model import with_slopes


def frozen_controller(problem: ControlProblem, own: LinearFilter) -> LinearController:
    """Its state is the predicted `z = (x, xi)`, and then the last input:

    z <- z + gain' (y - C z)        u = law (z, last u)        z <- A z + B u
    """
    (size, inputs), measurements = own.B.shape, len(own.C)
    z, last_u, y = jnp.split(jnp.eye(size + inputs + measurements), [size, size + inputs])
    z += matmul(own.gain.T, y - matmul(own.C, z))
    known = jnp.vstack([z, last_u])
    for i, gain in enumerate(_first_gains(problem, own)):
        moved = jnp.arange(len(known)) == size + i
        known -= moved[:, None] * matmul(gain[None], known)
    u = known[size:]
    following = jnp.vstack([matmul(own.A, z) + matmul(own.B, u), u])
    (A, B), (C, D) = (jnp.split(each, [size + inputs], axis=1) for each in (following, u))
    return LinearController(A, B, C, D)


def _first_gains(problem: ControlProblem, own: LinearFilter) -> Array:
    """On `(z, u)`, for each input in turn. Here the integrators count among the states."""
    states, (size, inputs), horizon = len(problem.x0), own.B.shape, len(problem.is_move)

    def outputs(z: Scalars) -> Scalars:
        return problem.model.outputs(z[:states], z[states:], tuple(problem.d[0]))

    C = jnp.stack(with_slopes(outputs, (*problem.x0, *problem.xi))[1])
    slopes = Slopes(*(jnp.tile(each, (horizon, 1, 1)) for each in (jnp.hstack(own[:2]), C)))
    plan = Plan(jnp.zeros((horizon, size)), jnp.zeros((horizon, inputs)), jnp.zeros(()))
    at_rest = Predicted(plan.x, jnp.zeros((horizon, len(C))))
    return factored(problem, plan, at_rest, slopes).gain[0, :, : size + inputs]
