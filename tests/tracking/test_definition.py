import control
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

import jaxtune as jt
from jaxtune.assembly.closed_loop_problem import definition_of
from jaxtune.assembly.loading import from_description
from tests.tracking.cases import lag, tracking

ODE = {"G": None, "states": ["x"], "inputs": ["u"]}
PEAK = {"measure": "peak", "output": 0, "limit": 1}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"G": "gain / (s + 1)"}, r"model.G\[0\]\[0\].*'gain' is unknown"),
        ({"G": "k.real / s"}, "model.G.*not arithmetic"),
        ({"G": "s^2 / (s + 1)"}, "model.G.*improper"),
        ({"G": "exp(s) / (s + 1)"}, "model.G.*negative"),
        ({"G": "exp(-(k - 1.7) * s) / (s + 1)"}, "model.G.*negative"),
        ({"G": "(s + 2) / (s + 1)"}, "model.G.*direct feed-through"),
        ({"G": "1 / sqrt(s)"}, "only in polynomials"),
        ({"G": "1 / (s + exp(-s))"}, "sum that divides"),
        ({"G": "1 / ((s + 1)^20)^20"}, "limits are degree"),
        ({"G": "exp(-12 * s) / (s + 1)"}, "mpc.horizon"),
        ({"G": "exp(-1e9 * s) / (s + 1)"}, "longer model.dt"),
        ({"G": "1 / (s - 1)", "Gd": "2 / (s - 1)"}, "share an unstable pole"),
        ({"G": "1 / (s - 1)", "horizon": 90, "control_horizon": 2}, "control_horizon"),
        ({"G": "1 / s", "offset_model": "output"}, "mpc.offset_model.*undetectable"),
        ({"G": [["1/(s+1)"], ["1/s"]], "measured_outputs": [0]}, "undetectable.*measured_outputs"),
        ({"A": 0.5}, "has A and G"),
        ({"x0": 1}, "scenario.x0 does not go with model.G"),
        (ODE | {"dxdt": "1 + x^2"}, "model.dxdt has no equilibrium"),
        (ODE | {"dxdt": "exp(-x) + u"}, "no equilibrium"),
        (ODE | {"dxdt": "u - sqrt(x)"}, "model.x_trim"),
        (ODE | {"dxdt": "1e6 * (u - x)"}, "too stiff"),
        (ODE | {"dxdt": "u - x", "outputs": "x + u"}, "model.outputs.*direct feed-through"),
        (ODE | {"dxdt": ["u", "x"]}, "2 entries for 1 states"),
        ({"reference": [[0, 1, 2]]}, "scenario.reference has shape"),
        ({"reference": [[5, 1], [2, 0]]}, "goes back"),
        ({"control_horizon": 11}, "mpc.control_horizon"),
        ({"tracked_outputs": ["level"]}, "mpc.tracked_outputs"),
        ({"x_max": 1}, 'mpc.x_max belongs to the regulator form. Set form = "regulator"'),
        ({"form": "regulator"}, 'form = "tracking"'),
        ({"baseline": {"Q": 1}}, "baseline.Q"),
        ({"ranges": {"move": [0, 1]}}, "search.move"),
        ({"parameters": {"k": {"std": 1}, "delay": 1}}, "parameters.k needs a value"),
        ({"spec": [PEAK | {"start": 40}]}, r"spec\[0\] has an empty window"),
        ({"spec": [PEAK | {"start": 2.2, "end": 2.8}]}, "empty window"),
        ({"spec": [PEAK | {"limit": 0}]}, r"spec\[0\].limit"),
        ({"spec": [PEAK | {"measure": "violation"}]}, "no bounds"),
        ({"spec": [PEAK | {"input": 0}]}, "exactly one"),
    ],
)
def test_a_bad_problem_is_refused_by_name(changes, message):
    with pytest.raises(jt.InputError, match=message):
        lag(**changes)


@pytest.mark.parametrize(
    "line", ["[mpc]\ncontrol_horizon = 2", "[mpc]\ny_max = 1", "[search]\nmove = 1"]
)
def test_a_tracking_key_in_a_regulator_file_points_to_form(line, tmp_path):
    (tmp_path / "p.toml").write_text(f"[model]\nA = 0.5\nB = 1\n{line}")
    with pytest.raises(jt.InputError, match='Set form = "tracking"'):
        jt.mpc.load(tmp_path / "p.toml")


def impulse_response(problem):
    A, B, _, C, _ = definition_of(problem).linear
    return [C @ np.linalg.matrix_power(A, k) @ B for k in range(8)]


SYSTEM = control.tf([2, 1], [6, 5, 1])


