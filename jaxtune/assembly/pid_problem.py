"""The problem of tuning PID loops."""

from dataclasses import replace
from typing import Any

from jaxtune.assembly.closed_loop_problem import ClosedLoopProblem
from jaxtune.assembly.keys import TABLE_OF, arguments_for, give_keywords
from jaxtune.assembly.pid.assembly import assemble
from jaxtune.base.fields import in_tables
from jaxtune.errors import renamed


class PIDProblem(ClosedLoopProblem):
    """Tune the `PIDGains` of one or more loops. The arguments are the keys of a problem file.

    They are written as for the tracking form of `jaxtune.mpc.MPCProblem`. The SIMC rule gives a
    `kp` or a `ti` that the `baseline` leaves out.
    """

    def __init__(self, A: Any = None, B: Any = None, C: Any = None, **keywords: Any) -> None:
        given = arguments_for(PIDProblem, A=A, B=B, C=C, **keywords)
        with in_tables(TABLE_OF), renamed("mpc", "pid"):
            self._build(replace(given, form="pid"), assemble)


give_keywords(PIDProblem, ["pid"], name="PID")
