"""The gain-scheduled tracking MPC: a filter and a QP for each operating point."""

import jax.numpy as jnp

from jaxtune.base.leaves import of_fields
from jaxtune.controllers.interface import LinearController
from jaxtune.controllers.mpc.controller import MPC, PreparedMPC
from jaxtune.controllers.tracking.building import fields_of
from jaxtune.controllers.tracking.controller import LinearMPC, prepare_point
from jaxtune.controllers.tracking.definition import TrackingDefinition
from jaxtune.controllers.weights import TrackingWeights
from jaxtune.estimators.filter_bank import FilterBank, Scheduler
from jaxtune.estimators.interface import Observation
from jaxtune.linalg.small import for_each_mode, jitted, pick_each


class ScheduledMPC(LinearMPC):
    """Its `prediction` is stacked. So are its weights, unless the points share them."""

    estimator: FilterBank

    @jitted
    def prepare(self, parameters: TrackingWeights) -> PreparedMPC:
        layout, limits = self.constraints.layout, self.constraints.limits
        weights = TrackingWeights._make(
            jnp.broadcast_to(each, (len(limits.lower), each.shape[-1]))
            for each in self.complete(parameters)
        )
        points = self.estimator.filters, self.prediction, limits, weights
        return for_each_mode(lambda point: prepare_point(layout, *point), points)

    def linearise(self, prepared: PreparedMPC, point: Observation) -> LinearController:
        """With the filter of the point's mode alone, as the others do not act on the plant."""
        own_filter, gain = pick_each((self.estimator.filters, prepared.filter_gain), point.mode)
        return MPC(self.wiring, self.constraints, own_filter).linearise(
            prepared._replace(filter_gain=gain), point
        )


def build_controller(
    d: TrackingDefinition, baseline: TrackingWeights, scheduler: Scheduler | None
) -> LinearMPC:
    """That of a problem, with one operating point or several."""
    kind = LinearMPC if len(d.points) == 1 else ScheduledMPC
    return of_fields(kind, **fields_of(d, baseline, scheduler))
