"""What the problems of every kind of controller share: a fleet, scenarios and specifications."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NoReturn, Self

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtune.compilation.user_code import current_code, version_of_code
from jaxtune.controllers.interface import Controller
from jaxtune.errors import (
    InputError,
    JaxtuneWarning,
    SimulationError,
    finite_number,
    nearest,
    printable,
    probability,
)
from jaxtune.fields import counted, flag
from jaxtune.keys import label, refuse_other_form
from jaxtune.leaves import item, unpacked
from jaxtune.margins.measures import Margins, margins_of
from jaxtune.metrics.specifications import scenario_index
from jaxtune.mpc import kernel as compiled
from jaxtune.mpc.by_name import ordered_arguments
from jaxtune.mpc.external_assembly import check_external
from jaxtune.mpc.form import Form, check_hooks, layout_of
from jaxtune.mpc.kernel import MPCKernel
from jaxtune.mpc.scenario_list import NamedScenario, named_scenarios, without_keys
from jaxtune.plants.external.fmu import FMUPlant
from jaxtune.plants.systems import is_continuous, is_system, system_arguments, tracking_arguments
from jaxtune.problem import Outcome, PlantError, Problem, Space, refuse_margins
from jaxtune.problem_arguments import ProblemArguments
from jaxtune.simulation.trajectory import Trajectory

OTHER_CONTROLLER = "controller"  # among the functions of a saved description
_OPAQUE = "JAX cannot differentiate its plant_step or its controller in forward mode"

Assemble = Callable[[ProblemArguments, list[NamedScenario]], Form]


class ClosedLoopProblem(Problem):
    """A subclass has the keys of its kind of controller as its arguments."""

    def _build(self, given: ProblemArguments, assemble: Assemble) -> None:
        self._arguments = given
        for key in sorted(given.set_keys - {"form"}):
            refuse_other_form(label(key), key, given.form)
        if not isinstance(given.name, str):
            raise InputError(f"name must be text, not {given.name!r}. Put it in quotes.")
        check_hooks(given)
        check_external(given)
        if given.form != "regulator":
            given = dataclasses.replace(given, **tracking_arguments(given))
        elif is_system(given.A):
            given = dataclasses.replace(given, **system_arguments(given.A, given))
        given = dataclasses.replace(given, **ordered_arguments(given))
        self._take_form(given, assemble(given, named_scenarios(given)))
        self._layout = layout_of(self._form)
        for text in self._warnings:
            warnings.warn(printable(text), JaxtuneWarning, stacklevel=3)

    def _take_form(self, given: ProblemArguments, form: Form) -> None:
        form = form._replace(kernel=_without_loop_if_opaque(form.kernel))
        self._given, self._form, self._mpc = given, form, form.kernel
        self._version = current_code(self._mpc).version
        has_specifications = len(self._mpc.requirements.limits) > 0
        threshold = 1.0 if given.threshold is None and has_specifications else given.threshold
        super().__init__(
            self._sample_controller,
            self._sample_plant,
            self._cost,
            self._nominal_cost,
            name=given.name,
            threshold=None if threshold is None else finite_number("goal.threshold", threshold),
            risk=probability("goal.risk", given.risk),
            baseline=form.baseline,
        )
        if given.sample_controller is None:
            self._space = form.space._replace(rough=has_specifications)
        self._kernel, self._measures = self._mpc, form.measures
        self._sizes = "; ".join([form.definition.sizes(_length(form)), *form.tables])
        self._warnings = tuple(form.warnings)
        functions = _functions_in(vars(given))
        self._description = {"complete": not functions, "functions": functions, "mpc": form.data}
        self._external = form.external
        if form.external is not None:  # a saved run never holds such a plant, or says where it is
            self._description |= {"complete": False, "functions": sorted({*functions, "plant"})}
            if isinstance(fmu := form.external.plant, FMUPlant):
                self._description["fmu"] = fmu.identity
                self._sizes += f"; the plant is {fmu.path.name}"

    def plant(self, /, **parameters: Any) -> PyTree:
        """The plant with these `parameters`, the others nominal, and no noise."""
        return self._form.plant(**parameters)

    @property
    def nominal_plant(self) -> PyTree:
        """The plant behind the nominal cost: the first, if that is a mean over several."""
        return unpacked(jax.tree.map(lambda leaf: leaf[0].copy(), self._mpc.nominal_plants))

    def simulate(self, plant: PyTree, weights: Any, scenario: str | None = None) -> Trajectory:
        """The closed loop of `plant` and `weights`, in the `scenario` of that name or the first.

        It works under `jit`, `vmap` and `grad`, unless the plant runs outside JAX.
        """
        names = [each.name for each in self._form.outline.scenarios]
        index = 0 if scenario is None else scenario_index("scenario", scenario, names)
        if self._external is not None:
            run = self._outside_jax(plant, weights, index)[1]
        else:
            index_array = np.array(index, np.int32)
            run = self._call(compiled.simulate, *self._pair(plant, weights), index_array)
        steps = self._mpc.scenarios[index].steps
        return run if steps == self._mpc.steps else Trajectory._make(a[:steps] for a in run)

    def margins(self, plant: PyTree, controller: Any) -> Margins:
        """Of the linear loop of `plant` and `controller`, which is the loop with no bound active.

        A nonlinear plant is linearised at the trim and where each scenario ends. On plain arrays
        this works in float64, and it also works under `jit`, `vmap` and `grad`.
        """
        if (loop := self._mpc.linear_loop) is None:
            refuse_margins(_OPAQUE)
        if any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves((plant, controller))):
            return self._call(compiled.margins, *self._pair(plant, controller))
        with jax.core.eval_context(), jax.enable_x64():
            pair = self._call(compiled.linearised, *self._pair(plant, controller))
        plants, controllers = jax.tree.map(lambda a: np.asarray(a)[None], pair)
        gains = loop.gains((plants, controllers, np.zeros(1, int)), np.ones(1, bool), True)
        return Margins(*(each.item() for each in margins_of(gains, loop.inputs)))

    def controller(self, weights: Any, *, strict: bool = True) -> Any:
        """The controller with these `weights`, to call at each step.

        Unless it is `strict`, a bad measurement or a step with no solution raises no error. Its
        `status` then says so, as that of the exported code does.
        """
        return self._form.controller(weights, flag("strict", strict))

    def replace(self, **changes: Any) -> Self:
        """The same problem with `changes` to its arguments. A scenario's key changes in each."""
        if self._form.controller is _refuse_other_kind:
            _refuse_other_kind()
        arguments = self._given if self._given.form == "regulator" else self._arguments
        given = {key: arguments.value_of(key) for key in inspect.signature(type(self)).parameters}
        for key in changes.keys() - given.keys():
            raise InputError(
                f"{type(self).__name__} has no argument '{key}'. {nearest(key, given)}"
            )
        if is_system(changes.get("A")):
            # What the old model settled, or gave beside it, is now the new system's to settle.
            stale = {"B": None, "continuous": False} | {
                key: self._arguments.value_of(key) for key in given if key.endswith(("C", "_names"))
            }
            given = given | stale | ({} if is_continuous(changes["A"]) else {"dt": None})
        changes = {"scenario": without_keys(given["scenario"], changes)} | changes
        problem = type(self)(**given | changes)
        problem._arguments = dataclasses.replace(self._arguments, **changes)
        return problem

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with version_of_code(self._version):
            return function(self._mpc, *arguments)

    def _pair(self, plant: PyTree, weights: Any) -> tuple[PyTree, Any]:
        return self._mpc.full_plant(plant), self._mpc.full_weights(weights)

    def _sample_controller(self, key: PRNGKeyArray) -> Any:
        return self._call(compiled.sample_controller, key)

    def _sample_plant(self, key: PRNGKeyArray) -> PyTree:
        return unpacked(self._call(compiled.sample_plant, key))

    def _cost(self, plant: PyTree, weights: Any) -> Float[Array, ""]:
        if self._external is None:
            return self._call(compiled.outcome, *self._pair(plant, weights)).cost
        each = [self._outside_jax(plant, weights, i)[0] for i in range(self._mpc.scenario_count)]
        outcome = self._mpc.over_scenarios(jax.tree.map(lambda *a: np.stack(a), *each))
        with jax.enable_x64():
            return self._call(
                compiled.with_linear_loop,
                jax.tree.map(np.asarray, outcome),
                *self._pair(plant, weights),
            ).cost

    def _outside_jax(
        self, plant: PyTree, weights: Any, scenario: int
    ) -> tuple[Outcome, Trajectory]:
        assert self._external is not None
        if any(isinstance(each, jax.core.Tracer) for each in jax.tree.leaves((plant, weights))):
            raise InputError(
                "This plant runs outside JAX, so it does not work under jit, vmap or grad."
            )
        with jax.core.eval_context(), jax.enable_x64():
            pair = self._pair(plant, weights)
        try:
            return self._external.simulate(*pair, scenario, False)
        except PlantError as error:
            raise SimulationError(f"The plant {error}.") from error.__cause__

    def _nominal_cost(self, weights: Any) -> Any:
        if self._external is not None:
            plants = self._mpc.nominal_plants
            count = len(next(iter(jax.tree.leaves(plants)), [0]))
            return np.mean([self._cost(item(plants, i), weights) for i in range(count)])
        return self._call(compiled.nominal_outcome, self._mpc.full_weights(weights)).cost


