"""`fit` recovers known plants of each kind, and says when it cannot."""

import jax
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, strategies
from numpy.testing import assert_allclose

import jaxtune as jt
from jaxtune.linalg.exponential import exponentials_at
from tests.fitting.cases import HEATER, TRUE, heater_log, integrated, stairs, uneven_times


def values(found, log=0):
    return {name: each[log] for name, each in found.parameters.items()}


def written(tmp_path, text):
    (path := tmp_path / "plant.toml").write_text(text)
    return path


@given(seed=strategies.integers(0, 1000), size=strategies.sampled_from([3, 9]))
def test_the_exponentials_are_scipys(seed, size):
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-3, 3, size)
    matrix = (rng.normal(size=(size, size)) - 3 * np.eye(size)) * 10 ** rng.uniform(-2, 2)
    times = np.append(0, rng.uniform(0, 2, 3))
    with jax.enable_x64():
        found = np.asarray(jax.jit(exponentials_at)(matrix * units / units[:, None], times))
    expected = np.array([scipy.linalg.expm(matrix * time) for time in times])
    assert_allclose(found / units * units[:, None], expected, atol=1e-11 * np.abs(expected).max())


def test_random_lags_with_dead_time_are_recovered_from_logs_of_any_length_with_one_compilation(
    heater, caplog
):
    rng = np.random.default_rng(0)
    truths = [{k: v * rng.uniform(0.4, 2.5) for k, v in TRUE.items()} for _ in range(6)]
    logs = [heater_log(seed, 200 + 150 * seed, **each) for seed, each in enumerate(truths)]
    with jax.log_compiles():
        jax.config.update("jax_log_compiles", True)  # for the threads too
        try:
            found = jt.fit(heater, logs)
        finally:
            jax.config.update("jax_log_compiles", False)
    for index, truth in enumerate(truths):
        assert values(found, index) == pytest.approx(truth, rel=1e-4)
    assert found.fit.min() > 99.99
    assert caplog.text.count("Compiling jit(_block_with_slopes)") == 1


def test_the_lags_keep_the_order_of_their_starts_and_a_gain_may_change_sign(tmp_path):
    swapped = HEATER.replace("value = 20,", "value = 3,").replace(
        ", min = 0.05, max = 20", ", std = 1"
    )
    found = jt.fit(written(tmp_path, swapped), heater_log(K=-2.5), u0=0)
    assert values(found) == pytest.approx(TRUE | {"K": -2.5, "tau1": 4, "tau2": 31}, rel=1e-4)


@pytest.mark.slow
def test_a_robust_loss_sets_drop_outs_aside_and_a_free_start_needs_no_rest(heater):
    log = heater_log(rows=600, noise=0.01)
    spoilt = log | {"temperature": log["temperature"] - 16 * (np.arange(600) % 40 == 7)}
    with pytest.warns(jt.JaxtuneWarning) as caught:
        found = jt.fit(heater, [{"file": spoilt, "loss": "robust"}, spoilt])
    assert any("log 1: The fit of temperature is poor" in str(each.message) for each in caught)
    assert values(found) == pytest.approx(TRUE, rel=0.03)
    assert values(found, 1) != pytest.approx(TRUE, rel=0.03)
    late = {name: column[90:] for name, column in heater_log(rows=600).items()}
    found = jt.fit(heater, late, start="free", u0=None)
    assert values(found) == pytest.approx(TRUE, rel=1e-3)


@pytest.mark.parametrize("continuous", [True, False])
def test_matrices_with_two_inputs_two_outputs_and_a_measured_disturbance(continuous):
    rng = np.random.default_rng(1)
    A, B = np.array([[-0.3, 0.1], [0.05, -0.12]]), np.array([[0.4, 0, 0.2], [0, 1.5, -0.7]])
    time, held = uneven_times(rng, 120) if continuous else np.arange(120) / 2, stairs(rng, 120, 3)
    x = integrated(lambda _, x, now: A @ x + B @ (now - held[0]), [0, 0], time, held)
    if not continuous:
        A, B = np.hsplit(
            scipy.linalg.expm(np.pad(np.hstack([A, B]), ((0, 3), (0, 0))) / 2)[:2], [2]
        )
    problem = jt.mpc.MPCProblem(
        form="tracking",
        dt=0.5,
        continuous=continuous,
        parameters={
            "a": {"value": 0.7 * A[0, 0], "std": 0.01},
            "b": {"value": 1, "std": 0.1},
            "c": -1,
        },
        A=[["a", A[0, 1]], A[1]],
        B=[B[0, :2], [B[1, 0], "b"]],
        Bd=[[B[0, 2]], ["c"]],
        measured_disturbances=[0],
        steps=5,
    )
    log = np.column_stack([time, held, x + [3, -4]])
    columns = {"time": 0, "u0": 1, "u1": 2, "d0": 3, "y0": 4, "y1": 5}
    found = jt.fit(problem, log, parameters=["a", "b", "c"], columns=columns)
    assert values(found) == pytest.approx({"a": A[0, 0], "b": B[1, 1], "c": B[1, 2]}, rel=1e-5)


def test_differential_equations_start_at_their_own_rest(tmp_path):
    rng = np.random.default_rng(2)
    time, held = uneven_times(rng, 150), stairs(rng, 150)
    level = integrated(lambda _, h, u: (u - 0.8 * np.sqrt(h)) / 3, [(1.5 / 0.8) ** 2], time, held)
    text = """
        [parameters]
        outlet = { value = 1.3, relative = 0.1 }
        size = { value = 1, relative = 0.1 }
        load = { value = 1, relative = 0.1 }
        area = "2 * size"
        [model]
        dt = 1
        states = ["h"]
        inputs = ["pump"]
        dxdt = ["(pump - outlet * sqrt(h)) / area"]
        x_trim = 1
    """
    log = {"t": time, "pump": held[:, 0], "h": level[:, 0]}
    found = jt.fit(written(tmp_path, text), log, u0={"pump": 1.5})
    assert values(found) == pytest.approx({"outlet": 0.8, "size": 1.5}, rel=1e-5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("max = 20", "max = 2", "K is on its bound, max = 2"),
        ("K * exp", "K * tau2 * exp", None),
        (
            "(tau1 * s + 1) * (tau2 * s + 1)",
            "(tau1 * tau2 * s + 1)",
            "cannot tell tau1 and tau2 apart",
        ),
    ],
)
def test_doubtful_estimates_are_warned_of_and_sound_ones_are_not(tmp_path, old, new, message):
    problem, log = written(tmp_path, HEATER.replace(old, new)), heater_log(noise=0.02)
    if message is None:
        assert jt.fit(problem, log, u0=0).warnings == []
        return
    with pytest.warns(jt.JaxtuneWarning) as caught:
        jt.fit(problem, log, u0=0)
    assert any(message in str(each.message) for each in caught)
