"""The model and the plant must both be the transfer functions that were written."""

import control
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import jaxtune as jt
from jaxtune.assembly.closed_loop_problem import definition_of, form_of
from jaxtune.assembly.loading import from_description
from jaxtune.assembly.plants import transfer
from jaxtune.plants.transfer import model as plants
from tests.tracking.cases import lag, tracking
from tests.tracking.exact import Entry, random_matrix

pytestmark = pytest.mark.usefixtures("x64")
slow = pytest.mark.slow
S = control.tf("s")
STEPS = 120
PLAN = {"horizon": 20, "control_horizon": 4}


def model_step_response(problem, steps=STEPS):
    """By step, output and input. Measured disturbances follow the inputs."""
    A, B, Bd, C, _ = definition_of(problem).linear
    B = np.hstack([B, Bd])
    states = [0 * B]
    for _ in range(steps - 1):
        states.append(A @ states[-1] + B)
    return C @ np.array(states)


def plant_step_response(problem, **parameters):
    kernel = form_of(problem).kernel
    plant = kernel.fleet.family.plant(problem.plant(**parameters).parameters, None)

    def response(u):
        def one_step(state, step):
            return plant.step(state, u, u[:0], step, 0), plant.output(state, u[:0], step)[1]

        start = plant.init(None, np.zeros((STEPS, 0)))
        return jax.lax.scan(one_step, start, np.arange(STEPS, dtype=np.int32))[1]

    return np.asarray(jax.jit(jax.vmap(response, out_axes=2))(np.eye(len(kernel.fleet.trim.u))))


def exact_step_response(G, dt):
    return np.moveaxis([[entry.step_response(dt, STEPS) for entry in row] for row in G], 2, 0)


def assert_same_response(found, expected, tolerance=1e-7):
    size = np.abs(expected).max(axis=0)
    assert_allclose(found / size, expected / size, atol=tolerance, rtol=0)


def of_entries(G, dt):
    return tracking(G=[[entry.text() for entry in row] for row in G], dt=dt, **PLAN)


def unless_hopeless(G, dt):
    """A refusal is accepted only for want of a filter, where poles can hardly be told apart.

    That is where many are very slow, or a barely unstable one lies beside an integrator.
    """
    try:
        return of_entries(G, dt)
    except jt.InputError as error:
        poles = np.concatenate([np.roots(f) for row in G for entry in row for f in entry.poles])
        near_zero = poles[np.abs(poles) * dt < 0.003]
        hopeless = len(near_zero) >= 4 or (np.any(near_zero == 0) and np.any(near_zero.real > 0))
        if "No Kalman filter" in str(error) and hopeless:
            return None
        raise


def nominal_cost(problem):
    return float(problem.cost(problem.plant(), problem.baseline))


@pytest.mark.parametrize(
    "seed", [*range(16), *(pytest.param(s, marks=slow) for s in range(16, 40))]
)
def test_a_random_transfer_matrix_has_its_exact_step_response(seed):
    dt, G = random_matrix(seed)
    if (problem := unless_hopeless(G, dt)) is None:
        return
    assert_same_response(model_step_response(problem), exact_step_response(G, dt))
    # An integrator on each output can be told apart exactly if the plant has none of its own.
    integrates = any([1.0, 0.0] in entry.poles for row in G for entry in row)
    on_outputs = definition_of(problem).integrators == [("output", i) for i in range(len(G))]
    assert on_outputs != integrates


@slow
@pytest.mark.parametrize("seed", range(4))
def test_a_random_plant_is_simulated_exactly_and_has_a_filter(seed):
    dt, G = random_matrix(seed)
    if (problem := unless_hopeless(G, dt)) is None:
        return
    assert_same_response(plant_step_response(problem), exact_step_response(G, dt))
    assert np.isfinite(problem.controller(problem.baseline).filter_gain).all()


@pytest.mark.parametrize("seed", range(20))
def test_shared_integrators_are_kept_once_for_each_rank_of_their_residue(seed):
    rng = np.random.default_rng(seed)
    rank, delays = rng.integers(1, 4), rng.uniform(0, 4, (3, 3))
    gains = rng.normal(size=(3, rank)) @ rng.normal(size=(rank, 3))
    G = [
        [Entry(float(k), [], [[1.0, 0.0], [5.0, 1.0]], float(d)) for k, d in zip(*row, strict=True)]
        for row in zip(gains, delays, strict=True)
    ]
    problem = of_entries(G, 1)
    assert_same_response(model_step_response(problem), exact_step_response(G, 1))
    assert np.sum(np.abs(np.linalg.eigvals(definition_of(problem).linear.A) - 1) < 1e-6) == rank


def test_shared_undamped_poles_are_kept_once():
    ring = [[1.0, 0.0, 0.25]]
    G = [[Entry(1.0, [], ring, 0.5), Entry(2.0, [[1.0, 1.0]], [*ring, [3.0, 1.0]])]] * 2
    problem = of_entries(G, 1)
    assert_same_response(model_step_response(problem), exact_step_response(G, 1))
    assert np.sum(np.abs(np.linalg.eigvals(definition_of(problem).linear.A)) > 1 - 1e-9) == 2


