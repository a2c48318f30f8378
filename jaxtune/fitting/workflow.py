"""`fit`: from a problem and some logs to the parameters of each unit."""

import threading
import warnings
from collections import Counter
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtune.assembly.closed_loop_problem import ClosedLoopProblem
from jaxtune.assembly.fit_table import FIT_KEYS, LOG_KEYS, FitTable, check_keys
from jaxtune.assembly.keys import TABLE_OF
from jaxtune.assembly.plant_to_fit import PlantToFit, names_in, plant_to_fit, stated_by
from jaxtune.base.fields import in_tables
from jaxtune.engine.placement import usable_cores
from jaxtune.engine.progress import progress_bar
from jaxtune.errors import InputError, JaxtuneWarning, blamed_on, one_of, printable
from jaxtune.files.references import without_sheet
from jaxtune.fitting.doubts import doubts, without_effect
from jaxtune.fitting.estimation import Estimator
from jaxtune.fitting.logs import Log, read_log
from jaxtune.fitting.responses import Response, response_of
from jaxtune.fitting.result import Fit, FittedLog

_SET_U0 = "If it was at another level before the first row, give that as u0 under [fit]."


class Entry(NamedTuple):
    """A log that is to be fitted."""

    source: Any  # a path, or a table in memory
    name: str  # for messages
    keys: Mapping[str, Any]


def fit(
    problem: ClosedLoopProblem | str | PathLike,
    logs: Any = None,
    *,
    progress: bool | None = None,
    **keys: Any,
) -> Fit:
    """Fit the plant of a `problem` to each of some logged tests, by its output error.

    The `problem` may be the path of a file, which then needs only its plant and its parameters.
    Each of the `logs` is a path, a dict of columns, a data frame, or a dict with a `file` and its
    own keys. By default they are those of [[fit.log]]. A log that cannot be fitted is warned of,
    and listed in the result's `failed`. `progress` is whether to show a bar. The `keys` override
    those of [fit]:

    - `parameters`: The names to fit. By default, those that vary.
    - `columns`: The column of the "time" and of each signal, by its name or counting from 0.
    - `u0`: The input before the first row. By default, it is the first row's.
    - `start`: "rest" at `u0`, or "free" to fit the first state too.
    - `loss`: "squares", or "robust" for a log with drop-outs.
    - `decimal`: "." or ",", where a file leaves its decimal mark open.
    """
    found = fitted(problem, logs, progress, keys)
    for text in (*found.failed.values(), *found.warnings):
        warnings.warn(printable(text), JaxtuneWarning, stacklevel=2)
    return found


def fitted(problem: Any, logs: Any, progress: bool | None, keys: Mapping[str, Any]) -> Fit:
    given, table = stated_by(problem)
    check_keys("fit", keys, FIT_KEYS)
    entries = _entries(logs, table, keys)
    with (
        in_tables(TABLE_OF),
        blamed_on("" if isinstance(problem, ClosedLoopProblem) else str(problem)),
    ):
        plant = plant_to_fit(given, table.starts, [each.keys.get("parameters") for each in entries])
    response, turn = response_of(plant), threading.Lock()

    def attempt(entry: Entry, unit: str) -> FittedLog | str:
        try:
            with jax.enable_x64(), np.errstate(all="ignore"):
                return _fitted_log(entry, unit, plant, response, turn)
        except InputError as error:
            return str(error) if entry.name in str(error) else f"{entry.name}: {error}"

    pool = ThreadPoolExecutor(usable_cores())
    try:
        each = pool.map(attempt, entries, _units(entries))
        results = list(progress_bar(progress, "Fitting", len(entries), iterable=each, unit="log"))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    failed = {e.name: r for e, r in zip(entries, results, strict=True) if isinstance(r, str)}
    if not (good := tuple(each for each in results if isinstance(each, FittedLog))):
        raise InputError(" ".join(list(failed.values())[:5]))
    files = tuple(without_sheet(e.source) for e in entries if isinstance(e.source, Path))
    named = plant.named
    return Fit(
        name=given.name,
        labels=named.labels,
        time_unit=named.time_unit,
        logs=good,
        failed=failed,
        files=files,
    )


