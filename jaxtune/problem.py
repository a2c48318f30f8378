"""What a tuning problem is, and all that the rest of the library may ask of one."""

import copy
import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, NoReturn, Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxtune.errors import InputError, finite_number, one_of, positive_number, probability
from jaxtune.leaves import Fixed, packed, unpacked
from jaxtune.linalg import Data

_FUNCTIONS = ("sample_controller", "sample_plant", "cost", "nominal_cost")


class Outcome(NamedTuple):
    """What one simulation reports, or many along a leading axis."""

    cost: Float[Data, "..."]
    softened: Int[Data, "..."]  # steps on which bounds were softened
    unsolved: Int[Data, "..."]  # 1 if a solver or the simulator gave up
    measures: Float[Data, "... measures"]
    overshoot: Float[Data, "..."]  # after steps of the set-points; -inf where none was measured
    ends: Float[Data, "... scenarios numbers"]  # where a nonlinear plant is to be linearised

    @staticmethod
    def of_cost(cost: Float[Array, ""]) -> "Outcome":
        zero, nothing = jnp.int32(0), jnp.full((), -jnp.inf, float)
        return Outcome(cost, zero, zero, jnp.zeros(0), nothing, jnp.zeros((1, 0)))


class Measure(NamedTuple):
    """A number that each simulation reports: a specification's value, or with no `limit`, the
    furthest that a signal went outside its bounds."""

    name: str
    limit: float | None
    is_minimum: bool = False  # the limit is a least value, as for a margin
    mandatory: bool = False
    is_covered: bool = False  # of bounds: that specifications limit how far they are broken

    def ratio(self, values: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """Of a specification: 1 at its limit, and less within it."""
        assert self.limit is not None
        with np.errstate(divide="ignore"):
            return self.limit / values if self.is_minimum else values / self.limit


class Space(NamedTuple):
    """Where an optimiser starts, and whether it may leave the sampler's draws."""

    guesses: tuple[Any, ...] = ()
    bounds: tuple[PyTree, PyTree] | None = None  # it may go anywhere between two controllers
    parametrised: bool = False  # or anywhere on the kernel's parametrisation
    rough: bool = False  # the cost has so many kinks that gradients mislead
    parts: int = 1  # the local models along the first axis of each of a controller's arrays


class Listing(NamedTuple):
    """That plants are drawn from a list, such as a table of measured units."""

    units: int
    is_all_randomness: bool  # so that each draw of one unit is the same plant


class SampleRequest(NamedTuple):
    """What to simulate for each sample. Each may be traced."""

    nominal: Any
    actual: Any
    scenario: Any = 0
    overshoot: Any = False
    # These affect speed alone.
    reuse_active_sets: Any = False  # those of a nominal run, on the plants that follow it
    critical_regions: Any = False  # so many plants follow that these are worth finding too


class BuiltInSampler(eqx.Module):
    """A sampler of jaxtune's own. Unlike a user's, it need not be traced again at each call."""

    def __call__(self, key: PRNGKeyArray) -> PyTree:
        raise NotImplementedError


class Kernel(eqx.Module):
    """The traceable part of a problem: the argument of every compiled function.

    Its controllers and plants are packed, so that every leaf is an array.
    """

    draw_controller: Callable[[PRNGKeyArray], PyTree]
    draw_plant: Callable[[PRNGKeyArray], PyTree]
    numbers: int = eqx.field(static=True)  # roughly one simulation's memory, to size chunks

    def sample_controller(self, key: PRNGKeyArray) -> PyTree:
        return packed(self.draw_controller(key))

    def sample_plant(self, key: PRNGKeyArray) -> PyTree:
        return packed(self.draw_plant(key))

    @property
    def has_user_code(self) -> bool:
        return True

    def trace_user_code(self, key: PRNGKeyArray) -> PyTree:
        """Results that depend on all of the user's code, with one controller and one plant."""
        controller, plant = self.sample_controller(key), self.sample_plant(key)
        return controller, plant, self.outcome(plant, controller), self.nominal_outcome(controller)

    @property
    def listing(self) -> Listing | None:
        return None

    def listed_unit(self, key: PRNGKeyArray) -> Int[Array, ""]:
        """The place in the list of the unit that `sample_plant(key)` draws."""
        raise NotImplementedError

    def effect_of_plant(self, plant: PyTree) -> PyTree:
        """Results that depend on every part of a plant that reaches the simulation."""
        return self.outcome(plant, self.sample_controller(jax.random.key(0)))

    def outcome(self, plant: PyTree, controller: PyTree) -> Outcome:
        raise NotImplementedError

    def nominal_outcome(self, controller: PyTree) -> Outcome:
        raise NotImplementedError

    def full_weights(self, weights: Any) -> Any:
        return weights

    def prepare(self, controller: PyTree) -> PyTree:
        """The work that all simulations of one controller share."""
        return controller

    @property
    def steps(self) -> int:
        """Of one simulation, or 0 if that is not known."""
        return 0

    @property
    def scenario_count(self) -> int:
        return 1

    def over_scenarios(self, outcomes: Outcome) -> Outcome:
        """From those of each scenario, along the first axis. It also takes NumPy arrays.

        Only a kernel with several scenarios needs it.
        """
        raise NotImplementedError

    def with_room(self) -> "Kernel":
        """With spare measures, so that its code serves a problem whose specifications are edited.

        It has no gradient, and leaves the specifications on the linear loop to the caller.
        """
        return self

    def without_room(self, outcomes: Outcome) -> Outcome:
        """From those that `with_room` gave, in NumPy."""
        return outcomes

    @property
    def linear_loop(self) -> "LinearLoop | None":
        return None

    def margins_at_points(self, plant: PyTree, controller: PyTree) -> Any:
        """Its `Margins`, with an axis for the operating point."""
        raise NotImplementedError

    def blank_memory(self, prepared: PyTree, reuse: bool) -> PyTree:
        """What one simulation hands to the next: its trajectory, and any active sets to `reuse`."""
        return None

    def last_trajectory(self, memory: PyTree) -> PyTree:
        return None

    def simulate_sample(
        self, plant: PyTree, prepared: PyTree, request: SampleRequest, memory: PyTree, changed: Any
    ) -> tuple[Outcome, Outcome, PyTree]:
        """In one scenario: the outcome of each nominal plant, and then the plant's.

        One that was not requested is zeros. `changed` says that the controller is not that of the
        sample before.
        """
        nothing = Outcome.of_cost(jnp.zeros(()))
        nominal = self.nominal_outcome(prepared) if request.nominal else nothing
        actual = self.outcome(plant, prepared) if request.actual else nothing
        return jax.tree.map(lambda a: a[None], nominal), actual, memory

    @staticmethod
    def request_argument(request: SampleRequest) -> Any:
        """The flags of `request` for a compiled function. Here they are static."""
        return Fixed([request.nominal, request.actual])

    def parametrisation(self, controller: PyTree) -> tuple[PyTree, Callable[[PyTree], PyTree]]:
        """Free coordinates of order one around a controller: its own, and the way back."""
        return relative_parametrisation(controller)


class LinearLoop(Protocol):
    """A problem's loop while no bound is active. The first two methods are traced."""

    def plant_at_points(self, plant: PyTree, ends: Float[Data, "scenarios numbers"]) -> PyTree:
        """Linearised at each operating point."""

    def controller_at_points(self, controller: PyTree) -> PyTree: ...

    @property
    def nominal_plants(self) -> PyTree: ...
    @property
    def needs_ends(self) -> bool: ...
    @property
    def shape_of_ends(self) -> tuple[int, int]: ...
    @property
    def is_in_cost(self) -> bool: ...

    def judged(
        self, outcomes: Outcome, loops: tuple[PyTree, PyTree, np.ndarray], margins: Any, poles: bool
    ) -> tuple[Outcome, np.ndarray, Any]:
        """The outcomes with the loop's specifications, which loops are unstable, and `Margins`.

        `loops` are the plants, the controllers, and each plant's controller.
        """

    def sensitivities(self, loops: tuple[PyTree, PyTree, np.ndarray]) -> dict[str, Any]:
        """For a plot."""


class PlantError(Exception):
    """A plant outside JAX failed. The message goes on from the name of what was simulated."""


class ExternalSimulation(Protocol):
    """Closed loops on a plant outside JAX. The problem's kernel then has the model as its plant."""

    @property
    def is_isolated(self) -> bool:
        """Whether each simulation runs in a child process, so that several may overlap."""

    def simulate(
        self, plant: PyTree, controller: PyTree, scenario: int, overshoot: bool
    ) -> tuple[Outcome, Any]:
        """The outcome and the trajectory, in NumPy. It may raise `PlantError`."""

    def blank_outcome(self) -> Outcome: ...


def relative_parametrisation(controller: PyTree) -> tuple[PyTree, Callable[[PyTree], PyTree]]:
    """Each array moves in steps of the size of its largest entry."""
    numbers, rest = eqx.partition(jax.tree.map(jnp.asarray, controller), eqx.is_inexact_array)

    def moved(start: Array, change: Array) -> Array:
        size = jnp.max(jnp.abs(start), initial=0)
        return start + change * jnp.where(size > 0, size, 1)

    origin = jax.tree.map(jnp.zeros_like, numbers)
    return origin, lambda change: eqx.combine(jax.tree.map(moved, numbers, change), rest)


class _FunctionKernel(Kernel):
    cost: Callable
    nominal_cost: Callable

    def outcome(self, plant: PyTree, controller: PyTree) -> Outcome:
        cost = scalar_cost("cost", self.cost(*unpacked((plant, controller))))
        return Outcome.of_cost(cost)

    def nominal_outcome(self, controller: PyTree) -> Outcome:
        cost = scalar_cost("nominal_cost", self.nominal_cost(unpacked(controller)))
        return Outcome.of_cost(cost)


def scalar_cost(name: str, value: Any) -> Float[Array, ""]:
    if value is None or isinstance(value, tuple | dict) or jnp.size(value) != 1:
        found = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
        raise InputError(f"{name} must return one number, but returned {found}. Sum or average it.")
    if jnp.iscomplexobj(value):
        raise InputError(f"{name} returned a complex number. Take its real part or its modulus.")
    return jnp.asarray(value, float).reshape(())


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
    return problem._kernel or _FunctionKernel(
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
        "description": problem._description or {"complete": False},
    }


def full_controller(problem: BaseProblem, controller: Any) -> Any:
    """In the form that the problem draws, where it accepts shorter ones."""
    if problem._kernel is None:
        return controller
    with jax.core.eval_context(), jax.enable_x64():
        return jax.device_get(problem._kernel.full_weights(controller))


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


def record_source(problem: BaseProblem, source: str) -> None:
    """Note the command-line argument that loads this problem again."""
    problem._source = source


def with_sampler(problem: Traceable, draw: Callable, memory: int, **description: Any) -> Traceable:
    """A copy whose controllers come from `draw`, which takes `memory` times the room."""
    changed, kernel = copy.copy(problem), kernel_of(problem)
    kernel = dataclasses.replace(kernel, draw_controller=draw, numbers=memory * kernel.numbers)
    changed.sample_controller, changed._kernel = partial(_sample_controller, kernel), kernel
    changed._description = origin_of(problem)["description"] | {"complete": False} | description
    return changed


_sample_controller = eqx.filter_jit(lambda kernel, key: unpacked(kernel.sample_controller(key)))
