"""A tuning problem as four functions, and what a run may read of one."""

import copy
import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, NoReturn, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxtune.base.leaves import unpacked
from jaxtune.base.samplers import Listing
from jaxtune.errors import InputError, finite_number, one_of, positive_number, probability
from jaxtune.metrics.outcome import Measure
from jaxtune.plants.next_unit import NextUnit
from jaxtune.problem.kernel import ExternalSimulation, FunctionKernel, Kernel, LinearLoop

_FUNCTIONS = ("sample_controller", "sample_plant", "cost", "nominal_cost")
# From a plant's place in a stack, or None for the nominal one, and a scenario's, to their run.
RunOf = Callable[[int | None, int], Any]


class Space(NamedTuple):
    """Where an optimiser starts, and whether it may leave the sampler's draws."""

    guesses: tuple[Any, ...] = ()
    bounds: tuple[PyTree, PyTree] | None = None  # it may go anywhere between two controllers
    parametrised: bool = False  # or anywhere on the kernel's parametrisation
    rough: bool = False  # the cost has so many kinks that gradients mislead
    parts: int = 1  # the local models along the first axis of each of a controller's arrays


class BaseProblem:
    """The four functions, a name, and the goal that `tune` takes by default."""

    # A subclass that is more than its four functions sets these.
    _kernel: Kernel | None = None
    _external: ExternalSimulation | None = None
    _description: dict[str, Any] | None = None
    _source: str | None = None
    _sizes: str | None = None
    _layout: dict[str, Any] | None = None
    _warnings: tuple[str, ...] = ()
    _unit_labels: list[str] | None = None
    _space = Space()
    _measures: tuple[Measure, ...] | None = None

    def __init__(
        self,
        sample_controller: Callable[[Any], Any],
        sample_plant: Callable[[Any], Any],
        cost: Callable[[Any, Any], Any],
        nominal_cost: Callable[[Any], Any],
        *,
        name: str = "problem",
        threshold: float | None = None,
        risk: float = 0.05,
        baseline: Any = None,
        bounds: tuple[Any, Any] | None = None,
    ) -> None:
        self.sample_controller, self.sample_plant = sample_controller, sample_plant
        self.cost, self.nominal_cost = cost, nominal_cost
        for field in _FUNCTIONS:
            if not callable(getattr(self, field)):
                raise InputError(f"{field} must be a function, not {getattr(self, field)!r}.")
        self.name = str(name)
        self.threshold = None if threshold is None else finite_number("threshold", threshold)
        self.risk = probability("risk", risk)
        self._baseline = baseline
        if bounds is not None:
            if not isinstance(bounds, tuple | list) or len(bounds) != 2:
                raise InputError("bounds must be a pair of controllers: the least and the most.")
            self._space = Space(bounds=(bounds[0], bounds[1]))

    @property
    def baseline(self) -> Any:
        """The controller in use today, or None. An MPC's defaults to the usual first guess."""
        return copy.deepcopy(self._baseline)

    def margins(self, plant: Any, controller: Any) -> Any:
        """Only an `MPCProblem` has the linear loop of a `plant` and a `controller`."""
        refuse_margins("jaxtune sees only its costs. State it as a jaxtune.mpc.MPCProblem")

    def _finish_kernel(self) -> None:
        """The part of building a problem that takes a simulation, and so waits for the first."""

    def _lasting_swing(self, plants: PyTree, controller: Any, run_of: RunOf) -> str | None:
        """A sentence, if the loop hunts on one of these stacked plants or on the nominal one."""
        return None

    def __setattr__(self, name: str, value: Any) -> None:
        if self._kernel is not None and name in _FUNCTIONS:
            # The compiled form must follow a function that the user replaces.
            field = name.replace("sample", "draw")
            self._kernel = (
                dataclasses.replace(self._kernel, **{field: value}) if field != name else None
            )
            self._space = Space() if name == "sample_controller" else self._space
            self._description = origin_of(self)["description"] | {"complete": False}
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r}, threshold={self.threshold}, risk={self.risk})"


def refuse_margins(reason: str) -> NoReturn:
    raise InputError(f"This problem has no linear loop, and so no margins: {reason}.")


class Problem(BaseProblem):
    """A problem that JAX can trace. Controllers and plants are pytrees. Lower cost is better.

    `sample_controller(key)` and `sample_plant(key)` make one independent draw.
    `cost(plant, controller)` and `nominal_cost(controller)` return scalars. `name` is a title,
    and `threshold` and `risk` are the goal that calls take by default. `baseline` is the controller
    in use today. `bounds` is a pair of controllers, between whose numbers `optimise` may go where
    it likes; without it, it keeps to the sampler's draws.
    """