def _length(form: Form) -> str:
    scenarios = form.outline.scenarios
    steps = counted(step=sum(each.steps for each in scenarios))
    return steps if len(scenarios) == 1 else f"{steps} in {len(scenarios)} scenarios"


def _without_loop_if_opaque(kernel: MPCKernel) -> MPCKernel:
    """A user's plant or controller may call code that JAX cannot differentiate."""
    loop = kernel.linear_loop
    if loop is None or (kernel.has_own_controller and not getattr(kernel, "plant_step", None)):
        return kernel

    def linearised() -> Any:
        plant, controller = (
            kernel.sample_plant(key := jax.random.key(0)),
            kernel.sample_controller(key),
        )
        ends = jax.numpy.zeros(loop.shape_of_ends)
        return loop.plant_at_points(plant, ends), loop.controller_at_points(controller)

    try:
        jax.eval_shape(linearised)
    except (TypeError, ValueError, NotImplementedError):
        if loop.is_in_cost:
            refuse_margins(f"{_OPAQUE}. Leave out the specifications on margins")
        return dataclasses.replace(kernel, loop_points=None)
    return kernel


def _functions_in(table: Mapping[str, Any]) -> list[str]:
    """The keys that hold the user's code, also within [plant] and the lists of tables."""
    found = {key for key, value in table.items() if callable(value)}
    found -= {key for key in ("plant", "A", "G", "Gd") if is_system(table.get(key))}
    for key in ("plant", "scenario", "operating_point"):
        value = table.get(key)
        for inner in value if isinstance(value, list | tuple) else [value]:
            found |= set(_functions_in(inner) if isinstance(inner, Mapping) else ())
    return sorted(found)


