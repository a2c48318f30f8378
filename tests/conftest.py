import os

import jax
import matplotlib
import pytest
from hypothesis import settings

import jaxtune  # noqa: F401  (sets XLA's flags before JAX starts)

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _shared_compilations(tmp_path_factory):
    """Compiling dominates these tests, so workers and subprocesses share what they compile."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
    cache = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder / "compiled"))
    jax.config.update("jax_compilation_cache_dir", cache)
    least_seconds = os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", float(least_seconds))


@pytest.fixture(scope="module")
def quick_compilation():
    """For tests of tiny problems, which take far longer to optimise than to run.

    The tests of the examples, the engine and the releases run the optimised code.
    """
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(scope="module")
def x64():
    with jax.enable_x64():
        yield
