"""The checked data of a tracking problem, apart from its scenario and its weights."""

from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtune.base import fields
from jaxtune.base.arrays import is_traced, namespace
from jaxtune.base.fields import (
    label,
    matrices,
    positive_scalar,
    positive_vector,
    refuse_where,
    vector,
    whole_numbers,
)
from jaxtune.controllers.definition import (
    Keywords,
    SetPointDefinition,
    chosen_signals,
    shared_fields,
)
from jaxtune.controllers.mpc.solving import SOLVERS
from jaxtune.controllers.mpc.terminal import terminal_weight
from jaxtune.errors import InputError, one_of, whole_number
from jaxtune.estimators.integrators import (
    Integrator,
    Measured,
    as_measured,
    choose_integrators,
    with_integrators,
)
from jaxtune.estimators.interface import ZLayout
from jaxtune.plants.interface import Linear, Model, Trim
from jaxtune.plants.named_model import NamedModel
from jaxtune.scenarios.known_signals import PREVIEWS, KnownSignal

STEADY = "steady"


class LocalModel(NamedTuple):
    trim: Trim
    linear: Linear  # with the measured disturbances alone
    augmented_model: Linear  # and with the integrators


@dataclass(frozen=True, eq=False, kw_only=True)
class TrackingDefinition(SetPointDefinition):
    """With several `points`, take the models and their trims from `at_each_point`."""

    points: list[LocalModel]
    integrators: list[Integrator]
    measured_disturbances: list[int]
    measures_state: bool
    noise_is_on_states: bool
    horizon: int
    blocks: tuple[int, ...]  # the stages for which each move is held. The last one goes on.
    preview: tuple[str, ...]
    terminal: float | str
    u_target: Float[np.ndarray, " m"] | str | None
    E: Float[np.ndarray, "s m"]
    h: Float[np.ndarray, " s"]
    slack_weight: float
    softness: Float[np.ndarray, " p"]
    solver: str
    x_scale: Float[np.ndarray, " n"]
    d_scale: Float[np.ndarray, " d"]
    warnings: list[str]

    @property
    def linear(self) -> Linear:
        return self.points[0].linear

    @property
    def augmented_model(self) -> Linear:
        return self.points[0].augmented_model

    def at_each_point(self) -> list["TrackingDefinition"]:
        return [replace(self, trim=point.trim, points=[point]) for point in self.points]

    @property
    def control_horizon(self) -> int:
        """The number of free moves."""
        return len(self.blocks)

    @property
    def move_stages(self) -> list[int]:
        return [0, *accumulate(self.blocks[:-1])]

    @property
    def reference_stages(self) -> int:
        return self.horizon if "reference" in self.preview else 1

    @property
    def measured_model(self) -> Linear:
        """The augmented model, with the measurements as its outputs."""
        outputs = None if self.measures_state else self.measured_outputs
        return as_measured(self.augmented_model, Measured(outputs, []), len(self.integrators))

    @property
    def integrator_scales(self) -> Float[np.ndarray, " integrators"]:
        scales = {"state": self.x_scale, "input": self.u_scale}
        scales |= {"disturbance": self.d_scale, "output": self.y_scale}
        found = [scales[kind][index] for kind, index in self.integrators]
        return namespace(found).array(found)

    def weighed_signals(self, weight: str) -> list[tuple[str, int]]:
        """The kind and the index of the signal of each entry of one of `TrackingWeights`."""
        if weight == "output":
            return [("output", index) for index in self.tracked_outputs]
        if weight == "drift":
            return self.integrators
        if weight == "process" and self.measures_state:
            return []
        if weight == "process" and self.noise_is_on_states:
            return [("state", index) for index in range(len(self.x_scale))]
        return [("input", index) for index in range(len(self.trim.u))]

    @property
    def is_traced(self) -> bool:
        """Then nothing that depends on values can be checked, or left out."""
        return is_traced(vars(self))

    @property
    def xp(self) -> Any:
        return namespace(vars(self))

    @property
    def trims(self) -> list[np.ndarray]:
        """Of the measurements, the inputs, the measured disturbances and the tracked outputs."""
        x, u, d, y = self.trim
        measured, tracked = (
            np.array(self.measured_disturbances, int),
            np.array(self.tracked_outputs, int),
        )
        return [self.of_measurements(x, y), u, d[measured], y[tracked]]

    @property
    def signal_trim(self) -> Float[np.ndarray, " signals"]:
        """Of the entries of `z` between the estimate and the last input."""
        known = [np.tile(self.trim_of(each), each.stages) for each in self.known]
        references = np.tile(self.trim.y[self.tracked_outputs], self.reference_stages)
        return np.concatenate([self.trim.d[self.measured_disturbances], references, *known])

    def of_measurements(self, of_states: Any, of_outputs: Any) -> Any:
        """A value for each measurement, from one for each state and one for each output."""
        return of_states if self.measures_state else of_outputs[np.array(self.measured_outputs)]

    @property
    def z_layout(self) -> ZLayout:
        return ZLayout(
            states=len(self.augmented_model.A),
            disturbances=len(self.measured_disturbances),
            references=len(self.tracked_outputs) * self.reference_stages,
            inputs=len(self.trim.u),
            known=sum(each.size for each in self.known),
        )

    def place_in_z(self, signal: KnownSignal) -> slice:
        before = self.known[: self.known.index(signal)]
        start = self.z_layout.known_signals.start + sum(each.size for each in before)
        return slice(start, start + signal.size)

    def trim_of(self, signal: KnownSignal) -> Float[np.ndarray, " columns"]:
        """What its entries of `z` are deviations from.

        For a bound that is one typical size from the trim, which gives its row a tolerance.
        """
        (_, u, d, y), u_scale, y_scale = self.trim, self.u_scale, self.y_scale
        levels = {"disturbance": d, "u_target": u, "price": 0 * u}
        levels |= {"u_min": u - u_scale, "u_max": u + u_scale}
        levels |= {"y_min": y - y_scale, "y_max": y + y_scale}
        return levels[signal.key][np.array(signal.columns)]

    def without_table(self, key: str) -> Float[np.ndarray, " k"]:
        if key == "u_target":
            return self.trim.u if isinstance(self.u_target, str | None) else self.u_target
        defaults = {"price": 0 * self.trim.u, "disturbance": self.trim.d}
        return defaults[key] if key in defaults else super().without_table(key)

    def sizes(self, length: str) -> str:
        counts = {kind: len(self.labels[kind]) for kind in ("input", "output", "disturbance")}
        counts |= {"operating point": len(self.points)} if len(self.points) > 1 else {}
        places = ", ".join(self.labels[kind][index] for kind, index in self.integrators)
        kinds = "/".join(dict.fromkeys(kind for kind, _ in self.integrators))
        offset = f"{kinds} integrators on {places}" if places else "no integrators"
        sizes = fields.counted(state=len(self.linear.A), **counts) + f", {length}"
        return f"{sizes}; {'state feedback, ' * self.measures_state}{offset}"


