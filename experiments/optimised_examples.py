"""`optimise` over several seeds of each small example, and the README's picture."""

import time
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from matplotlib.figure import Figure

import jaxtune as jt
from experiments.common import ROOT, Context, Data, figure_of, machine, resumable
from jaxtune.results.certificate import quantile

# Each row's example, its seeds, and whether it has the safeguards.
ROWS = (
    ("oven", 10, True),
    ("column", 10, True),
    ("servo", 10, True),
    ("tanks", 10, True),
    ("afti16", 3, True),
    ("afti16", 3, False),
    ("diesel", 3, True),
    ("diesel", 3, False),
)
_COLUMNS = ("level", "goal_met", "kept", "unstable", "baseline", "seconds", "early")


@cache
def _problem(example: str) -> jt.mpc.MPCProblem:
    return _oven() if example == "oven" else getattr(jt.examples, example)()


@cache
def _oven() -> jt.mpc.MPCProblem:
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    with TemporaryDirectory() as folder:
        (path := Path(folder) / "oven.toml").write_text(text.split("```toml")[1].split("```")[0])
        return jt.mpc.load(path)


def _run(options: Data, key: str) -> Data:
    example, safeguards, seed = key.split("_")
    optimise = partial(
        jt.optimise,
        _problem(example),
        seed=int(seed),
        safeguards=safeguards == "True",
        progress=False,
    )
    started = time.perf_counter()
    found = optimise(**options)
    seconds, early = time.perf_counter() - started, optimise(stop_early=True)
    assert found.certificate is not None
    assert found.baseline is not None
    return {
        "level": found.level,
        "goal_met": found.goal_met,
        "kept": all(each.kept for each in found.safeguards),
        "unstable": (found.certificate.unstable or 0) / found.certificate.plants,
        "baseline": quantile(found.baseline.stable_costs, found.risk),
        "seconds": seconds,
        "early": early.simulations if early.goal_met else np.inf,
    }


def compute(context: Context) -> Data:
    options: Data = {"budget": 100, "plants": 90} if context.quick else {}
    local = Context(context.quick, context.scratch)  # these are timed, so they run here, alone
    rows = []
    for example, seeds, safeguards in context.size(list(ROWS), [("oven", 1, True)]):
        keys = [f"{example}_{safeguards}_{seed}" for seed in range(seeds)]
        runs = resumable(local, "optimised", partial(_run, options), keys, 1)
        columns = {name: [run[name] for run in runs] for name in _COLUMNS}
        rows.append({"example": example, "safeguards": safeguards} | columns)
    return {
        "machine": machine(),
        "rows": rows,
        "oven_weights": list(jt.optimise(_oven(), progress=False, **options).controller),
    }


def draw(data: Data) -> Figure:
    problem, weights = _oven(), jt.mpc.TrackingWeights(*map(np.array, data["oven_weights"]))
    return figure_of(jt.report.plot_trajectories(problem, weights, baseline=problem.baseline)[0])
