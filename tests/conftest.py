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


@pytest.fixture(scope="module")
def x64():
    with jax.enable_x64():
        yield
