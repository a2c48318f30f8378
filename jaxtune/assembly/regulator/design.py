"""The regulator's record, whichever kind of plant it controls."""

from typing import Any

import numpy as np

from jaxtune.assembly.form import ControllerDesign
from jaxtune.assembly.regulator.signals import signals_of
from jaxtune.assembly.regulator.weights import define_baseline, guesses, weight_sampler
from jaxtune.controllers.regulator.controller import define_regulator, numbers_per_simulation
from jaxtune.controllers.regulator.definition import RegulatorDefinition
from jaxtune.margins.loops import Channels
from jaxtune.plants.records import Plant
from jaxtune.plants.sensors import Sensors
from jaxtune.problem.base import Space
from jaxtune.runtime.regulator import TunedMPC


def regulator_design(d: RegulatorDefinition, baseline: Any, steps: int) -> ControllerDesign:
    model = Plant(*d.discrete_models())
    regulator = define_regulator(d, model)
    return ControllerDesign(
        definition=d,
        controller=regulator,
        sensors=Sensors(),
        tuned=TunedMPC,
        model=model,
        baseline=define_baseline(d, baseline),
        draw_weights=weight_sampler(d),
        space=Space(guesses(d), parametrised=True, parts=len(d.A)),
        signals=signals_of(d),
        watched=("state", "combination"),
        channels=Channels(d.u_scale, d.x_scale, at_measurements=False),
        y_scale=np.ones(d.C.shape[1]),
        numbers=numbers_per_simulation(regulator, steps),
        M=np.zeros((1, 0, len(d.x0))) if d.M is None else d.M,
    )
