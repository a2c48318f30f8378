"""The disk margin for all loops at once, against published loops and a search over scalings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxtune as jt
from jaxtune import loop
from jaxtune.controllers.interface import LinearController
from jaxtune.errors import InputError
from jaxtune.margins.analysis import Wanted, analysed
from jaxtune.margins.loops import Channels, Loops
from jaxtune.pid import PIDProblem
from jaxtune.plants.open_loop import StateSpace

pytestmark = pytest.mark.usefixtures("x64")

G = np.array([[87.8, -86.4], [108.2, -109.6]])
TWO_LOOPS = {"steps": 5, "loops": [[0, 0], [1, 1]], "baseline": {"kp": 1, "ti": 0}}


class Inverse(loop.Controller):
    """`gain (75 s + 1) inv(G) / s`."""

    dt: float

    def init(self, gain, start):
        return start.u

    def step(self, gain, integral, seen):
        error = gain * jnp.asarray(np.linalg.inv(G)) @ (seen.reference - seen.y)
        return integral + self.dt * error, loop.Move(75 * error + integral)


def test_skogestads_column_has_the_published_margins():
    gains = {name: {"value": 1, "min": 0.8, "max": 1.2} for name in ("k0", "k1")}
    actuators = [{"input": index, "gain": f"k{index}"} for index in (0, 1)]
    stated = {"continuous": True, "dt": 1e-3, "parameters": gains, "actuator": actuators}
    problem = PIDProblem(-np.eye(2) / 75, G / 75, **stated, **TWO_LOOPS)
    problem = problem.with_controller(Inverse(1e-3), 0.7)
    for plant, one, both in (
        (problem.plant(), 2, 0.1198),
        (problem.plant(k0=1.2, k1=0.8), 0.1443, 0.0566),
    ):
        assert problem.margins(plant, 0.7).disk_margin == pytest.approx(one, rel=0.01)
        assert problem.multiloop_disk_margin(plant, 0.7) == pytest.approx(both, rel=0.025)


@pytest.mark.slow
def test_the_spinning_satellite_and_its_slope():
    stated = {
        "continuous": True,
        "dt": 1e-5,
        "spec": {"measure": "multiloop_disk_margin", "limit": 0.1},
    }
    problem = PIDProblem([[0, 10], [-10, 0]], np.eye(2), [[1, 10], [-10, 1]], **stated, **TWO_LOOPS)
    plant, gains = problem.plant(), problem.baseline
    found = problem.multiloop_disk_margin(plant, gains)
    assert found == pytest.approx(0.0498, rel=0.01)
    assert problem.margins(plant, gains).disk_margin == pytest.approx(2, rel=0.01)
    assert_allclose(problem.cost(plant, gains), 0.1 / found, rtol=1e-6)

    def margin(kp):
        return problem.multiloop_disk_margin(plant, gains._replace(kp=jnp.array([kp, 1.0])))

    assert_allclose(jax.grad(margin)(1.1), (margin(1.1001) - margin(1.0999)) / 2e-4, rtol=1e-3)


def least_norm(M):
    def norm(logs):
        d = np.exp(np.append(0, logs))
        return np.linalg.norm(d[:, None] * M / d, 2)

    return minimize(norm, np.zeros(len(M) - 1), method="Nelder-Mead", options={"fatol": 1e-7}).fun


@pytest.mark.parametrize("at_measurements", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_random_loops_in_any_units_are_near_the_best_scaling(seed, at_measurements):
    rng, (n, m, p) = np.random.default_rng(seed), (4, 2, 2 + seed % 2)
    A, B, C = (rng.normal(size=shape) for shape in ((n, n), (n, m), (p, n)))
    A, K = 0.8 * A / np.abs(np.linalg.eigvals(A)).max(), rng.normal(size=(m, p))
    while np.abs(np.linalg.eigvals(A + B @ K @ C)).max() > 0.97:
        K *= 0.8

    def cut(w):
        P = C @ np.linalg.solve(np.exp(1j * w) * np.eye(n) - A, B)
        L = np.block([[np.zeros((m, m)), K], [P, np.zeros((p, p))]]) if at_measurements else K @ P
        return np.linalg.inv(np.eye(len(L)) - L) - np.eye(len(L)) / 2

    u, y = 10 ** rng.uniform(-4, 4, m), 10 ** rng.uniform(-4, 4, p)
    plant = StateSpace(A[None], (B / u)[None], (y[:, None] * C)[None])
    static = np.zeros((1, 0, 0)), np.zeros((1, 0, p)), np.zeros((1, m, 0))
    loops = Loops(plant, LinearController(*static, (u[:, None] * K / y)[None]), np.zeros(1, int))
    every = np.ones(1, bool)
    channels = Channels(np.ones(m), np.ones(p), at_measurements)
    found = analysed(loops, channels, Wanted(every, every, multiloop=True))
    best = max(least_norm(cut(w)) for w in [*np.linspace(0, np.pi, 12), *found.multiloop_frequency])
    assert 0.999 * best <= found.multiloop[0] <= 1.03 * best
    radii = [np.abs(np.linalg.eigvals(cut(w))).max() for w in np.linspace(0, np.pi, 500)]
    assert found.multiloop[0] >= 0.999 * max(radii)


def test_a_certificate_has_it_only_for_several_loops():
    lags = [
        ["k / (3 * s + 1)", "0.5 / (2 * s + 1)"],
        ["0.5 * exp(-s) / (2 * s + 1)", "1 / (s + 1)"],
    ]
    stated = {"dt": 0.5, "parameters": {"k": {"min": 0.8, "max": 1.2}}, "reference": [[0, 1, 0]]}
    problem = PIDProblem(G=lags, **stated, **TWO_LOOPS)
    found = jt.certify(problem, problem.baseline, 9, 120)
    margins = found.margins["multiloop_disk_margin"]
    plant = problem.plant(k=found.parameters["k"][7])
    assert margins[7] == pytest.approx(
        problem.multiloop_disk_margin(plant, problem.baseline), rel=5e-3
    )
    assert np.all(margins < found.margins["disk_margin"][: len(margins)])
    assert "multiloop disk margin, of 100" in str(found)
    with pytest.raises(InputError, match="Name no signal"):
        problem.replace(spec={"measure": "multiloop_disk_margin", "limit": 1, "input": 0})
    one = problem.replace(G=[lags[0][:1]], loops=None, reference=[[0, 1]])
    assert "multiloop" not in str(jt.certify(one, one.baseline, 9, 20))
