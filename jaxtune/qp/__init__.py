"""An exact, differentiable QP solver that works under `jit` and `vmap`."""

from jaxtune.qp.dense import Solution, solve
from jaxtune.qp.status import Status

__all__ = ["Solution", "Status", "solve"]
