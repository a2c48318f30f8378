"""The fast drivers against the reference driver, and the linear loop against both."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtune as jt
from jaxtune.plants.interface import OperatingPoint
from jaxtune.problem.base import kernel_of
from jaxtune.simulation import reference
from jaxtune.simulation.fast import sequential
from jaxtune.simulation.fast.reuse.driver import CacheMode, run_with_reuse

pytestmark = pytest.mark.usefixtures("x64")
YES, NO = np.array(True), np.array(False)


def regulator(rng, **changes):
    A = rng.normal(size=(3, 3))
    options = {"u_min": -0.3, "u_max": 0.4, "slew": 0.2, "x_max": 2.5, "relative": 0.03}
    return jt.mpc.MPCProblem(
        0.95 * A / np.abs(np.linalg.eigvals(A)).max(),
        rng.normal(size=(3, 2)),
        steps=25,
        horizon=5,
        x0=[2, -2, 2],
        **options | changes,
    )


def tracking(rng, **changes):
    options = {"u_min": -0.5, "u_max": 0.5, "y_max": 0.9, "noise": 0.01, "preview": True}
    options |= {"reference": [[3, 1]], "disturbance": [[15, 0.3]]}
    return jt.mpc.MPCProblem(
        form="tracking",
        # As parameters, so that every seed has the same compiled code.
        parameters={
            "k": {"value": rng.uniform(2, 3), "relative": 0.05},
            "delay": rng.uniform(1, 2),
            "lag": rng.uniform(2, 6),
        },
        G="k * exp(-delay * s) / ((lag * s + 1) * (s + 1))",
        Gd="1 / (3 * s + 1)",
        measured_disturbances=[0],
        dt=1,
        steps=25,
        control_horizon=3,
        **options | changes,
    )


@eqx.filter_jit
def every_driver(kernel, nominal, plant, weights):
    prepared = kernel.prepare(weights)
    loop = kernel.loop(plant, prepared)
    empty = kernel.blank_memory(prepared, reuse=True).cache
    _, cache = run_with_reuse(kernel.loop(nominal, prepared), empty, CacheMode(YES, NO, YES))
    return reference.run(loop), {
        "sequential": sequential.run(loop),
        "reuse": run_with_reuse(loop, cache, CacheMode(NO, YES, YES))[0],
    }


@pytest.mark.slow
@pytest.mark.parametrize("make", [regulator, tracking])
def test_each_fast_driver_gives_the_reference_drivers_run(make):
    """Those of a CPU. test_lockstep.py compares the others with them."""
    constrained = 0
    for seed in range(3):
        problem, key = make(np.random.default_rng(seed)), jax.random.key(seed)
        kernel = kernel_of(problem)
        plants = kernel.full_plant(problem.nominal_plant), kernel.sample_plant(key)
        expected, runs = every_driver(kernel, *plants, kernel.sample_controller(key))
        constrained += np.count_nonzero(expected.kind)
        for name, run in runs.items():
            assert_allclose(run.u, expected.u, atol=1e-7, equal_nan=False, err_msg=name)
            assert_allclose(run.signals.x, expected.signals.x, atol=1e-7, err_msg=name)
    assert constrained >= 10


@pytest.mark.parametrize(
    ("make", "changes"),
    [
        (regulator, {"u_min": None, "u_max": None, "slew": None, "x_max": None}),
        (
            tracking,
            {
                "u_min": None,
                "u_max": None,
                "y_max": None,
                "reference": None,
                "disturbance": [[0, 0]],
                "noise": 0.1,
            },
        ),
    ],
)
def test_the_linearised_plant_and_controller_give_the_unconstrained_run(make, changes):
    problem = make(np.random.default_rng(0), **changes)
    kernel = kernel_of(problem)
    prepared = eqx.filter_jit(kernel.prepare)(problem.baseline)
    loop = kernel.loop(kernel.sample_plant(jax.random.key(0)), prepared)
    scenario, step = loop.scenario, jax.numpy.int32(0)
    state, now = loop.plant.init(scenario.x0, scenario.disturbances), scenario.at(step)
    plant = loop.plant.linearise(OperatingPoint(state, scenario.u0, now.disturbance))
    point = loop.observe(loop.begin()[0], scenario.u0, step)[1]
    controller = loop.controller.linearise(prepared, point)

    x = np.array(state) if make is regulator else np.zeros(len(plant.A))
    s, inputs = np.zeros(len(controller.A)), []
    for noise in np.zeros(scenario.steps) if scenario.noise is None else scenario.noise:
        y = plant.C @ x + noise
        inputs.append(controller.C @ s + controller.D @ y)
        x, s = plant.A @ x + plant.B @ inputs[-1], controller.A @ s + controller.B @ y
    assert np.abs(inputs).max() > 0.01
    assert_allclose(eqx.filter_jit(reference.run)(loop).u, inputs, atol=1e-9)
