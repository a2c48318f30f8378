"""`problem.margins`, and specifications on it, for each form and each kind of plant."""

from functools import cache

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxtune as jt
from jaxtune.mpc import MPCProblem, TrackingWeights, Weights
from tests.margins.reference import reference

slow = pytest.mark.slow

OVEN = {
    "form": "tracking",
    "parameters": {
        "gain": {"value": 2, "relative": 0.1},
        "delay": {"value": 3, "min": 2, "max": 5},
    },
    "G": "gain * exp(-delay * s) / (20 * s + 1)",
    "dt": 1,
    "horizon": 30,
    "control_horizon": 4,
    "u_min": -2,
    "u_max": 2,
    "steps": 100,
    "reference": [[0, 1]],
    "input_names": ["heater"],
    "output_names": ["temperature"],
}
CORNER = {"reflux_gain": 1.2, "steam_gain": 1.2, "extra_delay": 0.9}


@cache
def example(name):
    return MPCProblem(**OVEN) if name == "oven" else getattr(jt.examples, name)()


@pytest.mark.parametrize(
    ("name", "changes", "radius", "disk", "sensitivity", "noise"),
    [
        ("oven", {}, 0.95147, 0.7553, 1.8176, 3.523),
        ("oven", {"gain": 2.4, "delay": 4.5}, 0.95145, 0.3634, 3.208, 3.932),
        pytest.param("column", {}, 0.97210, 0.6087, 2.1199, 1.266, marks=slow),
        pytest.param("column", CORNER, 1.05359, 0, np.inf, np.inf, marks=slow),
        pytest.param("servo", {}, 0.92902, 0.4708, 2.4544, 2.351, marks=slow),
        pytest.param("tanks", {}, 0.95047, 1.1058, 1.3405, 0.858, marks=slow),
    ],
)
def test_the_examples_have_the_margins_of_an_independent_calculation(
    name, changes, radius, disk, sensitivity, noise
):
    problem = example(name)
    found = problem.margins(problem.plant(**changes), problem.baseline)
    assert found.spectral_radius == pytest.approx(radius, abs=1e-5)
    assert_allclose([found.disk_margin, found.sensitivity], [disk, sensitivity], rtol=1e-3)
    assert found.noise_gain == pytest.approx(noise, rel=1e-3)


def random_regulator(seed):
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(2, 3, 3)) * 0.6, rng.normal(size=(2, 3, 2))
    scales = {"x_scale": [1, 2, 3], "u_scale": [4, 0.5]}
    return MPCProblem(A, B, relative=0.05, modes=[0, 1], steps=5, x0=1, **scales)


@pytest.mark.parametrize("seed", range(6))
def test_a_scheduled_regulator_agrees_with_python_control(seed):
    problem, omega = random_regulator(seed), np.linspace(1e-4, np.pi, 2000)
    weights, plant = problem.baseline, jax.device_get(problem.sample_plant(jax.random.key(seed)))
    disks, norms = [], []
    for A, B, model, Q, R in zip(
        np.float64(plant.A),
        np.float64(plant.B),
        zip(*problem.model, strict=True),
        *weights,
        strict=True,
    ):
        K = control.dlqr(*model, Q, R)[0]
        for cut, other in ((0, 1), (1, 0)):  # one input at a time, with the other's loop closed
            loop = control.ss(A - B[:, [other]] @ K[[other]], B[:, [cut]], K[[cut]], 0, dt=1)
            disks.append(control.disk_margins(loop, omega))
        scaled = K * [1, 2, 3] / np.array([[4], [0.5]])
        noisy = control.ss(A - B @ K, B @ K * [1, 2, 3], K / [[4], [0.5]], -scaled, dt=1)
        norms.append(control.norm(noisy, 2))
    found = problem.margins(plant, weights)
    assert_allclose(
        [found.disk_margin, found.gain_margin, found.phase_margin], min(disks), rtol=0.01
    )
    assert found.noise_gain == pytest.approx(max(norms), rel=0.01)


def controller_by_experiment(problem, weights, steps=400):
    """The impulse response of the controller that users call, with the loop open."""
    mpc = problem.controller(weights)
    return np.array([mpc([1e-3 * (step == 0)])[0] for step in range(steps)]) / 1e-3


