"""A problem's linear loop: where its plant and controller are linearised, and what follows."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxtune.base.arrays import Data
from jaxtune.controllers.back_off import without_back_off
from jaxtune.controllers.interface import Controller, LinearController, LinearisedAtEnds
from jaxtune.controllers.own import is_built_in
from jaxtune.estimators.filter_bank import Scheduler
from jaxtune.estimators.interface import Observation
from jaxtune.margins.analysis import Wanted, analysed
from jaxtune.margins.curves import sensitivity_ranges
from jaxtune.margins.loops import Channels, Loops
from jaxtune.margins.measures import MULTILOOP, LoopGains, margins_of, multiloop_margin_of
from jaxtune.margins.traced import traced_gains
from jaxtune.metrics.outcome import Outcome
from jaxtune.metrics.requirements import Requirements
from jaxtune.plants.hardware import Hardware
from jaxtune.plants.interface import OperatingPoint, PlantInstance
from jaxtune.plants.open_loop import OpenLoop, StateSpace
from jaxtune.plants.sensors import Sensors
from jaxtune.problem.kernel import Asked
from jaxtune.scenarios.schedule import BY_MEASUREMENT

_INSIDE_BOUNDS = 1e-9


class LoopPoints(eqx.Module):
    """The trim of each mode that is visited; and, for a nonlinear plant, each scenario's end."""

    trims: OperatingPoint  # stacked, with the plant's true state
    observations: Observation  # of the controller at each trim
    channels: Channels
    # That of its last mode; or `BY_MEASUREMENT`, for the one that the `scheduler` finds nearest.
    trim_of_end: tuple[int, ...] = eqx.field(static=True)
    scheduler: Scheduler | None = None
    # Or else the trims are no equilibria, and only the ends are points.
    has_trims: bool = eqx.field(static=True, default=True)


class PlantAtPoints(NamedTuple):
    open_loops: OpenLoop
    trim_of_point: Int[Data, "*loops points"]  # which linear controller is in charge there


# The plants, the controllers at each trim, and each plant's controller.
Batch = tuple[PlantAtPoints, LinearController, Int[np.ndarray, " loops"]]


