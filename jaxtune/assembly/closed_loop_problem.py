"""What the problems of every kind of controller share: a fleet, scenarios and specifications."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping
from itertools import product
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtune.assembly import back_off
from jaxtune.assembly.by_name import ordered_arguments
from jaxtune.assembly.external_assembly import check_external
from jaxtune.assembly.fit_table import FitTable
from jaxtune.assembly.form import Form, blocks_note, check_hooks, layout_of
from jaxtune.assembly.keys import ProblemArguments
from jaxtune.assembly.own_controller import OwnArguments, with_own_controller
from jaxtune.assembly.plants.systems import (
    is_continuous,
    is_system,
    system_arguments,
    tracking_arguments,
)
from jaxtune.assembly.refusals import refuse_if_lacking, refuse_other_form
from jaxtune.assembly.scenario_list import NamedScenario, named_scenarios, without_keys
from jaxtune.base.arrays import is_traced
from jaxtune.base.fields import counted, flag, label
from jaxtune.base.leaves import item, unpacked
from jaxtune.compilation.user_code import current_code, version_of_code
from jaxtune.controllers.interface import Controller
from jaxtune.controllers.own import OwnController, is_built_in
from jaxtune.errors import (
    InputError,
    JaxtuneWarning,
    SimulationError,
    finite_number,
    nearest,
    printable,
    probability,
)
from jaxtune.margins.measures import LoopGains, Margins, margins_of, multiloop_margin_of
from jaxtune.metrics.outcome import Outcome
from jaxtune.metrics.specifications import scenario_index
from jaxtune.plants.blocks import Block
from jaxtune.plants.external.fmu import FMUPlant
from jaxtune.plants.parameters import UNITS, is_table
from jaxtune.problem import closed_loop as compiled, hunting, nominal_checks
from jaxtune.problem.base import Problem, RunOf, refuse_margins
from jaxtune.problem.closed_loop import ClosedLoopKernel
from jaxtune.problem.kernel import Asked, PlantError
from jaxtune.runtime.stepping import in_float64
from jaxtune.simulation.trajectory import Trajectory

OTHER_CONTROLLER = "controller"  # among the functions of a saved description
_OPAQUE = "JAX cannot differentiate its plant_step, its blocks or its controller in forward mode"

Assemble = Callable[[ProblemArguments, list[NamedScenario]], Form]


class ClosedLoopProblem(Problem):
    """A subclass has the keys of its kind of controller as its arguments."""

    _own: OwnArguments | None = None
    _fit = FitTable()

    def _build(self, given: ProblemArguments, assemble: Assemble) -> None:
        self._arguments = given
        for key in sorted(given.set_keys - {"form"}):
            refuse_other_form(label(key), key, given.form)
        if not isinstance(given.name, str):
            raise InputError(f"name must be text, not {given.name!r}. Put it in quotes.")
        refuse_if_lacking("mpc.terminal", f"terminal {given.terminal}")
        refuse_if_lacking("mpc.estimator", given.estimator)
        check_hooks(given)
        check_external(given)
        if given.form != "regulator":
            given = dataclasses.replace(given, **tracking_arguments(given))
        elif is_system(given.A):
            given = dataclasses.replace(given, **system_arguments(given.A, given))
        given = dataclasses.replace(given, **ordered_arguments(given))
        plain, asked = back_off.split_off(given)
        form = assemble(plain, named_scenarios(plain))
        self._stated = form if asked is None else back_off.backed_off(form, asked, given)
        self._take_form(given, self._stated)
        _warn(self._warnings)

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
            baseline=form.design.baseline,
        )
        if given.sample_controller is None or self._own:
            self._space = form.design.space._replace(rough=has_specifications)
        self._kernel, self._measures = self._mpc, form.measures
        sizes, functions = form.definition.sizes(_length(form)), _functions_in(vars(given))
        if self._own:
            counts = counted(input=form.kernel.widths[1], output=form.kernel.widths[2])
            sizes = f"{counts}, {_length(form)}; the controller is {type(self.policy).__name__}"
            functions.append(OTHER_CONTROLLER)
        self._sizes, self._layout = (
            "; ".join([sizes, *blocks_note(form), *form.tables]),
            layout_of(form, given.time_unit),
        )
        self._warnings = tuple(form.warnings)
        self._description = {"complete": not functions, "functions": functions, "mpc": form.data}
        self._external, equations = form.external, nominal_checks.equations_of(self._mpc)
        self._steps_are_checked = equations is None or not equations.may_hide_a_zone
        self._steps_are_checked |= form.external is not None
        if form.external is not None:  # a saved run never holds such a plant, or says where it is
            self._description |= {"complete": False, "functions": sorted({*functions, "plant"})}
            if isinstance(fmu := form.external.plant, FMUPlant):
                self._description["fmu"] = fmu.identity
                self._sizes += f"; the plant is {fmu.path.name}"

    def plant(self, /, **parameters: Any) -> PyTree:
        """The plant with these `parameters`, the others nominal, and no noise."""
        return self._form.plants.plant(**parameters)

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
        found = margins_of(self._loop_gains(plant, controller, False), self._mpc.widths[1])
        return Margins(*map(_as_number, found))

    def multiloop_disk_margin(self, plant: PyTree, controller: Any) -> Any:
        """The disk margin of `plant` and `controller` for all inputs and measurements at once.

        Under state feedback, it is of all inputs. It is found as the `margins` are, and is at most
        their disk margin, which is for one signal at a time.
        """
        return _as_number(multiloop_margin_of(self._loop_gains(plant, controller, True)))

    def _loop_gains(self, plant: PyTree, controller: Any, multiloop: bool) -> LoopGains:
        if (loop := self._mpc.linear_loop) is None:
            refuse_margins(_OPAQUE)
        if is_traced(plant, controller):
            return self._call(compiled.loop_gains, *self._pair(plant, controller), multiloop)
        with jax.core.eval_context(), jax.enable_x64():
            pair = self._call(compiled.linearised, *self._pair(plant, controller))
        plants, controllers = jax.tree.map(lambda a: np.asarray(a)[None], pair)
        return loop.gains(
            (plants, controllers, np.zeros(1, int)), Asked(np.ones(1, bool), True, multiloop)
        )

    def controller(self, weights: Any, *, strict: bool = True) -> Any:
        """The controller with these `weights`, to call at each step.

        Unless it is `strict`, a bad measurement or a step with no solution raises no error. Its
        `status` then says so, as that of the exported code does.
        """
        form, weights = tuned_form(self, weights)
        return form.design.tuned(form.definition, form.kernel, weights, flag("strict", strict))

    def replace(self, **changes: Any) -> Self:
        """The same problem with `changes` to its arguments. A scenario's key changes in each."""
        arguments = self._given if self._given.form == "regulator" else self._arguments
        given = {key: arguments.value_of(key) for key in inspect.signature(type(self)).parameters}
        if wrong := sorted(changes.keys() - given.keys(), key=str):
            raise InputError(
                f"{type(self).__name__} has no argument '{wrong[0]}'. {nearest(wrong[0], given)}"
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
        problem._unit_labels = None if "parameters" in changes else self._unit_labels
        problem._fit = self._fit._replace(starts={}) if "parameters" in changes else self._fit
        return problem if self._own is None else problem.with_controller(*self._own)

    @property
    def policy(self) -> Controller:
        """The problem's controller, as a part of `jaxtune.loop`."""
        controller = self._mpc.policy
        return controller.own if isinstance(controller, OwnController) else controller

    def with_controller(
        self,
        controller: Controller,
        baseline: PyTree,
        bounds: tuple[PyTree, PyTree] | None = None,
        sample: Callable[[PRNGKeyArray], PyTree] | None = None,
    ) -> Self:
        """The same fleet, scenarios and specifications, under another `controller`.

        It is told what the problem's own controller is told. Nothing limits its input, but a
        certificate counts the plants on which that leaves the problem's bounds.

        - `baseline`: Its parameters today, as any pytree.
        - `bounds`: The least and the most parameters, between which `optimise` stays.
        - `sample(key)`: Draws parameters. By default, they are drawn between the bounds, or else
          each within a factor of 5 of the baseline. That factor is less for more than ten numbers.
        """
        if self._kernel is None:
            raise InputError(
                "This problem's cost was replaced, so it has no closed loop for another "
                "controller. Give the problem a trajectory_cost in place of that."
            )
        own, given = OwnArguments(controller, baseline, bounds, sample), self._given
        if self.sample_plant != self._sample_plant:  # its sampler was replaced
            given = dataclasses.replace(given, sample_plant=self.sample_plant)
        form = with_own_controller(given, self._stated, own)
        problem = object.__new__(type(self))
        problem._own, problem._stated, problem._arguments = own, self._stated, self._arguments
        problem._take_form(given, form)
        problem.name, problem.threshold, problem.risk = self.name, self.threshold, self.risk
        problem._unit_labels, problem._fit = self._unit_labels, self._fit
        _warn([text for text in problem._warnings if text not in self._warnings])
        return problem

    def _finish_kernel(self) -> None:
        if self._steps_are_checked:
            return
        kernel: Any = self._mpc
        with version_of_code(self._version), jax.core.eval_context(), jax.enable_x64():
            longest = nominal_checks.longest_step(kernel, self._form.design.baseline)
        if longest < kernel.fleet.family.longest:
            self._mpc = nominal_checks.with_longest_step(kernel, longest)
            self._form = self._form._replace(kernel=self._mpc)
            self._kernel = self._kernel and nominal_checks.with_longest_step(self._kernel, longest)
        self._steps_are_checked = True

    def _lasting_swing(self, plants: PyTree, controller: Any, run_of: RunOf) -> str | None:
        kernel, count = self._mpc, len(next(iter(jax.tree.leaves(plants)), ()))
        always, is_outside = hunting.has_flat_zone(kernel), self._external is not None
        for place, index in product([None, *range(count)], range(kernel.scenario_count)):
            if not always and (
                is_outside or not hunting.is_restless(kernel, run_of(place, index), index)
            ):
                continue
            plant = item(kernel.nominal_plants, 0) if place is None else item(plants, place)
            with version_of_code(self._version), jax.core.eval_context(), jax.enable_x64():
                found = hunting.lasting_swing(kernel, *self._pair(plant, controller), index)
            if found is not None:
                name = self._form.outline.signals["output"].labels[found[0]]
                where = " of the model" if is_outside else ""
                return f"{name} still swings by {found[1]:.3g} in a test{where} ten times as long"
        return None

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if function not in (compiled.sample_controller, compiled.sample_plant):
            self._finish_kernel()
        with version_of_code(self._version):
            return function(self._mpc, *arguments)

    def _pair(self, plant: PyTree, weights: Any) -> tuple[PyTree, Any]:
        return self._mpc.full_plant(plant), self._mpc.full_weights(weights)

    def _sample_controller(self, key: PRNGKeyArray) -> Any:
        return unpacked(self._call(compiled.sample_controller, key))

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


def _as_number(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray) else value


def _warn(texts: Iterable[str]) -> None:
    for text in texts:
        warnings.warn(printable(text), JaxtuneWarning, stacklevel=4)


def _length(form: Form) -> str:
    scenarios = form.outline.scenarios
    steps = counted(step=sum(each.steps for each in scenarios))
    return steps if len(scenarios) == 1 else f"{steps} in {len(scenarios)} scenarios"


def _without_loop_if_opaque(kernel: ClosedLoopKernel) -> ClosedLoopKernel:
    """A user's plant or controller may call code that JAX cannot differentiate."""
    loop, has_plant_step = kernel.linear_loop, getattr(kernel.fleet, "plant_step", None)
    if loop is None or (
        is_built_in(kernel.controller) and not has_plant_step and not kernel.has_own_blocks
    ):
        return kernel

    def linearised() -> Any:
        plant, controller = (
            kernel.sample_plant(key := jax.random.key(0)),
            kernel.sample_controller(key),
        )
        ends = jax.numpy.zeros(loop.shape_of_ends)
        return loop.plant_at_points(plant, ends), loop.controller_at_points(controller, ends)

    try:
        jax.eval_shape(linearised)
    except (TypeError, ValueError, NotImplementedError):
        if loop.is_in_cost:
            refuse_margins(f"{_OPAQUE}. Leave out the specifications on margins")
        return dataclasses.replace(kernel, loop_points=None)
    return kernel


def _functions_in(table: Mapping[str, Any]) -> list[str]:
    """The keys that hold the user's code, also within [plant] and the lists of tables."""
    found = {key for key, value in table.items() if callable(value) or isinstance(value, Block)}
    found -= {key for key in ("plant", "A", "G", "Gd") if is_system(table.get(key))}
    for key in ("plant", "scenario", "operating_point", "actuator", "sensor"):
        value = table.get(key)
        for inner in value if isinstance(value, list | tuple) else [value]:
            found |= set(_functions_in(inner) if isinstance(inner, Mapping) else ())
    return sorted(found)


def with_nominal_units(problem: ClosedLoopProblem, values: dict[str, float]) -> ClosedLoopProblem:
    """With these nominal values for the columns of its table of units, in place of their means.

    The controller is designed on those, so another table of units must not move them.
    """
    parameters = problem._arguments.parameters or {}
    table = parameters[UNITS] if is_table(parameters.get(UNITS)) else {}
    kept = {name: values[name] for name in list(table) if name in values}
    if not kept:
        return problem
    changed = problem.replace(parameters={**kept, **parameters})
    changed._unit_labels = problem._unit_labels
    return changed


def note_tables(problem: ClosedLoopProblem, notes: list[str]) -> None:
    """Add to what the summary says was read."""
    problem._sizes = "; ".join([problem._sizes or "", *notes])


def note_fit_table(problem: ClosedLoopProblem, table: FitTable) -> None:
    problem._fit = table


def fit_table_of(problem: ClosedLoopProblem) -> FitTable:
    return problem._fit


def form_of(problem: ClosedLoopProblem) -> Form:
    return problem._form


def tuned_form(problem: ClosedLoopProblem, weights: Any) -> tuple[Form, Any]:
    """With the bounds that these `weights` leave the controller, and the rest of the weights."""
    if problem._mpc.back_off is not None:
        weights = in_float64(problem._mpc.full_weights, weights)
    return back_off.tightened(problem._form, weights)


def definition_of(problem: ClosedLoopProblem) -> Any:
    return problem._form.definition


def arguments_of(problem: ClosedLoopProblem) -> ProblemArguments:
    return problem._given


def has_own_controller(problem: ClosedLoopProblem) -> bool:
    """Whether it came from `with_controller`."""
    return problem._own is not None
