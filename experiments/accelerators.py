"""How much work the accelerator's path does: its time on one CPU core, and its round trips."""

from functools import partial

import jax
import numpy as np

import jaxtune as jt
from experiments.common import Data
from experiments.counting import counted
from experiments.meters import on_cores, seconds
from jaxtune.engine.runner import Runner
from jaxtune.linalg.lanes import always_lock_step

_WAYS = "sequential", "lockstep"


def beside_the_cpu_path(problem: jt.mpc.MPCProblem, lanes: int) -> Data:
    """Microseconds for each simulation, by turns, of the baseline's certificate and of `tune`."""

    def certificate(batching: str) -> np.ndarray:
        options: Data = {"margins": False, "progress": False, "batching": batching, "chunk": lanes}
        return jt.certify(problem, problem.baseline, 1, lanes, **options).costs

    def search(batching: str) -> None:
        list(Runner(problem, lanes, batching).search(0, 0, lanes))

    error = np.abs(certificate("lockstep") / certificate("sequential") - 1).max()
    for batching in _WAYS:  # which compiles
        list(Runner(problem, lanes, batching).search(0, 0, 1))
    with on_cores(1):
        turns = [[seconds(partial(certificate, way)) for way in _WAYS] for _ in range(9)]
        searches = [seconds(partial(search, way)) / 2 for way in _WAYS]
    return {
        "lanes": lanes,
        "error": error,
        "certify_us": 1e6 * np.median(turns, axis=0) / lanes,
        "tune_us": 1e6 * np.array(searches) / lanes,
    }


def counts(problem: jt.mpc.MPCProblem, lanes: int, one_controller: bool) -> Data:
    """Of `jax.vmap(problem.cost)`."""
    keys = jax.random.split(jax.random.key(0), (2, lanes))
    plants, weights = jax.vmap(problem.sample_plant)(keys[0]), problem.baseline
    if not one_controller:
        weights = jax.vmap(problem.sample_controller)(keys[1])
    costs = jax.vmap(problem.cost, (0, None if one_controller else 0))
    with always_lock_step(True):
        (found,), work = counted(costs, plants, weights)
    if one_controller:
        weights = jax.tree.map(lambda a: np.broadcast_to(a, (lanes, *a.shape)), weights)
    np.testing.assert_allclose(found, jt.evaluate(problem, plants, weights), rtol=1e-6)
    return {"lanes": lanes, "one_controller": one_controller} | work._asdict()
