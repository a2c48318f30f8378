"""The problem of tuning the weights of a constrained MPC, in either form."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtune.compilation.user_code import current_code, version_of_code
from jaxtune.controllers.interface import Controller
from jaxtune.errors import (
    InputError,
    JaxtuneWarning,
    finite_number,
    nearest,
    one_of,
    printable,
    probability,
)
from jaxtune.fields import FORM_OF, FORMS, counted, label, wrong_form
from jaxtune.leaves import unpacked
from jaxtune.metrics.loop.loops import Loops
from jaxtune.metrics.margins import Margins, margins_of
from jaxtune.metrics.specifications import scenario_index
from jaxtune.mpc import kernel as compiled
from jaxtune.mpc.by_name import ordered_arguments
from jaxtune.mpc.form import Form, check_hooks, layout_of
from jaxtune.mpc.kernel import MPCKernel
from jaxtune.mpc.regulator import assembly as regulator
from jaxtune.mpc.scenario_list import named_scenarios, refuse_unused_keys, without_keys
from jaxtune.mpc.tracking import assembly as tracking
from jaxtune.plants.records import Plant
from jaxtune.plants.systems import is_continuous, is_system, system_arguments, tracking_arguments
from jaxtune.problem import Problem, Space, refuse_margins
from jaxtune.problem_arguments import ProblemArguments
from jaxtune.simulation.trajectory import Trajectory

_OTHER_CONTROLLER = "controller"  # among the functions of a saved description
_OPAQUE = "JAX cannot differentiate its plant_step or its controller in forward mode"
_MODEL_KEYS = {"A", "B", "Bd", "C", "dxdt", "outputs"}


class MPCProblem(Problem):
    """Tune the weights of an MPC. `form` is "regulator" or "tracking".

    The regulator feeds back the whole state of `x+ = x_trim + A (x - x_trim) + B (u - u_trim)`, and
    its `Q` and `R` are tuned. Each array is shared, or given for each mode. One number serves for
    every entry, and any entry may be an expression in the parameters. A vector may also be a dict
    from signals' names to their values.

    - `parameters`: Each name's number, or its `value` with `std`, `relative`, or `min` and `max`.
      Under "table", columns of measured units.
    - `spec`: Specifications, as a list of dicts. The cost is then the worst of measure over limit.
    - `scenario`: Several scenarios, as a list of dicts. Each has a `name`, and any of `steps`,
      `modes`, `x0`, `u0`, `reference`, `disturbance`, `noise` and `disturbance_noise`.
    - `baseline`: The weights in use today. By default, the usual first guess.
    - `A`, `B`, `C`: The model and its outputs. `A` may be a state-space system, or a list of them.
    - `dt`, `continuous`: The sample time, and whether the model is still to be discretised.
    - `x_trim`, `u_trim`: The set-point, and the input that holds it.
    - `name`, `state_names`, `input_names`, `output_names`: Labels.
    - `relative`, `A_std`, `B_std`: Standard deviations of Gaussian noise on each entry.
    - `horizon`, `solver`: Steps of prediction; "active-set" or "boxosqp".
    - `x_min`, `x_max`, `M`, `f`: Bounds on the state, with `M x <= f`. They soften if they must.
    - `u_min`, `u_max`, `slew`, `E`, `h`: Hard bounds on the input and its change, with `E u <= h`.
    - `modes`, `steps`, `x0`, `u0`: The modes, how long each lasts, the first state and last input.
    - `q_mean`, `r_mean`, `x_scale`, `u_scale`: Mean eigenvalues of weights on the scaled signals.
    - `threshold`, `risk`: The goal that calls take by default.

    These serve both forms. With any of them, a regulator has one mode.

    - `Bd`: With `A`, `B` and `C`, how disturbances enter. Each may be a function of the parameters.
    - `states`, `inputs`, `disturbances`, `dxdt`, `outputs`: Or differential equations in these
      names; or the functions `dxdt(x, u, d, parameters)` and `outputs(x, d, parameters)`.
    - `d_trim`, `disturbance_names`: The disturbances' trim, and their labels.
    - `disturbance`: Rows of a time and the values that hold from then on; or a dict or data frame
      of named columns. A value may be an expression in the time `t`.
    - `noise`, `disturbance_noise`: Standard deviations, for each measurement and disturbance. A
      regulator measures each state.

    The tracking form follows set-points from measured outputs, and its `TrackingWeights` are tuned.

    - `G`, `Gd`: Transfer functions from inputs and disturbances, as text in `s` or as systems.
    - `y_trim`: The outputs' trim, for `G`.
    - `measured_outputs`, `measured_disturbances`, `tracked_outputs`: Indices or names.
    - `control_horizon`, `preview`: The free moves, and whether the reference's future is known.
    - `offset_model`: Where the filter has integrators: "output", "input" or "none".
    - `y_min`, `y_max`, `slack_weight`: Soft bounds on the outputs, and the price of passing them.
    - `reference`: The set-points, in the form of `disturbance`.
    - `y_scale`, `ranges`: The outputs' typical sizes; and a range or fixed value for each weight.

    Those are the keys of a problem file. The rest replace a part:

    - `sample_plant(key)` or `fleet`, a set of plants to draw from, for the Gaussian uncertainty.
    - `sample_controller(key) -> Weights`, for the paper's weight sampler.
    - `trajectory_cost(run)`, for the tracking cost.
    - `plant_step(plant, x, u, mode) -> next x`, for the linear plant. A plant is then any pytree.
    - `nominal_plant`, or `nominal_plants` to average over, for the model in the nominal cost.
    """

    def __init__(
        self,
        A: Any = None,
        B: Any = None,
        C: Any = None,
        *,
        name: str = "MPC",
        dt: float | None = None,
        continuous: bool = False,
        x_trim: Any = 0.0,
        u_trim: Any = 0.0,
        state_names: list[str] | None = None,
        input_names: list[str] | None = None,
        output_names: list[str] | None = None,
        relative: float = 0.0,
        A_std: Any = 0.0,
        B_std: Any = 0.0,
        horizon: int = 10,
        x_min: Any = None,
        x_max: Any = None,
        u_min: Any = None,
        u_max: Any = None,
        slew: Any = None,
        M: Any = None,
        f: Any = None,
        E: Any = None,
        h: Any = None,
        solver: str = "active-set",
        modes: Any = 0,
        steps: Any = None,
        x0: Any = None,
        u0: Any = None,
        q_mean: float = 1.0,
        r_mean: float = 0.01,
        x_scale: Any = 1.0,
        u_scale: Any = 1.0,
        threshold: float | None = None,
        risk: float = 0.05,
        sample_plant: Callable[[PRNGKeyArray], PyTree] | None = None,
        fleet: PyTree = None,
        sample_controller: Callable[[PRNGKeyArray], Any] | None = None,
        trajectory_cost: Callable[[Trajectory], Float[Array, ""]] | None = None,
        plant_step: Callable[[PyTree, Array, Array, Array], Array] | None = None,
        nominal_plant: PyTree = None,
        nominal_plants: PyTree = None,
        form: str = "regulator",
        parameters: Any = None,
        spec: Any = None,
        baseline: Any = None,
        Bd: Any = None,
        G: Any = None,
        Gd: Any = None,
        states: Any = None,
        inputs: Any = None,
        disturbances: Any = None,
        dxdt: Any = None,
        outputs: Any = None,
        y_trim: Any = 0.0,
        d_trim: Any = 0.0,
        disturbance_names: list[str] | None = None,
        measured_outputs: Any = None,
        measured_disturbances: Any = None,
        tracked_outputs: Any = None,
        control_horizon: int | None = None,
        preview: bool = False,
        offset_model: str | None = None,
        y_min: Any = None,
        y_max: Any = None,
        slack_weight: float = 1e5,
        reference: Any = None,
        disturbance: Any = None,
        noise: Any = 0.0,
        disturbance_noise: Any = 0.0,
        y_scale: Any = 1.0,
        ranges: Any = None,
        scenario: Any = None,
    ) -> None:
        arguments = {k: value for k, value in locals().items() if k not in ("self", "__class__")}
        given = self._arguments = ProblemArguments(**arguments)
        for key in sorted(_set_keys(given)):
            if FORM_OF.get(key, form) != one_of("mpc.form", form, FORMS):
                raise wrong_form(label(key), FORM_OF[key])
        if not isinstance(name, str):
            raise InputError(f"name must be text, not {name!r}. Put it in quotes.")
        check_hooks(given)
        if form == "tracking":
            given = dataclasses.replace(given, **tracking_arguments(given))
        elif is_system(A):
            given = dataclasses.replace(given, **system_arguments(A, given))
        given = dataclasses.replace(given, **ordered_arguments(given))
        assemble = tracking.assemble if form == "tracking" else regulator.assemble
        scenarios = named_scenarios(given)
        refuse_unused_keys(given, _set_keys(given))
        set_keys = set().union(*(_set_keys(each.given) for each in scenarios))
        self._take_form(given, assemble(given, set_keys, scenarios))
        self._layout = layout_of(self._form)
        for text in self._warnings:
            warnings.warn(printable(text), JaxtuneWarning, stacklevel=2)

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
        tables = [vars(given), *(vars(each.given) for each in named_scenarios(given))]
        functions = sorted({key for each in tables for key in each if callable(each[key])})
        self._description = {"complete": not functions, "functions": functions, "mpc": form.data}

    @property
    def form(self) -> str:
        """Which MPC this is."""
        return self._given.form

    @property
    def model(self) -> Plant:
        """The discrete-time local models that the MPC predicts with."""
        return jax.tree.map(np.copy, self._form.model)

    def plant(self, /, **parameters: Any) -> PyTree:
        """The plant with these `parameters`, the others nominal, and no noise."""
        return self._form.plant(**parameters)

    @property
    def nominal_plant(self) -> PyTree:
        """The plant behind the nominal cost: the first, if that is a mean over several."""
        return unpacked(jax.tree.map(lambda leaf: leaf[0].copy(), self._mpc.nominal_plants))

    def simulate(self, plant: PyTree, weights: Any, scenario: str | None = None) -> Trajectory:
        """The closed loop of `plant` and `weights`, in the `scenario` of that name or the first.

        It works under `jit`, `vmap` and `grad`.
        """
        names = [each.name for each in self._form.outline.scenarios]
        index = 0 if scenario is None else scenario_index("scenario", scenario, names)
        run = self._call(compiled.simulate, *self._pair(plant, weights), np.array(index, np.int32))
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
        gains = loop.gains(Loops(plants, controllers, np.zeros(1, int)), np.ones(1, bool), True)
        return Margins(*(each.item() for each in margins_of(gains, loop.inputs)))

    def controller(self, weights: Any) -> Any:
        """The MPC with these `weights`, to call at each step: a `TunedMPC` or a `TrackingMPC`."""
        return self._form.controller(weights)

    def replace(self, **changes: Any) -> "MPCProblem":
        """The same problem with `changes` to its arguments. A scenario's key changes in each."""
        if self._form.controller is _refuse_other_kind:
            _refuse_other_kind()
        given = vars(self._arguments if self.form == "tracking" else self._given)
        for key in changes.keys() - given.keys():
            raise InputError(f"MPCProblem has no argument '{key}'. {nearest(key, given)}")
        if is_system(changes.get("A")):
            # What the old model settled, or gave beside it, is now the new system's to settle.
            stale = {"B": None, "continuous": False} | {
                key: self._arguments.value_of(key) for key in given if key.endswith(("C", "_names"))
            }
            given = given | stale | ({} if is_continuous(changes["A"]) else {"dt": None})
        changes = {"scenario": without_keys(given["scenario"], changes)} | changes
        problem = MPCProblem(**given | changes)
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
        return self._call(compiled.outcome, *self._pair(plant, weights)).cost

    def _nominal_cost(self, weights: Any) -> Float[Array, ""]:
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


