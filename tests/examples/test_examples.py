import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtune as jt
from jaxtune.examples import air_path, drive_cycle
from jaxtune.examples.pendulum import cost


@pytest.mark.parametrize("name", ["diesel", "afti16", "pid", "stability"])
@pytest.mark.slow
@pytest.mark.optimised
def test_each_example_runs_to_a_certificate(name):
    problem = getattr(jt.examples, name)()
    result = jt.tune(problem)
    assert result.stopped
    assert jt.certify(problem, result.controller, plants=300).lower_bound > 0.95
    if name == "diesel":
        assert 2000 < result.samples < 3500
        assert (result.alpha, result.rho) == pytest.approx((0.07, 0.98), abs=0.015)
        with jax.enable_x64():
            assert (
                problem.simulate(problem.nominal_plant, result.controller).constrained.mean() > 0.1
            )


@pytest.mark.slow
def test_the_derived_engine_models_are_those_of_the_benchmark_file():
    derived, stored = jt.examples.diesel(), jt.examples.airpath()
    for ours, theirs in zip(derived.model, stored.model, strict=True):
        assert_allclose(ours, theirs, rtol=1e-5, atol=1e-9)
    local = air_path.local_models()
    with jax.enable_x64():
        rates = jax.jit(jax.vmap(air_path.air_path))(
            local.x_trim, local.u_trim, local.operating_points
        )
    assert_allclose(rates, 0, atol=1e-8)


def test_the_drive_cycle_lasts_78_seconds_and_cruises_in_third_gear():
    points = drive_cycle.operating_points(0.1)
    assert len(points) == 780
    assert points[375, 0] == pytest.approx(50 * 45, rel=1e-3)


def test_the_pendulum_falls_without_feedback():
    assert cost(np.array([1.0, 0.2, 0.5]), np.zeros(4)) == pytest.approx(
        np.sqrt(1.2 * 9.81 / 0.5), rel=1e-5
    )
