"""`optimise` beside the paper's search, the first guess, and Optuna's TPE and CMA-ES.

Each rival runs until it has had both as many simulations and as much time as `optimise` took.
The rivals see only the cost. Each result is judged with unstable loops as failures.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import cache, partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import optuna
from matplotlib.figure import Figure

import jaxtune as jt
from experiments.common import Context, Data, machine, resumable
from jaxtune.base.streams import Stream
from jaxtune.engine.runner import Runner
from jaxtune.problem.base import space_of
from jaxtune.report.style import BLUE, GREY, ORANGE, styled
from jaxtune.results.certificate import quantile
from jaxtune.tuning.optimiser import parametrisations

EXAMPLES = ("afti16", "diesel", "column", "servo", "tanks")
RISK = 0.05
_FLEET_SEED = 10**6
_PLANTS_A_TRIAL, _TRIALS_A_BATCH = 20, 8
_CHART_RANGE = 4.0

Progress = Iterator[tuple[int, Callable[[], Any]]]  # simulations so far, and the best by then


@cache
def _runner(example: str) -> Runner:
    return Runner(getattr(jt.examples, example)())


def ours(runner: Runner, seed: int, budget: int, safeguards: bool = True) -> Any:
    """With the smallest certificate, whose time counts too."""
    options: Data = {"seed": seed, "budget": budget, "plants": 90, "safeguards": safeguards}
    return jt.optimise(runner.problem, progress=False, **options).controller


def papers_search(runner: Runner, seed: int) -> Progress:
    costs: list[float] = []
    with closing(runner.search(seed, 0, 10**9)) as chunks:
        for chunk in chunks:
            costs.extend(chunk.samples.nominal_costs)
            yield 2 * len(costs), partial(runner.controller, seed, int(np.argmin(costs)))


def black_box(sampler: Callable, runner: Runner, seed: int) -> Progress:
    """From the baseline, in `optimise`'s coordinates, on the quantile over common plants."""
    start, bounds = runner.problem.baseline, space_of(runner.problem).bounds
    parametrisation = (
        parametrisations.Box(bounds, start).parametrisation(start)
        if bounds
        else parametrisations.kernel_parametrisation(runner, start)
    )
    ends = (
        parametrisation.origin[:, None] + [-_CHART_RANGE, _CHART_RANGE]
        if bounds is None
        else parametrisation.bounds
    )
    used = np.ones(len(parametrisation.origin), bool)
    if bounds is None:  # only the lower triangles of that parametrisation do anything
        used = np.concatenate([np.tril(np.ones_like(a, bool)).ravel() for a in start])
    assert ends is not None
    ranges: Any = {
        str(i): optuna.distributions.FloatDistribution(*ends[i]) for i in np.flatnonzero(used)
    }
    first = dict(zip(ranges, parametrisation.origin[used].tolist(), strict=True))

    def controller(values: dict[str, float]) -> Any:
        point = parametrisation.origin.copy()
        point[used] = [values[name] for name in ranges]
        return parametrisation.controller(point)

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=sampler(seed))
    study.enqueue_trial(first)
    picks = np.indices((_TRIALS_A_BATCH, _PLANTS_A_TRIAL)).reshape(2, -1).T
    while True:
        trials = [study.ask(ranges) for _ in range(_TRIALS_A_BATCH)]
        found = runner.trials([controller(t.params) for t in trials], picks, seed, Stream.SELECTION)
        for trial, costs in zip(trials, found.costs.reshape(len(trials), -1), strict=True):
            study.tell(trial, min(float(quantile(costs, RISK)), 1e300))
        yield (trials[-1].number + 1) * _PLANTS_A_TRIAL, partial(controller, study.best_params)


def _tpe(seed: int) -> optuna.samplers.BaseSampler:
    return optuna.samplers.TPESampler(seed=seed, constant_liar=True)


def _cma(seed: int) -> optuna.samplers.BaseSampler:
    """It starts from the middle of the ranges, which is the baseline."""
    return optuna.samplers.CmaEsSampler(seed=seed, popsize=_TRIALS_A_BATCH)


RIVALS: dict[str, Callable[[Runner, int], Progress]] = {
    "paper's search": papers_search,
    "TPE": partial(black_box, _tpe),
    "CMA-ES": partial(black_box, _cma),
}
METHODS = ("optimise", "no safeguards", *reversed(RIVALS), "first guess")


@cache
def _compile(example: str) -> None:
    ours(_runner(example), 0, 1000)
    next(black_box(_cma, _runner(example), 0))


def _trial(budget: int, plants: int, key: str) -> Data:
    example, seed = key.split("_")
    _compile(example)
    runner = _runner(example)

    def judged(controller: Any) -> float:
        options: Data = {"plants": plants, "seed": _FLEET_SEED, "progress": False}
        return quantile(jt.certify(runner.problem, controller, 1, **options).stable_costs, RISK)

    started = time.perf_counter()
    controller = ours(runner, int(seed), budget)
    seconds = time.perf_counter() - started
    found = {"seconds": seconds, "optimise": [judged(controller)] * 2}
    found["no safeguards"] = [judged(ours(runner, int(seed), budget, safeguards=False))] * 2
    found["first guess"] = [judged(runner.problem.baseline)] * 2
    for name, rival in RIVALS.items():
        at: dict[int, Callable[[], Any]] = {}
        started = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):  # Optuna's, on options that may change
            for simulations, best in rival(runner, int(seed)):
                for limit, reached in enumerate(
                    (simulations >= budget, time.perf_counter() - started >= seconds)
                ):
                    at |= {limit: best} if reached and limit not in at else {}
                if len(at) == 2:
                    break
        found[name] = [judged(at[limit]()) for limit in (0, 1)]
    return found


def compute(context: Context) -> Data:
    examples, budget, seeds, plants = context.size(
        (EXAMPLES, 4000, 5, 500), (("afti16",), 320, 1, 40)
    )
    keys = [f"{example}_{seed}" for example in examples for seed in range(seeds)]
    # These are timed, so they run one at a time, on this machine.
    local = Context(context.quick, context.scratch)
    done = iter(resumable(local, "optimisers", partial(_trial, budget, plants), keys, threads=1))
    found = {}
    for example in examples:
        trials = [next(done) for _ in range(seeds)]
        found[example] = {name: [each[name] for each in trials] for name in ("seconds", *METHODS)}
    return {"budget": budget, "plants": plants, "machine": machine(), "examples": found}


def draw(data: Data) -> Figure:
    methods, count = METHODS, len(data["examples"])
    figure, axes = plt.subplots(
        1, count, figsize=(12, 2.8), sharey=True, squeeze=False, layout="constrained"
    )
    for ax, (example, found) in zip(axes[0], data["examples"].items(), strict=True):
        styled(ax, "95th percentile").set_title(example)
        best = np.min(found["optimise"])
        for limit, (label, colour) in enumerate(
            (("equal simulations", BLUE), ("equal time", ORANGE))
        ):
            costs = np.array([found[name] for name in methods])[:, :, limit].clip(max=3 * best)
            rows = np.indices(costs.shape)[0] + 0.3 * (limit - 0.5)
            ax.scatter(costs, rows, 14, colour, alpha=0.6, label=label)
        ax.axvline(np.median(found["optimise"]), color=GREY, lw=0.8, ls=":")
    axes[0, 0].set_yticks(range(len(methods)), methods)
    axes[0, 0].invert_yaxis()
    title = "A dot for each seed, cut off at three times the best"
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=2,
        title=title,
        frameon=False,
    )
    return figure
