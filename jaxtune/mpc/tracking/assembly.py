"""From the arguments of a tracking problem to the kernel that is compiled."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxtune.controllers.mpc.parametric_qp import Limits
from jaxtune.controllers.mpc.step_qp import Actuators, Constraints
from jaxtune.controllers.tracking.condensing import DenseLayout, Prediction
from jaxtune.controllers.tracking.controller import TrackingController
from jaxtune.controllers.tracking.definition import TrackingDefinition, define
from jaxtune.controllers.tracking.prediction import define_prediction
from jaxtune.controllers.tracking.weights import define_weights, sizes_of
from jaxtune.errors import InputError
from jaxtune.estimators.kalman import Trims, define_filter
from jaxtune.metrics.specifications import (
    Signals,
    Specification,
    define_requirements,
    refuse_idle_overshoot,
)
from jaxtune.mpc.form import Form, as_data, listing_note, stacked
from jaxtune.mpc.scenario_arguments import refuse_late_tables, unit_sampler, with_tables_read
from jaxtune.mpc.tracking.tuned import TrackingMPC
from jaxtune.mpc.unit_kernel import UnitKernel
from jaxtune.plants.parameters import define_parameters
from jaxtune.plants.records import Plant, Unit
from jaxtune.plants.sampling import FleetSampler
from jaxtune.plants.sensors import Sensors
from jaxtune.plants.system_fleet import has_systems, system_fleet
from jaxtune.plants.unused import unused_warnings
from jaxtune.problem import Space
from jaxtune.problem_arguments import ProblemArguments
from jaxtune.scenarios.profiles import step_profile
from jaxtune.scenarios.schedule import schedule_of

_NOT_DATA = ("name", "threshold", "risk", "fleet", "nominal_plant", "nominal_plants")


def assemble(given: ProblemArguments, set_keys: set[str]) -> Form:
    parameters = define_parameters(given.parameters)
    d, model = define(given, set_keys, parameters)
    parameters = replace(parameters, structural=model.structural)
    tables, notes = with_tables_read(given, d)
    given = replace(given, **tables)
    baseline, draw_weights = define_weights(d, given.baseline, given.ranges)
    layout, prediction, limits = define_prediction(d, baseline)
    signals = _signals(d)
    requirements, measures = define_requirements(given.spec, signals, ("output",), d.steps, d.dt)
    x0 = getattr(model.family, "x0", None)
    at_rest = x0 is None or np.array_equal(x0.nominal, d.trim.x)
    systems = system_fleet(given, parameters, model, d.dt) if has_systems(given) else None
    if systems is not None:
        if not systems.has_model_states and any(
            s.kind == "state" for s in requirements.specifications
        ):
            raise InputError(
                "A spec on a state needs a fleet of systems with the model's own states."
            )
        parameters = systems.parameters
        model = model._replace(family=systems.family, error_shapes=None)
    units = unit_sampler(given, parameters, d, model.error_shapes)
    if systems is not None:
        nominal_plants = [units.quiet(system=number) for number in systems.nominal]
        given = replace(given, fleet=None, nominal_plants=nominal_plants)

    def plants(name: str, value: Any) -> Unit:
        form = jax.tree.map(np.shape, units.quiet())
        found = stacked(name, value, partial(jax.tree.map, lambda leaf: np.asarray(leaf, float)))
        if not isinstance(found, Unit) or jax.tree.map(lambda a: a.shape[1:], found) != form:
            raise InputError(f"{name} must be a list of plants from problem.plant(name=value).")
        return found

    one = units.quiet() if given.nominal_plant is None else given.nominal_plant
    nominal = plants("nominal_plants", given.nominal_plants or [one])
    fleet = None if given.fleet is None else FleetSampler(plants("fleet", given.fleet))
    levels, stages = d.trim.y[d.tracked_outputs], d.steps + d.horizon * d.preview
    kernel = UnitKernel(
        draw_controller=given.sample_controller or draw_weights,
        draw_plant=given.sample_plant or fleet or units,
        numbers=6 * prediction.signals.size
        + 6 * d.steps * (len(d.augmented_model.A) + len(d.trim.y)),
        schedule=schedule_of(np.zeros(d.steps, np.int32)),
        requirements=requirements,
        nominal_plants=nominal,
        trajectory_cost=given.trajectory_cost,
        controller=_controller(d, layout, prediction, limits),
        sensors=_sensors(d),
        family=model.family,
        parameters=parameters,
        reference=step_profile("reference", given.reference, parameters, levels, d.dt, stages),
        disturbance=step_profile(
            "disturbance", given.disturbance, parameters, d.trim.d, d.dt, d.steps
        ),
        trim=d.trim,
        u0=d.u0,
        y_scale=d.y_scale,
        tracked=tuple(d.tracked_outputs),
        preview_stages=d.horizon * d.preview,
    )
    if given.sample_controller or given.sample_plant:
        jax.eval_shape(
            lambda: kernel.trace_user_code(jax.random.key(0))
        )  # to refuse a wrong shape now
    refuse_late_tables(
        {"reference": kernel.reference, "disturbance": kernel.disturbance}, set(tables), d, at_rest
    )
    refuse_idle_overshoot(requirements, partial(_is_idle, kernel, at_rest))
    data = {
        k: as_data(given.value_of(k))
        for k in sorted(set_keys - {*_NOT_DATA})
        if not callable(given.value_of(k))
    }
    data |= {"fleet": fleet.plants} if fleet else {}
    if systems is not None:
        data |= systems.data
    elif set_keys & {"nominal_plant", "nominal_plants"}:
        data["nominal_plants"] = nominal
    warnings = list(model.warnings)
    if kernel.draw_plant is units:
        warnings += unused_warnings(
            parameters, lambda values: kernel.effect_of_plant(Unit(values, None, None, None))
        )
    return Form(
        kernel=kernel,
        definition=d,
        model=Plant(d.linear.A[None], d.linear.B[None]),
        baseline=baseline,
        space=Space(bounds=(draw_weights.least, draw_weights.most)),
        signals=signals,
        measures=measures,
        plant=units.quiet,
        controller=partial(TrackingMPC, kernel, d),
        data=data,
        warnings=warnings,
        tables=listing_note(
            kernel.listing, parameters if fleet is None and systems is None else None
        )
        + notes,
    )


def _controller(
    d: TrackingDefinition, layout: DenseLayout, prediction: Prediction, limits: Limits
) -> TrackingController:
    trims = Trims(
        y=d.trim.y[d.measured_outputs],
        disturbance=d.trim.d[d.measured_disturbances],
        references=np.resize(d.trim.y[d.tracked_outputs], d.z_layout.references),
        u=d.trim.u,
    )
    scales = {"input": d.u_scale, "output": d.y_scale}
    estimator = define_filter(
        d.augmented_model, d.integrators, d.measured_outputs, scales, d.z_layout, trims
    )
    actuators = Actuators(d.u_min[None], d.u_max[None], d.slew[None])
    constraints = Constraints(d.trim.u[None], limits, actuators, layout, d.solver)
    return TrackingController(constraints, estimator, prediction, sizes_of(d))


def _sensors(d: TrackingDefinition) -> Sensors:
    of_disturbances = np.eye(len(d.trim.d))[:, d.measured_disturbances].copy()
    of_outputs = np.eye(len(d.trim.y))[d.measured_outputs]
    return Sensors(of_outputs, of_disturbances if of_disturbances.size else None)


def _is_idle(kernel: UnitKernel, starts_at_rest: bool, spec: Specification) -> bool:
    """Whether the nominal plant rests until the window, whose set-point then stays at the trim."""
    tables = kernel.reference, kernel.disturbance
    if any(table.table.function or table.table.expressions for table in tables):
        return False  # other plants may have a step to make
    moved, upset = (table.nominal != table.trim for table in tables)
    own_change = moved[: spec.stop, kernel.tracked.index(spec.signal)].any()
    seen_ahead = kernel.preview_stages * (spec.first > 0)
    stirred = moved[: spec.first + seen_ahead].any() or upset[: spec.first].any()
    return starts_at_rest and not (own_change or stirred)


def _signals(d: TrackingDefinition) -> dict[str, Signals]:
    free = np.full(len(d.trim.x), np.inf)
    known = {
        "output": (d.y_min, d.y_max, d.tracked_outputs),
        "input": (d.u_min, d.u_max, []),
        "state": (-free, free, []),
    }
    return {
        kind: Signals(d.labels[kind], d.symbols[kind], lower[None], upper[None], targeted)
        for kind, (lower, upper, targeted) in known.items()
    }