@pytest.mark.parametrize(
    ("G", "same"),
    [
        ("(3/(s-p)) / (1 + 3/(s-p))", "3 / (s + 3 - p)"),
        ("(s - p) / (s^2 + (2 - p)*s - 2*p) * p", "p / (s + 2)"),
        ("p * (s^2 - 1) / ((s^2 + s - 2) * (s + 3))", "p * (s + 1) / ((s + 2) * (s + 3))"),
        ("(s^2 - s + 4)^2 / ((s^2 - s + 4)^2 * (p*s + 1))", "1 / (p*s + 1)"),
        ("(p + 1/s) / s / (1 + (p + 1/s) / s)", "(p*s + 1) / (s^2 + p*s + 1)"),
        ("1/(s - 0.1) + 1/((s - 0.1) * (s + p))", "(s + p + 1) / ((s - 0.1) * (s + p))"),
    ],
)
def test_an_unstable_pole_that_cancels_is_in_neither_the_model_nor_the_plants(G, same):
    parameters = {"p": {"value": 1, "min": 0.5, "max": 1.5}}
    one, other = (tracking(G=text, dt=0.5, parameters=parameters) for text in (G, same))
    assert_same_response(model_step_response(one), model_step_response(other), 1e-10)
    assert_same_response(*(plant_step_response(each, p=1.37) for each in (one, other)), 1e-10)


def test_a_pole_that_only_the_nominal_plant_cancels_stays_in_the_fleet():
    problem = tracking(
        G="(s - 1) / ((s - p) * (s + 1))", parameters={"p": {"value": 1, "std": 0.1}}
    )
    assert abs(plant_step_response(problem, p=1.1)[-1]) > 1e30


@pytest.mark.parametrize(
    ("G", "message"),
    [
        ("(s^2 - k^2) / ((s^2 + (1 - k)*s - k) * (s + 3))", "unstable pole cancels"),
        ("1 / (s + 1)^k", "cannot depend on the uncertain 'k'"),
        ("k / (s + 1)(s + 2)", "could multiply or divide"),
        ("k / 5s", "could multiply or divide"),
        ("k e^-3s / (s + 1)", "needs brackets"),
    ],
)
def test_what_cannot_be_read_one_way_is_refused(G, message):
    with pytest.raises(jt.InputError, match=message):
        lag(G=G)


@pytest.mark.parametrize(
    "G",
    [
        "2e^(-3*s) / ((5s+1)(s+2)^2)",
        "k/((5 s + 1)(s + 2)(s + 2)) e^(-3s)",
        "k(s+2)exp(-3s) / ((5s+1)(s+2)^n)",
        "2 s e**(-3s) / (s(5s + 1)(s^2 + 4s + 4))",
    ],
)
def test_textbook_notation_and_a_named_power_are_read(G):
    problem = tracking(G=G, parameters={"k": 2, "order": 2, "n": "order + 1"})
    expected = exact_step_response([[Entry(2.0, [], [[5.0, 1.0], *[[1.0, 2.0]] * 2], 3.0)]], 1)
    assert_same_response(model_step_response(problem), expected)


def test_one_plant_cannot_change_the_order():
    problem = tracking(G="1 / (5*s + 1)^n", parameters={"order": 2, "n": "order + 1"})
    with pytest.raises(jt.InputError, match="'order' was fixed"):
        problem.plant(order=3)


@pytest.mark.parametrize(
    ("transfer", "stage"), [(plants, "cancelled"), (transfer, "without_hidden_modes")]
)
def test_a_model_that_differs_from_its_expression_is_refused(transfer, stage, monkeypatch):
    right = getattr(transfer, stage)

    def wrong(*arguments, **options):
        first, *rest = right(*arguments, **options)
        return [1.0001 * a for a in first] if stage == "cancelled" else 0.9999 * first, *rest

    monkeypatch.setattr(transfer, stage, wrong)
    with pytest.raises(jt.InputError, match=r"model.G\[0\]\[0\] cannot be realised accurately"):
        lag()


FOUR_LAGS = control.tf(
    [3.295003647707517e-08, 3.538621315968271e-07, 3.454705073124842e-07, 3.0661029604139856e-08],
    [1.0, -3.8817821341940313, 5.650587201505488, -3.6557247410849087, 0.8869204367171561],
    0.03,
)
LONG = {"horizon": 60, "control_horizon": 3, "steps": 100, "reference": [[0, 1]]}
TINY = LONG | {"reference": [[0, 1e-14]], "y_scale": 1e-14}
DRAINING = {"G": [["exp(-2*s)/s"], ["-0.5*exp(-3*s)/s"]], "reference": [[0, 1, -0.5]]}
INNER_LOOP = {"G": "(3/(s-1))/(1+3/(s-1))", "dt": 0.1, "reference": [[0, 1]]}


