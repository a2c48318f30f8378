"""The published designs and the engine do what their files say."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxtune as jt
from experiments import designs, engine_cycle
from experiments.common import FIGURES, load_data
from jaxtune.examples import air_path
from jaxtune.examples.mpc_problems import FOLDER

pytestmark = pytest.mark.usefixtures("x64")


def nominal_run(problem):
    run = problem.simulate(problem.nominal_plant, problem.baseline)
    return jax.tree.map(np.asarray, run)


def tracking_cost(run, outputs):
    return np.sum((run.y - run.reference)[:, outputs] ** 2)


# The next two have values from a separate implementation with SciPy and DAQP.
@pytest.mark.slow
def test_the_cart_reaches_its_set_point_under_state_feedback():
    run = nominal_run(jt.examples.cartpole())
    assert tracking_cost(run, [0, 2]) == pytest.approx(0.66864121, rel=1e-6)
    assert run.y[-1, 0] == pytest.approx(0.3002, abs=1e-4)


@pytest.mark.slow
def test_the_fractionator_spends_its_spare_input_until_an_output_is_on_its_bound():
    run = nominal_run(jt.examples.fractionator())
    assert tracking_cost(run, [0, 1]) == pytest.approx(10.941367, rel=1e-6)
    assert run.u[-1, 2] == pytest.approx(-0.2232, abs=1e-4)
    assert run.y[-1, 2] == pytest.approx(-0.5, abs=2e-3)


@pytest.mark.slow
def test_the_stirred_tank_has_no_offset_on_any_plant():
    problem = jt.examples.stirred_tank().replace(steps=400)
    for seed in range(20):
        run = problem.simulate(problem.sample_plant(jax.random.key(seed)), problem.baseline)
        assert_allclose(run.y[-1, ::2], run.reference[-1, ::2], atol=1e-7)


@pytest.mark.slow
def test_the_heat_pump_heats_ahead_of_the_dear_hours():
    run = nominal_run(jt.examples.heat_pump())
    power, room = run.u[:, 0], run.y[:, 0]
    assert power[24:31].mean() > 3 * power[31:46].mean()
    assert room[31:46].min() > 19.99


@pytest.mark.slow
def test_the_engine_is_the_mean_value_model_of_the_diesel_example():
    problem = jt.examples.engine()
    run = nominal_run(problem)
    demand = np.loadtxt(FOLDER / "engine_cycle.csv", delimiter=",", skiprows=1)[:, 1:3]
    rates = jax.jit(lambda _, x, u, point: air_path.air_path(x, u, point))
    for step in range(0, 779, 60):
        held = run.u[step], demand[step]
        exact = solve_ivp(rates, (0, 0.1), run.x[step], args=held, rtol=1e-10, atol=1e-10)
        assert_allclose(run.x[step + 1], exact.y[:, -1], rtol=1e-5)


@pytest.mark.slow
def test_tuning_takes_most_of_the_bump_out_of_the_reactors_switches():
    problem = jt.examples.scheduled_reactor()
    rows = load_data(FIGURES / "designs.json")["rows"]
    row = next(row for row in rows if row["example"] == "scheduled_reactor")
    tuned = designs.controller_of(row)

    def largest_move_at_a_switch(weights):
        run = problem.simulate(problem.nominal_plant, weights)
        moves, concentration = np.abs(np.diff(run.u[:, 0])), np.asarray(run.y[:, 1])
        assert concentration[-1] == pytest.approx(2, abs=1e-3)
        return max(moves[np.argmax(concentration < level) - 1] for level in (8, 3))

    assert largest_move_at_a_switch(tuned) < largest_move_at_a_switch(problem.baseline) / 5


def test_the_engines_table_is_what_its_generator_writes():
    assert (FOLDER / "engine_cycle.csv").read_text(encoding="utf-8") == engine_cycle.table()
