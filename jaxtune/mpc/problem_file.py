"""Problem files, in TOML."""

from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from jaxtune.controllers.weights import PIDGains, TrackingWeights
from jaxtune.errors import InputError, blamed_on, renamed
from jaxtune.fields import counted, matrices, numbers
from jaxtune.files import references
from jaxtune.files.columns import NamedTable
from jaxtune.files.expressions import FUNCTIONS, NAME
from jaxtune.files.references import Wanted, is_reference
from jaxtune.files.toml import matlab_matrix, read_toml
from jaxtune.files.units import parameters_of
from jaxtune.keys import (
    FORMS,
    TABLES,
    TIMED_KEYS,
    choice,
    label,
    refuse_other_form,
    refuse_unknown_key,
)
from jaxtune.mpc.by_name import measures_states, names_of, owner_of
from jaxtune.mpc.closed_loop_problem import ClosedLoopProblem, note_tables
from jaxtune.mpc.problem import MPCProblem
from jaxtune.mpc.scenario_list import in_scenario, is_table
from jaxtune.plants.parameters import UNITS
from jaxtune.plants.parametric_arrays import has_text
from jaxtune.scenarios.profiles import kind_of_table
from jaxtune.scenarios.signal_tables import STEP_NAMES, TIME_NAMES

SomeProblem = TypeVar("SomeProblem", bound=ClosedLoopProblem)

_WHOLE = ("name", "parameters", "baseline", "spec", "plant", "operating_point")
# Keys that a file has in a table, and that are not arguments of the same name.
_IN_FILES: dict[str, dict[str, Any]] = {
    "regulator": {"scenario": ["schedule"]},
    "tracking": {"scenario": ["schedule"], "search": TrackingWeights._fields},
    "pid": {"search": PIDGains._fields},
}

# Each key's shape in one mode, in an order in which earlier keys settle the sizes of later ones.
_SHAPES = {
    **{"A": "nn", "B": "nm", "C": "pn", "Bd": "nd", "M": "fn", "E": "hm"},
    **{"A_std": "nn", "B_std": "nm", "baseline.Q": "nn", "baseline.R": "mm"},
    **dict.fromkeys(("x_trim", "x_min", "x_max", "x0", "x0_estimate", "x_scale"), "n"),
    **dict.fromkeys(("u_trim", "u_min", "u_max", "slew", "u0", "u_scale"), "m"),
    **dict.fromkeys(("slew_min", "slew_max", "u_target"), "m"),
    **dict.fromkeys(("y_trim", "y_min", "y_max", "y_scale", "softness"), "p"),
    **dict.fromkeys(("modes", "steps", "noise", "d_trim", "disturbance_noise"), "?"),
    **{"f": "f", "h": "h"},
    **dict.fromkeys(("dt", "relative", "horizon", "q_mean", "r_mean", "threshold", "risk"), ""),
}
_KIND_OF = {"n": "state", "m": "input", "p": "output", "noise": "output"}
_KIND_OF |= dict.fromkeys(("d", "d_trim", "disturbance_noise"), "disturbance")


def load(path: str | PathLike, **changes: Any) -> MPCProblem:
    """Read the problem file at `path`. `changes` are arguments of `MPCProblem` that override it."""
    document = read_toml(Path(path))
    if "pid" in document:
        raise InputError(f"{path} has a PID controller. Open it with jaxtune.load.")
    return problem_of_file(MPCProblem, Path(path), document, changes)


def problem_of_file(
    kind: type[SomeProblem], path: Path, document: dict[str, Any], changes: dict[str, Any]
) -> SomeProblem:
    with blamed_on(str(path)):
        given: dict[str, Any] = {"name": path.stem} | _flattened(document, changes.get("form"))
        notes = _read_tables(given, path.parent, changes)
        _read_arrays(given, path.parent)
        for field in ("plant", "operating_point"):
            tables = given.get(field)
            for table in tables if isinstance(tables, list) else [tables]:
                if isinstance(table, dict):
                    _read_own_arrays(field, table, given, path.parent)
        if isinstance(plant := given.get("plant"), dict) and isinstance(plant.get("fmu"), str):
            plant["fmu"] = path.parent / plant["fmu"]
        for scenario in given.get("scenario", ()):
            notes += _read_scenario(scenario, given, path.parent, changes)
        if given.get("form") == "pid":
            del given["form"]
        problem = kind(**given | changes)
    note_tables(problem, notes)
    return problem


