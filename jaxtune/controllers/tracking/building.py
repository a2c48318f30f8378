"""From a tracking definition to the controller that is compiled."""

from typing import Any

import jax
import numpy as np

from jaxtune.base.arrays import namespace
from jaxtune.controllers.mpc.step_qp import Constraints
from jaxtune.controllers.tracking.definition import TrackingDefinition
from jaxtune.controllers.tracking.prediction import define_predictions
from jaxtune.controllers.tracking.rows import actuators_of
from jaxtune.controllers.weights import TrackingWeights
from jaxtune.controllers.wiring import Wiring
from jaxtune.estimators.filter_bank import FilterBank, Scheduler
from jaxtune.estimators.interface import Estimator, Observation
from jaxtune.estimators.kalman import FilterModel, KalmanFilter, Trims, define_filter
from jaxtune.scenarios.schedule import BY_MEASUREMENT


def fields_of(
    d: TrackingDefinition, baseline: TrackingWeights, scheduler: Scheduler | None
) -> dict[str, Any]:
    """Of a `LinearMPC`. The `baseline` shapes the weights, and conditions the predictions."""
    points = d.at_each_point()
    baselines = [
        TrackingWeights._make(each[index] if each.ndim > 1 else each for each in baseline)
        for index in range(len(points))
    ]
    layout, predictions, limits = define_predictions(points, baselines)
    u_trim, actuators = _stacked([(each.trim.u, actuators_of(each)) for each in points])
    estimator: Estimator
    if len(points) == 1:
        estimator, prediction = _filter(d, sparse=True), predictions[0]
    else:
        filters = _stacked([_filter(each, sparse=False) for each in points])
        estimator, prediction = FilterBank(d.z_layout, filters, scheduler), _stacked(predictions)
    return {
        "wiring": wiring_of(d, 0 if scheduler is None else BY_MEASUREMENT),
        "constraints": Constraints(u_trim, _stacked(limits), actuators, layout, d.solver),
        "estimator": estimator,
        "prediction": prediction,
        "shapes": TrackingWeights._make(each.shape for each in baseline),
    }


def wiring_of(d: TrackingDefinition, mode: int) -> Wiring:
    y, u, disturbance, reference = d.trims
    known = tuple(map(d.default_of, d.known))
    at_trim: Any = y, u, reference, None, disturbance, np.array(mode, np.int32), known
    return Wiring(
        Observation(*at_trim),
        outputs=None if d.measures_state else tuple(d.measured_outputs),
        tracked=tuple(d.tracked_outputs),
        disturbances=tuple(d.measured_disturbances),
        stages=d.horizon if "reference" in d.preview else 0,
        known=d.known,
    )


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
    y, u, disturbance, reference = d.trims
    trims = Trims(
        y=y,
        disturbance=disturbance,
        references=d.xp.tile(reference, d.reference_stages),
        u=u,
        known=tuple(d.xp.tile(d.trim_of(each), each.stages) for each in d.known),
        x=d.trim.x,
    )
    return define_filter(design, layout, trims, sparse)


def _stacked(trees: list[Any]) -> Any:
    """Where filters differ in how many states are uncertain, zeros make up the difference."""

    def stack(*arrays: np.ndarray) -> np.ndarray:
        shape = np.max([each.shape for each in arrays], axis=0)
        xp = namespace(arrays)
        return xp.stack([xp.pad(a, [(0, spare) for spare in shape - a.shape]) for a in arrays])

    return jax.tree.map(stack, *trees)
