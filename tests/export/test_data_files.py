import json
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import loadmat
from scipy.linalg import block_diag

import jaxtune as jt
from experiments.common import ROOT
from tests.export.tools import needs, octave
from tests.mpc.cases import cart
from tests.mpc.reference import solve_qp
from tests.tracking.cases import WEIGHTS, tracking

pytestmark = pytest.mark.usefixtures("x64")


def regulator():
    """It starts too fast to keep its bound, so its first steps are softened."""
    problem = jt.mpc.MPCProblem(**cart(x0=[1.0, 0.3], x_max=[1.02, 0.6]))
    run = problem.simulate(problem.plant(), problem.baseline)
    assert 0 < run.softened.sum() < run.constrained.sum()
    return problem, problem.baseline, run


def follower():
    problem = tracking(
        name="two\nlines %}",
        A=[[0.9, 0.1], [0, 0.8]],
        B=[[0], [1]],
        Bd=[[0.1], [0]],
        x_trim=[3, 1],
        u_trim=2,
        d_trim=1,
        measured_outputs=[0],
        tracked_outputs=[0],
        measured_disturbances=[0],
        control_horizon=3,
        preview=True,
        slew=0.3,
        y_max=[np.inf, 2.3],
        reference=[[5, 4]],
        disturbance=[[20, 1.5]],
    )
    run = problem.simulate(problem.plant(), WEIGHTS)
    assert run.constrained.any()
    return problem, WEIGHTS, run


@pytest.fixture(scope="module")
def documented():
    space = {}
    page = (ROOT / "docs" / "reference" / "exports.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], space)
    return space


@pytest.mark.slow
def test_numpy_and_daqp_run_the_regulator_from_its_export(documented, tmp_path):
    problem, weights, run = regulator()
    jt.mpc.export(problem, weights, tmp_path / "c.json")
    stored = json.loads((tmp_path / "c.json").read_text(), parse_constant=pytest.fail)
    x, u = np.array(stored["x0"]), np.array(stored["u0"])
    for step, mode in enumerate(np.repeat([0, 1], 30)):
        c = {key: np.array(stored[key][mode]) for key in stored if re.match("qp_|._ss|[AB]$", key)}
        u = documented["regulate"](c, x, u)
        assert_allclose([*x, *u], [*run.x[step], *run.u[step]], atol=1e-6, rtol=0)
        x = c["x_ss"] + c["A"] @ (x - c["x_ss"]) + c["B"] @ (u - c["u_ss"])


def test_numpy_and_daqp_run_the_tracking_mpc_from_its_export(documented, tmp_path):
    problem, weights, run = follower()
    jt.mpc.export(problem, weights, tmp_path / "c.npz")
    c = dict(np.load(tmp_path / "c.npz"))
    x, predicted, u = np.zeros(len(c["A"])), np.zeros(len(c["A"])), c["u0"]
    for step in range(40):
        r, d = 3.0 + (step + np.arange(1, 11) >= 5)[:, None], np.array([1 + 0.5 * (step >= 20)])
        u, predicted = documented["track"](c, c["ym_trim"] + c["Cm"] @ x, r, d, u, predicted)
        assert_allclose([*c["y_trim"] + c["C"] @ x, *u], [*run.y[step], *run.u[step]], atol=1e-6)
        x = c["A"] @ x + c["B"] @ (u - c["u_trim"]) + c["Bd"] @ (d - c["d_trim"])


@needs("octave-cli")
@pytest.mark.parametrize(
    ("case", "step"),
    [
        (
            regulator,
            "if k == 0, x = x0; u = u0; end; m = 1 + (k >= 30); u = mine(x, u, m - 1);"
            "x = x_ss{m} + A{m} * (x - x_ss{m}) + B{m} * (u - u_ss{m});",
        ),
        (
            follower,
            "if k == 0, x = 0 * B; s = []; end; d = 1 + 0.5 * (k >= 20);"
            "[u, s] = mine(ym_trim + Cm * x, 3 + (k + (1:10) >= 5), d, s);"
            "x = A * x + B * (u - u_trim) + Bd * (d - d_trim);",
        ),
    ],
)
@pytest.mark.slow
def test_octave_runs_the_closed_loop_from_the_export(case, step, tmp_path):
    problem, weights, run = case()
    for name in ("mine.m", "c.mat"):
        jt.mpc.export(problem, weights, tmp_path / name)
    script = f"load c.mat; for k = 0:{len(run.u) - 1}, {step} fprintf('%.17g\\n', u); end"
    assert_allclose(octave(script, tmp_path), run.u[:, 0], atol=1e-6, rtol=0)


@pytest.mark.slow
def test_a_mat_file_has_columns_and_doubles_beside_the_released_variables(tmp_path):
    problem, weights, _ = regulator()
    jt.mpc.export(problem, weights, tmp_path / "a.mat", jt.certify(problem, weights, 99, 90))
    stored = loadmat(tmp_path / "a.mat")
    assert (stored["x_trim"].shape, stored["horizon"].dtype) == ((2, 2), np.int64)
    assert (stored["x_max"][0, 1].shape, stored["N"].dtype) == ((2, 1), float)
    assert re.search("90 of 90 fresh.*It assumes", stored["certificate"][0])
    jt.mpc.export(*follower()[:2], tmp_path / "b.mat")
    stored = loadmat(tmp_path / "b.mat")
    assert (stored["y_max"].shape, stored["horizon"].dtype) == ((2, 1), float)
    assert_allclose(stored["matlab_mpc"]["OutputVariables"].item() ** 2, [[WEIGHTS.output], [0]])
    with pytest.raises(jt.InputError, match="cannot name a MATLAB function"):
        jt.mpc.export(problem, weights, tmp_path / "my-mpc.m")


def test_the_settings_for_matlabs_mpc_give_jaxtunes_move_inside_a_dead_time(tmp_path):
    problem = tracking(G="2 * exp(-3*s) / (10*s + 1)", y_max=1, control_horizon=3, horizon=12)
    jt.mpc.export(problem, WEIGHTS, tmp_path / "c.npz")
    c = {key.removeprefix("matlab_mpc_"): a for key, a in np.load(tmp_path / "c.npz").items()}
    assert_allclose(c["EstimatorL"], c["A"] @ c["L"])

    # The toolbox's QP in three moves and the slack, after a measurement above the bound.
    x, moves, rows = c["EstimatorM"][:, 0] * 3, np.tril(np.ones((12, 3))), []
    plan = np.column_stack([np.zeros((len(x), 3)), x])
    for stage in range(12):
        plan = c["A"] @ plan + c["B"] * np.append(moves[stage], 0)
        rows.append(c["C"][0] @ plan)
    (Y, free), weights = np.hsplit(np.array(rows), [3]), c["OutputVariables"] ** 2
    H = weights * Y.T @ Y + c["ManipulatedVariablesRate"] ** 2 * np.eye(3)
    H = block_diag(H + c["ManipulatedVariables"] ** 2 * moves.T @ moves, c["ECR"])
    f, G = np.append(weights * Y.T @ (free - 1), 0), np.column_stack([Y, -np.ones(12)])
    by_stage, alike = (
        solve_qp(H, f, G, np.full(12, -np.inf), (bound - free).ravel())[0][0]
        for bound in (c["OutputMaxByStage"], 1)
    )
    assert problem.controller(WEIGHTS)([3], [1]) == pytest.approx(by_stage, abs=1e-6)
    assert abs(alike - by_stage) > 0.01
