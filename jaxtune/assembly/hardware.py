"""The tables [[actuator]] and [[sensor]]."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtune.assembly.keys import BLOCK_KEYS, ProblemArguments
from jaxtune.base.fields import index_of, without_unit
from jaxtune.base.leaves import packed
from jaxtune.errors import InputError, nearest
from jaxtune.metrics.specifications import Signals
from jaxtune.plants import blocks
from jaxtune.plants.fleet_hardware import FleetHardware, OwnBlock, SizedBlock, Stated
from jaxtune.plants.hardware import checked_block
from jaxtune.plants.parameters import Parameters, define_parameters, evaluated
from jaxtune.plants.parametric_arrays import ParametricArray, parametric_array
from jaxtune.plants.sensors import Sensors

_KINDS = {
    "delay": blocks.Delay,
    "deadband": blocks.DeadBand,
    "backlash": blocks.Backlash,
    "stiction": blocks.Stiction,
    "gain": blocks.Gain,
    "offset": blocks.Offset,
    "resolution": blocks.Quantiser,
}
_SIGNED = ("gain", "offset")


class Wired(NamedTuple):
    """What the tables may name."""

    signals: dict[str, Signals]
    sensors: Sensors
    u_trim: np.ndarray
    y_trim: np.ndarray  # of the measurements
    dt: float

    @property
    def measurements(self) -> list[tuple[str, int]]:
        """The kind and the index of each one's signal."""
        if self.sensors.of_outputs is not None:
            return [("output", int(index)) for index in self.sensors.of_outputs.argmax(axis=1)]
        states = self.sensors.states
        places = range(len(self.y_trim)) if states is None else states.argmax(axis=1).tolist()
        return [("state", index) for index in places]


def define_hardware(given: ProblemArguments, wired: Wired) -> FleetHardware | None:
    tables = {side: _tables(side, given.value_of(side)) for side in BLOCK_KEYS}
    if not any(tables.values()):
        return None
    parameters = define_parameters(given.parameters, given.correlation)
    actuators, sensors = (_chains(side, each, wired, parameters) for side, each in tables.items())
    hardware = FleetHardware(actuators, sensors, parameters)
    with jax.core.eval_context(), jax.enable_x64():
        nominal = hardware.for_plant(None)
        # To refuse a block of the user's that has a wrong form now.
        jax.eval_shape(lambda: nominal.init(wired.u_trim, wired.y_trim))
    return replace(hardware, is_smooth=all(each.is_smooth for each in nominal.blocks))


def described(given: ProblemArguments, wired: Wired) -> list[dict[str, Any]]:
    """Each table's signal and its keys, for the summary and the plots."""
    found = []
    for side in BLOCK_KEYS:
        for field, table in _tables(side, given.value_of(side)).items():
            place = _place(field, side, table, wired)
            kind, index = ("input", place) if side == "actuator" else wired.measurements[place]
            keys = [key for key in BLOCK_KEYS[side] if key in table]
            found.append({"kind": kind, "signal": index, "place": place, "keys": keys})
    return found


def _tables(side: str, given: Any) -> dict[str, Mapping]:
    given = [] if given is None else [given] if isinstance(given, Mapping) else given
    if not isinstance(given, list | tuple) or not all(isinstance(each, Mapping) for each in given):
        raise InputError(f"{side} must be a list of tables. Start each with the line [[{side}]].")
    return {f"{side}[{place}]": table for place, table in enumerate(given)}


def _chains(side: str, tables: dict[str, Mapping], wired: Wired, parameters: Parameters) -> Stated:
    found: Stated = {}
    known = (*(["input"] if side == "actuator" else ["output", "state"]), *BLOCK_KEYS[side])
    for field, table in tables.items():
        if wrong := sorted(table.keys() - set(known), key=str):
            hint = "Only an actuator has it." if wrong[0] in _KINDS else nearest(wrong[0], known)
            raise InputError(f"Unknown key '{field}.{wrong[0]}'. {hint}")
        if (place := _place(field, side, table, wired)) in found:
            raise InputError(f"{field} is of the same signal as an earlier one. Merge the two.")
        trim = (wired.u_trim if side == "actuator" else wired.y_trim)[place]
        found[place] = tuple(
            _block(f"{field}.{key}", key, table[key], np.array(trim), wired.dt, parameters)
            for key in BLOCK_KEYS[side]
            if key in table
        )
    return found


def _place(field: str, side: str, table: Mapping, wired: Wired) -> int:
    """Among the inputs, or among the measurements."""
    if len(kinds := [kind for kind in ("input", "output", "state") if kind in table]) != 1:
        signal = "input" if side == "actuator" else "output"
        raise InputError(f"{field} must name one signal, as in {signal} = 0.")
    signals = wired.signals[kind := kinds[0]]
    index = index_of(f"{field}.{kind}", table[kind], signals.labels, signals.symbols)
    if side == "actuator":
        return index
    measured = [wired.signals[kind].labels[index] for kind, index in wired.measurements]
    if (kind, index) in wired.measurements:
        return wired.measurements.index((kind, index))
    if measured.count(signals.labels[index]) == 1:  # an output that is a state
        return measured.index(signals.labels[index])
    raise InputError(
        f"{field}.{kind}: the controller does not measure {signals.labels[index]}. Give "
        f"{wired.measurements[0][0]} as one of: {', '.join(map(without_unit, measured))}."
    )


def _block(
    field: str, key: str, value: Any, trim: np.ndarray, dt: float, parameters: Parameters
) -> SizedBlock | OwnBlock:
    if key == "block":
        is_function = callable(value) and not isinstance(value, type | blocks.Block)
        return OwnBlock(field, packed(value if is_function else checked_block(field, value)))
    if callable(value):
        raise InputError(f"{field} must be a number or an expression. A function goes in block.")
    size = parametric_array(field, value, parameters)
    if size.nominal.shape or not np.isfinite(size.nominal):
        raise InputError(f"{field} must be one finite number, or an expression.")
    values = _over_fleet(field, size, parameters)
    if key not in _SIGNED and not (least := values.min()) >= 0:
        where = "" if least == size.nominal else " on some plants"
        fix = "Give its parameters a min, or make them lognormal" if where else "Use 0 for none"
        raise InputError(f"{field} is {least:.3g}{where}, and cannot be negative. {fix}.")
    if key != "delay":
        arrays = {"trim": trim} if key in ("deadband", "gain") else {}
        return SizedBlock(_KINDS[key], size, np.array(1.0), arrays)
    # Rare draws go beyond the probes, and furthest where a parameter has no bounds.
    is_unbounded = parameters.std.any() or parameters.next_unit is not None
    longest = (values.max() + np.ptp(values) * (1 if is_unbounded else 0.1)) / dt
    if longest >= blocks.MOST_DELAY:
        raise InputError(
            f"{field} may reach {longest:,.0f} samples; the limit is {blocks.MOST_DELAY:,}. Check "
            "its unit, or lengthen model.dt."
        )
    fixed = (("longest", math.floor(longest + 1e-6) + 1),)
    return SizedBlock(blocks.Delay, size, np.array(1 / dt), {}, fixed)


def _over_fleet(field: str, size: ParametricArray, parameters: Parameters) -> np.ndarray:
    probed = [evaluated(field, each, parameters.probes(), np) for each in size.expressions]
    return np.append(size.nominal, probed)
