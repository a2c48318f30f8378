"""Ready problems. Each name here also works on the command line."""

from jaxtune.examples.delayed_loop import fragile
from jaxtune.examples.mpc_problems import afti16, airpath, column, diesel, servo, tanks
from jaxtune.examples.pendulum import stability
from jaxtune.examples.pid_loop import pid

__all__ = ["afti16", "airpath", "column", "diesel", "fragile", "pid", "servo", "stability", "tanks"]
