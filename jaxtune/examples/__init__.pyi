from .delayed_loop import fragile
from .mpc_problems import afti16, airpath, column, diesel, servo, tanks
from .pendulum import stability
from .pid_loop import pid

__all__ = ["afti16", "airpath", "column", "diesel", "fragile", "pid", "servo", "stability", "tanks"]