def with_controller(
    problem: ClosedLoopProblem,
    controller: Controller,
    baseline: PyTree,
    sample: Callable[[PRNGKeyArray], PyTree],
    bounds: tuple[PyTree, PyTree] | None = None,
) -> ClosedLoopProblem:
    """The same fleet, scenario and specifications, under another `controller`.

    `baseline`, `sample` and `bounds` are of its parameters, as in `Problem`.
    """
    kernel = dataclasses.replace(problem._mpc, controller=controller, draw_controller=sample)
    form = problem._form._replace(
        kernel=kernel, baseline=baseline, space=Space(bounds=bounds), controller=_refuse_other_kind
    )
    changed = object.__new__(type(problem))
    changed._take_form(dataclasses.replace(problem._given, sample_controller=None), form)
    changed._arguments, changed._layout = problem._arguments, problem._layout
    description = changed._description or {}
    functions = [*description["functions"], OTHER_CONTROLLER]
    changed._description = description | {"complete": False, "functions": functions}
    return changed


def _refuse_other_kind(*_: Any) -> NoReturn:
    raise InputError(
        "This problem's controller is not jaxtune's MPC, so it cannot be exported, called step by "
        "step or rebuilt. Use the controller's own class, or change the problem that it came from."
    )


def note_tables(problem: ClosedLoopProblem, notes: list[str]) -> None:
    """Add to what the summary says was read."""
    problem._sizes = "; ".join([problem._sizes or "", *notes])


def form_of(problem: ClosedLoopProblem) -> Form:
    return problem._form


def definition_of(problem: ClosedLoopProblem) -> Any:
    return problem._form.definition


def arguments_of(problem: ClosedLoopProblem) -> ProblemArguments:
    return problem._given