def define(given: Keywords, named: NamedModel, models: list[Model]) -> TrackingDefinition:
    """`models` are those of the operating points, whose signals are `named`."""
    shared, trim = shared_fields(given, named), named.model.trim
    measures_state = one_of(label("estimator"), given["estimator"], ("kalman", "state")) == "state"
    on_states = (
        one_of(label("process_noise"), given["process_noise"], ("input", "state")) == "state"
    )
    for is_asked, what in ((measures_state, "estimator"), (on_states, "process_noise")):
        if is_asked:
            refuse_without_states(f'mpc.{what} = "state"', named, models)
    if measures_state and given["measured_outputs"] is not None:
        raise InputError(
            f'{label("measured_outputs")} does not go with {label("estimator")} = "state", which '
            "measures every state. Leave one out."
        )
    known = chosen_signals("measured_disturbances", "disturbance", given, named, [])
    measured = Measured(None if measures_state else shared["measured_outputs"], known)
    integrators, warnings = choose_integrators(named, models, measured, given["offset_model"])
    horizon = whole_number(label("horizon"), given["horizon"], 1, fields.MOST_HORIZON)
    softness = vector("softness", given["softness"], len(trim.y))
    refuse_where(softness < 0, f"{label('softness')} is negative at {{}}. Use 0 for a hard bound.")
    terminal, u_target = terminal_weight(given["terminal"]), given["u_target"]
    if u_target is not None and not (isinstance(u_target, str) and u_target == STEADY):
        u_target = vector("u_target", given["u_target"], len(trim.u))
    E, h = _combinations(given["E"], given["h"], len(trim.u))
    every_output = list(range(len(trim.y)))
    return TrackingDefinition(
        **shared,
        tracked_outputs=chosen_signals("tracked_outputs", "output", given, named, every_output),
        points=_local_models(models, measured, integrators),
        integrators=integrators,
        measured_disturbances=known,
        measures_state=measures_state,
        noise_is_on_states=on_states,
        horizon=horizon,
        blocks=_blocks(given["control_horizon"], horizon),
        preview=_preview(given["preview"], known),
        terminal=1.0 if terminal is None else terminal,
        u_target=u_target,
        E=E,
        h=h,
        slack_weight=positive_scalar("slack_weight", given["slack_weight"]),
        softness=softness,
        solver=one_of(label("solver"), given["solver"], SOLVERS),
        x_scale=positive_vector("x_scale", given["x_scale"], len(named.model.trim.x)),
        d_scale=positive_vector("d_scale", given["d_scale"], len(trim.d)),
        warnings=warnings,
    )


