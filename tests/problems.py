"""Cheap problems whose copula is Gaussian. Worker processes import this module too."""

import ctypes
import math
import os
import signal
import sys
import time
from pathlib import Path

import jax
import numpy as np

import jaxtune as jt
from jaxtune.engine.runner import Runner


def normal(key):
    return jax.random.normal(key)


def noisy(plant, controller):
    return controller + 0.2 * plant


def itself(controller):
    return controller


def traceable(**changes):
    functions = {
        "sample_controller": normal,
        "sample_plant": normal,
        "cost": noisy,
        "nominal_cost": itself,
    }
    return jt.Problem(**functions | {"threshold": -0.3} | changes)


def plain(**changes):
    functions = {
        "sample_controller": lambda rng: {"gain": rng.normal()},
        "sample_plant": lambda rng: rng.normal(),
        "cost": lambda plant, controller: controller["gain"] + 0.2 * plant,
        "nominal_cost": lambda controller: controller["gain"],
    }
    return jt.PythonProblem(**functions | {"threshold": -0.3} | changes)


def slow():
    def cost(plant, controller):
        time.sleep(float(os.environ.get("SECONDS_A_SAMPLE", 0)))
        return controller["gain"] + 0.2 * plant

    return plain(cost=cost)


def killing_its_worker_once(marker):
    def cost(plant, controller):
        if math.isclose(controller["gain"], 1.0, abs_tol=0.05) and not Path(marker).exists():
            Path(marker).touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return controller["gain"] + 0.2 * plant

    return plain(cost=cost)


def troubled(how=None, **options):
    """Its simulator misbehaves on sample 5 of seed 0, and on no other of the first hundred."""
    how = how or os.environ["TROUBLE"]
    fifth = Runner(plain()).controller(0, 5)

    def cost(plant, controller):
        if controller == fifth:
            {"exit": sys.exit, "crash": lambda: ctypes.string_at(0), "hang": signal.pause}[how]()
        return controller["gain"] + 0.2 * plant

    return plain(cost=cost, **options)


_state = {}


def stateful_cost(plant, controller):
    _state["cost"] = controller["gain"] + 0.2 * plant
    time.sleep(0.001)
    return _state["cost"]


def assert_same_run(result, expected):
    assert (result.stopped, result.samples, result.index) == (
        expected.stopped,
        expected.samples,
        expected.index,
    )
    np.testing.assert_allclose(result.nominal_costs, expected.nominal_costs, rtol=1e-12)
    np.testing.assert_allclose(result.costs, expected.costs, rtol=1e-12, atol=1e-14)
    jax.tree.map(np.testing.assert_allclose, result.controller, expected.controller)


class Opaque:
    def __init__(self, gain):
        self.gain = gain


def opaque():
    """The least gain wins, and fails on the fleet. Its controllers cannot be stored."""
    return plain(
        sample_controller=lambda rng: Opaque(rng.normal()),
        cost=lambda plant, c: c.gain + 0.2 * plant + 9 * (c.gain < -2),
        nominal_cost=lambda c: c.gain,
    )


def network():
    import equinox as eqx

    def nominal_cost(net):
        return (net(jax.numpy.ones(1))[0] - 5) ** 2

    return traceable(
        sample_controller=lambda key: eqx.nn.MLP(1, 1, 3, 1, jax.numpy.tanh, key=key),
        cost=lambda plant, net: nominal_cost(net) + 0.01 * plant,
        nominal_cost=nominal_cost,
        threshold=25,
    )


def certain():
    return plain(sample_plant=lambda rng: {"mass": 0.0}, cost=lambda plant, c: c["gain"])


calls = []


def interrupted_once():
    def cost(plant, controller):
        calls.append(plant)
        if len(calls) == int(os.environ.get("INTERRUPT_AT", 0)):
            raise KeyboardInterrupt
        return controller["gain"] + 0.2 * plant

    return plain(cost=cost)
