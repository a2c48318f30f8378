"""The analysis under `jit`, `vmap` and `grad`.

Its values come from NumPy, through a callback. That also says at which frequencies they arose. A
maximum's derivative is that of the function at the maximiser, so JAX differentiates the response
at those frequencies alone.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, PyTree

from jaxtune.base.arrays import Data
from jaxtune.controllers.interface import LinearController
from jaxtune.linalg.small import solve_linear
from jaxtune.linalg.stability import ROUNDING
from jaxtune.margins.analysis import GRID_POINTS, Analysis, Wanted, analysed
from jaxtune.margins.loops import Channels, Loops
from jaxtune.margins.measures import LoopGains
from jaxtune.margins.multiloop import balanced
from jaxtune.plants.open_loop import OpenLoop, StateSpace

_SQUARINGS = 16


class _Loop(NamedTuple):
    plant: OpenLoop
    controller: LinearController
    u_scale: Float[Array, " m"]
    y_scale: Float[Array, " measurements"]


class _Kind(NamedTuple):
    at_measurements: bool
    multiloop: bool


def traced_gains(
    plants: OpenLoop, controllers: LinearController, channels: Channels, multiloop: bool
) -> LoopGains:
    """The first axis of both is the operating point."""
    scales = jnp.asarray(channels.u_scale), jnp.asarray(channels.y_scale)

    def at_point(plant: OpenLoop, controller: LinearController) -> tuple:
        return _gains(_Kind(channels.at_measurements, multiloop), _Loop(plant, controller, *scales))

    stable, *figures = jax.vmap(at_point)(plants, controllers)
    return LoopGains(stable > 0, *figures)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _gains(kind: _Kind, loop: _Loop) -> tuple:
    return _from_host(kind, loop)[:4]


@_gains.defjvp
def _gains_jvp(kind: _Kind, primals: tuple[_Loop], tangents: tuple[_Loop]) -> tuple:
    found = _from_host(kind, *primals)
    radius, gains = jax.jvp(partial(_at_maximisers, found), primals, tangents)[1]
    multiloop = jnp.zeros_like(radius)
    if kind.multiloop:
        multiloop = jax.jvp(partial(_multiloop_at_maximiser, found), primals, tangents)[1]
    return found[:4], (jnp.zeros_like(found.stable), radius, gains, multiloop)


def _from_host(kind: _Kind, loop: _Loop) -> Analysis:
    """Numbers cross as bits, as the callback's thread may not have 64-bit floats switched on."""
    dtype = loop.u_scale.dtype
    channels = Channels(
        np.ones(len(loop.u_scale)), np.ones(len(loop.y_scale)), kind.at_measurements
    )
    shapes = (), (), (3, channels.size), (), (), (2, channels.size), (), (GRID_POINTS + 1,)
    loop_shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, dtype), loop)
    bits = jax.tree.map(lambda a: lax.bitcast_convert_type(a.astype(dtype), jnp.uint8), loop)
    results = [jax.ShapeDtypeStruct((*shape, dtype.itemsize), jnp.uint8) for shape in shapes]
    on_host = partial(_on_host, kind, loop_shapes)
    found = jax.pure_callback(on_host, results, bits, vmap_method="broadcast_all")
    return Analysis._make(lax.bitcast_convert_type(each, dtype) for each in found)


def _on_host(kind: _Kind, shapes: PyTree, bits: _Loop) -> list[np.ndarray]:
    def stacked(like: Any, bits: Array) -> np.ndarray:
        numbers = np.ascontiguousarray(bits).view(like.dtype)
        return numbers.reshape(count, *like.shape).astype(float)

    batch, dtype = bits.u_scale.shape[:-2], shapes.u_scale.dtype
    count = int(np.prod(batch))
    plants, controllers, u_scale, y_scale = jax.tree.map(stacked, shapes, bits)
    loops, every = Loops(plants, controllers, np.arange(count)), np.ones(count, bool)
    channels = Channels(u_scale[0], y_scale[0], kind.at_measurements)
    rounding = ROUNDING * np.finfo(dtype).eps / np.finfo(float).eps
    wanted = Wanted(every, every, rounding=rounding, multiloop=kind.multiloop)
    found = analysed(loops, channels, wanted, with_grid=True)
    return [
        np.ascontiguousarray(each, dtype).reshape(*batch, *each.shape[1:], 1).view(np.uint8)
        for each in found
    ]