def refuse_without_states(what: str, named: NamedModel, models: list[Model]) -> None:
    if not all(len(each.trim.x) for each in (named.model, *models)):
        raise InputError(
            f"{what} needs states, and transfer functions have none. Give the model as A and B, "
            "or as dxdt."
        )
    if any(len(each.trim.x) != len(named.model.trim.x) for each in models):
        raise InputError(f"{what} needs the same states at every operating point.")


def _local_models(
    models: list[Model], measured: Measured, integrators: list[Integrator]
) -> list[LocalModel]:
    """Idle states bring all to one order, as their dead times may differ."""
    augmented = [with_integrators(each, measured, integrators) for each in models]
    order, found = max(len(each.A) for each in augmented) - len(integrators), []
    for model, (A, B, Bd, C, Dd) in zip(models, augmented, strict=True):
        own = len(A) - len(integrators)
        spread = np.delete(np.eye(order + len(integrators)), np.s_[own:order], axis=1)
        if own < order:
            A, B, Bd, C = spread @ A @ spread.T, spread @ B, spread @ Bd, C @ spread.T
        plain = Linear(A[:order, :order], B[:order], Bd[:order], C[:, :order], Dd)
        found.append(LocalModel(model.trim, plain, Linear(A, B, Bd, C, Dd)))
    return found


def _blocks(given: Any, horizon: int) -> tuple[int, ...]:
    if not isinstance(given, list | tuple) and not np.ndim(given):
        moves = horizon if given is None else given
        return (1,) * whole_number(label("control_horizon"), moves, 1, horizon)
    blocks = whole_numbers("control_horizon", given, 1, fields.MOST_STEPS)
    if blocks.sum() > horizon:
        raise InputError(
            f"{label('control_horizon')} has blocks of {blocks.sum()} steps in all, which is "
            f"longer than {label('horizon')}, {horizon}. Shorten the blocks, or lengthen the "
            "horizon."
        )
    return tuple(blocks.tolist())


def _preview(given: Any, measured_disturbances: list[int]) -> tuple[str, ...]:
    if isinstance(given, bool | np.bool_):
        return ("reference",) if given else ()
    if not isinstance(given, str | list | tuple | np.ndarray):
        raise InputError(
            f"{label('preview')} must be true or false, or a list of: {', '.join(PREVIEWS)}."
        )
    listed = [given] if isinstance(given, str) else given
    found = tuple(one_of(label("preview"), each, PREVIEWS) for each in listed)
    if "disturbance" in found and not measured_disturbances:
        raise InputError(
            f'{label("preview")} has "disturbance", but none is measured. List those that are '
            f"known ahead in {label('measured_disturbances')}."
        )
    return found


def _combinations(E: Any, h: Any, inputs: int) -> tuple[np.ndarray, np.ndarray]:
    if (E is None) != (h is None):
        raise InputError(f"{label('E')} and {label('h')} go together. Give both.")
    if E is None:
        return np.zeros((0, inputs)), np.zeros(0)
    if len(found := matrices("E", E, None, inputs)) > 1:
        raise InputError(f"{label('E')} has several matrices. The tracking form takes one.")
    levels = vector("h", h, found.shape[1], infinite=True)
    refuse_where(levels == -np.inf, f"{label('h')} is -inf at {{}}. Use inf for no bound.")
    return found[0], levels
