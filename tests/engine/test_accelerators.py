import os
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtune as jt
from jaxtune.engine import compiled, xla_flags
from jaxtune.engine.placement import lockstep_chunk, uses_lockstep
from tests.mpc.cases import cart, draws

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


def test_lock_step_gives_the_same_costs_with_a_failed_lane():
    problem = jt.mpc.MPCProblem(**SOFTENING)
    plants, weights = draws(problem, 20)
    plants.A[3] = np.nan
    expected = jt.evaluate(problem, plants, weights)
    assert_allclose(
        jt.evaluate(problem, plants, weights, batching="lockstep", chunk=16), expected, rtol=1e-10
    )
    assert np.isinf(expected).sum() == 1


def test_float32_is_close():
    problem = jt.examples.afti16()
    pairs = draws(problem, 30)
    errors = np.abs(
        jt.evaluate(problem, *pairs, precision="float32") / jt.evaluate(problem, *pairs) - 1
    )
    assert 1e-9 < errors.max() < 1e-3


def test_chunks_go_to_every_device():
    script = """
import jax, jaxtune as jt
from tests.problems import assert_same_run, traceable
from jaxtune.engine import compiled
simulate, devices = compiled.simulate, set()
def spy(*arguments):
    outcomes = simulate(*arguments)
    devices.update(outcomes[1].cost.devices())
    return outcomes
expected = jt.tune(traceable())
compiled.simulate = spy
assert_same_run(jt.tune(traceable(), batching="lockstep", chunk=32), expected)
print(len(devices))
"""
    assert python(script, XLA_FLAGS="--xla_force_host_platform_device_count=3").stdout == "3\n"


def test_an_accelerator_gets_lock_step_and_chunks_that_fit(monkeypatch):
    assert not uses_lockstep("auto")
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert uses_lockstep("auto")
    assert not uses_lockstep("sequential")
    assert [lockstep_chunk(2**17, kind, 2**32) for kind in ("float64", "float32")] == [1024, 2048]


@pytest.mark.parametrize(("platform", "double"), [("cuda", True), ("tpu", False)])
def test_the_kernel_lowers_with_no_host_callback(platform, double):
    problem = jt.mpc.MPCProblem(**SOFTENING)
    arrays, rest = eqx.partition(problem._kernel, eqx.is_array)

    def chunk(arrays, words, indices):
        kernel = eqx.combine(arrays, rest)
        pair = (compiled.draw(kernel, part, words, indices, 8, True) for part in (1, 0))
        return compiled.simulate(kernel, *pair, 8, True, np.array(True))[1].cost

    with jax.enable_x64(double):
        leaves, form = jax.tree.flatten(arrays)
        flat = jax.jit(lambda leaves, *more: chunk(form.unflatten(leaves), *more))
        exported = jax.export.export(flat, platforms=[platform])(
            leaves, np.zeros(3, np.uint32), np.arange(8, dtype=np.uint32)
        )
    text = exported.mlir_module()
    assert "stablehlo.while" in text
    assert "custom_call" not in text


def test_the_users_xla_flags_are_kept():
    theirs = "--xla_dump_to=a --xla_backend_extra_options=x=1 --xla_cpu_prefer_vector_width=128"
    merged = xla_flags.merged_flags(theirs, (0, 10), False)
    assert "--xla_dump_to=a" in merged
    assert "extra_options=x=1,xla_cpu_small_while_loop_byte_threshold=" in merged
    assert merged.count("vector_width") == 1
    assert xla_flags.merged_flags(merged, (0, 10), False) == merged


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