def _at_maximisers(found: Analysis, loop: _Loop) -> tuple[Array, Float[Array, "3 channels"]]:
    """Functions with the derivatives of the spectral radius, and of the gains."""
    count, inputs = found.gains.shape[1], len(loop.u_scale)
    finite = jnp.isfinite(found.radius)
    loop = jax.tree.map(lambda a: jnp.where(finite, a, jnp.zeros_like(a)), loop)

    def at(frequency: Any) -> tuple[Array, Array]:
        """Each channel's sensitivity, and its noise's squared gain."""
        P, K = _responses(loop, jnp.exp(1j * frequency))
        S = _solve(jnp.eye(inputs) - K @ P, jnp.eye(inputs))
        diagonal = jnp.concatenate([jnp.diag(S), 1 + jnp.diag(P @ S @ K)])
        scaled = S @ K * loop.y_scale / jnp.where(finite, loop.u_scale, 1)[:, None]
        powers = scaled.real**2 + scaled.imag**2
        return diagonal[:count], jnp.concatenate([powers.sum(axis=1), powers.sum(axis=0)])[:count]

    at_peaks = jnp.diagonal(jax.vmap(jax.vmap(at))(found.peak_frequencies)[0], axis1=1, axis2=2)
    peaks = jnp.abs(at_peaks - jnp.array([[0.0], [0.5]]))
    middles, widths = (found.grid[1:] + found.grid[:-1]) / 2, jnp.diff(found.grid)
    power = widths @ jax.vmap(at)(middles)[1] / jnp.pi
    noise = jnp.sqrt(jnp.where(power > 0, power, 1))
    gains = jnp.where(found.stable > 0, jnp.concatenate([peaks, noise[None]]), 0)

    # A pole is a zero of `det M`, with `M = I - K P`, so one step of Newton's method carries its
    # derivative. By Jacobi's formula, `d det M` is proportional to `trace(M^-1 dM)`.
    def return_difference(z: Array, loop: _Loop) -> Array:
        P, K = _responses(loop, z)
        M = jnp.eye(inputs) - K @ P
        return jnp.trace(_solve(lax.stop_gradient(M), jnp.eye(inputs)) @ M)

    pole = jnp.where(finite, found.radius, 2) * jnp.exp(1j * found.pole_angle)
    near = pole * (1 + jnp.finfo(pole.dtype).eps ** 0.5)  # the loop may have left a pole in place
    fixed = lax.stop_gradient(loop)
    slope = jax.jvp(lambda z: return_difference(z, fixed), (near,), (jnp.ones_like(near),))[1]
    shift = -return_difference(near, loop) / jnp.where(slope == 0, 1, slope)
    return jnp.real(shift * jnp.exp(-1j * found.pole_angle)), gains


def _multiloop_at_maximiser(found: Analysis, loop: _Loop) -> Float[Array, ""]:
    """The norm of `M` is `|M v|`, where the powers of `M' M` turn their columns toward `v`."""
    loop = jax.tree.map(lambda a: jnp.where(found.stable > 0, a, jnp.zeros_like(a)), loop)
    P, K = _responses(loop, jnp.exp(1j * found.multiloop_frequency))
    size, inputs = found.gains.shape[1], len(K)
    at_inputs = _solve(jnp.eye(inputs) - K @ P, jnp.hstack([jnp.eye(inputs), K]))
    S = jnp.vstack([at_inputs, P @ at_inputs + jnp.eye(len(P), inputs + len(P), inputs)])
    M = balanced(S[:size, :size] - jnp.eye(size) / 2)

    def squared(_: Array, power: Array) -> Array:
        return (power := power @ power) / jnp.trace(power)

    gram = lax.stop_gradient(M.conj().T @ M)
    power = lax.fori_loop(0, _SQUARINGS, squared, gram / jnp.trace(gram))
    v = power[:, jnp.argmax(jnp.diagonal(power).real)]
    return jnp.linalg.norm(M @ v) / jnp.linalg.norm(v)


def _responses(
    loop: _Loop, z: Complex[Array, ""]
) -> tuple[Complex[Data, "measurements m"], Complex[Data, "m measurements"]]:
    def through(A: Any, B: Any) -> Array:
        return _solve(z * jnp.eye(A.shape[-1]) - A, B)

    plant, (A, B, C, D) = loop.plant, loop.controller
    K = D + C @ through(A, B)
    if isinstance(plant, StateSpace):
        return plant.C @ through(plant.A, plant.B), K
    lags = jnp.sum(plant.C * through(plant.A, (plant.early + plant.late / z)[..., None])[..., 0], 1)
    terms = lags * z ** -jnp.floor(plant.delay) + plant.direct * z ** -jnp.ceil(plant.delay)
    for fraction in plant.fractions.T:
        terms *= 1 - fraction + fraction / z
    return plant.outputs.T @ (terms[:, None] * plant.inputs), K


@partial(jnp.vectorize, signature="(n,n),(n,k)->(n,k)")
def _solve(matrix: Complex[Array, "n n"], right: Array) -> Complex[Array, "n k"]:
    """`matrix^-1 right`, without LAPACK.

    On the CPU, jaxlib 0.10 spreads a batch of LAPACK calls over XLA's threads and waits for them.
    When every thread does so at once, none is left to work, and the process hangs.
    """
    right = right.astype(matrix.dtype)
    if matrix.size == 0:
        return right
    return lax.custom_linear_solve(
        lambda x: matrix @ x,
        right,
        solve=lambda _, b: solve_linear(matrix, b),
        transpose_solve=lambda _, b: solve_linear(matrix.T, b),
    )
