"""The arguments of a scenario, checked: set-points, disturbances and noise."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxtune.assembly.keys import ProblemArguments
from jaxtune.assembly.plants.system_fleet import has_systems
from jaxtune.assembly.scenario_list import NamedScenario
from jaxtune.base.fields import counted, label, numbers, vector
from jaxtune.errors import InputError
from jaxtune.plants.external.interface import is_external
from jaxtune.plants.interface import Trim
from jaxtune.plants.named_model import NamedModel
from jaxtune.plants.parameters import Parameters
from jaxtune.plants.parametric_arrays import ParametricArray, nominal, parametric_array
from jaxtune.scenarios.profiles import StepProfile, kind_of_table
from jaxtune.scenarios.signal_tables import SignalNames, has_names, rows_by_name


class ScenarioLayout(NamedTuple):
    """The signals that a scenario has to supply."""

    named: NamedModel  # the plant
    model_trim: Trim  # the controller's, whose outputs are the set-points until a table begins
    tracked_outputs: list[int]
    measurements: int
    has_linear_plants: bool
    # What a controller that follows set-points holds where a scenario's table does not.
    defaults: Mapping[str, np.ndarray] = {}
    measured_disturbances: tuple[int, ...] = ()
    preview: tuple[str, ...] = ()
    horizon: int = 0
    has_trims: bool = True  # at which the plant and the model rest, and so have a linear loop

    @property
    def preview_stages(self) -> int:
        """Of the reference."""
        return self.horizon * ("reference" in self.preview)


def has_linear_plants(given: ProblemArguments, named: NamedModel) -> bool:
    """Or else each is linearised where its scenarios end, which takes its state."""
    return named.model.family.is_linear or has_systems(given) or is_external(given.plant)


def with_tables_read(
    tables: dict[str, Any], layout: ScenarioLayout
) -> tuple[dict[str, Any], list[str], list[str]]:
    """The tables that have a header, as rows in the signals' order; what each held; warnings."""
    found, notes, warnings = {}, [], []
    for key, table in tables.items():
        if not has_names(table):
            continue
        kind, field = kind_of_table(key), f"scenario.{key}"
        symbols = layout.named.symbols[kind] or layout.named.labels[kind]
        names = [list(pair) for pair in zip(layout.named.labels[kind], symbols, strict=True)]
        wanted = layout.tracked_outputs if key == "reference" else list(range(len(names)))
        source = f"{field}: {getattr(table, 'path', '')}".removesuffix(": ")
        try:
            if not wanted:
                raise InputError(f"The model has no {kind}s for it. Add one, or leave it out.")
            signals = SignalNames(names, wanted, are_set_points=key in ("reference", "u_target"))
            read = rows_by_name(table, signals, layout.named.dt, layout.named.time_unit)
        except InputError as error:
            where = field if "line" in str(error) else source
            raise InputError(f"{where}: {error}") from None
        found[key] = read.rows
        notes.append(f"{counted(row=len(read.rows))} of {key}: {read.text}")
        warnings += [f"{source}: {text}" for text in read.warnings]
    return found, notes, warnings


def refuse_late_tables(
    tables: dict[str, StepProfile], from_files: set[str], steps: int, dt: float, at_rest: bool
) -> None:
    """A table that begins after the test has ended probably counts its time from elsewhere.

    One that is typed in may be left over from a longer test, if something else still happens.
    """
    begun = {
        key: table.row_of_step[:steps].any() or table.dt is not None
        for key, table in tables.items()
    }
    end = (steps - 1) * dt
    for key, table in tables.items():
        times = table.table.nominal[:, 0]
        if (
            len(times)
            and not begun[key]
            and (key in from_files or (at_rest and not any(begun.values())))
        ):
            raise InputError(
                f"scenario.{key}: no row falls within the test. Its first is at time "
                f"{times[0]:.12g}, and the test runs from 0 to {end:g}. Count the "
                "time from 0, in the unit of model.dt."
            )


def unused_rows(
    tables: dict[str, StepProfile], from_files: set[str], steps: int, dt: float
) -> list[str]:
    """Warnings of rows that never act, as a signal changes only at the samples."""
    warnings = []
    for key, table in tables.items():
        rows = table.table.nominal
        times, acting = rows[:, 0], np.unique(table.row_of_step[:steps]) - 1
        if len(lost := _rows_between_samples(rows, np.asarray(table.trim), acting)):
            count = "one row" if len(lost) == 1 else f"{len(lost):,} rows"
            warnings.append(
                f"scenario.{key}: {count}, from that at time {times[lost[0]]:g}, will never act, "
                "as the next row begins by the next sample. Put the times on multiples of "
                "model.dt, or shorten that."
            )
        if key in from_files and len(times) > 1 and acting[-1] == 0:
            warnings.append(
                f"scenario.{key}: only its first row acts. The second is at time {times[1]:.12g}, "
                f"and the test ends at {(steps - 1) * dt:g}. Check the unit of its times."
            )
    return warnings


def _rows_between_samples(rows: np.ndarray, trim: np.ndarray, acting: np.ndarray) -> np.ndarray:
    """Of those that last a while, and differ from what acts before and after. -1 is the trim."""
    lost = np.setdiff1d(np.arange(max(acting[-1], 0)), acting)
    values, after = np.vstack([rows[:, 1:], trim]), np.searchsorted(acting, lost)
    keeps = rows[lost + 1, 0] > np.maximum(rows[lost, 0], 0)
    for neighbour in (acting[after], acting[np.maximum(after - 1, 0)]):
        keeps &= np.any(values[lost] != values[neighbour], axis=1)
    return lost[keeps]


def noise_of(key: str, given: ProblemArguments, parameters: Parameters, size: int) -> Any:
    """Each signal's standard deviation, or None if all are zero."""
    value = numbers(key, nominal(key, given.value_of(key), parameters))
    if np.any(value < 0):
        raise InputError(f"{label(key)} is a standard deviation, so it must not be negative.")
    if value.any() and not size:
        raise InputError(f"{label(key)} is set, but the model has no disturbances. Add one.")
    return vector(key, value, size) if value.any() else None


def first_state(
    given: ProblemArguments, parameters: Parameters, trim: np.ndarray
) -> ParametricArray:
    found = parametric_array("x0", trim if given.x0 is None else given.x0, parameters)
    return found.shaped(vector("x0", found.nominal, len(trim)))


def any_first_state(scenarios: list[NamedScenario]) -> Any:
    """So that a plant with no states of the user's can refuse it."""
    return next((each.given.x0 for each in scenarios if each.given.x0 is not None), None)
