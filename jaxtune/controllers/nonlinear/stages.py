"""From a definition, the weights and an observation to the control problem of one sample."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtune.base.arrays import Data, held_constant, may_be_finite
from jaxtune.controllers.mpc.step_qp import Actuators
from jaxtune.controllers.nonlinear.problem import (
    ControlProblem,
    Cost,
    RowBounds,
    RowLayout,
    columns_of,
)
from jaxtune.controllers.tracking.definition import TrackingDefinition
from jaxtune.controllers.weights import TrackingWeights
from jaxtune.estimators.extended import AugmentedModel, Belief
from jaxtune.estimators.interface import Observation
from jaxtune.scenarios.known_signals import BOUND_KEYS, NO_BOUND, KnownSignal


class Scales(NamedTuple):
    x: Float[Data, " n"]
    u: Float[Data, " m"]
    y: Float[Data, " p"]


class _Row(NamedTuple):
    """One of `RowBounds`. It `applies` at each stage, or at some."""

    lower: Any
    upper: Any
    size: Any
    applies: Any = True
    softening: Any = 0.0


class Stages(eqx.Module):
    """All of the control problem that is the same at each sample."""

    levels: dict[str, Float[Data, " k"]]  # of each bound, target and price, if it has no table
    slew: tuple[Float[Data, " m"], Float[Data, " m"]]
    h: Float[Data, " s"]
    softening: Float[Data, " p"]
    terminal: Float[Data, ""]
    scales: Scales
    rows: RowLayout
    lower_rows: int = eqx.field(static=True)  # of the outputs; they stand before the upper ones
    horizon: int = eqx.field(static=True)
    move_stages: tuple[int, ...] = eqx.field(static=True)
    tracked: tuple[int, ...] = eqx.field(static=True)
    known: tuple[KnownSignal, ...] = eqx.field(static=True)
    back_off: Float[Data, " p"] | None = None

    @staticmethod
    def of(d: TrackingDefinition) -> "Stages":
        def bounded(*keys: str) -> tuple[int, ...]:
            fixed = np.any([may_be_finite(getattr(d, key)) for key in keys], axis=0)
            moving = (index for each in d.known if each.key in keys for index in each.columns)
            return tuple(sorted({*np.flatnonzero(fixed).tolist(), *moving}))

        below, above = bounded("y_min"), bounded("y_max")
        rows = RowLayout(
            d.E,
            bounded("u_min", "u_max"),
            bounded("slew_min", "slew_max"),
            below + above,
            len(d.trim.y),
        )
        return Stages(
            levels={key: d.without_table(key) for key in (*BOUND_KEYS, "u_target", "price")},
            slew=(d.slew_min, d.slew_max),
            h=d.h,
            softening=d.softness * d.y_scale / d.xp.sqrt(d.slack_weight),
            terminal=d.xp.asarray(d.terminal, float),
            scales=Scales(d.x_scale, d.u_scale, d.y_scale),
            rows=rows,
            lower_rows=len(below),
            horizon=d.horizon,
            move_stages=tuple(d.move_stages),
            tracked=tuple(d.tracked_outputs),
            known=d.known,
        )

    def problem(
        self, model: AugmentedModel, weights: TrackingWeights, belief: Belief, seen: Observation
    ) -> ControlProblem:
        ahead = self._told("disturbance", seen)
        ahead = jnp.tile(seen.disturbance, (self.horizon, 1)) if ahead is None else ahead
        return ControlProblem(
            model=model.without_closures(len(belief.x), len(seen.last_u)),
            x0=belief.x,
            xi=belief.xi,
            last_u=seen.last_u,
            d=jnp.concatenate([seen.disturbance[None], ahead]),
            cost=self._cost(weights, seen),
            rows=self.rows,
            bounds=self._bounds(seen),
            scale=jnp.concatenate([self.scales.x, self.scales.u]),
            tracked=self.tracked,
            move_stages=self.move_stages,
        )

    def actuators(self, seen: Observation) -> Actuators:
        return Actuators(self._table("u_min", seen)[0], self._table("u_max", seen)[0], *self.slew)

    def _told(self, key: str, seen: Observation) -> Float[Array, "horizon columns"] | None:
        for signal, values in zip(self.known, seen.known, strict=True):
            if signal.key == key:
                rows = values.reshape(signal.stages, len(signal.columns))
                return jnp.broadcast_to(rows, (self.horizon, len(signal.columns)))
        return None

    def _table(self, key: str, seen: Observation) -> Float[Array, "horizon k"]:
        columns = [jnp.full(self.horizon, level) for level in jnp.asarray(self.levels[key])]
        if (told := self._told(key, seen)) is not None:
            told = jnp.where(jnp.abs(told) < NO_BOUND, told, jnp.sign(told) * np.inf)
            signal = next(each for each in self.known if each.key == key)
            for place, index in enumerate(signal.columns):
                columns[index] = told[:, place]
        return jnp.stack(columns, axis=1)

    def _cost(self, weights: TrackingWeights, seen: Observation) -> Cost:
        shape, is_last = (
            (self.horizon, len(self.tracked)),
            np.arange(self.horizon) == self.horizon - 1,
        )
        output = weights.output / _chosen(self.scales.y, self.tracked) ** 2
        reference = seen.reference if seen.preview is None else seen.preview.reshape(shape)
        return Cost(
            output_weight=jnp.where(is_last, self.terminal, 1)[:, None] * output,
            move_weight=weights.move / self.scales.u**2,
            input_weight=weights.input / self.scales.u**2,
            reference=jnp.broadcast_to(reference, shape),
            u_target=self._table("u_target", seen),
            price=self._table("price", seen),
        )

    def _rows(self, seen: Observation) -> list[_Row]:
        """A held input needs no rows of its own, unless its bounds are known to move meanwhile."""
        rows, scales = self.rows, self.scales
        y_min, y_max, u_min, u_max = (self._table(key, seen) for key in BOUND_KEYS)
        if self.back_off is not None:
            y_min, y_max = y_min + self.back_off, y_max - self.back_off
        is_move = np.isin(np.arange(self.horizon), self.move_stages)
        foreseen = (s for s in self.known if s.key in ("u_min", "u_max") and s.stages > 1)
        changing = {index for signal in foreseen for index in signal.columns}
        found = [
            _Row(u_min[:, i], u_max[:, i], scales.u[i], is_move | (i in changing))
            for i in rows.inputs
        ]
        found += [_Row(self.slew[0][i], self.slew[1][i], scales.u[i], is_move) for i in rows.moves]
        for weights, level in zip(rows.E, self.h, strict=True):
            found.append(_Row(-np.inf, level, abs(weights) @ scales.u, is_move))
        for i in rows.outputs[: self.lower_rows]:
            found.append(_Row(y_min[:, i], np.inf, scales.y[i], softening=self.softening[i]))
        for i in rows.outputs[self.lower_rows :]:
            found.append(_Row(-np.inf, y_max[:, i], scales.y[i], softening=-self.softening[i]))
        return found

    def _bounds(self, seen: Observation) -> RowBounds:
        rows, every = self._rows(seen), np.ones(self.horizon, bool)
        lower = [jnp.where(row.applies & every, row.lower, -np.inf) for row in rows]
        upper = [jnp.where(row.applies & every, row.upper, np.inf) for row in rows]
        return RowBounds(
            lower=columns_of(lower, self.horizon),
            upper=columns_of(upper, self.horizon),
            softening=jnp.array([row.softening for row in rows], float),
            size=held_constant(jnp.array([row.size for row in rows], float)),
        )


def _chosen(values: Data, indices: tuple[int, ...]) -> Array:
    return jnp.array([values[index] for index in indices], float)