def inside(u: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Float[np.ndarray, "... m"]:
    """A trim on a bound moves just inside it, so that a kink there has the slope that counts."""
    room = np.minimum(_INSIDE_BOUNDS * (1 + np.abs(u)), (upper - lower) / 2)
    return np.where(u == lower, u + room, np.where(u == upper, u - room, u))


class ProblemLinearLoop(NamedTuple):
    """See `LinearLoop` in `kernel.py`."""

    points: LoopPoints
    plant_instance: Callable[[PyTree], PlantInstance]
    hardware_of: Callable[[PyTree], Hardware]
    sensors: Sensors
    controller: Controller
    requirements: Requirements
    nominal_plants: PyTree
    shape_of_ends: tuple[int, int]

    @property
    def needs_ends(self) -> bool:
        return bool(self.points.trim_of_end)

    @property
    def controller_needs_ends(self) -> bool:
        return self.needs_ends and isinstance(self.controller, LinearisedAtEnds)

    @property
    def has_trims(self) -> bool:
        return self.points.has_trims

    @property
    def is_in_cost(self) -> bool:
        return bool(self.requirements.on_loop)

    @property
    def has_several_loops(self) -> bool:
        return self.points.channels.has_several_loops

    @property
    def inputs(self) -> int:
        return len(self.points.channels.u_scale)

    def plant_at_points(
        self, plant: PyTree, ends: Float[Data, "scenarios numbers"]
    ) -> PlantAtPoints:
        """Each of the `ends` is a scenario's last state, input and disturbance, and then any
        point of the controller's."""
        instance, (x, u, d, modes) = self.plant_instance(plant), self.points.trims
        if self.needs_ends:
            parts = jnp.split(ends, np.cumsum([each.shape[1] for each in (x, u, d)]), axis=1)[:3]
            x, u, d = (jnp.concatenate(pair) for pair in zip((x, u, d), parts, strict=True))

        def measured(x: Array, d: Any) -> Array:
            return self.sensors.measured(
                instance.output(instance.init(x, d[None]), d, jnp.int32(0))
            )

        def at(x: Array, u: Any, d: Any, mode: Array) -> OpenLoop:
            return self.hardware_of(plant).around(bare(x, u, d, mode), u, measured(x, d))

        def bare(x: Array, u: Any, d: Any, mode: Array) -> OpenLoop:
            found = instance.open_loop(OperatingPoint(instance.init(x, d[None]), u, d, mode))
            if self.sensors.of_outputs is not None:
                return found.seen_through(self.sensors.of_outputs)
            assert isinstance(found, StateSpace)
            states = self.sensors.states
            return found._replace(C=jnp.eye(len(x)) if states is None else jnp.asarray(states))

        def nearest_trim(x: Array, d: Any) -> Array:
            assert self.points.scheduler is not None
            y, d = measured(x, d), self.sensors.measured_disturbances(d)
            return self.points.scheduler.point_in_charge(y, d, BY_MEASUREMENT)

        trim_of_point = jnp.array([*range(np.size(modes)), *self.points.trim_of_end], jnp.int32)
        if self.points.scheduler is not None:
            nearest = jax.vmap(nearest_trim)(x, d)
            trim_of_point = jnp.where(trim_of_point == BY_MEASUREMENT, nearest, trim_of_point)
        first = 0 if self.has_trims else np.size(modes)
        points: list[Any] = [each[first:] for each in (x, u, d, jnp.asarray(modes)[trim_of_point])]
        if self.controller_needs_ends:
            trim_of_point = jnp.arange(len(x), dtype=jnp.int32) - first
        return PlantAtPoints(jax.vmap(at)(*points), trim_of_point[first:])

    def controller_at_points(
        self, controller: PyTree, ends: Float[Data, "scenarios numbers"]
    ) -> LinearController:
        """At each trim, which serves the ends too, unless the controller's slopes vary."""
        own, parts = self.controller, []
        prepared = own.prepare(without_back_off(controller) if is_built_in(own) else controller)
        if self.has_trims or not self.controller_needs_ends:
            parts.append(jax.lax.map(partial(own.linearise, prepared), self.points.observations))
        if self.needs_ends and isinstance(own, LinearisedAtEnds):
            parts.append(
                jax.lax.map(partial(own.linearise_at, prepared), ends[:, -own.point_size :])
            )
        return jax.tree.map(lambda *each: jnp.concatenate(each), *parts)

    def traced(
        self, plants: PlantAtPoints, controllers: LinearController, multiloop: bool = False
    ) -> LoopGains:
        """Of one plant and one controller, under `jit`, `vmap` and `grad`."""
        at_points = jax.tree.map(lambda a: a[plants.trim_of_point], controllers)
        return traced_gains(plants.open_loops, at_points, self.points.channels, multiloop)

    def gains(self, loops: Batch, asked: Asked) -> LoopGains:
        """In NumPy. The plants and the controllers have a second axis, for the points."""
        flat, count = _at_each_point(*loops), loops[0].trim_of_point.shape[1]
        wanted = Wanted(
            margins=np.repeat(asked.margins, count),
            pole=np.full(flat.size, asked.poles),
            pole_if_unstable=self.is_in_cost,
            fine=asked.poles or (self.is_in_cost and not asked.for_search),
            multiloop=np.repeat(asked.margins & asked.multiloop, count),
        )
        found = analysed(flat, self.points.channels, wanted)
        return LoopGains(*(each.reshape(-1, count, *each.shape[1:]) for each in found[:4]))

    def judged(
        self, outcomes: Outcome, loops: Batch, asked: Asked
    ) -> tuple[Outcome, Bool[np.ndarray, " n"], dict[str, np.ndarray]]:
        margins = asked.margins | self.is_in_cost
        multiloop = (asked.multiloop & self.has_several_loops) | self.requirements.has_multiloop
        gains = self.gains(loops, asked._replace(margins=margins, multiloop=multiloop))
        with np.errstate(invalid="ignore"):
            found = margins_of(gains, self.inputs)._asdict()
            found[MULTILOOP] = np.where(multiloop, multiloop_margin_of(gains), np.nan)
            outcomes = self.requirements.with_loop(outcomes, gains, self.inputs)
        figures = {name: np.where(margins, each, np.nan) for name, each in found.items()}
        figures["spectral_radius"] = found["spectral_radius"]
        return outcomes, ~np.asarray(gains.stable).min(axis=1), figures

    def sensitivities(self, loops: Batch) -> dict[str, Any]:
        return sensitivity_ranges(_at_each_point(*loops), self.points.channels)


def _at_each_point(
    plants: PlantAtPoints, controllers: LinearController, controller_of: np.ndarray
) -> Loops:
    def flat(stacked: Float[Data, "n points ..."]) -> np.ndarray:
        return np.reshape(stacked, (len(stacked) * stacked.shape[1], *stacked.shape[2:]))

    controller_of = controller_of[:, None] * controllers.D.shape[1] + np.asarray(
        plants.trim_of_point
    )
    open_loops, controllers = jax.tree.map(flat, (plants.open_loops, controllers))
    return Loops(open_loops, controllers, controller_of.ravel())
