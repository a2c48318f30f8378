"""jaxtune beside what a user would otherwise do, which is to wrap do-mpc in Optuna.

Both sides start in fresh processes and have every core, and their imports and compilation count.
"""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxtune as jt
from experiments.common import Context, Data, machine, resumable
from experiments.meters import on_cores, seconds
from jaxtune.base.streams import Stream
from jaxtune.engine.placement import usable_cores
from jaxtune.engine.runner import Runner
from jaxtune.examples.mpc_problems import FOLDER
from jaxtune.files.toml import read_toml

_FLEET_SEED = 10**6
_PLANTS_A_TRIAL = 4  # the peer has time for only about a hundred simulations
_RANGE = 100  # as a factor to either side of the baseline, which is that of jaxtune's draws


def _case(example: str, **changes: Any) -> Data:
    """Without what do-mpc cannot state in the same way: soft bounds, and margins."""
    document = read_toml(FOLDER / f"{example}.toml")
    case = {**document["model"], **document["mpc"], **document["scenario"]}
    case = {key: case[key] for key in case.keys() - {"y_min", "y_max"}}
    spec = [each for each in document["spec"] if each["measure"] in ("max_error", "travel")]
    given = {key: document[key] for key in ("parameters", "baseline")}
    return case | given | {"spec": spec} | changes


CASES = {
    "cartpole": _case("cartpole"),
    "swing_up": _case("swing_up", x0=[0, np.pi, 0, 0], reference=[[0, 0, 0, 0, 0]]),
}


def _our_search(name: str, options: Data) -> Data:
    if multiprocessing.parent_process():
        jax.config.update("jax_enable_compilation_cache", False)
    found = jt.optimise(jt.mpc.MPCProblem(**CASES[name]), progress=False, **options)
    return {"weights": found.controller, "count": found.simulations, "met": found.goal_met}


def _peer_runs(name: str, weights: Data, plants: list[Data]) -> list[tuple[Any, ...]]:
    """The outputs, the inputs and the seconds of each. Building the MPC is not timed."""
    from experiments import nonlinear_peers as peers

    case: Data = CASES[name] | {"baseline": weights}
    case["parameters"] = {
        key: each if isinstance(each, dict) else {"value": each}
        for key, each in case["parameters"].items()
    }
    kind = peers.DoMpc if case["form"] == "nonlinear" else peers.LinearDoMpc
    options = peers.QUIET | peers.WARM | {"ipopt.tol": 1e-6}
    # With its default points, which cost the same, the swing-up's inputs are off by 8%.
    mpc = kind(peers.Design({"substeps": 1} | case), options, collocation_type="legendre")
    found = []
    for values in plants:
        started, plant = time.perf_counter(), peers.Equations(case | {"substeps": 8}, **values)
        x, u, rows = np.array(case["x0"], float), np.zeros(plant.inputs), []
        mpc.restart()
        for _ in range(case["steps"]):
            rows.append((x, u := mpc(x, u)))
            x = plant.following(x, u).full().ravel()
        found.append((*map(np.array, zip(*rows, strict=True)), time.perf_counter() - started))
    return found


def _peer_cost(name: str, weights: Data, plants: list[Data]) -> float:
    """The worst ratio of a specification to its limit, on the worst of the `plants`."""
    case, worst = CASES[name], 0.0
    tracked = case.get("tracked_outputs", slice(None))
    names = [each.partition(" (")[0] for each in case.get("output_names", ())]
    for y, u, _ in _peer_runs(name, weights, plants):
        y[:, tracked] -= case["reference"][0][1:]
        for spec in case["spec"]:
            if spec["measure"] == "travel":
                value = np.abs(np.diff(u[:, spec["input"]], prepend=0)).sum()
            else:
                output = names.index(spec["output"]) if names else spec["output"]
                value = np.abs(y[round(spec.get("start", 0) / case["dt"]) :, output]).max()
            worst = max(worst, np.nan_to_num(value, nan=1e300) / spec["limit"])
    return float(worst)