@pytest.mark.parametrize(
    "model",
    [
        {"A": SYSTEM},
        {"G": SYSTEM},
        {"G": [[SYSTEM]]},
        {"A": control.ss(SYSTEM)},
        {"G": control.c2d(SYSTEM, 1)},
        {"G": signal.lti([2, 1], [6, 5, 1])},
        {"G": signal.lti([2, 1], [6, 5, 1]).to_zpk()},
        {"G": "1 / (3*s + 1) + 0 / (s + 7)"},
        {"A": lambda p: [[-p["r"]]], "B": "r", "continuous": True, "parameters": {"r": "1 / 3"}},
    ],
)
def test_each_way_of_writing_a_plant_gives_its_response(model):
    expected = np.exp(-np.arange(8) / 3) * -np.expm1(-1 / 3)
    assert_allclose(np.ravel(impulse_response(tracking(**model))), expected, atol=1e-12)


def test_integrators_that_entries_share_are_counted_once_and_the_rest_are_chosen():
    problem = tracking(G=[["1/s", "2/s"], ["1/(s+1)", "0"]])
    assert "2 states" in problem._sizes
    assert definition_of(problem).integrators == [("input", 0), ("input", 1)]
    assert definition_of(tracking(G=[["1/s", "2/s"]])).integrators == [("input", 0)]


def test_parameters_follow_their_distributions_or_a_table_of_units(tmp_path):
    (tmp_path / "units.csv").write_text("unit;k (V/m);tau\nA;1,5;4\nB;2,5;6\n")
    (tmp_path / "r.csv").write_text("time,level\n0,1\n1,2\n2,3\n")
    (tmp_path / "p.toml").write_text(
        """
        [parameters]
        table = "units.csv"
        a = { value = 3, relative = 0.1 }
        b = { min = 1, max = 2 }
        [model]
        dt = 1
        G = "k * exp(-b * s) / (tau * s + a)"
        [mpc]
        form = "tracking"
        [scenario]
        steps = 5
        reference = "r.csv"
        [search]
        move = [0.1, 10]
        drift = 2
        """
    )
    problem, keys = jt.mpc.load(tmp_path / "p.toml"), jax.random.split(jax.random.key(0), 500)
    assert problem.plant().parameters == {"k": 2, "tau": 5, "a": 3, "b": 1.5}
    drawn = jax.device_get(jax.vmap(problem.sample_plant)(keys).parameters)
    assert set(zip(drawn["k"], drawn["tau"], strict=True)) == {(1.5, 4), (2.5, 6)}
    assert stats.kstest(drawn["a"], stats.norm(3, 0.3).cdf).pvalue > 0.01
    assert stats.kstest(drawn["b"], stats.uniform(1, 1).cdf).pvalue > 0.01
    weights = jax.vmap(problem.sample_controller)(keys)
    assert stats.kstest(np.ravel(weights.move), stats.loguniform(0.1, 10).cdf).pvalue > 0.01
    assert (set(np.ravel(weights.drift)), set(np.ravel(weights.input))) == ({2}, {0})
    assert_array_equal(problem._mpc.scenarios[0].reference({}).ravel(), [1, 2, 3, 3, 3])
    np.testing.assert_equal(
        from_description(problem._description)._description, problem._description
    )
    with pytest.raises(jt.InputError, match="Did you mean 'tau'"):
        problem.plant(tua=1)


def test_a_table_may_depend_on_the_parameters_and_starts_at_the_trim():
    problem = lag(reference=[["k", "2 * k"], [4, 0]], y_trim=7, steps=6)
    assert_array_equal(problem._mpc.scenarios[0].reference({"k": 2.5}).ravel(), [7, 7, 7, 5, 0, 0])


@pytest.mark.parametrize(
    "model",
    [
        {"A": 0.5, "B": 1, "C": np.ones((2500, 1))},
        {"A": 0.5, "B": 1, "Bd": np.ones((1, 2500))},
        {"G": [["1 / (s + 1)"]] * 2500},
        {"dxdt": "u - x", "outputs": ["x"] * 2500, "states": ["x"], "inputs": ["u"]},
    ],
)
def test_too_many_signals_are_refused_before_any_work_on_them(model):
    with pytest.raises(jt.InputError, match=r"2,500 \w+; the limit is 500"):
        tracking(**model)


def test_one_number_is_not_copied_to_two_sensors():
    tracker = tracking(G=[["1/(s+1)"], ["1/(s+2)"]])
    regulator = jt.mpc.MPCProblem(np.eye(2) / 2, [1, 1], steps=5)
    with pytest.raises(jt.InputError, match=r"y has 1 number\. Give 2"):
        tracker.controller(tracker.baseline)(0.5)
    with pytest.raises(jt.InputError, match=r"x has 1 number\. Give 2"):
        regulator.controller(regulator.baseline)(0.5, 0)
