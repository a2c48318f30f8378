import os
import subprocess
import sys
from concurrent.futures import Executor, Future
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtune as jt
from jaxtune.compilation import xla_flags
from jaxtune.compilation.frozen import frozen
from jaxtune.engine import choice, compiled
from jaxtune.engine.placement import Device, fitting_chunk, spans, ways
from jaxtune.problem.kernel import SampleRequest
from tests.mpc.cases import cart, draws
from tests.problems import traceable

SOFTENING = cart(x0=[1.0, 0.3], x_max=[1.02, 0.6])


def python(script, **environment):
    clean = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    root = Path(__file__).parent.parent.parent
    done = subprocess.run(
        [sys.executable, "-c", script],
        env=clean | environment,
        cwd=root,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.slow
def test_lock_step_gives_the_same_costs_with_a_failed_lane():
    problem = jt.mpc.MPCProblem(**SOFTENING)
    plants, weights = draws(problem, 20)
    plants.A[3] = np.nan
    expected = jt.evaluate(problem, plants, weights)
    assert_allclose(
        jt.evaluate(problem, plants, weights, batching="lockstep", chunk=16), expected, rtol=1e-10
    )
    assert np.isinf(expected).sum() == 1


@pytest.mark.slow
def test_float32_is_close():
    problem = jt.examples.afti16()
    pairs = draws(problem, 30)
    errors = np.abs(
        jt.evaluate(problem, *pairs, precision="float32") / jt.evaluate(problem, *pairs) - 1
    )
    assert 1e-9 < errors.max() < 1e-3


@pytest.mark.slow
def test_chunks_go_to_every_device():
    script = """
import jax, jaxtune as jt
from tests.problems import assert_same_run, traceable
from jaxtune.engine import compiled
simulate, devices = compiled.simulate, set()
def spy(*arguments, **options):
    outcomes = simulate(*arguments, **options)
    devices.update(outcomes[1].cost.devices())
    return outcomes
expected = jt.tune(traceable())
compiled.simulate = spy
assert_same_run(jt.tune(traceable(), batching="lockstep", chunk=32), expected)
print(len(devices))
"""
    assert python(script, XLA_FLAGS="--xla_force_host_platform_device_count=3").stdout == "3\n"


def test_chunks_fit_the_problem_and_the_device():
    cpu, gpu = Device("cpu", 2**32), Device("gpu", 2**32)
    assert [ways("auto", device) for device in (cpu, gpu)] == [(False,), (False, True)]
    assert ways("auto", gpu._replace(with_cpu=False)) == ways("lockstep", cpu) == (True,)
    assert [fitting_chunk(2**17, f"float{bits}", True, gpu) for bits in (64, 32)] == [1024, 2048]
    assert [fitting_chunk(2**size, "float64", False, cpu) for size in (3, 24, 40)] == [256, 4, 1]


@pytest.mark.parametrize("certain", [True, False])
@pytest.mark.parametrize("round_seconds", [0.01, 1.0, 8.0])
@pytest.mark.parametrize("total", [5_000, 70_000, 2_000_000])
def test_the_choice_is_never_far_behind_the_faster_device(
    total, round_seconds, certain, monkeypatch
):
    clock, done, unbuilt = [0.0], [], {"cpu": 10.0, "accelerator": 20.0}
    monkeypatch.setattr(choice, "time", SimpleNamespace(perf_counter=lambda: clock[0]))

    def way(name, size, seconds, start, stop):
        for first, count in spans(start, stop, size):
            clock[0] += unbuilt.pop(name, 0) + seconds(count)
            done.append((first, count))
            yield SimpleNamespace(samples=np.empty(count))

    cpu = partial(way, "cpu", 256, lambda count: count * 1e-3)
    accelerator = partial(way, "accelerator", 4096, lambda _: round_seconds)
    list(choice.fastest(cpu, accelerator, 4096, choice.Pace(), 0, total, certain))
    assert [first for first, _ in done] + [total] == [0, *np.cumsum([n for _, n in done])]
    assert clock[0] <= 1.4 * (10 + total * 1e-3)
    assert clock[0] <= 100 + 1.1 * total / 4096 * round_seconds


def test_the_workers_accelerator_is_tried_on_real_chunks(monkeypatch):
    class Accelerated(Executor):
        def submit(self, function, *arguments):
            future = Future()
            with monkeypatch.context() as worker:
                worker.setattr(jax, "default_backend", lambda: "gpu")
                future.set_result(function(*arguments))
            return future

    calls, simulate = [], compiled.simulate

    def spy(*arguments, lockstep):
        calls.append((len(arguments[1]), lockstep))
        return simulate(*arguments, lockstep=lockstep)

    expected = jt.certify(traceable(), 0.0, plants=4000).costs
    monkeypatch.setattr(compiled, "simulate", spy)
    monkeypatch.setattr(choice, "SECONDS_WORTH_A_TRIAL", 0)
    found = jt.certify(traceable(), 0.0, plants=4000, executor=Accelerated(), workers=1)
    assert_allclose(found.costs, expected, rtol=1e-12, atol=1e-14)
    assert calls[0] == (256, False)
    assert calls.count((1024, True)) >= 2


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_kernel_lowers_in_float64_with_no_host_callback(platform):
    problem = jt.mpc.MPCProblem(**SOFTENING)

    def chunk(kernel, *pair):
        flags = problem._kernel.request_argument(SampleRequest(True, True)), np.ones(8, bool)
        return compiled.simulate(kernel, *pair, 8, *flags, lockstep=True)[1].cost

    with jax.enable_x64():
        traced = jax.jit(chunk).trace(frozen(problem._kernel), *draws(problem, 8))
        text = traced.lower(lowering_platforms=(platform,)).as_text()
    assert "stablehlo.while" in text
    assert "custom_call" not in text
    assert ("bitcast_convert" in text) == (platform != "tpu")


def test_xla_flags_may_name_a_file(tmp_path):
    (tmp_path / "flags").write_text("--xla_force_host_platform_device_count=3\n")
    script = "import jaxtune, jax; print(jax.device_count())"
    assert python(script, XLA_FLAGS=str(tmp_path / "flags")).stdout == "3\n"


def test_the_users_xla_flags_are_kept():
    theirs = "--xla_dump_to=a --xla_backend_extra_options=x=1 --xla_cpu_prefer_vector_width=128"
    merged = xla_flags.merged_flags(theirs, (0, 10), False)
    assert "--xla_dump_to=a" in merged
    assert "extra_options=x=1,xla_cpu_small_while_loop_byte_threshold=" in merged
    assert merged.count("vector_width") == 1
    assert xla_flags.merged_flags(merged, (0, 10), False) == merged


@pytest.mark.slow
def test_a_late_import_says_so_and_jaxopt_stays_out():
    script = """
import sys, jax.numpy
jax.numpy.ones(1)
import jaxtune as jt
from tests.problems import traceable
jt.tune(traceable(), max_samples=1)
print("jaxopt" in sys.modules)
"""
    done = python(script)
    assert "too late to set XLA_FLAGS" in done.stderr
    assert done.stdout == "False\n"
