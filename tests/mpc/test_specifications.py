import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtune as jt
from jaxtune.assembly.loading import from_description
from jaxtune.base.streams import Stream
from jaxtune.engine.runner import Runner
from tests.mpc import reference
from tests.mpc.cases import cart, one

pytestmark = pytest.mark.usefixtures("x64")

SPECS = [
    {"measure": "max_error", "output": 0, "start": 2.4, "end": 3, "limit": 0.2},
    {"measure": "rms_error", "state": "speed", "limit": 0.4},
    {"measure": "overshoot", "output": 0, "start": 3, "limit": 0.1},
    {"measure": "peak", "output": 1, "limit": 0.7, "name": "felt speed"},
    {"measure": "travel", "input": 0, "start": 0.1, "limit": 9},
    {"measure": "travel", "input": 0, "end": 1, "limit": 9},
    {"measure": "violation", "state": 1, "limit": 0.004},
]
PARAMETRIC = {
    "parameters": {"mass": {"value": 1, "relative": 0.1}, "top": 0.6},
    "B": [[0], ["0.1 / mass"]],
    "C": [[1, 0], [0, "1 / mass"]],
    "x_max": [5, "top"],
    "relative": 0,
    "dt": 0.1,
    "state_names": ["place", "speed (m/s)"],
    "baseline": {"Q": [10, 0.1], "R": 0.02},
    "spec": SPECS,
}


def by_hand(x, u, mass):
    late = x[30:, 0] - 0.5
    return [
        np.abs(x[24:30, 0]).max(),
        np.sqrt(np.mean(x[:, 1] ** 2)),
        max(0, late.max() / 0.5),
        np.abs(x[:, 1] / mass).max(),
        np.abs(np.diff(u[:, 0])).sum(),
        np.abs(np.diff(u[:10, 0], prepend=0)).sum(),
        max(0, np.abs(x[:, 1]).max() - 0.6),
    ]


@pytest.mark.slow
def test_a_regulators_certificate_has_each_specification_and_its_broken_bounds():
    problem = jt.mpc.MPCProblem(**cart(**PARAMETRIC))
    plants = Runner(problem).plants(0, Stream.CERTIFICATE, 0, 30)
    masses = plants.parameters["mass"]
    assert_allclose(plants.B[:, 0, 1, 0], 0.1 / masses)
    runs = [problem.simulate(one(plants, index), problem.baseline) for index in range(30)]
    values = np.array(
        [by_hand(*map(np.array, r[:2]), m) for r, m in zip(runs, masses, strict=True)]
    )
    limits = [spec["limit"] for spec in SPECS]

    found = jt.certify(from_description(problem._description), problem.baseline, plants=30)
    assert found.threshold == 1
    assert_allclose(found.costs, (values / limits).max(axis=1), rtol=1e-6)
    assert_allclose([check.worst for check in found.checks[:7]], values.max(axis=0), atol=1e-8)
    assert [check.passed for check in found.checks[:7]] == list((values <= limits).sum(axis=0))
    assert 0 < found.broke_bounds == np.sum(values[:, -1] > 1e-7) < 30
    assert f"{found.broke_bounds} of 30 plants broke a bound" in repr(found)
    assert "felt speed" in repr(found)

    run = problem.simulate(problem.plant(mass=1.2), problem.baseline)
    true = np.array(cart()["A"]), np.array([[0], [0.1 / 1.2]])
    weights = np.diag([10, 0.1]), [[0.02]]
    assert_allclose(run.x, reference.simulate(cart(), true, weights, run.u).x, atol=1e-7)


def test_the_default_baseline_is_the_first_guess_on_scaled_inputs():
    Q, R = jt.examples.afti16().replace(u_scale=[1, 10]).baseline
    assert_allclose(Q, [np.diag([0, 1, 0, 1])])
    assert_allclose(R, [np.diag([0.01, 0.0001])])


def test_what_all_plants_share_cannot_be_uncertain():
    with pytest.raises(jt.InputError, match=r"scenario\.x0.*'mass'"):
        jt.mpc.MPCProblem(**cart(**PARAMETRIC, x0=["mass", 0]))
    assert jax.tree.structure(jt.examples.afti16().plant()).num_leaves == 2
