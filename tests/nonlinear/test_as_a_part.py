"""`loop.NonlinearMPC` under JAX's transformations, and when things go wrong."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxtune import loop
from jaxtune.errors import InputError
from jaxtune.mpc import TrackingWeights
from tests.nonlinear.cases import pendulum

pytestmark = pytest.mark.usefixtures("x64")

POINT = np.array([1.0, 0.3, 0.5, 0.8, 0.5, 4.0, 2.0])


def cost(point):
    output, move, drift, friction, true_friction, u_max, reference = point
    angle = lambda x, d: x[:1]  # noqa: E731
    keywords = {"states": 2, "inputs": 1, "horizon": 6, "substeps": 1, "offset_model": "input"}
    mpc = loop.NonlinearMPC(pendulum(friction), 0.2, angle, u_max=u_max, y_max=2.1, **keywords)
    plant = loop.ODEPlant(pendulum(true_friction), 0.2, angle)
    scenario = loop.Scenario(steps=15, x0=[0.1, 0], u0=0, reference=reference)
    run = loop.simulate(plant, mpc, TrackingWeights(output, move / 10, drift=drift), scenario)
    return jnp.sum((run.y - run.reference) ** 2), run.constrained.sum()


@cache
def compiled():
    return jax.jit(cost)


@pytest.mark.slow
def test_the_gradient_by_weights_model_plant_bounds_and_reference_matches_finite_differences():
    gradient, constrained = jax.jit(jax.grad(cost, has_aux=True))(POINT)
    assert constrained > 2
    steps = 1e-6 * np.eye(len(POINT))
    expected = [(compiled()(POINT + h)[0] - compiled()(POINT - h)[0]) / 2e-6 for h in steps]
    assert np.all(np.abs(expected) > 1e-3)
    assert_allclose(gradient, expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("path", ["cpu", "lock_step"])
def test_vmap_gives_each_lanes_own_run(path, request):
    if path == "lock_step":
        request.getfixturevalue(path)
    points = POINT * np.random.default_rng(0).uniform(0.8, 1.2, (3, len(POINT)))
    expected = [compiled()(each)[0] for each in points]
    with jax.enable_x64(path == "cpu"):  # an accelerator mostly works in float32
        found = jax.jit(jax.vmap(cost))(points)[0]
    assert_allclose(found, expected, rtol=1e-9 if path == "cpu" else 1e-3)


@pytest.mark.slow
def test_values_and_gradients_lower_for_cuda_with_no_callback():
    both = jax.jit(jax.vmap(jax.value_and_grad(cost, has_aux=True)))
    text = both.trace(np.tile(POINT, (2, 1))).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert "callback" not in text


@cache
def two_pumps():
    return loop.NonlinearMPC(
        lambda x, u, d: u[0] + u[1] - jnp.sqrt(x),
        0.5,
        x_trim=[1],
        estimator="state",
        horizon=4,
        substeps=1,
        u_min=[0, 0],
        u_max=2,
        E=[[1, 1]],
        h=3,
    )


def steps(measurements, weights=None, u=(0.5, 0.5)):
    mpc, u, found = two_pumps(), np.array(u), []
    prepared = mpc.prepare(weights or TrackingWeights(1.0, 5.0))
    state = mpc.init(prepared, loop.Start(np.ones(1), u))
    for y in measurements:
        state, move = mpc.step(prepared, state, loop.Observation(np.array([y]), u, np.array([3.0])))
        found.append((state, move))
        u = move.u
    return found


@pytest.mark.slow
def test_a_failed_solve_gives_the_last_plans_next_input_and_the_next_one_recovers():
    (planned, first), (_, failed), (_, after) = steps([1.0, -1.0, 1.5])
    assert (first.status, failed.status, after.status) == (0, loop.StepStatus.NO_SOLUTION, 0)
    assert first.converged
    assert not failed.converged
    assert_allclose(failed.u, planned.plan.u[1])


@pytest.mark.parametrize("y", [np.nan, np.inf, -1.0, 1e300])
@pytest.mark.parametrize("u", [(0.5, 0.5), (5.0, 1.9), (np.nan, -1.0)])
def test_the_input_is_finite_and_within_its_bounds_whatever_it_is_told(y, u):
    for _, move in steps([y, 1.0, y, y], u=u):
        assert np.all((move.u >= 0) & (move.u <= 2))
        assert move.u.sum() <= 3 + 1e-9


def test_a_measurement_that_is_no_number_is_left_out_and_said_to_be():
    (state, _), (_, blind) = steps([1.0, np.nan])
    assert blind.status == loop.StepStatus.BAD_MEASUREMENT
    assert_allclose(blind.u, steps([1.0, float(state.plan.x[0, 0])])[1][1].u, atol=1e-6)


def test_a_negative_weight_has_no_solution():
    ((_, move),) = steps([1.0], TrackingWeights(-1e-3, 5.0))
    assert move.status == loop.StepStatus.NO_SOLUTION
    assert_allclose(move.u, 0.5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"states": None}, "number of states is not known"),
        ({"states": 3}, "2 rates for 3 states"),
        ({"terminal": "lqr"}, 'terminal = "lqr" needs a linear model'),
        ({"u_target": "steady"}, 'u_target = "steady" needs a linear model'),
        ({"iterations": 0}, "iterations"),
        ({"substeps": 1.5}, "substeps"),
    ],
)
def test_a_wrong_argument_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        loop.NonlinearMPC(pendulum(1), 0.1, **{"states": 2, "inputs": 1} | changes)
