"""The analysis of linear loops, on random ones that no problem file would produce."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import assume, given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxtune.controllers.interface import LinearController
from jaxtune.margins.analysis import Wanted, analysed
from jaxtune.margins.loops import Channels, Loops
from jaxtune.plants.open_loop import DelayedTerms, StateSpace
from tests.margins.reference import closed_loop, lqg, reference, with_delay_lines

seeds = st.integers(0, 2**32 - 1).map(np.random.default_rng)


def analysis(plants, controller, margins=True, pole=True):
    plants = type(plants[0])(*map(np.array, zip(*plants, strict=True)))
    size, (inputs, outputs) = len(plants[0]), controller[3].shape
    controllers = LinearController(*(matrix[None] for matrix in controller))
    return analysed(
        Loops(plants, controllers, np.zeros(size, int)),
        Channels(np.ones(inputs), np.ones(outputs), True),
        Wanted(np.full(size, margins), np.full(size, pole)),
    )


def resonant_loop(rng):
    """Lightly damped modes and double integrators, sampled at up to a thousand times their pace."""
    pairs, inputs, outputs = rng.integers(1, 4, 3)
    blocks = [
        speed * np.array([[0, 1], [-1, -2 * 10 ** rng.uniform(-4, 0)]])
        for speed in 10 ** rng.uniform(-1, 0.4, pairs)
    ]
    blocks[0] = np.eye(2, k=1) if rng.random() < 0.3 else blocks[0]
    axes, dt = np.linalg.qr(rng.normal(size=(2 * pairs,) * 2))[0], 10 ** rng.uniform(-3, 0)
    A = scipy.linalg.expm(axes @ scipy.linalg.block_diag(*blocks) @ axes.T * dt)
    B, C = rng.normal(size=(len(A), inputs)) * dt, rng.normal(size=(outputs, len(A)))
    controller = lqg(A, B, C, *10 ** rng.uniform(-2, 3, 2))
    return StateSpace(A, B * (1 + 0.05 * rng.normal(size=B.shape)), C), controller


def delayed_loop(rng, count=1):
    """Plants whose gains and dead times differ from those that the controller was designed on."""
    inputs, outputs = rng.integers(1, 3, 2)
    places = np.array(list(np.ndindex(outputs, inputs)))
    poles, longest = np.exp(-(10 ** rng.uniform(-2.5, 0, len(places)))), rng.choice([2, 6, 15])
    gains, delays = rng.normal(size=len(places)) * (1 - poles), rng.uniform(0, longest, len(places))

    def plant(spread):
        delay = delays * np.exp(spread * rng.normal(size=len(places)))
        gain, share = gains * np.exp(spread * rng.normal(size=len(places))), delay % 1
        early, late = (gain * (1 - share))[:, None], (gain * share)[:, None]
        sides = np.eye(inputs)[places[:, 1]], np.eye(outputs)[places[:, 0]]
        return DelayedTerms(
            poles[:, None, None], early, late, 1 + 0 * early, 0 * gain, delay, *sides, early[:, :0]
        )

    controller = lqg(*with_delay_lines(plant(0)), *10 ** rng.uniform(-4, -1, 2))
    return [plant(0.3) for _ in range(count)], controller


def assert_agrees(found, expected):
    assert found.radius[0] == pytest.approx(expected.radius, rel=1e-6)
    assume(abs(expected.radius - 1) > 2e-6)
    assert found.stable[0] == (expected.radius < 1)
    if not found.stable[0]:
        assert np.all(found.gains == np.inf)
        return
    assert_allclose(found.gains[0, 0], expected.sensitivity, rtol=0.01)
    assert_allclose(found.gains[0, 1], expected.disk_peak, rtol=0.01)
    assert_allclose(found.gains[0, 2, : len(expected.noise)], expected.noise, rtol=0.01)


@given(seeds)
def test_resonances_and_integrators_are_within_a_percent_of_a_dense_grid(rng):
    plant, controller = resonant_loop(rng)
    assert_agrees(analysis([plant], controller), reference(plant, controller))


@pytest.mark.slow
@given(seeds)
def test_dead_time_is_within_a_percent_of_a_dense_grid(rng):
    (plant,), controller = delayed_loop(rng)
    assume(len(controller[0]) < 22)  # or the reference takes seconds
    assert_agrees(analysis([plant], controller), reference(with_delay_lines(plant), controller))


@given(seeds)
def test_the_winding_number_decides_as_the_eigenvalues_do(rng):
    plants, controller = delayed_loop(rng, count=6)
    matrices = (closed_loop(with_delay_lines(plant), controller)[0] for plant in plants)
    expected = [np.abs(np.linalg.eigvals(A)).max() <= 1 + 1e-9 for A in matrices]
    assert_array_equal(analysis(plants, controller, margins=False, pole=False).stable, expected)


@pytest.mark.parametrize("radius", [1 - 1e-4, 1 - 1e-8, 1 + 1e-10, 1 + 5e-7, 1 + 2e-6, 1 + 1e-4])
@pytest.mark.parametrize("copies", [1, 2])
def test_poles_beside_the_circle_are_told_apart_though_the_loop_hardly_sees_them(radius, copies):
    turn = radius * np.array([[np.cos(1), np.sin(1)], [-np.sin(1), np.cos(1)]])
    ones, zeros = np.ones((copies, 2)), np.zeros(copies)
    plant = DelayedTerms(
        np.array([turn] * copies),
        1e-12 * ones,
        0 * ones,
        ones,
        zeros,
        zeros + 3,
        *[ones[:, :1]] * 2,
        ones[:, :0],
    )
    controller = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), -np.ones((1, 1))
    for plants in ([plant], [StateSpace(*with_delay_lines(plant))]):
        found = analysis(plants, controller, margins=False, pole=False)
        assert found.stable[0] == (radius < 1)


@given(seeds)
def test_however_fast_the_sampling_the_continuous_poles_decide(rng):
    """Beside them is a double integrator that nothing moves, in coordinates that hide it."""
    A, B, C = rng.normal(size=(3, 3)) - 1.5 * np.eye(3), *rng.normal(size=(2, 3))
    dt, growth = 10 ** rng.uniform(-9, -4), np.linalg.eigvals(A - np.outer(B, C)).real.max()
    assume(abs(growth) > 0.02)
    axes = np.linalg.qr(rng.normal(size=(2, 2)))[0]
    whole = scipy.linalg.block_diag(A, axes @ np.eye(2, k=1) @ axes.T)
    B, C = np.pad(B, (0, 2))[:, None], np.pad(C, (0, 2))[None]
    plant = StateSpace(scipy.linalg.expm(whole * dt), B * dt, C)
    controller = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), -np.ones((1, 1))
    for pole in (False, True):
        assert analysis([plant], controller, margins=False, pole=pole).stable[0] == (growth < 0)


def test_a_loop_has_the_same_margins_in_any_batch():
    plants, controller = delayed_loop(np.random.default_rng(3), count=12)
    together = analysis(plants, controller).gains
    assert np.isfinite(together).any()
    assert_allclose([analysis([each], controller).gains[0] for each in plants], together, rtol=1e-9)


def test_a_loop_with_nan_in_it_is_unstable_and_spoils_no_other():
    plant, controller = resonant_loop(np.random.default_rng(1))
    found = analysis([plant._replace(B=np.nan * plant.B), plant], controller)
    assert found.stable.tolist() == [False, True]
    assert_array_equal(found.gains[1], analysis([plant], controller).gains[0])
