"""The nonlinear form, which is assembled as the tracking form is, with another controller."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxtune.assembly.form import Form
from jaxtune.assembly.keys import ProblemArguments
from jaxtune.assembly.nonlinear.substeps import ample_substeps, fewest_substeps
from jaxtune.assembly.refusals import NEEDS_STATES
from jaxtune.assembly.scenario_list import NamedScenario
from jaxtune.assembly.tracking import assembly as tracking
from jaxtune.base.fields import counted, label
from jaxtune.base.leaves import of_fields, packed
from jaxtune.controllers.nonlinear.building import MOST_SUBSTEPS, fields_of
from jaxtune.controllers.nonlinear.controller import NonlinearMPC
from jaxtune.controllers.tracking.definition import TrackingDefinition
from jaxtune.errors import InputError, whole_number
from jaxtune.plants.equations.model import Equations
from jaxtune.plants.interface import Model
from jaxtune.plants.parameters import Parameters
from jaxtune.plants.sampled_model import SampledEquations, SampledMatrices, SampledModel
from jaxtune.runtime.nonlinear import TunedNonlinearMPC


def assemble(given: ProblemArguments, named: list[NamedScenario]) -> Form:
    if given.G is not None:
        raise InputError(NEEDS_STATES)
    if given.substeps is not None and given.dxdt is None:
        raise InputError(
            f"{label('substeps')} goes with model.dxdt, as matrices predict exactly. Leave it out."
        )
    form = tracking.assemble(given, named, partial(_built, given))
    if given.dxdt is None:
        return form
    if given.substeps is None:
        substeps, doubts = fewest_substeps(form)
        given = replace(given, substeps=substeps)
        form = tracking.assemble(given, named, partial(_built, given))
        # A saved run keeps the choice, so that it opens as the same controller on any machine.
        form = form._replace(
            data={**form.data, "substeps": substeps}, warnings=[*form.warnings, *doubts]
        )
    steps = counted(step=given.substeps).replace("step", "Runge-Kutta step")
    return form._replace(tables=[f"nonlinear MPC, with {steps} a sample", *form.tables])


def _built(
    given: ProblemArguments,
    d: TrackingDefinition,
    _baseline: Any,
    _scheduler: Any,
    model: Model,
    parameters: Parameters,
) -> tracking.Built:
    sampled: SampledModel = SampledMatrices(model.linear(list(range(len(d.trim.d)))), d.trim)
    if isinstance(family := model.family, Equations):
        values = parameters.completed(parameters.nominal(), np)
        substeps = ample_substeps(d.linear.A) if given.substeps is None else given.substeps
        sampled = SampledEquations(
            functions=packed(family.written),
            values=({name: np.asarray(value, float) for name, value in values.items()},),
            dt=family.dt,
            substeps=whole_number(label("substeps"), substeps, 1, MOST_SUBSTEPS),
        )
    controller = of_fields(NonlinearMPC, **fields_of(d, sampled, given.iterations))
    signals, moves = sum(map(len, d.trim)), d.control_horizon * len(d.trim.u)
    numbers = d.horizon * (signals**2 + controller.stages.rows.count * moves) + moves**2
    return tracking.Built(controller, TunedNonlinearMPC, numbers)
