import numpy as np
import pytest

import jaxtune as jt
from tests.tracking.cases import lag, tracking

pytestmark = pytest.mark.usefixtures("x64")


def overshoot(**window):
    return [{"measure": "overshoot", "output": 0, "limit": 1} | window]


@pytest.mark.slow
def test_under_preview_it_is_a_share_of_the_change_of_set_point():
    plan = {"horizon": 20, "preview": True, "baseline": {"move": 1}, "steps": 60}
    problem = tracking(G="2/(10*s+1)", reference=[[20, 1]], spec=overshoot(start=20), **plan)
    assert problem.cost(problem.plant(), problem.baseline) == pytest.approx(0.0302915, abs=1e-7)


@pytest.mark.slow
def test_each_change_in_the_window_counts_with_its_own_size_and_sign():
    windows = [{}, {"end": 25}, {"start": 8, "end": 25}]
    problem = lag(reference=[[5, 4], [25, 3.5]], spec=[overshoot(**w)[0] for w in windows])
    plant = problem.plant(k=2.4)
    y = np.array(problem.simulate(plant, problem.baseline).y[:, 0])
    up, down = (y[5:25].max() - 4) / 4, (3.5 - y[25:].min()) / 0.5
    no_change = ((y[8:25] - 4) / (4 - y[8])).max()
    found = jt.certify(problem.replace(fleet=[plant]), problem.baseline, plants=1).checks
    assert [check.worst for check in found] == pytest.approx([max(up, down), up, no_change])
    assert min(up, down) > 0.01


@pytest.mark.parametrize(
    "make",
    [
        lambda: lag(reference=None, Gd="1", disturbance=[[9, 1]], spec=overshoot(start=9)),
        lambda: lag(reference=[[30, 1]], spec=overshoot(end=30)),
        lambda: jt.mpc.MPCProblem(np.eye(2) / 2, [1, 1], x0=[0, 1], steps=9, spec=overshoot()),
    ],
)
def test_with_no_change_and_no_first_error_it_is_refused(make):
    with pytest.raises(jt.InputError, match="no change of set-point and no first error"):
        make()
