"""The problem of tuning the weights of a constrained MPC, in any of its forms."""

from typing import Any

import jax
import numpy as np

from jaxtune.assembly.closed_loop_problem import ClosedLoopProblem, arguments_of, form_of
from jaxtune.assembly.keys import FORMS, TABLE_OF, arguments_for, give_keywords
from jaxtune.assembly.nonlinear import assembly as nonlinear
from jaxtune.assembly.refusals import choice
from jaxtune.assembly.regulator import assembly as regulator
from jaxtune.assembly.tracking import assembly as tracking
from jaxtune.base.fields import in_tables
from jaxtune.plants.records import Plant

_ASSEMBLIES = {"regulator": regulator, "tracking": tracking, "nonlinear": nonlinear}


class MPCProblem(ClosedLoopProblem):
    """Tune the weights of an MPC. The arguments are the keys of a problem file, and a few more.

    The regulator feeds back the whole state of `x+ = x_trim + A (x - x_trim) + B (u - u_trim)`, and
    its `Q` and `R` are tuned. Each of its arrays is shared, or given for each mode. The tracking
    form follows set-points from measured outputs, and its `TrackingWeights` are tuned. The
    nonlinear form is the tracking form with the model's own equations in its prediction.

    One number serves for every entry, and any entry may be an expression in the parameters. A
    vector may be a dict from signals' names to their values. A table over time is rows of a time
    and the values that hold from then on, or a dict or a data frame of named columns.

    In Python, the matrices may be functions of the parameters, and the equations may be the
    functions `dxdt(x, u, d, parameters)` and `outputs(x, d, parameters)`. The `plant` is a dict of
    the model's keys, a system, `{"fmu": path}`, or an object whose `reset(parameters)` and
    `step(u, d)` each return the outputs.
    """

    def __init__(self, A: Any = None, B: Any = None, C: Any = None, **keywords: Any) -> None:
        given = arguments_for(MPCProblem, A=A, B=B, C=C, **keywords)
        with in_tables(TABLE_OF):
            self._build(given, _ASSEMBLIES[choice("form", given.form, FORMS)].assemble)

    @property
    def form(self) -> str:
        """Which MPC this is."""
        return arguments_of(self).form

    @property
    def model(self) -> Plant:
        """The discrete-time local models that the MPC predicts with.

        For a nonlinear MPC, this is only its model's linearisation at the start.
        """
        return jax.tree.map(np.copy, form_of(self).design.model)


give_keywords(MPCProblem, FORMS)
