"""A problem whose plant runs outside JAX.

It is assembled with the model as its plant, which gives the draws, the scenarios, the
specifications and the linear loop. Only the simulations then go to the plant itself.
"""

from collections.abc import Mapping
from typing import Any

from jaxtune.assembly.keys import ProblemArguments
from jaxtune.assembly.scenario_list import NamedScenario
from jaxtune.errors import InputError, nearest, one_of, positive_number
from jaxtune.plants.external.fmu import FMUPlant, define_fmu
from jaxtune.plants.external.interface import ExternalPlant, ObjectPlant, is_external
from jaxtune.plants.named_model import NamedModel
from jaxtune.plants.unused import unused_parameters
from jaxtune.problem.closed_loop import ClosedLoopKernel
from jaxtune.problem.external_loop import ExternalLoop
from jaxtune.problem.fleets import units_of

_FMU_KEYS = ("fmu", "variables", "time_unit", "time_limit", "on_error")


def check_external(given: ProblemArguments) -> None:
    if not is_external(given.plant):
        if wrong := sorted(given.set_keys & {"time_limit", "on_error"}):
            raise InputError(
                f"{wrong[0]} is for a plant that runs outside JAX, such as an FMU. Leave it out."
            )
        return
    if wrong := sorted(given.set_keys & {"relative", "A_std", "B_std", "plant_step"}):
        raise InputError(
            f"{wrong[0]} does not go with a plant outside JAX. Let it vary by its parameters."
        )
    if wrong := sorted(
        given.plant.keys() - set(_FMU_KEYS) if isinstance(given.plant, Mapping) else (), key=str
    ):
        raise InputError(
            f"plant.{wrong[0]} does not go with plant.fmu. {nearest(wrong[0], _FMU_KEYS)}"
        )


def external_loop(
    given: ProblemArguments,
    kernel: ClosedLoopKernel,
    named: NamedModel,
    scenarios: list[NamedScenario],
) -> ExternalLoop:
    table: Mapping[str, Any] = given.plant if isinstance(given.plant, Mapping) else {}
    reads = "state" if kernel.sensors.of_outputs is None else "output"
    if reads == "output" and any(each.kind == "state" for each in kernel.requirements.on_responses):
        raise InputError(
            "A plant outside JAX gives only its outputs, so a spec on a state has none. "
            "Make that state an output."
        )
    sets_first_state = tuple(each.given.x0 is not None for each in scenarios)
    plant: ExternalPlant = ObjectPlant(given.plant)
    if table:
        plant = define_fmu(
            table, named, units_of(kernel.fleet).parameters, reads, any(sets_first_state)
        )
        _refuse_unset_parameters(plant, kernel, table.get("variables", {}))
    elif any(sets_first_state):
        raise InputError(
            "scenario.x0 cannot reach a plant object. Let its reset choose the start, "
            "from the parameters."
        )
    time_limit = table.get("time_limit") if given.time_limit is None else given.time_limit
    on_error = given.on_error if "on_error" in given.set_keys else table.get("on_error", "raise")
    return ExternalLoop(
        kernel=kernel,
        plant=plant,
        trim_readings=named.model.trim.x if reads == "state" else named.model.trim.y,
        sets_first_state=sets_first_state,
        time_limit=None if time_limit is None else positive_number("time_limit", time_limit),
        on_error=one_of("on_error", on_error, ("raise", "fail")),
    )


def _refuse_unset_parameters(plant: FMUPlant, kernel: ClosedLoopKernel, mapping: Mapping) -> None:
    """Or the certificate would be of a fleet that does not vary as the problem says."""
    parameters = units_of(kernel.fleet).parameters
    reached = parameters.sources_of([*dict(plant.parameters), *mapping])

    def outside_plant(values: dict[str, Any]) -> Any:
        signals = [each.effect_of(parameters.completed(values)) for each in kernel.scenarios]
        return signals, kernel.effect_of_blocks(values)

    for name in unused_parameters(parameters, outside_plant):
        if name not in reached:
            raise InputError(
                f"parameters.{name} varies, but {plant.path.name} has no variable '{name}'. Map it "
                f"in plant.variables, or write {name} = false there if only the model has it."
            )
