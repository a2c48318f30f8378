"""The benchmark's part on nonlinear MPC: a certificate's step, beside IPOPT's and do-mpc's."""

from functools import partial

import numpy as np

import jaxtune as jt
from experiments import nonlinear_peers as peers
from experiments.common import Data
from experiments.meters import on_cores, peak_memory, seconds
from experiments.nonlinear_cases import PUBLISHED
from jaxtune.base.streams import Stream
from jaxtune.engine.runner import Runner

_IPOPT_TOLERANCE = 1e-6  # looser than its default, and about that at which jaxtune's iterations end
_COST_TOLERANCE = 1e-3


def _cost(case: Data, y: np.ndarray) -> float:
    errors = y[:, case.get("tracked_outputs", slice(None))] - case["reference"][0][1:]
    return float(np.sum(errors**2))


def beside_peers(case: Data, plants: int, turns: int) -> Data:
    """Microseconds a step on one core. At each turn, the peers get another of the fleet's plants.

    jaxtune's time is that of the whole certificate, with its plants and margins. The peers' is that
    of their solvers alone.
    """
    problem, steps = jt.mpc.MPCProblem(**case), case["steps"]
    options: Data = {"progress": False, "batching": "sequential"}
    certify = partial(jt.certify, problem, problem.baseline, 1, plants, **options)
    row: Data = {"plants": plants}
    with peak_memory(row):
        row["compile_s"] = seconds(certify)
    solvers = {"ipopt": partial(peers.Ipopt, tolerance=_IPOPT_TOLERANCE)}
    others = {"do_mpc": peers.DoMpc} if case.get("estimator") == "state" else {}
    nominal = problem.simulate(problem.nominal_plant, problem.baseline).y
    exact = peers.closed_loop(case, solvers["ipopt"]).y
    row["error"] = abs(_cost(case, np.asarray(nominal)) / _cost(case, exact) - 1)
    if not row["error"] <= _COST_TOLERANCE:
        raise RuntimeError(f"The cost differs from IPOPT's by {row['error']:.1e}.")
    drawn, times = Runner(problem).plants(0, Stream.CERTIFICATE, 0, turns).parameters, []
    with on_cores(1):
        for turn in range(turns):
            values = {name: float(each[turn]) for name, each in drawn.items()}
            loops = [
                peers.closed_loop(case, each, **values) for each in (solvers | others).values()
            ]
            times.append([seconds(certify) / plants, *(loop.seconds for loop in loops)])
    names = [f"{name}_us" for name in ("jaxtune", *solvers, *others)]
    return row | dict(zip(names, (1e6 * np.median(times, axis=0) / steps).tolist(), strict=True))


def measured(quick: bool) -> Data:
    if quick:
        return {"swing-up": beside_peers(PUBLISHED["swing-up"] | {"steps": 5}, 4, 1)}
    return {name: beside_peers(case, 2048, 5) for name, case in PUBLISHED.items()}