class PythonProblem(BaseProblem):
    """A problem in plain Python. Its samplers take a `numpy.random.Generator`.

    `sample_controller`, `sample_plant`, `cost`, `nominal_cost`, `name`, `threshold`, `risk`,
    `baseline` and `bounds` are as in `Problem`. The costs must depend on their arguments alone: put
    any noise in the plant.

    - `on_error`: An exception, a crash or a time-out stops the run ("raise"), or counts as an
      infinite cost ("fail").
    - `time_limit`: Seconds for each simulation, which then runs in a process of its own.
    - `thread_safe`: That simulations may overlap in one process. Otherwise a cluster's workers run
      one at a time, and threads in this process are used only if a spot check agrees with them.
    """

    def __init__(
        self,
        sample_controller: Callable[[np.random.Generator], Any],
        sample_plant: Callable[[np.random.Generator], Any],
        cost: Callable[[Any, Any], float],
        nominal_cost: Callable[[Any], float],
        *,
        name: str = "problem",
        threshold: float | None = None,
        risk: float = 0.05,
        on_error: str = "raise",
        time_limit: float | None = None,
        thread_safe: bool = False,
        baseline: Any = None,
        bounds: tuple[Any, Any] | None = None,
    ) -> None:
        functions = (sample_controller, sample_plant, cost, nominal_cost)
        super().__init__(
            *functions, name=name, threshold=threshold, risk=risk, baseline=baseline, bounds=bounds
        )
        self.on_error = one_of("on_error", on_error, ("raise", "fail"))
        self.time_limit = None if time_limit is None else positive_number("time_limit", time_limit)
        self.thread_safe = bool(thread_safe)


def checked_problem(problem: Any) -> Problem | PythonProblem:
    if not isinstance(problem, Problem | PythonProblem):
        raise InputError(
            f"problem must be a Problem, PythonProblem or MPCProblem, not {type(problem).__name__}."
            " Read a problem file with jaxtune.load."
        )
    return problem


Traceable = TypeVar("Traceable", bound=Problem)


def kernel_of(problem: Problem) -> Kernel:
    problem._finish_kernel()
    return problem._kernel or FunctionKernel(
        problem.sample_controller, problem.sample_plant, 50_000, problem.cost, problem.nominal_cost
    )


def origin_of(problem: BaseProblem) -> dict[str, Any]:
    """What a saved run keeps of a problem. "complete" says that no code is needed beside it."""
    return {
        "kind": "python" if isinstance(problem, PythonProblem) else "traceable",
        "source": problem._source,
        "sizes": problem._sizes,
        "layout": problem._layout,
        "goal": {"threshold": problem.threshold, "risk": problem.risk},
        "warnings": list(problem._warnings),
        "unit_labels": problem._unit_labels,
        "description": problem._description or {"complete": False},
    }


def full_controller(problem: BaseProblem, controller: Any) -> Any:
    """In the form that the problem draws, where it accepts shorter ones."""
    if problem._kernel is None:
        return controller
    with jax.core.eval_context(), jax.enable_x64():
        return unpacked(jax.device_get(problem._kernel.full_weights(controller)))


def space_of(problem: BaseProblem) -> Space:
    return problem._space


def measures_of(problem: BaseProblem) -> tuple[Measure, ...] | None:
    """None for a problem that knows nothing of bounds."""
    return problem._measures if problem._kernel is not None else None


def linear_loop_of(problem: BaseProblem) -> LinearLoop | None:
    return problem._kernel.linear_loop if problem._kernel is not None else None


def external_of(problem: BaseProblem) -> ExternalSimulation | None:
    return problem._external if problem._kernel is not None else None


def listing_of(problem: BaseProblem) -> Listing | None:
    return problem._kernel.listing if problem._kernel is not None else None


def next_unit_of(problem: BaseProblem) -> NextUnit | None:
    return problem._kernel.next_unit if problem._kernel is not None else None


def hunting_of(problem: BaseProblem, plants: PyTree, controller: Any, run_of: RunOf) -> str | None:
    return (
        problem._lasting_swing(plants, controller, run_of) if problem._kernel is not None else None
    )


def record_source(problem: BaseProblem, source: str) -> None:
    """Note the command-line argument that loads this problem again."""
    problem._source = source


def label_units(problem: BaseProblem, labels: list[str] | None) -> None:
    """Note what the user calls each unit of the problem's list."""
    problem._unit_labels = labels


def with_sampler(problem: Traceable, draw: Callable, memory: int, **description: Any) -> Traceable:
    """A copy whose controllers come from `draw`, which takes `memory` times the room."""
    kernel, changed = kernel_of(problem), copy.copy(problem)
    kernel = dataclasses.replace(kernel, draw_controller=draw, numbers=memory * kernel.numbers)
    changed.sample_controller, changed._kernel = partial(_sample_controller, kernel), kernel
    changed._description = origin_of(problem)["description"] | {"complete": False} | description
    return changed


_sample_controller = eqx.filter_jit(lambda kernel, key: unpacked(kernel.sample_controller(key)))
