"""An MPC whose own bounds lie inside the stated ones, by amounts that can be tuned:

    lower + back_off <= signal <= upper - back_off

An MPC rides its bound, so without that, half of a fleet would cross it.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtune.base.arrays import Data, is_traced, namespace
from jaxtune.base.leaves import of_fields
from jaxtune.base.samplers import BuiltInSampler
from jaxtune.controllers.interface import Controller, LinearController, Move, Start
from jaxtune.controllers.mpc.controller import MPC
from jaxtune.controllers.nonlinear.controller import NonlinearMPC
from jaxtune.controllers.weights import (
    TrackingWeights,
    TrackingWeightsWithBackOff,
    Weights,
    WeightsWithBackOff,
)
from jaxtune.errors import InputError
from jaxtune.estimators.interface import Observation

_PLAIN: dict[type, Any] = {WeightsWithBackOff: Weights, TrackingWeightsWithBackOff: TrackingWeights}
_STEPS_ACROSS = 5  # its range, in the optimiser's coordinates


def without_back_off(parameters: Any) -> Any:
    plain = _PLAIN.get(type(parameters))
    return parameters if plain is None else plain._make(parameters[:-1])


def with_back_off(weights: Any, back_off: Any) -> Any:
    longer = WeightsWithBackOff if isinstance(weights, Weights) else TrackingWeightsWithBackOff
    return longer._make([*weights, back_off])


class BackOff(eqx.Module):
    """Each vector has an entry for each output, or for each state of a regulator."""

    baseline: Float[Data, " k"]
    low: Float[Data, " k"]
    high: Float[Data, " k"]
    room: Float[Data, " k"]  # the most before the two bounds cross
    is_bounded: Float[Data, " k"]  # 1 or 0
    of_rows: Float[Data, "modes rows k"] | None  # 1 at the signal of each row of a linear MPC's QP
    labels: tuple[str, ...] = eqx.field(static=True)

    def checked(self, field: str, given: Any) -> Float[Data, " k"]:
        """A signal with no bound has none. Only amounts that are no tracers can be refused."""
        xp = namespace(given, self.room)
        amounts = xp.asarray(given, float)
        if amounts.shape not in ((), (1,), self.room.shape):
            raise InputError(
                f"{field} has shape {amounts.shape}. Give one number, or {len(self.room)}."
            )
        amounts = amounts * self.is_bounded
        for index in () if is_traced(amounts) else range(len(amounts)):
            start = f"{field} is {amounts[index]:g} for {self.labels[index]}"
            if not 0 <= amounts[index] < np.inf:
                raise InputError(f"{start}. It tightens a bound, so it must be 0 or more.")
            if amounts[index] > self.room[index]:
                raise InputError(
                    f"{start}, so its two bounds would cross. Give at most {self.room[index]:g}."
                )
        return amounts


class BackOffSampler(BuiltInSampler):
    """Uniform in its range. The weights keep the draws that they have without it."""

    weights: BuiltInSampler
    low: Float[Data, " k"]
    high: Float[Data, " k"]

    def __call__(self, key: PRNGKeyArray) -> Any:
        share = jax.random.uniform(jax.random.fold_in(key, 2**20), self.low.shape)
        return with_back_off(self.weights(key), self.low + share * (self.high - self.low))


class PreparedBackOff(NamedTuple):
    prepared: PyTree  # the MPC's
    back_off: Float[Array, " k"]


class BackedOffMPC(Controller):
    """Its parameters are the MPC's weights, and then the `back_off`."""

    mpc: Controller
    back_off: BackOff

    def tightened(self, amounts: Float[Data, " k"]) -> Controller:
        mpc, changed = self.mpc, dict[str, Any]()
        if isinstance(mpc, NonlinearMPC):
            changed["stages"] = replace(mpc.stages, back_off=amounts)
        else:
            assert isinstance(mpc, MPC)
            assert self.back_off.of_rows is not None
            limits, rows = mpc.constraints.limits, (self.back_off.of_rows * amounts).sum(axis=2)
            limits = limits._replace(lower=limits.lower + rows, upper=limits.upper - rows)
            changed["constraints"] = replace(mpc.constraints, limits=limits)
        return of_fields(type(mpc), **vars(mpc) | changed)

    def complete(self, parameters: Any) -> Any:
        """Weights that have no back-off get the baseline's."""
        amounts = getattr(parameters, "back_off", self.back_off.baseline)
        amounts = jnp.asarray(self.back_off.checked("weights.back_off", amounts))
        return with_back_off(self.mpc.complete(without_back_off(parameters)), amounts)

    def parametrisation(self, start: Any) -> tuple[Any, Callable[[Any], Any]]:
        start, low, high = self.complete(start), self.back_off.low, self.back_off.high
        origin, moved = self.mpc.parametrisation(without_back_off(start))

        def both(change: Any) -> Any:
            amounts = start.back_off + change.back_off * (high - low) / _STEPS_ACROSS
            return with_back_off(moved(without_back_off(change)), jnp.clip(amounts, low, high))

        return with_back_off(origin, 0 * start.back_off), both

    def prepare(self, parameters: Any) -> PreparedBackOff:
        whole = self.complete(parameters)
        prepared = self.tightened(whole.back_off).prepare(without_back_off(whole))
        return PreparedBackOff(prepared, whole.back_off)

    def init(self, prepared: PreparedBackOff, start: Start) -> PyTree:
        return self.tightened(prepared.back_off).init(prepared.prepared, start)

    def step(
        self, prepared: PreparedBackOff, state: PyTree, observation: Observation
    ) -> tuple[PyTree, Move]:
        return self.tightened(prepared.back_off).step(prepared.prepared, state, observation)

    def linearise(self, prepared: PreparedBackOff, point: Observation) -> LinearController:
        return self.mpc.linearise(prepared.prepared, point)