@slow
def test_the_margin_is_that_of_the_controller_that_runs():
    problem = example("oven")
    response = controller_by_experiment(problem, problem.baseline)
    z = np.exp(1j * np.linspace(1e-3, np.pi, 3000))
    K = np.polyval(np.diff(response, prepend=0)[::-1], 1 / z) / (1 - 1 / z)
    pole = np.exp(-1 / 20)
    S = 1 / (1 - K * 2.2 * (1 - pole) / (z - pole) * z**-4)
    found = problem.margins(problem.plant(gain=2.2, delay=4), problem.baseline)
    assert found.disk_margin == pytest.approx(1 / np.abs(S - 0.5).max(), rel=1e-3)


@slow
def test_a_nonlinear_plant_is_linearised_where_each_scenario_ends():
    """The gain of `x' = u (1 + x^2) - x` grows with the state."""
    scenarios = [
        {"name": name, "steps": 150, "reference": [[0, level]]}
        for name, level in (("low", 0.1), ("high", 0.8))
    ]
    equations = {"states": ["x"], "inputs": ["u"], "dxdt": ["u * (1 + x^2) - x"], "dt": 0.1}
    margin = {"measure": "disk_margin", "limit": 1}
    problem = MPCProblem(
        form="tracking",
        scenario=scenarios,
        spec=[margin, margin | {"scenario": "low"}],
        **equations,
    )

    def linear_at(x):
        A, B = 2 * x * x / (1 + x**2) - 1, 1 + x**2
        linear = MPCProblem(
            form="tracking",
            A="a",
            B="b",
            continuous=True,
            dt=0.1,
            steps=1,
            parameters={"a": -1, "b": 1},
        )
        return linear.margins(linear.plant(a=A, b=B), problem.baseline).disk_margin

    assert linear_at(0.8) < 0.9 * linear_at(0.1) < 0.9 * linear_at(0)
    found = problem.margins(problem.plant(), problem.baseline)
    assert found.disk_margin == pytest.approx(linear_at(0.8), rel=1e-3)
    checks = jt.certify(problem, problem.baseline, plants=1).checks
    assert_allclose([check.worst for check in checks], [linear_at(0.8), linear_at(0.1)], rtol=1e-3)


@slow
def test_a_users_plant_step_has_margins_unless_jax_cannot_differentiate_it():
    def make(step, **more):
        plants = {
            "sample_plant": lambda key: 1 + 0.1 * jax.random.normal(key),
            "nominal_plant": 1.0,
        }
        return MPCProblem([[1.1]], [[1]], steps=20, x0=1, plant_step=step, **plants, **more)

    def opaque(gain, x, u, mode):
        return jax.pure_callback(lambda x, u: 1.1 * x + u, x, x, u, vmap_method="broadcast_all")

    problem = make(lambda gain, x, u, mode: 1.1 * x + gain * u)
    K = problem.controller(problem.baseline).K[0]
    static = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), -K
    expected = reference((np.array([[1.1]]), np.array([[1.3]]), np.eye(1)), static)
    found = problem.margins(1.3, problem.baseline)
    assert found.disk_margin == pytest.approx(1 / expected.disk_peak[0], rel=1e-3)

    with pytest.raises(jt.InputError, match=r"no linear loop.*plant_step"):
        make(opaque).margins(1.0, problem.baseline)
    with pytest.raises(jt.InputError, match="Leave out the specifications on margins"):
        make(opaque, spec={"measure": "phase_margin", "limit": 30})


@pytest.mark.parametrize("name", ["stability", "pid"])
def test_a_problem_of_plain_costs_has_no_margins(name):
    with pytest.raises(jt.InputError, match="no linear loop"):
        getattr(jt.examples, name)().margins(None, None)


@slow
def test_terms_that_share_an_integrator_have_the_poles_of_one():
    shared = {"form": "tracking", "dt": 0.5, "steps": 5, "baseline": {"input": 0.1}}
    terms = MPCProblem(G=[["1 / (s * (2 * s + 1))", "0.5 / s"]], **shared)
    minimal = MPCProblem(
        A=[[0, 1], [0, -0.5]], B=[[0, 0.5], [0.5, 0]], C=[[1, 0]], continuous=True, **shared
    )
    found, expected = (each.margins(each.plant(), each.baseline) for each in (terms, minimal))
    assert found.spectral_radius < 0.99
    assert_allclose(found, expected, rtol=2e-3)