def _flattened(document: dict[str, Any], form: str | None) -> dict[str, Any]:
    if form is None and isinstance(document.get("mpc"), dict):
        form = document["mpc"].get("form")
    form = choice("form", form or FORMS[0], FORMS)
    if "pid" in document and "mpc" in document:
        raise InputError(
            "It has both [mpc] and [pid]. Keep one, and put the other in a second file."
        )
    form = "pid" if "pid" in document else form
    tables = {t: [*keys, *_IN_FILES[form].get(t, ())] for t, keys in TABLES[form].items()}
    given: dict[str, Any] = {"form": form} if form == "pid" else {}
    for table, content in document.items():
        if table == "scenario" and _stands_apart(content, form):
            given[table] = content if isinstance(content, list) else [content]
        elif table in _WHOLE:
            refuse_other_form(table, table, form)
            given[table] = content
        elif table not in tables:
            refuse_unknown_key(table, table, [*_WHOLE, *tables], form)
        elif not isinstance(content, dict):
            raise InputError(f"'{table}' must be a table. Start it with the line [{table}].")
        else:
            for key in (key for key in content if key not in tables[table]):
                refuse_unknown_key(f"{table}.{key}", key, tables[table], form)
            given |= content
    ranges = {key: given.pop(key) for key in _IN_FILES[form].get("search", ()) if key in given}
    return given | ({"ranges": ranges} if ranges else {})


def _stands_apart(scenario: Any, form: str) -> bool:
    """Whether it cannot be merged with the other tables: it has a name, or a key that they have."""
    if isinstance(scenario, list):
        return all(isinstance(each, dict) for each in scenario)
    return isinstance(scenario, dict) and bool(
        scenario.keys() & {"name", *TIMED_KEYS[form], *["modes"] * (form == "tracking")}
    )


def _read_scenario(
    scenario: dict[str, Any], given: dict[str, Any], folder: Path, changes: dict[str, Any]
) -> list[str]:
    """Its files are read as if it were the only one. A change overrides each scenario's own key."""
    form = (given | changes).get("form", FORMS[0])
    known = [*TABLES[form]["scenario"], *_IN_FILES[form].get("scenario", ())]
    for key in changes.keys() & {*known}:
        scenario.pop(key, None)
    whole = given | {key: scenario.pop(key) for key in known if key in scenario}
    with in_scenario(scenario.get("name")):
        for key in scenario.keys() - {"name"}:
            if key not in TIMED_KEYS[form]:
                refuse_unknown_key(f"scenario.{key}", key, [*known, *TIMED_KEYS[form]], form)
            if is_table(changes.get(key)):
                del scenario[key]
            else:
                scenario[key] = _table_over_time(key, scenario[key], given | changes, folder)
        notes = _read_tables(whole, folder, changes)
        _read_arrays(whole, folder)
    scenario |= {key: whole[key] for key in known if key in whole}
    return notes


def _read_tables(given: dict[str, Any], folder: Path, changes: dict[str, Any]) -> list[str]:
    """Returns what the summary should say of them, beyond what the problem itself knows."""
    notes = []
    if "schedule" in given:
        if given.keys() & {"modes", "steps"}:
            raise InputError(
                "scenario.schedule replaces scenario.modes and scenario.steps. Give one."
            )
        with blamed_on("scenario.schedule"):
            reference = references.parse(given.pop("schedule"), folder)
            given["modes"], given["steps"] = references.read_schedule(reference)
        notes.append(f"{counted(row=len(given['modes']))} of schedule")
    for key in given.keys() & {"reference", "disturbance", "price"}:
        given[key] = _table_over_time(key, given[key], given | changes, folder)
    parameters = given["parameters"] if isinstance(given.get("parameters"), dict) else {}
    for key in [name for name, entry in parameters.items() if is_reference(entry)]:
        with blamed_on(f"parameters.{key}"):
            reference = references.parse(parameters.pop(key), folder)
            if key in (UNITS, "file"):
                used = _names_in_use(given | changes)
                if not isinstance(table := references.read_named(reference, used), NamedTable):
                    raise InputError(f"{reference.path} needs a header row that names each column.")
                parameters[UNITS] = parameters_of(table, used, parameters)
                notes += [f"in {reference.path.name}, {note}" for note in table.notes]
            else:
                parameters[key] = references.read(reference, Wanted(()))
    return notes


def _table_over_time(key: str, value: Any, given: dict[str, Any], folder: Path) -> Any:
    with blamed_on(f"scenario.{key}"):
        if is_reference(value):
            return _signal_table(key, given, references.parse(value, folder))
        return matlab_matrix(value) if _is_literal(value) else value


