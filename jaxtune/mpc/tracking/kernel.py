"""The tracking form as the compiled functions see it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxtune.controllers.mpc.parametric_qp import ParametricQP
from jaxtune.controllers.tracking.condensing import DenseLayout, Prediction, condense
from jaxtune.controllers.weights import TrackingWeights
from jaxtune.errors import InputError
from jaxtune.estimators.kalman import Observer
from jaxtune.linalg import Data
from jaxtune.linalg.small import matvec, pick, vecmat
from jaxtune.metrics.specifications import Trace
from jaxtune.mpc.kernel import MPCKernel
from jaxtune.plants.interface import PlantFamily, PlantInstance, Trim
from jaxtune.plants.parameters import Parameters
from jaxtune.plants.records import Unit
from jaxtune.scenarios.profiles import StepProfile
from jaxtune.simulation.closed_loop import Loop
from jaxtune.simulation.trajectory import Trajectory, trajectory

# Refinement may change each weight by at most e to this power.
_MOST_STRETCH = 14.0


class Prepared(NamedTuple):
    parametric: ParametricQP
    filter_gain: Float[Array, "measurements z"]


class TrackingLoop(Loop):
    """Its state is the plant's, and the filter's prediction."""

    plant: PlantInstance
    observer: Observer
    filter_gain: Float[Array, "measurements z"]
    disturbances: Float[Array, "steps d"]
    known: Float[Array, "steps measured_d"]  # as deviations from the trim
    references: Float[Array, " stages*tracked"]
    reference_trim: Float[Data, " tracked"]
    offsets: Float[Array, "1_or_steps measurements"]  # from true outputs to measurements
    stages: int = eqx.field(static=True)  # of preview, or 0

    def start(self) -> tuple[PyTree, Array]:
        return self.plant.start(self.disturbances), jnp.zeros_like(self.filter_gain[0])

    def sensed(self, state: tuple, last: Array, step: Array, mode: Array) -> tuple[Array, tuple]:
        x, y = self.plant.signals(state[0], pick(self.disturbances, step), step)
        first, count = (step + 1, self.stages) if self.stages else (step, 1)
        width = len(self.reference_trim)
        ahead = lax.dynamic_slice_in_dim(self.references, first * width, count * width)
        z, place = state[1], len(state[1])
        # Products put each part in its place, as XLA would concatenate one number at a time.
        for part in (last, ahead - jnp.tile(self.reference_trim, count), pick(self.known, step)):
            place -= len(part)
            z += vecmat(part, jnp.asarray(np.eye(len(part), len(z), place), z.dtype))
        measured = matvec(jnp.asarray(self.observer.measuring), y) + pick(self.offsets, step)
        return self.observer.corrected(self.filter_gain, z, measured), (x, y)

    def advanced(self, state: tuple, z: Array, u: Array, step: Array, mode: Array) -> tuple:
        plant = self.plant.advanced(state[0], u, pick(self.disturbances, step), step)
        return plant, self.observer.predicted(z, u - self.constraints.u_trim[0])


class TrackingKernel(MPCKernel):
    prediction: Prediction
    observer: Observer
    dynamics: PlantFamily
    parameters: Parameters
    reference: StepProfile
    disturbance: StepProfile
    trim: Trim
    u0: Float[Data, " m"]
    y_scale: Float[Data, " p"]
    known: Int[Data, " measured_d"]
    tracked: tuple[int, ...] = eqx.field(static=True)
    sizes: TrackingWeights = eqx.field(static=True)
    preview: bool = eqx.field(static=True)

    @property
    def widths(self) -> tuple[int, int, int]:
        return self.dynamics.states, len(self.u0), len(self.y_scale)

    def trace_user_code(self, key: PRNGKeyArray) -> PyTree:
        unit, step = self.sample_plant(key), jnp.int32(0)
        values, u = self.parameters.completed(unit.parameters), jnp.asarray(self.u0)
        plant, d = self.dynamics.plant(values, unit.errors), self.disturbance(values)
        x, y = plant.signals(plant.advanced(plant.start(d), u, d[0], step), d[0], step)
        cost = self.cost_of_fake_run(x, u, y)
        return self.sample_controller(key), unit, x, y, self.reference(values), cost

    def effect_of_plant(self, plant: Unit) -> PyTree:
        values = self.parameters.completed(plant.parameters)
        signals = self.reference.table(values), self.disturbance.table(values)
        noise = plant.errors, plant.noise, plant.disturbance_noise
        return self.dynamics.effect_of(values, self.trim), signals, noise

    def full_weights(self, weights: Any) -> TrackingWeights:
        if not isinstance(weights, tuple) or len(weights) != len(self.sizes):
            raise InputError(
                f"weights must be a jaxtune.mpc.TrackingWeights, not {type(weights).__name__}."
            )
        arrays = [jnp.asarray(part, float) for part in weights]
        for name, array, size in zip(self.sizes._fields, arrays, self.sizes, strict=True):
            if array.shape not in ((), (1,), (size,)):
                raise InputError(
                    f"weights.{name} has shape {array.shape}. Give one number or {size}."
                )
        return TrackingWeights._make(map(jnp.broadcast_to, arrays, zip(self.sizes)))

    def full_plant(self, plant: Any) -> Unit:
        form = jax.tree.map(lambda leaf: leaf.shape[1:], self.nominal_plants)
        if isinstance(plant, Unit):
            plant = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), plant)
        if not isinstance(plant, Unit) or jax.tree.map(jnp.shape, plant) != form:
            raise InputError(
                "plant must come from this problem: problem.plant(name=value), or "
                f"problem.sample_plant(key). This one is a {type(plant).__name__}."
            )
        return plant

    def prepared(self, controller: TrackingWeights) -> Prepared:
        weights, shape = self.full_weights(controller), self.constraints.layout
        assert isinstance(shape, DenseLayout)
        variances = jnp.concatenate([weights.process, weights.drift])
        gain = self.observer.gain(jnp.where(variances >= 0, variances, jnp.nan))
        return Prepared(condense(shape, self.prediction, self.constraints.limits, weights), gain)

    def parametric(self, prepared: Prepared) -> ParametricQP:
        return prepared.parametric

    def loop(self, plant: Unit, prepared: Prepared) -> TrackingLoop:
        values, trim = self.parameters.completed(plant.parameters), self.trim
        reference, d = self.reference(values), self.disturbance(values)
        d += 0 if plant.disturbance_noise is None else plant.disturbance_noise
        offsets = -matvec(jnp.asarray(self.observer.measuring), jnp.asarray(trim.y))[None]
        return TrackingLoop(
            constraints=self.constraints,
            parametric=prepared.parametric,
            schedule=self.schedule,
            u0=self.u0,
            plant=self.dynamics.plant(values, plant.errors),
            observer=self.observer,
            filter_gain=prepared.filter_gain,
            disturbances=d,
            known=(d - trim.d)[:, self.known],
            references=reference.ravel(),
            reference_trim=self.reference.trim,
            offsets=offsets if plant.noise is None else offsets + plant.noise,
            stages=self.constraints.layout.horizon if self.preview else 0,
        )

    def trajectory(self, loop: Any, signals: tuple, u: Array, kind: Array) -> Trajectory:
        (x, y), reference = signals, loop.references.reshape(-1, len(self.tracked))
        columns = [jnp.full(len(y), level) for level in self.trim.y]
        for place, output in enumerate(self.tracked):
            columns[output] = reference[: len(y), place]
        return trajectory(x, u, y, jnp.stack(columns, axis=1), kind)

    def traces(self, run: Trajectory) -> dict[str, Trace]:
        return {
            "output": Trace(run.y, run.reference, run.y[0], jnp.asarray(self.trim.y)),
            "input": Trace(run.u, None, self.u0),
            "state": Trace(run.x, None, run.x[0]),
        }

    def tracking_cost(self, run: Trajectory) -> Float[Array, ""]:
        errors = (run.y - run.reference) / self.y_scale
        return sum((jnp.sum(errors[:, i] ** 2) for i in self.tracked), jnp.zeros(()))

    def parametrisation(self, controller: TrackingWeights) -> tuple[TrackingWeights, Callable]:
        """The logarithm of each weight's ratio to the start, so that a zero stays zero."""
        start = self.full_weights(controller)

        def moved(weight: Array, change: Array) -> Array:
            return weight * jnp.exp(_MOST_STRETCH * jnp.tanh(change / _MOST_STRETCH))

        origin = jax.tree.map(jnp.zeros_like, start)
        return origin, lambda change: jax.tree.map(moved, start, change)
