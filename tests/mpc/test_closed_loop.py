import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtune as jt
from experiments.cases import softening
from jaxtune.compilation.frozen import frozen
from jaxtune.engine import compiled
from jaxtune.mpc import MPCProblem, Plant, Weights
from jaxtune.problem.kernel import SampleRequest
from tests.mpc import reference
from tests.mpc.cases import cart, draws, example_spec, one, random_spec

pytestmark = pytest.mark.usefixtures("x64")

WEIGHTS = Weights(np.diag([1.0, 0.1]), np.array([[0.01]]))


def agreeing_run(spec, plant=None, weights=WEIGHTS):
    """Steps are softened just where DAQP finds no solution, and all others equal DAQP's."""
    problem = MPCProblem(**spec)
    plant = problem.nominal_plant if plant is None else plant
    run = jax.device_get(problem.simulate(plant, weights))
    expected = reference.simulate(spec, plant, weights, fallback=run.u)
    assert run.softened.tolist() == expected.infeasible.tolist()
    assert_allclose(run.u, expected.u, atol=1e-7)
    assert_allclose(np.sum((run.y - run.reference) ** 2), expected.cost, rtol=1e-6)
    d = reference.complete(spec)
    assert np.all((run.u >= d.u_min[d.modes] - 1e-8) & (run.u <= d.u_max[d.modes] + 1e-8))
    assert np.all(np.abs(np.diff(run.u, axis=0)) <= d.slew[d.modes[1:]] + 1e-8)
    return run


@pytest.mark.parametrize(("name", "count"), [("airpath", 3), ("afti16", 12)])
@pytest.mark.slow
def test_example_costs_match_daqp(name, count):
    problem = getattr(jt.examples, name)()
    pairs = draws(problem, count)
    expected = [reference.simulate(example_spec(name), *one(pairs, i)).cost for i in range(count)]
    assert_allclose(jt.evaluate(problem, *pairs), expected, rtol=1e-6)


@pytest.mark.parametrize("sizes", [(3, 2, 5), (12, 3, 7)])
@pytest.mark.slow
def test_random_saturated_and_degenerate_plants_match_daqp(sizes):
    runs = []
    for seed in range(16):
        spec = random_spec(seed, *sizes, degenerate=seed % 2 == 1)
        spec["x0"] *= 30 if seed >= 12 else 1
        runs.append(agreeing_run(spec, *one(draws(MPCProblem(**spec), 1, seed), 0)))
    assert max(run.constrained.mean() for run in runs) > 0.8
    assert any(run.softened.any() for run in runs)


@pytest.mark.parametrize("sizes", [(3, 2, 5), (12, 3, 7)])
@pytest.mark.slow
def test_the_model_itself_matches_daqp(sizes):
    for seed in range(16):
        spec = random_spec(seed, *sizes, degenerate=seed % 2 == 1)
        spec["x0"] *= 30 if seed >= 12 else 1
        agreeing_run(spec, weights=one(draws(MPCProblem(**spec), 1, seed), 0)[1])


@pytest.mark.slow
def test_an_unavoidable_violation_is_softened_and_later_steps_are_exact():
    run = agreeing_run(cart(x0=[1.0, 0.3], x_max=[1.02, 0.6]))
    assert run.softened[0]
    assert not run.softened[20:].any()
    assert run.u[0, 0] == pytest.approx(-0.5)


@pytest.mark.slow
def test_a_bound_at_the_last_stage_alone_is_respected():
    spec = cart(x0=[3.0, 0.0], x_min=[-5, -9], u_min=-99, u_max=99, slew=99)
    weights = Weights(np.eye(2), np.array([[10.0]]))
    free = agreeing_run(spec, weights=weights)
    limit = (free.x[5, 0] + 9 * free.x[6, 0]) / 10
    bounded = agreeing_run(
        spec | {"x_min": [limit, -9], "x_trim": np.zeros((2, 2))}, weights=weights
    )
    assert not free.constrained[0]
    assert bounded.u[0, 0] > free.u[0, 0] + 1e-4


@pytest.mark.slow
def test_slew_holds_on_the_absolute_input_across_a_mode_change():
    run = agreeing_run(cart(x0=[0, 0], x_trim=np.zeros((2, 2)), u_trim=[[-0.6], [0.6]], slew=0.3))
    assert_allclose(run.u[29:31, 0], [-0.6, -0.3])