@slow
def test_a_fleet_of_systems_has_each_systems_margins():
    systems = [control.tf([gain], [5, 1]) for gain in (1, 3)]
    shared = {
        "form": "tracking",
        "dt": 1,
        "steps": 5,
        "G": "k / (5 * s + 1)",
        "parameters": {"k": 1},
    }
    listed, written = MPCProblem(fleet=systems, **shared), MPCProblem(**shared)
    found = listed.margins(listed.plant(system=2), listed.baseline)
    assert_allclose(found, written.margins(written.plant(k=3), written.baseline), rtol=1e-3)


@slow
@pytest.mark.usefixtures("x64")
def test_margins_work_under_jit_vmap_and_grad():
    problem = example("oven")

    def margins(point):
        gain, delay, move = point
        weights = TrackingWeights(1.0, move)
        return jnp.stack(problem.margins(problem.plant(gain=gain, delay=delay), weights))

    points = np.array([[2.1, 3.4, 0.05], [2.4, 4.5, 0.3], [6.0, 4.5, 0.01]])  # the last is unstable
    plain = np.array([margins(point) for point in points])
    assert_allclose(jax.jit(jax.vmap(margins))(points), plain, rtol=1e-9)
    slopes = jax.jit(jax.vmap(jax.jacrev(margins)))(points)
    for point, found, kept in zip(points, slopes, (6, 6, 1), strict=True):
        steps = np.diag(1e-4 * point)
        with np.errstate(invalid="ignore"):
            changes = [np.subtract(margins(point + h), margins(point - h)) for h in steps]
        expected = np.transpose(changes) / (2e-4 * point)
        assert_allclose((found * point)[:kept], (expected * point)[:kept], rtol=0.02, atol=2e-4)


@slow
@pytest.mark.usefixtures("x64")
def test_a_specifications_ratio_is_one_at_its_limit_and_has_a_slope_where_the_loop_is_unstable():
    oven = example("oven")
    own = oven.margins(oven.plant(), oven.baseline)._asdict()
    del own["spectral_radius"]
    problem = oven.replace(spec=[{"measure": name, "limit": limit} for name, limit in own.items()])
    cost = jax.jit(
        jax.value_and_grad(lambda k: problem.cost(problem.plant(gain=k), problem.baseline))
    )
    (at_limit, _), (nearer, _), (unstable, slope) = map(cost, (2.0, 3.0, 8.0))
    assert at_limit == pytest.approx(1, rel=1e-9)
    assert 1 < nearer < unstable < np.inf
    assert slope > 0

    found = jt.certify(problem, problem.baseline, plants=20)
    assert found.costs.max() == pytest.approx(cost_of(problem, found.worst[0].parameters), rel=1e-9)
    disk = found.checks[list(own).index("disk_margin")]
    assert disk.worst == found.margins["disk_margin"].min()
    assert disk.passed == np.sum(found.margins["disk_margin"] >= disk.limit)


def cost_of(problem, parameters):
    return float(problem.cost(problem.plant(**parameters), problem.baseline))


@slow
def test_a_specification_can_name_its_channel():
    A, B = np.diag([0.9, 1.2]), np.eye(2)
    names = {"input_names": ["easy", "hard"], "steps": 3}
    spec = [{"measure": "sensitivity", "input": name, "limit": 9} for name in ("easy", "hard")]
    problem, weights = MPCProblem(A, B, spec=spec, **names), Weights(np.eye(2), 10 * np.eye(2))
    P = scipy.linalg.solve_discrete_are(A, B, *weights)
    closed = np.diag(A - np.linalg.solve(weights.R + P, P @ A))
    expected = (1 + np.diag(A)) / (1 + closed)  # `|z - a| / |z - closed|` is highest at z = -1
    checks = jt.certify(problem, weights, plants=1).checks
    assert_allclose([check.worst for check in checks], expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"measure": "phase_margin", "limit": 200}, "below 180"),
        ({"measure": "disk_margin", "limit": 1, "start": 3}, r"spec\[0\].start does not go"),
        ({"measure": "noise_gain", "limit": 1, "output": 0}, "the loop is not cut at x0"),
        ({"measure": "peak", "limit": 1, "input": 0, "band": 0.1}, "only with settling_time"),
        ({"measure": "settling_time", "limit": 1, "output": 0, "band": 5}, "below 1"),
        ({"measure": "peak", "limit": 1, "input": 0, "mandatory": "yes"}, "true or false"),
    ],
)
def test_a_bad_specification_is_refused(spec, message):
    with pytest.raises(jt.InputError, match=message):
        MPCProblem([[0.5]], [[1]], steps=5, x0=1, spec=spec)