def _signal_table(key: str, given: dict[str, Any], reference: references.Reference) -> Any:
    """With no header, its columns are the time and then the signals in order."""
    labels, symbols = names_of(given, kind_of_table(key))
    table = references.read_named(reference, [*TIME_NAMES, *STEP_NAMES, *labels, *symbols])
    if isinstance(table, NamedTable) or table.ndim != 2 or table.dtype.kind not in "iuf":
        return table
    return {f"column {place + 1}": column for place, column in enumerate(table.T)}


def _names_in_use(given: dict[str, Any]) -> set[str]:
    """Those that the problem's expressions could take from a table of units."""

    def words(value: Any) -> set[str]:
        if isinstance(value, str):
            return set() if is_reference(value) else set(NAME.findall(value))
        items = (
            value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
        )
        return set().union(*map(words, items))

    keys = (*_SHAPES, "G", "Gd", "dxdt", "intermediates", "outputs", "parameters")
    keys += ("reference", "disturbance", "price")
    parts = [given, given.get("plant"), *(given.get("scenario") or ())]
    tables = [each for each in parts if isinstance(each, dict)]
    signals = words([each.get(k) for each in tables for k in ("states", "inputs", "disturbances")])
    for each in tables:
        signals |= set(each["intermediates"] if isinstance(each.get("intermediates"), dict) else ())
    used = words([each.get(key) for each in tables for key in keys])
    own = given["parameters"] if isinstance(given["parameters"], dict) else {}
    return (used | set(own)) - signals - {"s", "e", *FUNCTIONS}


def _read_own_arrays(
    field: str, table: dict[str, Any], given: dict[str, Any], folder: Path
) -> None:
    """Of a `table` that has some keys of [model], and its names of inputs and outputs."""
    names = {key: given.get(key) for key in ("input_names", "output_names", "disturbance_names")}
    whole = names | table | {"form": "tracking"}
    with renamed("model", field):
        _read_arrays(whole, folder)
    table |= {key: whole[key] for key in table if key in _SHAPES}


def _read_arrays(given: dict[str, Any], folder: Path) -> None:
    sizes: dict[str, int] = {"modes": 1} if given.get("form", "regulator") != "regulator" else {}
    for field, letters in _SHAPES.items():
        table, _, key = field.rpartition(".")
        holder = given.get(table) if table else given
        if not isinstance(holder, dict) or holder.get(key) is None:
            continue
        kinds = [_KIND_OF.get(field, _KIND_OF.get(letter)) for letter in letters]
        kinds = ["state"] if field == "noise" and measures_states(given) else kinds
        owner = owner_of(key, given)
        known = tuple(sizes.get(letter) if owner is given else None for letter in letters)
        wanted = Wanted(known, sizes.get("modes"), square=letters == "nn")
        wanted = wanted._replace(names=tuple(names_of(owner, kind)[0] for kind in kinds if kind))
        with blamed_on(label(field)):
            holder[key] = _resolved(holder[key], folder, wanted)
        if field in ("A", "B", "C", "M", "E"):
            count, *shape = matrices(key, _blanked(given[key]), *wanted.shape).shape
            if key == "A" and shape[0] != shape[1]:
                return  # and the problem refuses it, before it can mislead the other keys
            sizes = dict(zip(letters, shape, strict=True)) | sizes
            if count > 1:
                sizes.setdefault("modes", count)


def _blanked(value: Any) -> Any:
    if not has_text(value):
        return value
    return 0.0 if isinstance(value, str) else [_blanked(item) for item in value]


def _is_literal(value: Any) -> bool:
    return isinstance(value, str) and value.lstrip().startswith("[")


def _resolved(value: Any, folder: Path, wanted: Wanted) -> Any:
    if _is_literal(value):
        if has_text(rows := matlab_matrix(value)):
            return rows if len(wanted.shape) == 2 else [entry for row in rows for entry in row]
        return references.oriented(numbers("The matrix", rows, infinite=True), wanted)
    if is_reference(value):
        return references.read(references.parse(value, folder), wanted)
    if isinstance(value, list) and any(is_reference(a) or _is_literal(a) for a in value):
        one = wanted._replace(for_each_mode=False)
        items = [_resolved(item, folder, one) for item in value]
        if len({np.shape(item) for item in items if isinstance(item, np.ndarray)}) > 1:
            raise InputError("Its files hold arrays of different shapes. Give them one shape.")
        return items
    return value
