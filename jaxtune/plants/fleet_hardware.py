"""The actuators and sensors of a fleet, whose sizes may depend on each plant's parameters."""

from collections.abc import Callable
from typing import Any

import equinox as eqx

from jaxtune.base.leaves import unpacked
from jaxtune.plants.blocks import Block
from jaxtune.plants.hardware import Hardware, checked_block
from jaxtune.plants.parameters import Parameters, Values
from jaxtune.plants.parametric_arrays import ParametricArray


class SizedBlock(eqx.Module):
    """`kind(size, **arrays, **fixed)`."""

    kind: Callable[..., Block] = eqx.field(static=True)
    size: ParametricArray
    factor: Any  # by which the size is multiplied, as from a time to samples
    arrays: dict[str, Any]
    fixed: tuple[tuple[str, int], ...] = eqx.field(static=True, default=())

    def block(self, values: Values) -> Block:
        return self.kind(self.size(values) * self.factor, **self.arrays, **dict(self.fixed))


class OwnBlock(eqx.Module):
    field: str = eqx.field(static=True)
    given: Any  # a packed `Block`, or a function from the parameters to one

    def block(self, values: Values) -> Block:
        given = unpacked(self.given)
        return checked_block(self.field, given if isinstance(given, Block) else given(values))


Stated = dict[int, tuple[SizedBlock | OwnBlock, ...]]


class FleetHardware(eqx.Module):
    actuators: Stated
    sensors: Stated
    parameters: Parameters
    is_smooth: bool = eqx.field(static=True, default=True)

    @property
    def has_user_code(self) -> bool:
        chains = (*self.actuators.values(), *self.sensors.values())
        return any(isinstance(each, OwnBlock) for chain in chains for each in chain)

    def for_plant(self, drawn: Values | None) -> Hardware:
        """A plant with no parameters has the nominal ones."""
        values = self.parameters.completed(drawn or self.parameters.nominal())
        actuators, sensors = (
            {index: tuple(each.block(values) for each in chain) for index, chain in side.items()}
            for side in (self.actuators, self.sensors)
        )
        return Hardware(actuators, sensors)
