"""Settling time, rise time, IAE and the mean, on responses whose values are known."""

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st

from jaxtune.metrics.interface import Window
from jaxtune.metrics.measures import METRICS

pytestmark = pytest.mark.usefixtures("x64")
DT, STEPS = 0.05, 400
TIME = DT * np.arange(STEPS)


@jax.jit
def measures(y, reference, limit=1.0):
    window = Window(y, reference, None, None, y[0], 0.0, 0, STEPS, DT, limit, 0.02)
    names = "settling_time", "rise_time", "overshoot", "iae", "mean"
    return {name: METRICS[name](window) for name in names}


@given(st.floats(0.3, 1.5), st.floats(1, 3), st.sampled_from([-2.0, 0.5]))
def test_a_second_order_step_agrees_with_python_control(damping, speed, size):
    system = control.tf([size * speed**2], [1, 2 * damping * speed, speed**2])
    y = control.step_response(system, TIME).outputs
    expected = control.step_info(y, TIME, final_output=size)
    found = measures(y, np.full(STEPS, size))
    # python-control gives the first sample past each crossing.
    assert -DT <= found["settling_time"] - expected["SettlingTime"] <= 0
    assert found["rise_time"] == pytest.approx(expected["RiseTime"], abs=DT)
    assert 100 * found["overshoot"] == pytest.approx(expected["Overshoot"], abs=1e-9)
    assert found["iae"] == pytest.approx(DT * np.abs(y - size).sum())
    assert found["mean"] == pytest.approx(y.mean())


def test_each_step_in_a_window_is_timed_from_its_own_start():
    late = np.maximum(TIME - 8, 0)
    y = 1 - np.exp(-TIME / 0.5) - 3 * (1 - np.exp(-late / 1.5))
    found = measures(y, np.where(TIME < 8, 1.0, -2.0))
    assert found["settling_time"] == pytest.approx(1.5 * np.log(50), rel=1e-3)
    assert found["rise_time"] == pytest.approx(1.5 * np.log(9), rel=1e-3)


@pytest.mark.parametrize("name", ["settling_time", "rise_time"])
@pytest.mark.parametrize("limit", [1.0, 100.0])
def test_a_response_that_never_gets_there_fails_any_limit_and_has_a_slope(name, limit):
    def measured(level):
        return measures(level * (1 - jnp.exp(-TIME)), jnp.ones(STEPS), limit)[name]

    value, slope = jax.value_and_grad(measured)(0.8)
    assert value > max(limit, TIME[-1])
    assert slope < 0
