import pytest

from tests.fitting.cases import HEATER


@pytest.fixture
def heater(tmp_path):
    (path := tmp_path / "heater.toml").write_text(HEATER + "[fit]\nu0 = 0\n")
    return path
