"""Random search, gradient refinement, TPE and CMA-ES on the diesel example, at equal wall time."""

import time
from collections.abc import Callable
from contextlib import closing
from functools import cache, partial

import jax
import matplotlib.pyplot as plt
import numpy as np
import optuna
from matplotlib.figure import Figure

import jaxtune as jt
from experiments.common import Context, Data, machine, resumable
from experiments.independent_runs import diesel
from jaxtune.engine.runner import Runner
from jaxtune.report.style import BLUE, GREY, styled
from jaxtune.tuning.descent import controller_at

_RANGE = 4.0
_FLEET_SEED = 10**6
_SEARCH_SHARE = 0.1

Found = tuple[jt.mpc.Weights, int]  # and the trials or steps that it took


@cache
def _problem() -> jt.mpc.MPCProblem:
    return diesel().replace(threshold=None)  # so that refining does not certify


def random_search(seconds: float, seed: int) -> Found:
    """The paper's search, on all cores, ended by the clock in place of the rule."""
    started = time.perf_counter()
    runner = Runner(_problem())
    costs: list[float] = []
    with closing(runner.search(seed, 0, 10**9)) as chunks:
        for chunk in chunks:
            costs.extend(chunk.samples.nominal_costs)
            if time.perf_counter() - started > seconds:
                break
    return runner.controller(seed, int(np.argmin(costs))), len(costs)


def refinement(objective: str, seconds: float, seed: int) -> Found:
    started = time.perf_counter()
    start, _ = random_search(_SEARCH_SHARE * seconds, seed)
    # Validating the start and the last step falls outside the descent's own clock.
    left = max(0.95 * seconds - (time.perf_counter() - started), 1e-3)
    refined = jt.refine(
        _problem(), start, objective, steps=10**9, seconds=left, seed=seed, progress=False
    )
    return refined.controller, len(refined.history)


def black_box(sampler: Callable, seconds: float, seed: int) -> Found:
    """Optuna on the nominal cost, over the 192 log-Cholesky coordinates that refinement uses."""
    problem, runner = _problem(), Runner(_problem())
    models, states, inputs = problem.model.B.shape
    centre = jt.mpc.Weights(np.eye(states), 0.01 * np.eye(inputs))
    plant = jax.tree.map(lambda a: a[None], problem.nominal_plant)

    def weights_of(trial: optuna.trial.BaseTrial) -> jt.mpc.Weights:
        point = jt.mpc.Weights(
            np.zeros((models, states, states)), np.zeros((models, inputs, inputs))
        )
        for name, change in point._asdict().items():
            for entry in zip(*np.nonzero(np.tril(change + 1)), strict=True):
                change[entry] = trial.suggest_float(
                    "{}{}.{}.{}".format(name, *entry), -_RANGE, _RANGE
                )
        return runner.apply(controller_at, centre, point)

    def cost(trial: optuna.Trial) -> float:
        return jt.evaluate(
            problem, plant, jax.tree.map(lambda a: a[None], weights_of(trial)), workers=1
        )[0]

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=sampler(seed=seed))
    study.optimize(cost, timeout=seconds)
    return weights_of(study.best_trial), len(study.trials)


METHODS: dict[str, Callable[[float, int], Found]] = {
    "random search": random_search,
    "TPE": partial(black_box, optuna.samplers.TPESampler),
    "CMA-ES": partial(black_box, optuna.samplers.CmaEsSampler),
    "refine (mean)": partial(refinement, "mean"),
    "refine (tail)": partial(refinement, "tail"),
}


@cache
def _compile(method: str) -> None:
    METHODS[method](0.01, 0)


def _trial(seconds: float, plants: int, key: str) -> Data:
    method, seed = key.split("_")
    _compile(method)
    started = time.perf_counter()
    controller, trials = METHODS[method](seconds, int(seed))
    taken = time.perf_counter() - started
    costs = jt.certify(diesel(), controller, plants=plants, seed=_FLEET_SEED, progress=False).costs
    return {
        "seconds": taken,
        "trials": trials,
        "mean": costs.mean(),
        "p95": np.quantile(costs, 0.95),
    }


def compute(context: Context) -> Data:
    seconds, seeds, plants = context.size((5.0, 5, 500), (0.3, 1, 32))
    keys = [f"{method}_{seed}" for method in METHODS for seed in range(seeds)]
    # These are timed, so they run one at a time, on this machine.
    local = Context(context.quick, context.scratch)
    done = resumable(local, "optimisers", partial(_trial, seconds, plants), keys, threads=1)
    return {
        "seconds": seconds,
        "plants": plants,
        "machine": machine(),
        "methods": {
            method: {
                field: [trial[field] for trial in done[index * seeds : (index + 1) * seeds]]
                for field in ("seconds", "trials", "mean", "p95")
            }
            for index, method in enumerate(METHODS)
        },
    }


def draw(data: Data) -> Figure:
    figure, axes = plt.subplots(1, 2, figsize=(10, 3), sharey=True, layout="constrained")
    for ax, field, title in zip(axes, ("mean", "p95"), ("mean", "95th percentile"), strict=True):
        styled(ax, rf"fleet's {title} cost (kPa$^2$ + %$^2$)")
        for row, found in enumerate(data["methods"].values()):
            ax.plot(found[field], [row] * len(found[field]), "o", color=BLUE, alpha=0.6)
            ax.plot(np.median(found[field]), row, "|", color=GREY, ms=18)
    axes[0].set_yticks(range(len(data["methods"])), data["methods"])
    figure.suptitle(
        f"{data['seconds']:g} s for each method; a dot for each seed, a bar at the median"
    )
    return figure
