"""How often each rule keeps its promise, under the Gaussian copula and under others."""

from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from scipy.stats import binomtest

import jaxtune as jt
from experiments.common import Context, Data, resumable
from experiments.copulas import FAMILIES, Copula
from experiments.quick_rules import TILE, anytime_stop, paper_stop, running_rho
from jaxtune.report.style import BLUE, GREY, ORANGE, styled
from jaxtune.stats.copula_check import check_copula

SETTINGS = ((0.07, 0.9792), (0.3, 0.9), (0.1, 0.8))
TABLE = ((0.07, 0.9792), (0.01, 0.98), (0.3, 0.9), (0.1, 0.8))
RULES = ("paper", "anytime")
RISK, PLANTS, CONFIDENCE = 0.05, 10_000, 0.99
_FIELDS = ("samples", "chance", "success", "bounds_failed", "warned", "certified_passes")


def _run(copula: Copula, size: int, rng: np.random.Generator, audit: bool) -> list[tuple]:
    """Both rules on the same samples. For each: its stop, the samples it used, and their rho."""
    samples = np.empty((2, 0))
    stops: list[Any] = [None]
    while None in stops:
        samples = np.hstack([samples, copula.draw(rng, size)])
        nominal, costs = samples
        passed, rho = np.cumsum(costs <= copula.threshold), running_rho(nominal, costs)
        stops = [paper_stop(passed, rho), anytime_stop(passed, nominal, costs)]
        size = 4 * TILE
    for rule, stop in zip(RULES, stops, strict=True):
        if audit and stop.samples != jt.stopping_time(nominal, costs, copula.threshold, RISK, rule):
            raise RuntimeError(f"The quick form of the {rule} rule disagrees with the library.")
    return [(stop, *samples[:, : stop.samples], rho[stop.samples - 1]) for stop in stops]


def _size(alpha: float, rho: float) -> int:
    return TILE * (int(1.2 * (jt.expected_samples(alpha, rho, RISK) or 0)) // TILE + 1)


def _piece(runs: int, key: str) -> Data:
    setting, family, _ = numbers = [int(part) for part in key.split("-")]
    alpha, rho = SETTINGS[setting]
    copula, size = list(FAMILIES.values())[family](alpha, rho), _size(alpha, rho)
    rng, rows = np.random.default_rng(numbers), []
    for index in range(runs):
        for stop, nominal, costs, estimate in _run(copula, size, rng, audit=index % 100 == 0):
            chance = min(1.0, copula.pass_chance(nominal.min()))
            if not copula.plants_differ:
                chance = float(costs[nominal.argmin()] <= copula.threshold)
            check = check_copula(nominal, costs, copula.threshold, estimate)
            failed = stop.alpha_lower > alpha or stop.rho_lower > rho
            warned = check is not None and check.warns
            rows.append(
                (
                    len(costs),
                    chance,
                    rng.random() < chance,
                    failed,
                    warned,
                    rng.binomial(PLANTS, chance),
                )
            )
    return {"table": np.reshape(np.array(rows, float), (runs, len(RULES), len(_FIELDS)))}


def _cell(table: np.ndarray) -> Data:
    column = dict(zip(_FIELDS, table.T, strict=True))
    successes = int(column["success"].sum())
    interval = binomtest(successes, len(table)).proportion_ci(0.95)
    unsound = column["chance"] < 1 - RISK
    passes, where = np.unique(column["certified_passes"], return_inverse=True)
    rejected = jt.stats.clopper_pearson_lower(passes, PLANTS, CONFIDENCE)[where] < 1 - RISK
    return {
        "runs": len(table),
        "success": successes / len(table),
        "interval": [interval.low, interval.high],
        "median_samples": float(np.median(column["samples"])),
        "bounds_failed": column["bounds_failed"].mean(),
        "warned": column["warned"].mean(),
        "unsound": int(unsound.sum()),
        "caught": int((unsound & rejected).sum()),
    }


def _medians(runs: int, key: int) -> Data:
    copula, size = FAMILIES["Gaussian"](*TABLE[key]), _size(*TABLE[key])
    rng = np.random.default_rng([len(SETTINGS), key])
    times = [
        [stop.samples for stop, *_ in _run(copula, size, rng, index == 0)] for index in range(runs)
    ]
    return dict(zip(RULES, np.median(times, axis=0), strict=True))


def compute(context: Context) -> Data:
    pieces, runs = context.size((4, 500), (1, 6))
    settings = context.size(range(len(SETTINGS)), range(1, 2))
    cells = [(setting, family) for setting in settings for family in range(len(FAMILIES))]
    keys = [f"{setting}-{family}-{piece}" for setting, family in cells for piece in range(pieces)]
    done = resumable(context, "coverage", partial(_piece, runs), keys, threads=1)
    tables = np.reshape(
        [piece["table"] for piece in done], (len(cells), -1, len(RULES), len(_FIELDS))
    )
    rows, table_runs = context.size(range(len(TABLE)), range(2, 3)), context.size(200, 4)
    medians = resumable(context, "medians", partial(_medians, table_runs), rows, threads=1)
    return {
        "cells": [
            {
                "alpha": SETTINGS[s][0],
                "rho": SETTINGS[s][1],
                "copula": list(FAMILIES)[f],
                "rule": rule,
            }
            | _cell(table[:, index])
            for (s, f), table in zip(cells, tables, strict=True)
            for index, rule in enumerate(RULES)
        ],
        "median_runs": table_runs,
        "medians": [
            {"alpha": TABLE[row][0], "rho": TABLE[row][1]} | {rule: found[rule] for rule in RULES}
            for row, found in zip(rows, medians, strict=True)
        ],
    }


def draw(data: Data) -> Figure:
    settings = list(dict.fromkeys((cell["alpha"], cell["rho"]) for cell in data["cells"]))
    figure, axes = plt.subplots(
        2,
        len(settings),
        figsize=(10, 5.4),
        sharex=True,
        sharey="row",
        squeeze=False,
        layout="constrained",
    )
    for (top, bottom), setting in zip(axes.T, settings, strict=True):
        styled(top).set_title(r"$\alpha$ = {}, $\rho$ = {}".format(*setting))
        top.axhline(1 - RISK, color=GREY, ls="--", lw=1, label="promised")
        for rule, colour, marker, shift in (
            ("paper", BLUE, "o", -0.17),
            ("anytime", ORANGE, "s", 0.17),
        ):
            cells = [
                c for c in data["cells"] if (c["alpha"], c["rho"], c["rule"]) == (*setting, rule)
            ]
            place, rate = np.arange(len(cells)) + shift, np.array([c["success"] for c in cells])
            error = np.abs(np.array([c["interval"] for c in cells]).T - rate)
            top.errorbar(place, rate, error, fmt=marker, color=colour, ms=5, label=f"{rule} rule")
            styled(bottom).bar(
                place, [c["median_samples"] for c in cells], 0.32, color=colour, log=True
            )
        bottom.set_xticks(range(len(FAMILIES)), FAMILIES, rotation=25)
        bottom.set_ylim(100, 2e4)
    axes[0, 0].set_ylabel("success rate (95% interval)")
    axes[1, 0].set_ylabel("median samples")
    axes[0, 0].legend(loc="lower left")
    return figure
