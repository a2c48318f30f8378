"""Closed loops against those of CasADi and IPOPT, with a filter written in NumPy."""

from functools import partial

import numpy as np
import pytest

from experiments import nonlinear_peers as peers
from experiments.nonlinear_cases import OTHERS, PUBLISHED
from jaxtune.mpc import MPCProblem

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.slow]

CASES = PUBLISHED | OTHERS


def run(case, iterations, **parameters):
    problem = MPCProblem(**case, iterations=iterations)
    return problem.simulate(problem.plant(**parameters), problem.baseline)


@pytest.mark.parametrize("name", CASES)
def test_thirty_iterations_give_its_inputs_and_two_nearly_its_cost(name):
    case, parameters = CASES[name], {"K": 1.5} if name == "pendulum" else {}
    exact = peers.closed_loop(case, partial(peers.Ipopt, tolerance=1e-10), **parameters)
    found = run(case, 30, **parameters)
    assert np.all(np.abs(found.u - exact.u) <= 1e-3 * np.ptp(exact.u, axis=0))
    assert not found.unsolved.any()
    if name in PUBLISHED:
        tracked = case.get("tracked_outputs", slice(None))
        ours, its = (
            float(np.sum((y - found.reference)[:, tracked] ** 2))
            for y in (run(case, 2, **parameters).y, exact.y)
        )
        assert ours == pytest.approx(its, rel=1e-3)
