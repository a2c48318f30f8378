"""The table `[fit]` of a problem file. It is no part of the problem, and only `fit` reads it."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxtune.errors import InputError, nearest

FIT_KEYS = ("parameters", "columns", "u0", "start", "loss", "decimal")
LOG_KEYS = ("file", "unit", *FIT_KEYS)


class FitTable(NamedTuple):
    shared: Mapping[str, Any] = {}
    logs: tuple[Mapping[str, Any], ...] = ()
    folder: Path = Path()  # that the logs' files are relative to
    # Entries of [parameters] that a table of units has replaced. They still start and bound a fit.
    starts: Mapping[str, Any] = {}


def fit_table(given: Any, folder: Path) -> FitTable:
    if not isinstance(given, Mapping):
        raise InputError("'fit' must be a table. Start it with the line [fit].")
    shared = {key: value for key, value in given.items() if key != "log"}
    check_keys("fit", shared, FIT_KEYS)
    logs = given.get("log", [])
    logs = [logs] if isinstance(logs, Mapping) else logs
    if not isinstance(logs, list) or not all(isinstance(each, Mapping) for each in logs):
        raise InputError("fit.log must be a list of tables. Start each with the line [[fit.log]].")
    for index, log in enumerate(logs):
        check_keys(f"fit.log[{index}]", log, LOG_KEYS)
        if not isinstance(log.get("file"), str):
            raise InputError(f'fit.log[{index}].file is missing. Name it, as in file = "step.csv".')
    return FitTable(shared, tuple(logs), folder)


def check_keys(field: str, table: Mapping[str, Any], known: Collection[str]) -> None:
    if wrong := sorted(table.keys() - set(known), key=str):
        raise InputError(f"Unknown key '{field}.{wrong[0]}'. {nearest(str(wrong[0]), known)}")