def _set_keys(given: ProblemArguments) -> set[str]:
    """The arguments that differ from their defaults."""
    defaults = inspect.signature(MPCProblem).parameters
    plain = (type(None), bool, int, float, str)
    return {
        k for k, v in vars(given).items() if not (isinstance(v, plain) and v == defaults[k].default)
    }


def from_description(description: dict[str, Any], **goal: Any) -> MPCProblem | None:
    """The MPC that a saved run describes, without the user's functions; None if there is none."""
    data = description.get("mpc")
    if data is None or _OTHER_CONTROLLER in description.get("functions", ()):
        return None
    if "form" in data and _MODEL_KEYS & set(description["functions"]):
        return None
    return MPCProblem(**data, **goal)


def with_controller(
    problem: MPCProblem,
    controller: Controller,
    baseline: PyTree,
    sample: Callable[[PRNGKeyArray], PyTree],
    bounds: tuple[PyTree, PyTree] | None = None,
) -> MPCProblem:
    """The same fleet, scenario and specifications, under another `controller`.

    `baseline`, `sample` and `bounds` are of its parameters, as in `Problem`.
    """
    kernel = dataclasses.replace(problem._mpc, controller=controller, draw_controller=sample)
    form = problem._form._replace(
        kernel=kernel, baseline=baseline, space=Space(bounds=bounds), controller=_refuse_other_kind
    )
    changed = object.__new__(MPCProblem)
    changed._take_form(dataclasses.replace(problem._given, sample_controller=None), form)
    changed._arguments, changed._layout = problem._arguments, problem._layout
    description = changed._description or {}
    functions = [*description["functions"], _OTHER_CONTROLLER]
    changed._description = description | {"complete": False, "functions": functions}
    return changed


def _refuse_other_kind(weights: Any = None) -> NoReturn:
    raise InputError(
        "This problem's controller is not jaxtune's MPC, so it cannot be exported, called step by "
        "step or rebuilt. Use the controller's own class, or change the problem that it came from."
    )


def note_tables(problem: MPCProblem, notes: list[str]) -> None:
    """Add to what the summary says was read."""
    problem._sizes = "; ".join([problem._sizes or "", *notes])


def form_of(problem: MPCProblem) -> Form:
    return problem._form


def definition_of(problem: MPCProblem) -> Any:
    return problem._form.definition
