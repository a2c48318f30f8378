"""A linearised plant as the feedback loop sees it: from the inputs to the measurements."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtune.base.arrays import Data


class Series(NamedTuple):
    """`C inv(z I - A) B + D`, on one signal."""

    A: Float[Array, "k k"]
    B: Float[Array, " k"]
    C: Float[Array, " k"]
    D: Float[Array, ""]


class DeadTime(NamedTuple):
    """`z^-whole (1 - fraction + fraction / z)`, on one signal."""

    whole: Any
    fraction: Any
    longest: int  # that their sum can be


class StateSpace(NamedTuple):
    """`P(z) = C inv(z I - A) B`."""

    A: Float[Data, "*loops n n"]
    B: Float[Data, "*loops n m"]
    C: Float[Data, "*loops p n"]

    def seen_through(self, sensors: Float[Data, "measurements p"]) -> "StateSpace":
        return self._replace(C=sensors @ self.C)

    def in_series(self, side: str, index: int, block: Series | DeadTime) -> "StateSpace":
        """With `block` on this "input" or "output". An input is an output of the transpose."""
        if side == "input":
            A, C, B = StateSpace(self.A.T, self.C.T, self.B.T).in_series("output", index, block)
            return StateSpace(A.T, B.T, C.T)
        if isinstance(block, DeadTime):
            ago, size = jnp.arange(block.longest + 1) - block.whole, block.longest
            taps = (ago == 0) * (1 - block.fraction) + (ago == 1) * block.fraction
            block = Series(jnp.eye(size, k=-1), jnp.eye(1, size)[0], taps[1:], taps[0])
        return self._before(index, block)

    def _before(self, index: int, block: Series) -> "StateSpace":
        """With `y = c x`: `w+ = Ab w + Bb y`, and the output is `Cb w + Db y`."""
        row, added = jnp.asarray(self.C)[index], len(block.B)
        A = _triangular(self.A, jnp.outer(block.B, row), block.A)
        C = jnp.pad(self.C, ((0, 0), (0, added))).at[index].set(jnp.append(block.D * row, block.C))
        return StateSpace(A, jnp.pad(self.B, ((0, added), (0, 0))), C)


class DelayedTerms(NamedTuple):
    """A sum of terms with dead time, each from one input to one output:

        z^-floor(delay) C inv(z I - A) (early + late / z) + z^-ceil(delay) direct

    Each is multiplied by `1 - f + f / z` for each of its `fractions`.
    In this form a delay adds no states, so it may differ between plants.
    """

    A: Float[Data, "*loops terms order order"]
    early: Float[Data, "*loops terms order"]
    late: Float[Data, "*loops terms order"]
    C: Float[Data, "*loops terms order"]
    direct: Float[Data, "*loops terms"]
    delay: Float[Data, "*loops terms"]  # in steps
    inputs: Float[Data, "*loops terms m"]  # 1 at each term's input
    outputs: Float[Data, "*loops terms p"]
    fractions: Float[Data, "*loops terms blocks"]  # of a step, in actuators and sensors

    def seen_through(self, sensors: Float[Data, "measurements p"]) -> "DelayedTerms":
        return self._replace(outputs=self.outputs @ sensors.T)

    def in_series(self, side: str, index: int, block: Series | DeadTime) -> "DelayedTerms":
        """Each term has one input and one output, so the block may follow it on either `side`."""
        is_own = jnp.asarray(self.inputs if side == "input" else self.outputs)[:, index] != 0
        if isinstance(block, DeadTime):
            fractions = jnp.column_stack([self.fractions, is_own * block.fraction])
            return self._replace(delay=self.delay + is_own * block.whole, fractions=fractions)
        Ab, Bb, Cb = (jnp.tensordot(1.0 * is_own, each, 0) for each in block[:3])
        Db = jnp.where(is_own, block.D, 1)
        direct, is_late = Bb * self.direct[:, None], (self.delay % 1 != 0)[:, None]
        return self._replace(
            A=_triangular(self.A, Bb[:, :, None] * self.C[:, None], Ab),
            early=jnp.hstack([self.early, jnp.where(is_late, 0, direct)]),
            late=jnp.hstack([self.late, jnp.where(is_late, direct, 0)]),
            C=jnp.hstack([Db[:, None] * self.C, Cb]),
            direct=Db * self.direct,
        )


def _triangular(first: Data, coupling: Array, second: Array) -> Array:
    """`[[first, 0], [coupling, second]]`."""
    return jnp.block([[jnp.asarray(first), jnp.zeros(coupling.mT.shape)], [coupling, second]])


OpenLoop = StateSpace | DelayedTerms
