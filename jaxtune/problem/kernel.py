"""The traceable part of a problem: all that the engine may ask of it."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxtune.base.arrays import Data
from jaxtune.base.leaves import Fixed, packed, unpacked
from jaxtune.base.samplers import Listing
from jaxtune.controllers.search_space import relative_parametrisation
from jaxtune.errors import InputError
from jaxtune.metrics.outcome import Outcome
from jaxtune.plants.next_unit import NextUnit


class SampleRequest(NamedTuple):
    """What to simulate for each sample. Each may be traced."""

    nominal: Any
    actual: Any
    scenario: Any = 0
    overshoot: Any = False
    for_search: Any = False  # so differential equations may have a looser tolerance
    # These affect speed alone.
    reuse_active_sets: Any = False  # those of a nominal run, on the plants that follow it
    critical_regions: Any = False  # so many plants follow that these are worth finding too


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

    @property
    def has_useful_gradients(self) -> bool:
        """False where they are known to mislead, as through stiction."""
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

    @property
    def next_unit(self) -> NextUnit | None:
        """If that is what its plants are drawn from."""
        return None

    @property
    def has_parameters(self) -> bool:
        return False

    def parameters_of(self, key: PRNGKeyArray) -> dict[str, Array]:
        """Of the plant that `sample_plant(key)` draws, with those that follow from others."""
        raise NotImplementedError

    def physical_parameters(self, drawn: dict[str, Any]) -> dict[str, Any]:
        """Those to show a user, from the parameters that were drawn for some plants."""
        return drawn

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

    def margins_at_points(self, plant: PyTree, controller: PyTree, multiloop: bool) -> tuple:
        """Its `Margins`, and any `multiloop` disk margin, with an axis for the operating point."""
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

    @property
    def plants_together(self) -> int:
        """How many `simulate_together` takes, or 0 if a CPU had better take one at a time."""
        return 0

    def simulate_together(
        self, plants: PyTree, prepared: PyTree, owners: Array, count: Array, request: SampleRequest
    ) -> tuple[Outcome, Outcome, PyTree]:
        """As `simulate_sample`, of the first `count` plants, and with their trajectories.

        Each plant's controller is the row of `prepared` that `owners` names.
        """
        raise NotImplementedError

    @staticmethod
    def request_argument(request: SampleRequest) -> Any:
        """The flags of `request` for a compiled function. Here they are static."""
        return Fixed([request.nominal, request.actual])

    def parametrisation(self, controller: PyTree) -> tuple[PyTree, Callable[[PyTree], PyTree]]:
        """Free coordinates of order one around a controller: its own, and the way back."""
        return relative_parametrisation(controller)


class Asked(NamedTuple):
    """What to find of some linear loops, beyond their stability. An array has a flag for each."""

    margins: Any
    poles: bool
    multiloop: Any
    for_search: bool = False  # so that margins in a cost need only be within a percent


class LinearLoop(Protocol):
    """A problem's loop while no bound is active. The first two methods are traced."""

    def plant_at_points(self, plant: PyTree, ends: Float[Data, "scenarios numbers"]) -> PyTree:
        """Linearised at each operating point."""

    def controller_at_points(
        self, controller: PyTree, ends: Float[Data, "scenarios numbers"]
    ) -> PyTree: ...

    @property
    def nominal_plants(self) -> PyTree: ...
    @property
    def needs_ends(self) -> bool: ...

    @property
    def controller_needs_ends(self) -> bool: ...

    @property
    def has_trims(self) -> bool: ...
    @property
    def shape_of_ends(self) -> tuple[int, int]: ...
    @property
    def has_several_loops(self) -> bool: ...

    @property
    def is_in_cost(self) -> bool: ...

    def judged(
        self,
        outcomes: Outcome,
        loops: tuple[PyTree, PyTree, np.ndarray],
        asked: Asked,
    ) -> tuple[Outcome, np.ndarray, dict[str, np.ndarray]]:
        """The outcomes with the loop's specifications, which loops are unstable, and the margins.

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


class FunctionKernel(Kernel):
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
