"""From the content of each older format to that of the next."""

from typing import Any

import numpy as np


def _from_1(content: dict[str, Any]) -> dict[str, Any]:
    """Format 1 kept only the last certificate, and not the sample that it came from."""
    certificate, attempts = content["certificate"], []
    if certificate:
        names = ("origin", "threshold", "seed", "plants", "passed", "confidence")
        searched = len(content["samples"]["costs"])
        attempts = [{name: certificate[name] for name in names} | {"searched": searched}]
        certificate = certificate | {"earlier": [], "checks": [], "numbers": None}
    content["samples"]["measures"] = np.empty((len(content["samples"]["costs"]), 0))
    absent = dict.fromkeys(("unfinished", "responses", "baseline", "compared"))
    return content | absent | {"certificate": certificate, "attempts": attempts}


def _from_2(content: dict[str, Any]) -> dict[str, Any]:
    """Format 2 had one scenario, and knew nothing of stability."""
    if layout := content["problem"].get("layout"):
        layout["scenarios"] = [{"name": "", "modes": layout.pop("modes")}]
        layout["specifications"] = [each | {"scenario": 0} for each in layout["specifications"]]
    if responses := content["responses"]:
        runs = {name: responses.pop(name) for name in ("tuned", "baseline") if name in responses}
        responses["scenarios"] = [runs]
    content["unfinished"] = None  # these samples were not tested for stability
    if "optimum" in content:
        return _optimum_from_2(content)
    size = len(content["samples"]["costs"])
    content["samples"] |= {"unstable": np.zeros(size, bool), "figures": np.empty((size, 0))}
    return content


def _optimum_from_2(content: dict[str, Any]) -> dict[str, Any]:
    """Its journal does not say what was simulated, so the search must start again."""
    costs = _costs_in_journal(content["optimum"]["journal"])
    journal = {"without_digests": len(costs)} if len(costs) else {}
    if len(costs) and content["settings"]["stop_early"]:
        # What its sequential tests spent is not recorded either, so these are upper bounds. Each
        # test follows six passes in a row, and each but the last ends in a failure.
        failures = np.flatnonzero(~(costs <= content["settings"]["threshold"]))
        passes_in_a_row = np.diff(failures, prepend=-1, append=len(costs)) - 1
        journal["tests"] = int(np.sum(passes_in_a_row >= 6))
        journal["tested_plants"] = 2 * len(costs) + 8  # with the batch that was interrupted
    optimum = content["optimum"] | {"journal": journal, "discarded": 0, "safeguards": []}
    return content | {"optimum": optimum}


def _costs_in_journal(journal: np.ndarray) -> np.ndarray:
    """Each entry is a table's shape and then the table, whose second column has the costs."""
    costs = [np.empty(0)]
    while len(journal):
        rows, columns = journal[:2].astype(int)
        table, journal = np.split(journal[2:], [rows * columns])
        costs.append(table.reshape(rows, columns)[:, 1])
    return np.concatenate(costs)


def _from_3(content: dict[str, Any]) -> dict[str, Any]:
    """Format 3 had no labels of units, no multiloop margin, and no count of unconverged steps."""
    content["problem"]["unit_labels"] = None
    holders = [*(content["unfinished"] or ()), *([] if "optimum" in content else [content])]
    for samples in (each["samples"] for each in holders):
        samples["unconverged"] = np.zeros(len(samples["costs"]), np.int32)
        samples["figures"] = _with_unknown(samples["figures"], samples["figures"].shape[1] > 0)
    if "entries" in (journal := content.get("optimum", {}).get("journal", {})):
        journal["entries"] = _widened(journal["entries"])
    return content


def _with_unknown(table: np.ndarray, has_figures: bool) -> np.ndarray:
    return np.pad(table, ((0, 0), (0, int(has_figures))), constant_values=np.nan)


def _widened(entries: np.ndarray) -> np.ndarray:
    """Each entry is a digest, a count of simulations, a table's shape, and then the table.

    A table of simulations has six columns, the measures that its first counts, and any figures.
    """
    parts = [np.empty(0)]
    while len(entries):
        simulations, rows, columns = entries[1:4].astype(int)
        wider = table = entries[4:][: rows * columns].reshape(rows, columns)
        if simulations:
            wider = np.pad(_with_unknown(table, columns > 6 + table[0, 0]), ((0, 0), (0, 1)))
        parts += [entries[:2], np.array(wider.shape), wider.ravel()]
        entries = entries[4 + table.size :]
    return np.concatenate(parts)


_STEPS = (_from_1, _from_2, _from_3)


def upgraded(content: dict[str, Any]) -> dict[str, Any]:
    for step in _STEPS[content["format"] - 1 :]:
        content = step(content)
    return content
