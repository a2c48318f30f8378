"""A resumed search may credit a controller with its own simulations alone."""

import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest

import jaxtune as jt
from experiments.common import ROOT
from jaxtune.base.digests import digest


class Gain:
    """Callable, as a python-control system is."""

    def __init__(self, k):
        self.k = k

    def __call__(self, error):
        return self.k * error


def closure(k):
    return lambda error: k * error


def gain_of(controller):
    return float(controller(1.0) if callable(controller) else controller)


class Simulator:
    """Only a gain near 2 passes. It logs each simulation, and is interrupted at number `stop`."""

    def __init__(self, stop=None):
        self.log, self.stop = [], stop

    def cost(self, plant, controller):
        if len(self.log) == self.stop:
            raise KeyboardInterrupt
        self.log.append((gain_of(controller), plant))
        return abs(gain_of(controller) - 2) + plant

    def optimise(self, problem, **options):
        samplers = lambda rng: rng.uniform(4, 5), lambda rng: rng.uniform()
        nominal = lambda controller: abs(gain_of(controller) - 2)  # noqa: E731
        with suppress(KeyboardInterrupt):
            whole = jt.PythonProblem(*samplers, self.cost, nominal, threshold=1.01, **problem)
            return jt.optimise(whole, chunk=1, **options)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"bounds": (0.0, 5.0)}, {"bounds": (0.3, 5.0)}),
        ({"baseline": Gain(2.0)}, {"baseline": Gain(2.005)}),
        ({"baseline": closure(2.0)}, {"baseline": closure(2.005)}),
    ],
)
def test_an_edited_problem_is_tested_afresh_on_unseen_plants(first, second, tmp_path):
    whole = Simulator()
    tested = whole.optimise(first, stop_early=True).certificate.plants
    before, after = Simulator(stop=len(whole.log) - 1), Simulator()
    assert before.optimise(first, stop_early=True, out=tmp_path) is None
    found = after.optimise(second, stop_early=True, out=tmp_path)

    test = after.log[-found.certificate.plants :]
    assert {gain for gain, _ in test} == {gain_of(found.controller)}
    assert not {plant for _, plant in test} & {plant for _, plant in before.log}
    assert found.certificate.plants > tested  # a later attempt needs more evidence
    assert found.discarded > 0
    assert "searched again" in " ".join(repr(jt.load_run(tmp_path)).split())


def test_a_second_interruption_keeps_what_was_spent(tmp_path):
    first, second = {"baseline": Gain(2.0)}, {"baseline": Gain(2.005)}
    found = []
    for folder, stops in (("once", [None]), ("twice", [40, None])):
        Simulator(stop=70).optimise(first, stop_early=True, out=tmp_path / folder)
        for stop in stops:
            run = Simulator(stop).optimise(second, stop_early=True, out=tmp_path / folder)
        found.append(run.certificate)
    np.testing.assert_array_equal(found[0].costs, found[1].costs)
    assert found[0].drawn_from[1] > 50


@pytest.mark.parametrize("make", [Gain, closure])
def test_a_certificate_does_not_pass_to_another_baseline(make, tmp_path):
    options = {"budget": 20, "plants": 100, "out": tmp_path}
    Simulator(stop=70).optimise({"baseline": make(2.0)}, **options)
    found = Simulator().optimise({"baseline": make(2.5)}, **options)
    assert found.certificate.costs.min() > 0.5
    assert gain_of(Simulator().optimise({"baseline": make(2.5)}, **options).controller) == 2.5
    with pytest.raises(jt.SavedRunError, match="baseline or start differs"):
        Simulator().optimise({"baseline": make(2.0)}, **options)


def test_a_certificate_does_not_pass_to_another_draw(tmp_path):
    def problem(least):
        draw = lambda rng: max(rng.normal(), least)  # noqa: E731
        return jt.PythonProblem(draw, lambda rng: rng.normal(), lambda p, c: c + p, lambda c: c)

    assert jt.optimise(problem(-9), budget=600, plants=100, out=tmp_path).controller < -1.6
    with pytest.raises(jt.SavedRunError, match="controller of sample"):
        jt.load_run(tmp_path, problem(-1.6))


def awkward(k):
    ring = Gain(k)
    ring.next = ring
    return {
        "ring": ring,
        "tags": Gain({"a", "b", "c"}),
        "law": closure(np.array([k])),
        "f": np.tanh,
    }


def test_a_digest_sees_into_objects_and_is_the_same_in_another_process():
    assert digest(2.0) == digest(np.array(2.0)) != digest(2.0 + 1e-15)
    assert digest(awkward(1.0)) not in (digest(awkward(2.0)), None)
    code = "from tests.tuning.test_resuming import *; print(digest(awkward(1.0)))"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True)
    assert printed.strip() == digest(awkward(1.0))


def test_a_finished_run_is_not_returned_for_other_bounds(tmp_path):
    options = {"budget": 100, "plants": 100, "out": tmp_path}
    Simulator().optimise({"bounds": (0.0, 5.0)}, **options)
    with pytest.raises(jt.SavedRunError, match="bounds differ"):
        Simulator().optimise({"bounds": (3.0, 5.0)}, **options)
