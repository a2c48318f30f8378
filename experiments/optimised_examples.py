"""`optimise` with its defaults on each MPC example, and the README's picture."""

import time
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from matplotlib.figure import Figure

import jaxtune as jt
from experiments.common import ROOT, Context, Data, figure_of, machine, resumable
from experiments.optimisers import EXAMPLES


@cache
def _problem(example: str) -> jt.mpc.MPCProblem:
    return getattr(jt.examples, example)()


@cache
def _oven() -> jt.mpc.MPCProblem:
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    with TemporaryDirectory() as folder:
        (path := Path(folder) / "oven.toml").write_text(text.split("```toml")[1].split("```")[0])
        return jt.mpc.load(path)


def _run(options: Data, key: str) -> Data:
    example, seed = key.split("_")
    started = time.perf_counter()
    found = jt.optimise(_problem(example), seed=int(seed), progress=False, **options)
    seconds = time.perf_counter() - started
    early = jt.optimise(_problem(example), seed=int(seed), stop_early=True, progress=False)
    assert found.baseline is not None
    return {
        "level": found.level,
        "goal_met": found.goal_met,
        "baseline": np.quantile(found.baseline.costs, 0.95),
        "seconds": seconds,
        "early": early.simulations if early.goal_met else np.inf,
    }


def compute(context: Context) -> Data:
    examples, seeds = context.size((EXAMPLES, 5), (("afti16",), 1))
    options: Data = {"budget": 100, "plants": 90} if context.quick else {}
    keys = [f"{example}_{seed}" for example in examples for seed in range(seeds)]
    local = Context(context.quick, context.scratch)  # these are timed, so they run here, alone
    runs = dict(
        zip(keys, resumable(local, "optimised", partial(_run, options), keys, 1), strict=True)
    )
    fields = ("level", "goal_met", "baseline", "seconds", "early")
    return {
        "machine": machine(),
        "examples": {
            example: {
                name: [runs[f"{example}_{seed}"][name] for seed in range(seeds)] for name in fields
            }
            for example in examples
        },
        "oven_weights": list(jt.optimise(_oven(), progress=False, **options).controller),
    }


def draw(data: Data) -> Figure:
    problem, weights = _oven(), jt.mpc.TrackingWeights(*map(np.array, data["oven_weights"]))
    return figure_of(jt.report.plot_trajectories(problem, weights, baseline=problem.baseline)[0])
