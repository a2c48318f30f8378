"""How a solve ended."""

from enum import IntEnum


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
        "The data hold a NaN, a lower bound exceeds its upper bound, or H is not positive definite "
        "to working precision. Check them, or use float64."
    ),
}
