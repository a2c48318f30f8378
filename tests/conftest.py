import os
import re
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import settings

import jaxtune  # noqa: F401  (sets XLA's flags before JAX starts)

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    lines = Path(__file__).with_name("extended.txt").read_text(encoding="utf-8").splitlines()
    extended = re.compile("|".join(f"(?:{line})$" for line in lines if not line.startswith("#")))
    for item in items:
        if extended.search(item.nodeid):
            item.add_marker(pytest.mark.slow)
            item.add_marker(pytest.mark.extended)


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

    The tests of the examples, the manual and the releases run the optimised code.
    """
    jax.config.update("jax_disable_most_optimizations", True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")  # for subprocesses
        yield
    jax.config.update("jax_disable_most_optimizations", False)
    jax.clear_caches()  # its code rounds differently, and other tests compare to the last bit


@pytest.fixture(scope="module")
def x64():
    with jax.enable_x64():
        yield
