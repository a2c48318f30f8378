"""An exact, differentiable QP solver that works under `jit` and `vmap`."""

from jaxtune.qp.dense import solve
from jaxtune.qp.status import Solution, Status

__all__ = ["Solution", "Status", "solve"]
