"""A run that looks for what the usual steps of the integrator would hide."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxtune.base.leaves import item
from jaxtune.plants.equations.model import Equations, EquationsPlant
from jaxtune.plants.equations.step_limit import longest_safe_step
from jaxtune.problem import closed_loop as compiled
from jaxtune.problem.closed_loop import ClosedLoopKernel
from jaxtune.problem.fleets import Units


def equations_of(kernel: ClosedLoopKernel) -> Equations | None:
    family = kernel.fleet.family if isinstance(kernel.fleet, Units) else None
    return family if isinstance(family, Equations) else None


def with_longest_step(kernel: Any, longest: float) -> Any:
    return eqx.tree_at(lambda each: each.fleet.family.longest, kernel, np.array(longest))


def longest_step(kernel: ClosedLoopKernel, baseline: PyTree) -> float:
    """As a share of a sample, from the baseline's runs on the nominal plant."""
    unit, signals = item(kernel.nominal_plants, 0), []
    given = kernel.full_plant(unit), kernel.full_weights(baseline)
    for index, scenario in enumerate(kernel.scenarios):
        run = jax.device_get(compiled.simulate(kernel, *given, np.array(index, np.int32)))
        assert scenario.disturbance is not None
        signals.append([a[: scenario.steps] for a in (run.x, run.u, scenario.disturbance.nominal)])
    plant = kernel.fleet.instance(unit)
    assert isinstance(plant, EquationsPlant)
    return longest_safe_step(plant, *map(np.concatenate, zip(*signals, strict=True)))
