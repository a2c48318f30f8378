"""What the linear and the nonlinear MPC share when they are called once a step."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxtune.controllers.interface import Move, StepStatus
from jaxtune.controllers.moving_bounds import bound_pairs, plausible_size
from jaxtune.controllers.tracking.definition import TrackingDefinition
from jaxtune.controllers.weights import TrackingWeights
from jaxtune.errors import SimulationError
from jaxtune.estimators.interface import Observation
from jaxtune.plants.interface import Trim
from jaxtune.problem.closed_loop import ClosedLoopKernel
from jaxtune.runtime.signals import SignalReader, present_bounds, refuse_untold
from jaxtune.runtime.stepping import in_float64
from jaxtune.scenarios.known_signals import NO_BOUND


class SetPointMPC:
    """Reads and checks the signals. A subclass keeps the controller's state, and steps it."""

    def __init__(
        self,
        kernel: ClosedLoopKernel,
        definition: TrackingDefinition,
        weights: TrackingWeights,
        strict: bool,
    ) -> None:
        self._definition, self._largest = definition, largest_of_signals(definition)
        sizes = {key: len(each) for key, each in default_signals(definition).items()}
        self._pairs, self.strict = bound_pairs(definition, sizes), strict
        self.weights = in_float64(kernel.full_weights, weights)

    def _rest_at(self, y: np.ndarray | None, u: np.ndarray | None, d: np.ndarray | None) -> None:
        """Set the state for a plant at rest. What is None is at its trim."""
        raise NotImplementedError

    def _chosen_mode(self, asked: int | None) -> int:
        raise NotImplementedError

    def _advance(self, seen: Observation) -> tuple[np.ndarray, bool]:
        """The input, and whether the step had a solution. It also sets `softened`."""
        raise NotImplementedError

    def start(self, y: Any = None, u: Any = None, disturbance: Any = None) -> None:
        """Begin without a bump, as if the plant were at rest with these signals, or at the trim.

        `y` and `disturbance` are the measured ones, and `u` is the input that acts now.
        """
        d, read = self._definition, SignalReader(self.strict)
        given = {"y": y, "u": u, "disturbance": disturbance}
        for (name, value), largest in zip(given.items(), largest_signals(d)[:3], strict=True):
            if value is not None:
                value = read.sensors(name, value, len(largest))
                given[name] = value if read.is_good(name, value, largest) else None
        self._rest_at(*given.values())
        self._forget(d.trim.u if given["u"] is None else given["u"])
        if given["disturbance"] is not None:
            self._signals["present"] = given["disturbance"]
        if given["y"] is not None:
            self._last_y = given["y"]

    def _forget(self, u: np.ndarray) -> None:
        self.last_u, self.status, self.softened = u.copy(), StepStatus.FINE, False
        self._last_y = self._definition.trims[0]
        self._signals: dict[str, np.ndarray] = default_signals(self._definition)

    def __call__(
        self,
        y: Float[ArrayLike, " measurements"],
        reference: Float[ArrayLike, "*stages tracked"] | None = None,
        disturbance: Float[ArrayLike, "*stages measured_disturbances"] | None = None,
        *,
        applied: Float[ArrayLike, " m"] | None = None,
        mode: int | None = None,
        u_target: Any = None,
        price: Any = None,
        y_min: Any = None,
        y_max: Any = None,
        u_min: Any = None,
        u_max: Any = None,
    ) -> Float[np.ndarray, " m"]:
        """`y` and `disturbance` hold the measured signals alone. What is left out is at its trim.

        With preview, `reference` may have a row for each coming step, from the next one on. The
        other signals over time may have a row for this step, and then for each coming one.
        `applied` is the input that acted since the last call, if it was not the one given. `mode`
        chooses an operating point.
        """
        d, read = self._definition, SignalReader(self.strict)
        tables = {"u_target": u_target, "price": price, "y_min": y_min, "y_max": y_max}
        tables |= {"u_min": u_min, "u_max": u_max}
        refuse_untold(d, tables)
        largest_y, largest_u, *_ = largest_signals(d)
        y = read.sensors("y", y, len(largest_y))
        has_measurement = read.is_good("y", y, largest_y)
        signals = self._read(read, reference, disturbance, tables)
        last_u = self.last_u
        if applied is not None:
            applied = read.sensors("applied", applied, len(last_u))
            last_u = read.or_last("applied", applied, last_u, largest_u)
        reference = signals["reference"]
        seen = Observation(
            y=y if has_measurement else self._last_y,
            last_u=last_u,
            reference=reference[: len(d.tracked_outputs)],
            preview=reference,
            disturbance=signals["present"],
            mode=np.int32(self._chosen_mode(mode)),
            known=tuple(signals[each.key] for each in d.known),
            missing=np.array(not has_measurement),
        )
        u, is_solved = self._advance(seen)
        self.last_u = np.clip(u, *present_bounds(d, signals))
        self._signals, self._last_y = signals, seen.y
        self.status = read.status(self.softened, is_solved)
        return self.last_u.copy()

    def _is_solved(self, move: Move) -> bool:
        """If it is strict, this raises before the state has changed."""
        is_solved = bool(move.status != StepStatus.NO_SOLUTION)
        if self.strict and not is_solved:
            raise SimulationError("No input was found. Check the measurements and the bounds.")
        return is_solved

    def _read(
        self, read: SignalReader, reference: Any, disturbance: Any, tables: dict[str, Any]
    ) -> dict[str, np.ndarray]:
        """The entries of `z` between the estimate and the last input, in absolute units."""
        d, found = self._definition, default_signals(self._definition)
        _, _, largest_d, largest_r = largest_signals(d)
        if disturbance is not None:
            if np.ndim(disturbance) < 2 and len(largest_d):
                disturbance = read.sensors("disturbance", disturbance, len(largest_d))
            ahead = d.horizon * ("disturbance" in d.preview)
            rows = read.rows("disturbance", disturbance, len(largest_d), 0, 1 + ahead)
            found |= {"present": rows[0]} | ({"disturbance": rows[1:].ravel()} if ahead else {})
        if reference is not None:
            rows = read.rows("reference", reference, len(largest_r), 0, d.reference_stages)
            found["reference"] = rows.ravel()
        found |= {s.key: read.known(d, s, tables[s.key]) for s in d.known if s.key in tables}
        for key, values in found.items():
            name = "disturbance" if key == "present" else key
            found[key] = read.or_last(name, values, self._signals[key], self._largest[key])
        return read.uncrossed(self._pairs, found, self._signals)


def largest_signals(d: TrackingDefinition) -> list[np.ndarray]:
    """That are plausible, in the order of `d.trims`."""
    scales = Trim(d.x_scale, d.u_scale, d.d_scale, d.y_scale)
    return list(map(plausible_size, d.trims, replace(d, trim=scales).trims))


def default_signals(d: TrackingDefinition) -> dict[str, np.ndarray]:
    """The parts of `z` between the estimate and the last input. The first is the disturbance."""
    _, _, disturbance, reference = d.trims
    found = {"present": disturbance, "reference": np.tile(reference, d.reference_stages)}
    return found | {each.key: d.default_of(each) for each in d.known}


def largest_of_signals(d: TrackingDefinition) -> dict[str, np.ndarray]:
    _, _, disturbance, reference = largest_signals(d)
    largest = {"present": disturbance, "disturbance": disturbance, "reference": reference}
    return {
        key: np.resize(largest.get(key, NO_BOUND), each.shape)
        for key, each in default_signals(d).items()
    }
