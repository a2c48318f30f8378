"""The blocks round one plant. Each signal has a chain of them, which may be empty.

asked for --> actuators --> plant --> sensors --> read
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxtune.base.arrays import Data
from jaxtune.base.leaves import packed, unpacked
from jaxtune.errors import InputError, whole_number
from jaxtune.plants.blocks import BUILT_IN, Block, Delay, Quantiser, Signal
from jaxtune.plants.open_loop import DeadTime, OpenLoop, Series

Chains = Mapping[int, tuple[Block, ...]]  # by the signal's place among the inputs or measurements


class HardwareState(NamedTuple):
    actuators: PyTree
    sensors: PyTree


class Hardware(eqx.Module):
    """With no blocks, it adds nothing to the compiled loop."""

    actuators: Chains = eqx.field(default_factory=dict, converter=packed)
    sensors: Chains = eqx.field(default_factory=dict, converter=packed)

    @property
    def blocks(self) -> list[Block]:
        chains = (*self.actuators.values(), *self.sensors.values())
        return [block for chain in chains for block in chain]

    @property
    def has_user_code(self) -> bool:
        return any(type(block) not in BUILT_IN for block in self.blocks)

    def check_signals(self, inputs: int, measurements: int) -> None:
        sides = ("input", self.actuators, inputs), ("measurement", self.sensors, measurements)
        for kind, chains, count in sides:
            if (last := max(chains, default=-1)) >= count:
                raise InputError(f"A block is on {kind} {last}, of {count}. Count from 0.")

    def init(self, u: Float[Data, " m"], y: Float[Data, " measurements"]) -> HardwareState:
        """At rest on these signals."""
        return HardwareState(_at_rest(self.actuators, u), _at_rest(self.sensors, y))

    def act(
        self, state: HardwareState, u: Float[Array, " m"]
    ) -> tuple[HardwareState, Float[Array, " m"]]:
        """From the input that was asked for, to that which reaches the plant."""
        actuators, applied = _through(self.actuators, state.actuators, u, None)
        return state._replace(actuators=actuators), applied

    def read(
        self, state: HardwareState, y: Float[Array, " measurements"], noise: Data | None
    ) -> tuple[HardwareState, Float[Array, " measurements"]]:
        """The `noise` is added before a last `Quantiser`, or else at the end."""
        sensors, reading = _through(self.sensors, state.sensors, y, noise)
        return state._replace(sensors=sensors), reading

    def applied(self, u0: Data, u: Float[Array, "steps m"]) -> Float[Array, "steps m"]:
        """What reached the plant in a run, which the drivers do not record."""
        if not self.actuators:
            return u
        first = HardwareState(_at_rest(self.actuators, u0), None)
        return lax.scan(lambda state, now: self.act(state, now), first, u)[1]

    def readings(
        self, y: Float[Array, "steps measurements"], noise: Data | None
    ) -> Float[Array, "steps measurements"]:
        """Likewise, what the controller read."""
        first = HardwareState(None, _at_rest(self.sensors, y[0]))
        return lax.scan(lambda state, now: self.read(state, *now), first, (y, noise))[1]

    def around(self, plant: OpenLoop, u: Array, y: Array) -> OpenLoop:
        """The linear loop of `plant` with the blocks' equivalents, at these signals."""
        for side, chains, signals in (("input", self.actuators, u), ("output", self.sensors, y)):
            for index, chain in unpacked(chains).items():
                signal = jnp.asarray(signals)[index]
                for block in chain:
                    plant = plant.in_series(side, index, _series(block, signal))
                    signal = _stepped(block, _first_state(block, signal), signal)[1]
        return plant


def checked_chains(name: str, given: Any) -> Chains:
    """From a user's dict, which has a block or a list of them for some signals."""
    if not isinstance(given := {} if given is None else given, Mapping):
        raise InputError(f"{name} must be a dict from a signal's index to a Block, or to a list.")
    found = {}
    for index, chain in given.items():
        place = whole_number(f"A key of {name}, which counts from 0,", index, 0)
        blocks = chain if isinstance(chain, list | tuple) else [chain]
        found[place] = tuple(checked_block(f"{name}[{place}]", each) for each in blocks)
    return found


def checked_block(name: str, block: Any) -> Block:
    if not isinstance(block, Block):
        raise InputError(f"{name} must be an instance of jaxtune.loop.Block, not {block!r}.")
    if type(block).step is Block.step:
        raise InputError(f"{type(block).__name__} has no method step(self, state, signal).")
    return block


def _first_state(block: Block, signal: Signal) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), block.init(signal))


def _stepped(block: Block, state: PyTree, signal: Signal) -> tuple[PyTree, Signal]:
    found, name = block.step(state, signal), f"{type(block).__name__}.step"
    if not (isinstance(found, tuple) and len(found) == 2 and jnp.size(found[1]) == 1):
        raise InputError(f"{name} must return the next state and one number: `state, signal`.")
    if jax.tree.map(jnp.shape, found[0]) != jax.tree.map(jnp.shape, state):
        raise InputError(f"{name} must keep the form of the state from init.")
    following = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), found[0], state)
    return following, jnp.asarray(found[1], signal.dtype).reshape(())


def _at_rest(chains: Chains, signals: Data) -> PyTree:
    states: dict[int, list] = {index: [] for index in chains}
    for index, chain in unpacked(chains).items():
        signal = jnp.asarray(signals)[index]
        for block in chain:
            states[index].append(_first_state(block, signal))
            signal = _stepped(block, states[index][-1], signal)[1]
    return states


def _through(
    chains: Chains, states: PyTree, signals: Array, noise: Data | None
) -> tuple[PyTree, Array]:
    whole = signals if noise is None else signals + noise
    following: dict[int, list] = {index: [] for index in chains}
    for index, chain in unpacked(chains).items():
        signal, own_noise = signals[index], 0 if noise is None else noise[index]
        for place, (block, state) in enumerate(zip(chain, states[index], strict=True)):
            if isinstance(block, Quantiser) and place == len(chain) - 1:
                signal, own_noise = signal + own_noise, 0
            state, signal = _stepped(block, state, signal)
            following[index].append(state)
        # A scatter would split the CPU's one kernel.
        whole = jnp.where(jnp.arange(len(whole)) == index, signal + own_noise, whole)
    return following, whole


def _series(block: Block, signal: Signal) -> Series | DeadTime:
    if isinstance(block, Delay):
        return DeadTime(block.whole, block.fraction, block.longest)
    found = block.linear(signal)
    A, B, C, D = found if isinstance(found, tuple) else ((), (), (), found)
    B, C, D = (jnp.asarray(each, float).ravel() for each in (B, C, D))
    if jnp.size(A := jnp.asarray(A, float)) != len(B) ** 2 or (len(C), len(D)) != (len(B), 1):
        raise InputError(
            f"{type(block).__name__}.linear must return a gain, or (A, B, C, D) of one signal."
        )
    return Series(A.reshape(len(B), len(B)), B, C, D[0])
