import jax
import numpy as np
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import signal
from scipy.linalg import expm

from jaxtune.mpc import MPCProblem, zero_order_hold


def test_a_huge_input_matrix_leaves_the_poles_alone_in_float32():
    A, _ = zero_order_hold([[-0.1, 0], [1, -1]], [[1e8], [0]], 0.1)
    assert_allclose(np.diag(A), np.exp([-0.01, -0.1]), rtol=1e-6)


def test_a_filter_in_companion_form_is_drawn_as_itself():
    system = signal.lti(*signal.butter(5, 2000 * np.pi, analog=True)).to_ss()
    problem = MPCProblem(system, dt=5e-5, steps=5)
    with jax.enable_x64():
        plant = jax.device_get(problem.sample_plant(jax.random.key(0)))
    assert_allclose(plant.A, problem.model.A, rtol=1e-11)
    assert_allclose(plant.B, problem.model.B, rtol=1e-11)
    poles = np.exp(5e-5 * signal.butter(5, 2000 * np.pi, analog=True, output="zpk")[1])
    assert_allclose(np.poly(plant.A[0]), np.poly(poles).real, atol=1e-12)


@given(st.integers(0, 10**6), st.sampled_from([0, 4.5]), st.booleans())
def test_units_do_not_matter(seed, span, x64):
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(4, 4)), rng.normal(size=(4, 2))
    expected = expm(np.pad(np.hstack([A, B]), ((0, 2), (0, 0))))[:4]
    x, u = 10 ** rng.uniform(-span, span, 4), 10 ** rng.uniform(-span, span, 2)
    with jax.enable_x64(x64):
        held = np.hstack(zero_order_hold(A * x[:, None] / x, B * x[:, None] / u, 1.0))
    tolerance = (1e-12 if x64 else 1e-4) * np.abs(expected).max()
    assert_allclose(held / x[:, None] * [*x, *u], expected, atol=tolerance)
