import gc
import os
import sys

import jax
import jaxlib
import matplotlib
import pytest
from hypothesis import settings

from jaxtune.linalg.lanes import always_lock_step  # which also sets XLA's flags, before JAX starts

# Tidying loops takes half of the time to compile, and the engine leaves it out anyway.
_flags = ["--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops"]
if jaxlib.__version__.startswith("0.10."):  # later releases lack this quicker code generator
    _flags.append("--xla_cpu_use_fusion_emitters=false")
_flags = [each for each in _flags if each.partition("=")[0] not in os.environ.get("XLA_FLAGS", "")]
os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *_flags]).strip()
gc.set_threshold(200_000, 20, 100)  # tracing makes many objects, and frees few
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """Those with optimised code come first, so that a worker changes its compiler only once."""
    items.sort(key=lambda item: item.get_closest_marker("optimised") is None)


def pytest_sessionfinish():
    gc.freeze()  # or pytest and Python would search gigabytes of traces for garbage as they exit


@pytest.fixture(scope="session", autouse=True)
def _shared_compilations(tmp_path_factory):
    """Compiling dominates these tests, so workers and subprocesses share what they compile."""
    if "tcmalloc" in os.environ.get("LD_PRELOAD", ""):
        del os.environ["LD_PRELOAD"]  # CI's allocator would clash with the C tests' sanitizers
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
    cache = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder / "compiled"))
    jax.config.update("jax_compilation_cache_dir", cache)
    least_seconds = os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.03")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", float(least_seconds))


@pytest.fixture(scope="module", autouse=True)
def _bounded_memory():
    """JAX keeps every program it compiles, and over the slow tests that comes to gigabytes."""
    if sys.getallocatedblocks() > 5_000_000:  # a worker then holds about 3 GB
        jax.clear_caches()
        gc.collect()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Tiny problems take far longer to optimise than to run, so only marked tests are optimised."""
    is_quick = item.get_closest_marker("optimised") is None
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(int(is_quick))  # for subprocesses
    if jax.config.read("jax_disable_most_optimizations") != is_quick:
        jax.config.update("jax_disable_most_optimizations", is_quick)
        jax.clear_caches()  # the two round differently, and some tests compare to the last bit


@pytest.fixture(scope="module")
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def lock_step():
    """`vmap` takes the accelerator's path, though this is a CPU."""
    with always_lock_step(True):
        yield
