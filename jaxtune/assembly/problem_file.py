"""Problem files, in TOML."""

from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxtune.assembly.by_name import measures_states, names_of, owner_of
from jaxtune.assembly.closed_loop_problem import ClosedLoopProblem, note_fit_table, note_tables
from jaxtune.assembly.fit_table import FitTable, fit_table
from jaxtune.assembly.keys import (
    AXES,
    BACK_OFF,
    FORMS,
    KEYS,
    TABLE_OF,
    TABLES,
    TIMED_KEYS,
    WEIGHTS,
    ProblemArguments,
)
from jaxtune.assembly.mpc_problem import MPCProblem
from jaxtune.assembly.refusals import choice, refuse_other_form, refuse_unknown_key
from jaxtune.assembly.scenario_list import in_scenario, is_table
from jaxtune.base.fields import counted, in_tables, label, matrices, numbers
from jaxtune.errors import InputError, blamed_on, renamed
from jaxtune.files import references
from jaxtune.files.columns import NamedTable
from jaxtune.files.expressions import NAME, RESERVED
from jaxtune.files.references import Wanted, is_reference
from jaxtune.files.toml import matlab_matrix, read_toml
from jaxtune.files.units import measured_units
from jaxtune.plants.next_unit import FLEET
from jaxtune.plants.parameters import UNITS, is_table as is_units_table
from jaxtune.plants.parametric_arrays import has_text
from jaxtune.problem.base import label_units
from jaxtune.scenarios.profiles import kind_of_table
from jaxtune.scenarios.signal_tables import STEP_NAMES, TIME_NAMES

SomeProblem = TypeVar("SomeProblem", bound=ClosedLoopProblem)

_LABELS = "labels of the units"  # beside the arguments, while a file is read
_WHOLE = (
    "name",
    "parameters",
    "correlation",
    "baseline",
    "spec",
    "plant",
    "operating_point",
    "actuator",
    "sensor",
)
# Keys that a file has in a table, and that are not arguments of the same name.
_IN_FILES: dict[str, dict[str, Any]] = {
    "regulator": {"scenario": ["schedule"], "search": [BACK_OFF]},
    "tracking": {"scenario": ["schedule"], "search": WEIGHTS["tracking"]},
    "nonlinear": {"search": WEIGHTS["nonlinear"]},
    "pid": {"search": WEIGHTS["pid"]},
}

_SCALES = ("u_scale", "x_scale", "y_scale", "d_scale")  # of [search], which [model] may also hold

# Each key's shape in one mode, in an order in which earlier keys settle the sizes of later ones.
_SIZING = ("A", "B", "C", "Bd", "M", "E")
_SHAPES = {name: KEYS[name].shape or "" for name in _SIZING}
_SHAPES |= {name: key.shape for name, key in KEYS.items() if key.shape is not None}
_SHAPES |= {"baseline.Q": "nn", "baseline.R": "mm"}


def load(path: str | PathLike, **changes: Any) -> MPCProblem:
    """Read the problem file at `path`. `changes` are arguments of `MPCProblem` that override it."""
    document = read_toml(Path(path))
    if "pid" in document:
        raise InputError(f"{path} has a PID controller. Open it with jaxtune.load.")
    return problem_of_file(MPCProblem, Path(path), document, changes)


class _Read(NamedTuple):
    arguments: dict[str, Any]
    notes: list[str]
    labels: list[str] | None  # of the units
    fit: FitTable


def problem_of_file(
    kind: type[SomeProblem], path: Path, document: dict[str, Any], changes: dict[str, Any]
) -> SomeProblem:
    with in_tables(_table_of(document)), blamed_on(str(path)):
        read = _read(path, document, changes)
        problem = kind(**read.arguments | changes)
    note_tables(problem, read.notes)
    note_fit_table(problem, read.fit)
    label_units(problem, None if "parameters" in changes else read.labels)
    return problem


def arguments_to_fit(path: Path) -> tuple[ProblemArguments, FitTable]:
    """Of its plant and its parameters alone. The table of units need not exist yet."""
    document = read_toml(path)
    kept = {
        k: document[k] for k in ("name", "parameters", "model", "plant", "fit") if k in document
    }
    if isinstance(parameters := kept.get("parameters"), dict):
        for key in (key for key in (UNITS, "file") if is_reference(parameters.get(key))):
            with blamed_on(f"{path}: parameters.{key}"):
                if not _units_file(parameters[key], path.parent)[0].path.exists():
                    del parameters[key]
                elif isinstance(parameters[key], dict):
                    parameters[key].pop(FLEET, None)  # it may not have enough units so far
    with in_tables(_table_of(document)), blamed_on(str(path)):
        read = _read(path, {"fit": {}} | kept, {"form": "tracking"})
    return ProblemArguments(**read.arguments), read.fit