def _entries(logs: Any, table: FitTable, keys: Mapping[str, Any]) -> list[Entry]:
    """A file that has a [[fit.log]] gets its keys, however it was named."""
    listed = [{**each, "file": table.folder / each["file"]} for each in table.logs]
    own_keys = {each["file"].resolve(): each for each in listed}
    logs = listed if logs is None else list(logs) if isinstance(logs, list | tuple) else logs
    is_one = isinstance(logs, str | PathLike | np.ndarray) or hasattr(logs, "keys")
    found = []
    for index, log in enumerate([logs] if is_one else logs):
        own = dict(log) if isinstance(log, Mapping) and "file" in log else {"file": log}
        check_keys(f"logs[{index}]", own, LOG_KEYS)
        source, name = own["file"], f"log {index}"
        if isinstance(source, str | PathLike):
            source = Path(source).expanduser()
            own, name = own_keys.get(source.resolve(), {}) | own, str(source)
        found.append(Entry(source, name, {**table.shared, **keys, **own}))
    if not found:
        raise InputError("There is no log to fit. Name some, or list each as [[fit.log]].")
    paths = Counter(
        each.source.resolve()
        for each in found
        if isinstance(each.source, Path) and "unit" not in each.keys
    )
    for path in (path for path, count in paths.items() if count > 1):
        raise InputError(f"{path} is named twice, and would count as two units. Name it once.")
    return found


def _units(entries: list[Entry]) -> list[str]:
    """By default a file's name, with its ending and its folder if another has that name too."""

    def names(entry: Entry) -> list[str]:
        if not isinstance(path := entry.source, Path):
            return [entry.name]
        return [path.stem if without_sheet(path) == path else path.name, path.name, str(path)]

    counts = Counter(name for entry in entries for name in set(names(entry)))
    return [
        str(e.keys.get("unit", next((n for n in names(e) if counts[n] == 1), e.name)))
        for e in entries
    ]


def _fitted_log(
    entry: Entry, unit: str, plant: PlantToFit, response: Response, turn: threading.Lock
) -> FittedLog:
    keys, labels = entry.keys, plant.named.labels
    is_free = one_of("fit.start", keys.get("start", "rest"), ("rest", "free")) == "free"
    is_robust = one_of("fit.loss", keys.get("loss", "squares"), ("squares", "robust")) == "robust"
    asked = keys.get("parameters")
    names = plant.by_default if asked is None else names_in(asked, plant.parameters)
    log = read_log(entry.source, keys, plant)
    if len(log.still) == len(log.before) and not is_free:
        raise InputError(f"{_still_signals(log, labels)}, so it shows no response. {_SET_U0}")
    starts = np.array([each.start for each in plant.unknowns.values()])
    with turn:  # or each thread would compile the same code
        response(
            log._replace(time=log.time[:2], held=log.held[:2]),
            starts,
            np.ones(response.states) if is_free else None,
        )
    found = Estimator(plant, response, log, names, is_free).best(is_robust)
    if log.still and (idle := np.compress(without_effect(found), names)).size:
        raise InputError(
            f"{_still_signals(log, labels)}, so it says nothing of {', '.join(idle)}. Leave "
            f"that out of this log's parameters. {_SET_U0}"
        )
    texts = log.warnings + doubts(
        found, names, [labels["output"][i] for i in log.outputs], is_robust
    )
    if kept := [name for name in plant.unknowns if name not in names]:
        texts.append(f"It keeps the first guess of {', '.join(kept)}, which other logs fit.")
    values = dict(zip(plant.unknowns, starts.tolist(), strict=True))
    values |= zip(names, found.values.tolist(), strict=True)
    model = log.y + found.errors * log.y.std(axis=0)
    return FittedLog(entry.name, unit, log, model, values, found.fit, texts)


def _still_signals(log: Log, labels: dict[str, list[str]]) -> str:
    names = [*labels["input"], *labels["disturbance"]]
    still = [names[place] for place in log.still if place in log.logged] or [
        names[p] for p in log.still
    ]
    return f"The input {' and '.join(still)} never moves"
