"""Back-off, against the same problem with its bounds tightened by hand."""

import subprocess
from functools import cache

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtune as jt
from jaxtune import loop
from jaxtune.cli import main
from jaxtune.errors import InputError
from jaxtune.mpc import MPCProblem, TrackingWeights
from jaxtune.pid import PIDProblem

pytestmark = pytest.mark.usefixtures("x64")

A, B = np.array([[1, 0.1], [0, 0.9]]), np.array([[0.0], [0.1]])
SPEED, BACK_OFF = 0.5, 0.15


def cart(kind, speed=SPEED, **changes):
    """Its speed, the second signal, rides the bound. A move takes two stages to reach the first."""
    keys = {"dt": 0.1, "steps": 40, "horizon": 6, "u_min": -5, "u_max": 5, "relative": 0.02}
    if kind == "regulator":
        bounds = {"x_min": [-np.inf, -speed], "x_max": [np.inf, speed], "x0": [-2, 0]}
        return MPCProblem(A, B, **keys | bounds | changes)
    keys |= {"form": kind.split()[0], "tracked_outputs": [0], "estimator": "state"}
    keys |= {"y_min": [-np.inf, -speed], "y_max": [9, speed], "reference": [[0, 2]]}
    if kind == "tracking with a table":
        keys |= {"y_max": [[0, 9, speed], [2, 9, speed - 0.1]]}
    return MPCProblem(A, B, **keys | changes)


@cache
def backed_off(kind):
    return cart(kind, baseline={"back_off": [0, BACK_OFF]}, ranges={"back_off": [0, 0.2]})


@pytest.mark.parametrize("kind", ["regulator", "tracking", "tracking with a table", "nonlinear"])
def test_it_is_the_controller_with_tighter_bounds_but_is_judged_by_the_stated_ones(kind):
    problem, by_hand = backed_off(kind), cart(kind, SPEED - BACK_OFF)
    run = problem.simulate(problem.nominal_plant, problem.baseline)
    assert_allclose(run.u, by_hand.simulate(by_hand.nominal_plant, by_hand.baseline).u, atol=1e-6)
    assert run.x[:, 1].max() == pytest.approx(SPEED - BACK_OFF, abs=0.01)
    assert len(problem.baseline) == len(by_hand.baseline) + 1

    running, x = problem.controller(problem.baseline), np.asarray(run.x)
    for step in range(6):
        last = run.u[step - 1] if step else [0]
        tables = {"y_max": [9, SPEED]} if "table" in kind else {}
        u = (
            running(x[step], np.array(last))
            if kind == "regulator"
            else running(x[step], [2], **tables)
        )
        assert_allclose(u, run.u[step], atol=1e-6)


@pytest.mark.slow
def test_no_plant_breaks_the_stated_bound_where_many_did_without_it():
    problem = backed_off("regulator")
    none = problem.baseline._replace(back_off=0)
    found = [jt.certify(problem, w, 1e9, 40, margins=False) for w in (problem.baseline, none)]
    assert found[0].broke_bounds == 0 < 10 < found[1].broke_bounds


def test_its_draws_fill_the_range_and_leave_those_of_the_weights_alone():
    keys = jax.random.split(jax.random.key(0), 200)
    drawn, plain = (
        jax.vmap(p.sample_controller)(keys) for p in (backed_off("regulator"), cart("regulator"))
    )
    assert_allclose(drawn.Q, plain.Q)
    assert_allclose(np.ptp(drawn.back_off, axis=0), [0, 0.2], atol=0.01)


@pytest.mark.slow
def test_the_policy_takes_it_and_has_its_slope():
    problem = backed_off("regulator")

    @jax.jit
    def cost(amount):
        weights, plant = problem.baseline._replace(back_off=amount), loop.LinearPlant(A, B)
        own = loop.simulate(plant, problem.policy, weights, loop.Scenario(40, [-2, 0]))
        return (own.x**2).sum() + problem.nominal_cost(weights)

    assert_allclose(cost(BACK_OFF), 2 * problem.nominal_cost(problem.baseline))
    assert_allclose(jax.grad(cost)(0.1), (cost(0.10001) - cost(0.09999)) / 2e-5, rtol=1e-5)


@pytest.mark.parametrize("kind", ["regulator", "tracking", "tracking with a table"])
def test_it_reaches_the_export(kind, tmp_path):
    by_hand = cart(kind, SPEED - BACK_OFF)
    for name, problem in (("a", backed_off(kind)), ("b", by_hand)):
        jt.mpc.export(problem, problem.baseline, tmp_path / f"{name}.npz")
    found, expected = (np.load(tmp_path / f"{name}.npz") for name in "ab")
    assert_allclose(found["back_off"], [0, BACK_OFF])
    for key in ["qp_lower", "x_min" if kind == "regulator" else "y_min"]:
        assert_allclose(found[key], expected[key], atol=1e-12)


@pytest.mark.slow
def test_optimise_tunes_it_and_the_c_code_keeps_to_it(tmp_path):
    spec = [
        {"measure": "peak", "output": 1, "limit": SPEED},
        {"measure": "iae", "output": 0, "limit": 9},
    ]
    problem = cart("tracking", ranges={"back_off": [0, 0.3]}, spec=spec)
    found = jt.optimise(problem, budget=1500, plants=300, out=tmp_path / "run")
    assert found.goal_met
    assert found.baseline.passed < 200
    assert 0 < found.controller.back_off[1] <= 0.3
    assert "Back-off" in str(found)
    assert_allclose(jt.load_run(tmp_path / "run").controller.back_off, found.controller.back_off)
    assert not main(["export", str(tmp_path / "run"), str(tmp_path / "cart.c")])
    assert f"{SPEED - found.controller.back_off[1]:.6g}" in (tmp_path / "cart.h").read_text()
    subprocess.run(["cc", "cart.c", "cart_test.c", "-lm", "-o", "test"], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "test"], capture_output=True).returncode == 0


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"baseline": {"back_off": 0.6}},
            "baseline.back_off is 0.6 for .* would cross. Give at most 0.5",
        ),
        ({"ranges": {"back_off": [0, 0.6]}}, "search.back_off is 0.6 for .* would cross"),
        ({"ranges": {"back_off": [-1, 0.1]}}, "must be 0 or more"),
        ({"ranges": {"back_off": [0.2, 0.1]}}, "least value first"),
        ({"baseline": {"back_off": [0.1, 0]}}, "only on signals that have no bound"),
        ({"baseline": {"back_off": [0.1, 0, 0]}}, "Give one number, or 2"),
        ({"baseline": {"back_off": 0.1}, "x_min": None, "x_max": None}, "Set mpc.x_min"),
        ({"ranges": {"Q": [1, 2]}}, "a range only for back_off"),
    ],
)
def test_a_bad_one_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        cart("regulator", **keys)


def test_pid_has_none_and_weights_that_cross_the_bounds_are_refused():
    with pytest.raises(InputError, match="belongs to MPC"):
        PIDProblem(G="1 / (s + 1)", dt=1, steps=5, baseline={"back_off": 1})
    problem = backed_off("tracking")
    assert problem.policy.complete(TrackingWeights(1, 1)).back_off[1] == BACK_OFF
    with pytest.raises(InputError, match="would cross"):
        problem.controller(problem.baseline._replace(back_off=0.7))