@pytest.mark.slow
def test_badly_scaled_signals_agree_with_a_well_scaled_copy():
    spec, x, u = random_spec(2, 3, 2, 5), np.array([1e5, 1e-3, 1.0]), np.array([1.0, 1e3])
    weights = Weights(np.eye(3), 0.5 * np.eye(2))
    expected = agreeing_run(spec, weights=weights)
    scaled = spec | {"A": x[:, None] * spec["A"] / x, "B": x[:, None] * spec["B"] / u}
    scaled |= {key: spec[key] / x for key in "CM"} | {"E": spec["E"] / u}
    scaled |= {key: spec[key] * x for key in ("x_trim", "x0")}
    scaled |= {key: spec[key] * u for key in ("u_trim", "u_min", "u_max", "slew")}
    problem = MPCProblem(**scaled)
    run = problem.simulate(problem.nominal_plant, Weights(np.diag(x**-2), np.diag([0.5, 5e-7])))
    assert_allclose(run.u / u, expected.u, atol=1e-8)


@pytest.mark.slow
def test_a_step_with_no_possible_input_is_a_reported_failure(caplog):
    problem = MPCProblem(**cart(x0=[0, 0], u_trim=[[0], [5]], u_min=[[-1], [4]], u_max=[[1], [6]]))
    assert np.flatnonzero(problem.simulate(problem.nominal_plant, WEIGHTS).unsolved).tolist() == [
        30
    ]
    assert np.isinf(jt.evaluate(problem, *draws(problem, 2))).all()
    assert "in 2 a solver" in caplog.text


@pytest.mark.slow
def test_a_diverging_plant_or_useless_weights_cost_infinity():
    problem = MPCProblem(**cart())
    plants, weights = draws(problem, 3)
    plants.A[0] *= 1e30
    weights.Q[1] = 0
    assert np.isinf(jt.evaluate(problem, plants, weights)).tolist() == [True, True, False]


def test_an_unconstrained_problem_is_the_lqr():
    run = agreeing_run({"A": [[1.1, 0.1], [0, 1]], "B": [[0], [1]], "steps": 20, "x0": [1, 0]})
    assert not run.constrained.any()


@pytest.mark.slow
def test_the_tuned_step_gives_the_simulated_inputs():
    spec = cart(x0=[1.0, 0.3], x_max=[1.02, 0.6])
    run, step = agreeing_run(spec), MPCProblem(**spec).controller(WEIGHTS)
    with jax.enable_x64(False):
        for k in (0, 5, 31, 59):
            last = run.u[k - 1] if k else [0.0]
            assert_allclose(step(run.x[k], last, mode=k // 30), run.u[k], atol=1e-9)
            assert step.softened == run.softened[k]
    with pytest.raises(jt.SimulationError, match="last_u"):
        step([0, 0], [9.0])
    with pytest.raises(jt.InputError, match="mode"):
        step([0, 0], [0.0], 2)


@pytest.mark.slow
def test_boxosqp_agrees_with_the_default():
    spec = cart(x0=[1.04, -0.15], x_max=[1.02, 0.6], steps=[12, 4])
    problem = MPCProblem(**spec, solver="boxosqp")
    run, exact = problem.simulate(problem.nominal_plant, WEIGHTS), agreeing_run(spec)
    assert run.softened.tolist() == exact.softened.tolist() == [True] + 15 * [False]
    assert_allclose(run.u, exact.u, atol=1e-4)


@pytest.mark.slow
@pytest.mark.xfail(
    jax.__version_info__ >= (0, 12, 2),
    reason="XLA limits the size of a kernel; see XLA settings in docs/explanation/speed.md",
    raises=AssertionError,
    strict=True,
)
def test_the_step_loop_compiles_as_one_kernel():
    problem = jt.examples.afti16()
    plants, weights = draws(problem, 1)
    flags = problem._kernel.request_argument(SampleRequest(True, True))
    arguments = (Plant(*plants), weights, np.int32(1), flags, np.ones(1, bool))
    with jax.default_device(jax.devices("cpu")[0]):
        simulate = compiled.simulate.jitted(arguments, lockstep=False)
        lowered = simulate.lower(frozen(problem._kernel), *arguments, lockstep=False)
    text = lowered.compile().as_text()
    entry = text[text.index("\nENTRY") :]
    assert "xla_cpu_small_call" in entry
    assert " while(" not in entry


@pytest.mark.slow
def test_softened_steps_that_start_warm_equal_those_that_start_cold():
    problem = softening(40)
    run, step = problem.simulate(problem.nominal_plant, WEIGHTS), problem.controller(WEIGHTS)
    assert run.softened[:10].all()
    cold = [step(run.x[k], run.u[k - 1]) for k in range(1, 60)]
    assert_allclose(cold, run.u[1:60], atol=1e-7)