def _peer_search(name: str, seed: int, plants: list[Data], pool: Executor, end: float) -> Data:
    """TPE from the baseline, on the logarithms of the weights. Its last trials may overrun."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    start = {key: np.atleast_1d(each) for key, each in CASES[name]["baseline"].items()}
    first = {f"{key}{i}": w for key in start for i, w in enumerate(start[key].tolist()) if w}
    ranges: Any = {
        key: optuna.distributions.FloatDistribution(each / _RANGE, each * _RANGE, log=True)
        for key, each in first.items()
    }

    def weights(values: Data) -> Data:
        return {key: [values.get(f"{key}{i}", 0) for i in range(len(start[key]))] for key in start}

    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed, n_startup_trials=5))
    study.enqueue_trial(first)

    def objective(trial: optuna.Trial) -> float:
        values = {k: trial.suggest_float(k, r.low, r.high, log=True) for k, r in ranges.items()}
        return pool.submit(_peer_cost, name, weights(values), plants).result()

    study.optimize(objective, timeout=end - time.perf_counter(), n_jobs=usable_cores())
    return {"weights": weights(study.best_params), "count": len(study.trials) * len(plants)}


def _processes(count: int) -> Executor:
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


def _timed(pools: Callable[[int], Executor], name: str, options: Data) -> Data:
    started = time.perf_counter()
    with pools(1) as pool:
        found = pool.submit(_our_search, name, options).result()
        return found | {"seconds": time.perf_counter() - started}


def _drawn(problem: jt.mpc.MPCProblem, seed: int, count: int) -> list[Data]:
    drawn = Runner(problem).plants(seed, Stream.SELECTION, 0, count).parameters
    return [{key: float(each[i]) for key, each in drawn.items()} for i in range(count)]


def _trial(quick: bool, key: str) -> Data:
    name, seed = key.split("-")
    problem, pools = jt.mpc.MPCProblem(**CASES[name]), ThreadPoolExecutor if quick else _processes
    options: Data = {"seed": int(seed)} | ({"budget": 100, "plants": 90} if quick else {})
    ours = _timed(pools, name, options)
    early = _timed(pools, name, {"seed": int(seed), "stop_early": True} | options)
    plants = _drawn(problem, int(seed), 1 if quick else _PLANTS_A_TRIAL)
    end = time.perf_counter() + (0.1 if quick else ours["seconds"])
    with pools(1 if quick else usable_cores()) as pool:
        peer = _peer_search(name, int(seed), plants, pool, end)
    peer["weights"] = problem.replace(baseline=peer["weights"]).baseline
    found = {"baseline": {"weights": problem.baseline}, "ours": ours, "early": early, "peer": peer}
    for side in found.values():
        options = {"plants": 90 if quick else 2000, "seed": _FLEET_SEED, "progress": False}
        test = jt.certify(problem, side.pop("weights"), margins=False, **options)
        side["passed"] = test.passed / test.plants
    return {f"{side}_{key}": value for side in found for key, value in found[side].items()}


def one_simulation(name: str, plants: int, peer_plants: int) -> Data:
    """The baseline's seconds on one core, and how far the two sides' nominal inputs differ."""
    problem = jt.mpc.MPCProblem(**CASES[name])
    certify = partial(jt.certify, problem, problem.baseline, 1, plants, progress=False)
    certify()
    with on_cores(1):
        ours = seconds(certify, 3) / plants
        drawn = [{}, *_drawn(problem, 0, peer_plants)]
        (_, u, _), *runs = _peer_runs(name, CASES[name]["baseline"], drawn)
    with jax.enable_x64():
        own = np.asarray(problem.simulate(problem.nominal_plant, problem.baseline).u)
    error = np.abs(own - u).max() / np.ptp(own)
    if not error < 0.01:
        raise RuntimeError(f"On {name}, do-mpc's inputs differ by {error:.1e} of their range.")
    return {"ours": ours, "peer": np.median([each[2] for each in runs]), "error": error}


def compute(context: Context) -> Data:
    names, seeds, *plants = context.size((list(CASES), 3, 2048, 5), (["cartpole"], 1, 90, 1))
    local, found = Context(context.quick, context.scratch), Data()  # local, as trials are timed
    for name in names:
        keys = [f"{name}-{seed}" for seed in range(seeds)]
        trials = resumable(local, "do_mpc_optuna", partial(_trial, context.quick), keys, 1)
        found[name] = {key: [each[key] for each in trials] for key in trials[0] if "cpu" not in key}
        found[name]["simulation"] = one_simulation(name, *plants)
    return {"machine": machine(), "examples": found}