@slow
@pytest.mark.parametrize(
    ("keywords", "cost", "digits"),
    [
        (DRAINING | PLAN | {"steps": 60}, 4.00070412, 8),
        (INNER_LOOP | PLAN | {"steps": 600}, 1.03979456, 8),
        (LONG | {"G": FOUR_LAGS, "dt": 0.03}, 38.0301, 4),
        (LONG | {"A": control.ss(FOUR_LAGS), "dt": 0.03}, 38.0301, 4),
        (TINY | {"G": control.tf([2e-15, 1e-15], [1.0, -1.5, 0.7], 1)}, 1.17555, 5),
        (TINY | {"G": signal.dlti([-0.5], np.roots([1.0, -1.5, 0.7]), 2e-15, dt=1)}, 1.17555, 5),
    ],
)
def test_awkward_models_have_the_costs_of_an_independent_loop(keywords, cost, digits):
    assert nominal_cost(tracking(**keywords)) == pytest.approx(cost, abs=10**-digits)


@slow
def test_a_slow_lag_of_high_order_is_detectable_and_reaches_its_set_point():
    test = {"horizon": 500, "control_horizon": 1, "steps": 12_000, "reference": [[0, 1]]}
    problem = tracking(G="1/(60*s+1)^10", baseline={"move": 100}, **test)
    assert problem.simulate(problem.plant(), problem.baseline).y[-1] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("order", [2, 4, 5])
def test_a_discrete_matrix_keeps_its_integrators_once(order):
    entries = [[1 / (S * (S + 1) ** (order - 1))], [-0.5 / S]]
    sampled = [[control.c2d(entry, 0.05) for entry in row] for row in entries]
    problem = tracking(G=control.combine_tf(sampled), dt=0.05)
    G = [
        [Entry(1.0, [], [[1.0, 0.0], *[[1.0, 1.0]] * (order - 1)])],
        [Entry(-0.5, [], [[1.0, 0.0]])],
    ]
    assert len(definition_of(problem).linear.A) == order
    assert_same_response(model_step_response(problem), exact_step_response(G, 0.05), 1e-6)


@pytest.mark.parametrize("kind", [signal.StateSpace, control.ss])
@pytest.mark.parametrize("G", ["1 / (s + 1)", control.ss(1 / (S + 1))])
def test_every_input_of_a_state_space_disturbance_model_is_kept(kind, G):
    Gd = kind(np.diag([-0.5, -0.1]), np.eye(2), [[1e-16, 3.0]], np.zeros((1, 2)))
    problem = tracking(G=G, Gd=Gd, measured_disturbances=[0, 1])
    lags = [Entry(gain, [], [[1.0, pole]]) for gain, pole in ((1.0, 1.0), (1e-16, 0.5), (3.0, 0.1))]
    assert_same_response(model_step_response(problem), exact_step_response([lags], 1))


@slow
@pytest.mark.parametrize("convert", [control.tf, control.ss, lambda each: control.c2d(each, 1)])
def test_a_fleet_of_systems_costs_what_the_same_table_of_units_does(convert):
    gains, test = [1.7, 2.0, 2.4], {"Gd": "1 / (3*s + 1)", "disturbance": [[20, 1]], "noise": 0.01}
    table = lag(G="k / (5*s + 1)", parameters={"table": {"k": gains}, "k": 2}, **test)
    fleet = [convert(gain / (5 * S + 1)) for gain in gains]
    listed = lag(G=2 / (5 * S + 1), parameters=None, fleet=fleet, **test)
    expected = jt.certify(table, table.baseline, 9, 20).costs
    for problem in (listed, from_description(listed._description)):
        found = jt.certify(problem, problem.baseline, 9, 20)
        assert_allclose(found.costs, expected, rtol=1e-9)
        assert found.units.listed == 3


@slow
def test_a_fleet_with_the_models_own_states_starts_at_x0():
    def system(k):
        return control.ss([[0, 1], [-k, -1]], [[0], [1]], [[1, 0]], 0)

    test = {"Bd": [[0], [1]], "disturbance": [[9, 1]], "x0": [1, 0], "dt": 0.2}
    listed = tracking(A=system(1), fleet=[system(1.5)], nominal_plant=system(1.5), **test)
    written = {"A": [[0, 1], ["-k", -1]], "B": [0, 1], "C": [1, 0], "continuous": True}
    same = tracking(parameters={"k": 1}, **written | test)
    expected = same.cost(same.plant(k=1.5), same.baseline)
    assert_allclose(listed.nominal_cost(listed.baseline), expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"G": control.nlsys(lambda t, x, u, p: u - x, states=1, inputs=1)}, "not a linear model"),
        ({"G": control.frd(1 / (S + 1), [1, 2])}, "not a linear model"),
        ({"fleet": [control.rss(2, 2, 1, strictly_proper=True)]}, r"fleet\[0\]: It has 2 outputs"),
        ({"fleet": [control.c2d(1 / (S + 1), 0.5)]}, "Resample"),
    ],
)
def test_a_system_that_does_not_fit_is_refused(keywords, message):
    with pytest.raises(jt.InputError, match=message):
        lag(**keywords)
