"""From a tracking definition to the controller that is compiled."""

from typing import Any

import jax
import numpy as np

from jaxtune.controllers.mpc.step_qp import Constraints
from jaxtune.controllers.tracking.controller import TrackingController
from jaxtune.controllers.tracking.definition import TrackingDefinition
from jaxtune.controllers.tracking.prediction import define_predictions
from jaxtune.controllers.tracking.rows import actuators_of
from jaxtune.controllers.tracking.scheduled import ScheduledController
from jaxtune.controllers.weights import TrackingWeights
from jaxtune.estimators.filter_bank import FilterBank, Scheduler
from jaxtune.estimators.kalman import FilterModel, KalmanFilter, Trims, define_filter


def build_controller(
    d: TrackingDefinition, baseline: TrackingWeights, scheduler: Scheduler | None
) -> TrackingController:
    points = d.at_each_point()
    baselines = [
        TrackingWeights._make(each[index] if each.ndim > 1 else each for each in baseline)
        for index in range(len(points))
    ]
    layout, predictions, limits = define_predictions(points, baselines)
    u_trim = np.array([each.trim.u for each in points])
    actuators = _stacked([actuators_of(each) for each in points])
    constraints = Constraints(u_trim, _stacked(limits), actuators, layout, d.solver)
    shapes = TrackingWeights._make(each.shape for each in baseline)
    if len(points) == 1:
        return TrackingController(constraints, _filter(d, sparse=True), predictions[0], shapes)
    filters = _stacked([_filter(each, sparse=False) for each in points])
    bank = FilterBank(d.z_layout, filters, scheduler)
    return ScheduledController(constraints, bank, _stacked(predictions), shapes)


def _filter(d: TrackingDefinition, sparse: bool) -> KalmanFilter:
    layout, process_noise = d.z_layout, d.augmented_model.B * d.u_scale
    if d.noise_is_on_states:
        process_noise = np.eye(layout.states, len(d.x_scale)) * d.x_scale
    design = FilterModel(
        model=d.measured_model,
        process_noise=None if d.measures_state else process_noise,
        drift_scale=d.integrator_scales,
        y_scale=d.of_measurements(d.x_scale, d.y_scale),
    )
    trims = Trims(
        y=d.of_measurements(d.trim.x, d.trim.y),
        disturbance=d.trim.d[d.measured_disturbances],
        references=np.tile(d.trim.y[d.tracked_outputs], d.reference_stages),
        u=d.trim.u,
        known=tuple(np.tile(d.trim_of(each), each.stages) for each in d.known),
        x=d.trim.x,
    )
    return define_filter(design, layout, trims, sparse)


def _stacked(trees: list[Any]) -> Any:
    """Where filters differ in how many states are uncertain, zeros make up the difference."""

    def stack(*arrays: np.ndarray) -> np.ndarray:
        shape = np.max([each.shape for each in arrays], axis=0)
        return np.stack([np.pad(a, [(0, spare) for spare in shape - a.shape]) for a in arrays])

    return jax.tree.map(stack, *trees)
