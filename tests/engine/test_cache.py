import os

import pytest

from jaxtune.engine import cache


@pytest.mark.parametrize("case", ["plain", "off", "shared", "unwritable"])
def test_compiled_code_is_kept_only_in_a_private_folder(case, tmp_path, monkeypatch):
    environment = {"XDG_CACHE_HOME": str(tmp_path), "JAXTUNE_CACHE": "0" if case == "off" else ""}
    monkeypatch.setattr(os, "environ", environment)
    if case == "shared":
        (tmp_path / "jaxtune").mkdir()
        (tmp_path / "jaxtune").chmod(0o777)
    if case == "unwritable":
        (tmp_path / "jaxtune").touch()
    monkeypatch.setattr(cache, "folder", None)
    cache.keep_compiled_code()
    assert (cache.folder is not None) == (case == "plain")
    kept = environment.get("JAX_COMPILATION_CACHE_DIR", "").startswith(str(tmp_path))
    assert kept == ("JAX_COMPILATION_CACHE_MAX_SIZE" in environment) == (case == "plain")
