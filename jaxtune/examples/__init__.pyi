from .delayed_loop import fragile
from .mpc_problems import (
    afti16,
    aircraft,
    airpath,
    column,
    diesel,
    distillation,
    four_tanks,
    servo,
    servomotor,
    tanks,
)
from .pendulum import stability
from .pid_loop import pid

__all__ = [
    "afti16",
    "aircraft",
    "airpath",
    "column",
    "diesel",
    "distillation",
    "four_tanks",
    "fragile",
    "pid",
    "servo",
    "servomotor",
    "stability",
    "tanks",
]
