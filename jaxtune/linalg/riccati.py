"""The discrete-time algebraic Riccati equation, solved and then verified."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxtune.errors import InputError
from jaxtune.linalg.small import inverse_cholesky, matmul, solve_linear, when

Square = Float[Array, "n n"]

# Doubling k times sums 2^k steps, which is enough for a pole within 1e-10 of the unit circle.
_MOST_DOUBLINGS = 40
_MOST_ROUNDS = 6
REQUIREMENTS = (
    "(A, B) must be stabilisable, R positive definite, and Q must weigh every pole on the unit "
    "circle. If they are, bring Q and R nearer in size, or use float64."
)
_BOLDER = 100.0  # each restart's weights against the last one's
# By the bits of the type: the relative error accepted from a residual, and from a correction.
_TOLERANCES = {64: (1e-10, 1e-7), 32: (2e-4, 2e-3)}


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


class _Guess(NamedTuple):
    """A guess at the solution. Its error solves a Riccati equation with these three matrices."""

    P: Square
    closed: Square
    reach: Square
    residual: Square


def _guess(A: Square, B: Float[Array, "n m"], Q: Square, R: Array, P: Square) -> _Guess:
    # This needs the inverse of R + B'PB, not of R, which may be tiny.
    gain, root = feedback(A, B, R, P)
    closed, reach = A - matmul(B, gain), matmul(B, root)
    cost = matmul(closed.T, matmul(P, closed)) + matmul(gain.T, matmul(R, gain))
    return _Guess(P, closed, matmul(reach, reach.T), symmetric(cost + (Q - P)))


def _error(guess: _Guess) -> Square:
    """By structure-preserving doubling; NaN unless the power of the closed loop dies out."""
    size, dtype = len(guess.P), guess.P.dtype

    def double(state: tuple) -> tuple:
        power, reach, cost, doublings = state
        both = solve_linear(
            jnp.eye(size, dtype=dtype) + matmul(reach, cost), jnp.concatenate([power, reach], 1)
        )
        advanced = matmul(power, both)
        return (
            advanced[:, :size],
            reach + matmul(advanced[:, size:], power.T),
            cost + matmul(power.T, matmul(cost, both[:, :size])),
            doublings + 1,
        )

    power, _, cost, _ = lax.while_loop(_unfinished, double, (*guess[1:], jnp.int32(0)))
    return jnp.where(_size(power) <= jnp.finfo(dtype).eps, symmetric(cost), jnp.nan)


def _settling_steps(closed: Square) -> Float[Array, ""]:
    """Roughly the steps in which the loop halves any state; infinite if it is not stable."""
    power, steps = lax.while_loop(
        lambda state: (_size(state[0]) > 0.5) & (state[1] < 2.0**_MOST_DOUBLINGS),
        lambda state: (matmul(state[0], state[0]), 2 * state[1]),
        (closed, jnp.ones((), closed.dtype)),
    )
    return jnp.where(_size(power) <= 0.5, steps, jnp.inf)


def _price_of_states(A: Square, reach: Square) -> Float[Array, " n"]:
    """The least input cost that moves each state by one unit; 0 where no input can."""

    def longer(_: Array, gramian: Square) -> Square:
        return reach + matmul(A, matmul(gramian, A.T))

    reached = jnp.diagonal(lax.fori_loop(0, len(A) - 1, longer, reach))
    return jnp.where(reached > 0, 1 / reached, 0)


@jax.custom_jvp
def stabilising_solution(
    A: Square, B: Float[Array, "n m"], Q: Square, R: Float[Array, "m m"]
) -> Square:
    """`P = Q + A'PA - A'PB inv(R + B'PB) B'PA`, or NaN if no stabilising solution is verified.

    One round from `P = Q` nearly always does. It cannot see an unstable state that `Q` misses, so
    the next starts from a guess that weighs every state. Later ones remove rounding errors.
    """
    Q, R = symmetric(Q), symmetric(R)
    at_once, at_last = _TOLERANCES[jnp.finfo(A.dtype).bits]
    first = _guess(A, B, Q, R, Q)

    def one_round(state: tuple) -> tuple:
        guess, _, stable, rounds = state
        restart = ~stable & (rounds > 0)

        def weighing_all(_: _Guess) -> _Guess:
            weights = (
                jnp.abs(jnp.diagonal(Q)) + _price_of_states(A, first.reach)
            ) * _BOLDER**rounds
            return _guess(A, B, Q, R, Q + jnp.diag(weights / _BOLDER))

        guess = when(restart, weighing_all, guess)
        error = _error(guess)
        better = _guess(A, B, Q, R, guess.P + error)
        # Entries are judged beside their diagonal, so that units do not matter.
        size = jnp.abs(jnp.diagonal(better.P))
        size = jnp.sqrt(size + jnp.finfo(A.dtype).eps * jnp.max(size) * (rounds > 1))
        size, steps = size[:, None] * size, _settling_steps(better.closed)
        exact = jnp.all(jnp.abs(better.residual) * steps <= at_once * size)
        settled = (rounds > 0) & jnp.all(jnp.abs(error) <= at_last * size)
        stable = jnp.isfinite(steps)
        return better, stable & (exact | settled), stable, rounds + 1

    no = jnp.zeros((), bool)
    last, verified, *_ = lax.while_loop(
        lambda state: ~state[1] & (state[3] < _MOST_ROUNDS),
        one_round,
        (first, no, no, jnp.int32(0)),
    )
    return jnp.where(verified, last.P, jnp.nan)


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

    Works under `jit`, `vmap` and `grad`. The result is checked against the equation. Where none
    passes, it raises `InputError`, or gives NaN under a transformation.
    """
    a, b, q, r = (jnp.atleast_2d(jnp.asarray(matrix, float)) for matrix in (A, B, Q, R))
    states, inputs = b.shape[-2:]
    for name, matrix, size in (("A", a, states), ("Q", q, states), ("R", r, inputs)):
        if matrix.shape != (size, size) or b.ndim != 2:
            raise InputError(f"{name} has shape {matrix.shape}, which does not fit B's {b.shape}.")
    P = _compiled_solution(a, b, q, r)
    if not isinstance(P, jax.core.Tracer) and jnp.isnan(P).any():
        raise InputError(f"No stabilising Riccati solution was found in {P.dtype}. {REQUIREMENTS}")
    return P


_compiled_solution = jax.jit(stabilising_solution)
