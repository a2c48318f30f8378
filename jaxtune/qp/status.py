"""How a solve ended."""

from enum import IntEnum
from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int


class Status(IntEnum):
    """How a solve ended. Its `message` says what to change."""

    SOLVED = 0
    INFEASIBLE = 1
    ITERATION_CAP = 2
    BAD_DATA = 3

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.SOLVED: "Solved.",
    Status.INFEASIBLE: "No point meets all the constraints. Widen the bounds.",
    Status.ITERATION_CAP: "The iteration cap was reached. Raise max_iterations, or rescale.",
    Status.BAD_DATA: (
        "The data hold a NaN, a lower bound exceeds its upper bound, H is indefinite, the minimum "
        "is unbounded, or rounding hides it. Check them, rescale, or use float64."
    ),
}


class Solution(NamedTuple):
    """`x` and `dual` satisfy `H x + f + A' dual = 0`, and are NaN unless `ok`.

    A dual is positive at an upper bound and negative at a lower one. `status` is a `Status`,
    and `iterations` counts the solver's steps.
    """

    x: Float[Array, " n"]
    dual: Float[Array, " rows"]
    status: Int[Array, ""]
    iterations: Int[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == Status.SOLVED