def _read(path: Path, document: dict[str, Any], changes: dict[str, Any]) -> _Read:
    has_fit, fit = "fit" in document, fit_table(document.pop("fit", {}), path.parent)
    given: dict[str, Any] = {"name": path.stem} | _flattened(document, changes.get("form"))
    notes = _read_tables(given, path.parent, changes)
    if starts := _replaced_by_table(given.get("parameters"), has_fit):
        notes.append(f"the table takes the place of what [parameters] says of {', '.join(starts)}")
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
    labels = given.pop(_LABELS, None)
    return _Read(given, notes, labels, fit._replace(starts=starts))


def _replaced_by_table(parameters: Any, has_fit: bool) -> dict[str, Any]:
    """Takes out the ranges that `fit` needs, of the parameters that the table of units has."""
    table: Any = parameters.get(UNITS) if isinstance(parameters, dict) else None
    if not is_units_table(table):
        return {}
    names = [name for name in table if isinstance(parameters.get(name), dict)]
    return {name: parameters.pop(name) for name in names if has_fit or FLEET in table}


def _units_file(entry: Any, folder: Path) -> tuple[references.Reference, dict[str, Any]]:
    """And its key `fleet`, if it has that."""
    if not isinstance(entry, dict):
        return references.parse(entry, folder), {}
    rest = {key: value for key, value in entry.items() if key != FLEET}
    fleet = {FLEET: str(entry[FLEET])} if FLEET in entry else {}
    return references.parse(rest, folder, also=[FLEET]), fleet


def _table_of(document: dict[str, Any]) -> dict[str, str]:
    """Each key's table, for messages."""
    model = document["model"] if isinstance(document.get("model"), dict) else {}
    return TABLE_OF | {key: "model" for key in _SCALES if key in model}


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
    tables["model"] += [key for key in _SCALES if key in tables["search"]]
    given: dict[str, Any] = {"form": form} if form == "pid" else {}
    for table, content in document.items():
        if table == "scenario" and _stands_apart(content, form):
            given[table] = content if isinstance(content, list) else [content]
        elif table in _WHOLE:
            refuse_other_form(table, table, form)
            given[table] = content
        elif table not in tables:
            refuse_unknown_key(table, table, [*_WHOLE, *tables, "fit"], form)
        elif not isinstance(content, dict):
            raise InputError(f"'{table}' must be a table. Start it with the line [{table}].")
        else:
            for key in (key for key in content if key not in tables[table]):
                refuse_unknown_key(f"{table}.{key}", key, tables[table], form)
            if twice := [key for key in _SCALES if key in content and key in given]:
                raise InputError(f"{twice[0]} is under both [model] and [search]. Keep one.")
            given |= content
    ranges = {key: given.pop(key) for key in _IN_FILES[form].get("search", ()) if key in given}
    return given | ({"ranges": ranges} if ranges else {})


def _stands_apart(scenario: Any, form: str) -> bool:
    """Whether it cannot be merged with the other tables: it has a name, or a key that they have."""
    if isinstance(scenario, list):
        return all(isinstance(each, dict) for each in scenario)
    return isinstance(scenario, dict) and bool(
        scenario.keys() & {"name", *TIMED_KEYS[form], *(["modes"] if form == "tracking" else [])}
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
            if key not in (UNITS, "file"):
                reference = references.parse(parameters.pop(key), folder)
                parameters[key] = references.read(reference, Wanted(()))
                continue
            reference, fleet = _units_file(parameters.pop(key), folder)
            used = _names_in_use(given | changes)
            if not isinstance(table := references.read_named(reference, used), NamedTable):
                raise InputError(f"{reference.path} needs a header row that names each column.")
            columns, given[_LABELS], read = measured_units(table, used, parameters)
            if fleet and used & columns.keys() and (spare := [n for n in columns if n not in used]):
                # Each column of a fleet widens it, and asks for one more unit.
                columns = {name: columns[name] for name in columns if name in used}
                read.append(f"nothing uses {', '.join(spare)}")
            parameters[UNITS] = columns | fleet
            notes += [f"in {reference.path.name}, {note}" for note in read]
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
    keys += ("reference", "disturbance", "price", "actuator", "sensor")
    parts = [given, given.get("plant"), *(given.get("scenario") or ())]
    tables = [each for each in parts if isinstance(each, dict)]
    signals = words([each.get(k) for each in tables for k in ("states", "inputs", "disturbances")])
    for each in tables:
        signals |= set(each["intermediates"] if isinstance(each.get("intermediates"), dict) else ())
    used = words([each.get(key) for each in tables for key in keys])
    own = given["parameters"] if isinstance(given["parameters"], dict) else {}
    return (used | set(own)) - signals - {"s", "e", *RESERVED}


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
        kinds = [AXES.get(letter) for letter in letters]
        kinds = ["state"] if field == "noise" and measures_states(given) else kinds
        owner = owner_of(key, given)
        known = tuple(sizes.get(letter) if owner is given else None for letter in letters)
        wanted = Wanted(known, sizes.get("modes"), square=letters == "nn")
        wanted = wanted._replace(names=tuple(names_of(owner, kind)[0] for kind in kinds if kind))
        with blamed_on(label(field)):
            holder[key] = _resolved(holder[key], folder, wanted)
        if field in _SIZING and field != "Bd":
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
