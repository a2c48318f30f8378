"""The discrete-time algebraic Riccati equation, by structure-preserving doubling."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxtune.errors import InputError
from jaxtune.linalg.small import inverse_cholesky, matmul, solve_linear

Square = Float[Array, "n n"]

# Doubling k times sums 2^k steps, which is enough for a pole within 1e-10 of the unit circle.
_MOST_DOUBLINGS = 40


def symmetric(matrix: Square) -> Square:
    return (matrix + matrix.mT) / 2


def feedback(
    A: Square, B: Float[Array, "n m"], R: Float[Array, "m m"], P: Square
) -> tuple[Float[Array, "m n"], Float[Array, "m m"]]:
    """The gain `K` for the cost-to-go `P`, and `S` with `S S' = inv(R + B'PB)`."""
    weighted = matmul(B.T, P)
    root = inverse_cholesky(symmetric(R + matmul(weighted, B))).T
    return matmul(root, matmul(root.T, matmul(weighted, A))), root


def _unfinished(state: tuple) -> Bool[Array, ""]:
    power, *_, doublings = state
    return (_size(power) > jnp.finfo(power.dtype).eps) & (doublings < _MOST_DOUBLINGS)


def _size(power: Square) -> Float[Array, ""]:
    return jnp.sum(jnp.abs(power))


@jax.custom_jvp
def stabilising_solution(
    A: Square, B: Float[Array, "n m"], Q: Square, R: Float[Array, "m m"]
) -> Square:
    """`P = Q + A'PA - A'PB inv(R + B'PB) B'PA`, or NaN if no stabilising solution is found."""
    size = len(A)

    def double(state: tuple) -> tuple:
        power, reach, cost, doublings = state
        both = solve_linear(
            jnp.eye(size, dtype=A.dtype) + matmul(reach, cost), jnp.concatenate([power, reach], 1)
        )
        advanced = matmul(power, both)
        return (
            advanced[:, :size],
            reach + matmul(advanced[:, size:], power.T),
            cost + matmul(power.T, matmul(cost, both[:, :size])),
            doublings + 1,
        )

    # Solving for P - Q needs the inverse of R + B'QB, not of R, which may be tiny.
    Q = symmetric(Q)
    gain, root = feedback(A, B, R, Q)
    closed, reach = A - matmul(B, gain), matmul(B, root)
    cost = matmul(closed.T, matmul(Q, closed)) + matmul(gain.T, matmul(symmetric(R), gain))
    start = (closed, matmul(reach, reach.T), cost, jnp.int32(0))
    power, _, cost, _ = lax.while_loop(_unfinished, double, start)
    # The power of the closed loop dies out only if the solution is the stabilising one.
    return jnp.where(_size(power) <= jnp.finfo(A.dtype).eps, symmetric(Q + cost), jnp.nan)


def _lyapunov(closed: Square, source: Square) -> Square:
    """`X = closed' X closed + source`, by Smith's doubling."""

    def double(state: tuple) -> tuple:
        power, total, doublings = state
        return matmul(power, power), total + matmul(power.T, matmul(total, power)), doublings + 1

    return lax.while_loop(_unfinished, double, (closed, source, jnp.int32(0)))[1]


@stabilising_solution.defjvp
def _stabilising_solution_jvp(primals: tuple, tangents: tuple) -> tuple[Square, Square]:
    (A, B, _, R), (dA, dB, dQ, dR) = primals, tangents
    P = stabilising_solution(*primals)
    gain, _ = feedback(A, B, R, P)
    closed = A - matmul(B, gain)
    # The gain is optimal, so its own change has no first-order effect.
    source = dQ + matmul(gain.T, matmul(dR, gain))
    source += 2 * matmul(closed.T, matmul(P, dA - matmul(dB, gain)))
    dP = lax.custom_linear_solve(
        lambda X: X - matmul(closed.T, matmul(X, closed)),
        symmetric(source),
        solve=lambda _, right: _lyapunov(closed, right),
        transpose_solve=lambda _, right: _lyapunov(closed.T, right),
    )
    return P, dP


def riccati(A: ArrayLike, B: ArrayLike, Q: ArrayLike, R: ArrayLike) -> Square:
    """The stabilising solution of `P = Q + A'PA - A'PB inv(R + B'PB) B'PA`.

    Works under `jit`, `vmap` and `grad`. Where there is none, or `Q` misses an unstable state, it
    raises `InputError`, or gives NaN under a transformation.
    """
    a, b, q, r = (jnp.atleast_2d(jnp.asarray(matrix, float)) for matrix in (A, B, Q, R))
    states, inputs = b.shape[-2:]
    for name, matrix, size in (("A", a, states), ("Q", q, states), ("R", r, inputs)):
        if matrix.shape != (size, size) or b.ndim != 2:
            raise InputError(f"{name} has shape {matrix.shape}, which does not fit B's {b.shape}.")
    P = _compiled_solution(a, b, q, r)
    if not isinstance(P, jax.core.Tracer) and jnp.isnan(P).any():
        raise InputError(
            "No stabilising Riccati solution was found. (A, B) must be stabilisable, R positive "
            "definite, and Q must weigh every unstable state."
        )
    return P


_compiled_solution = jax.jit(stabilising_solution)
