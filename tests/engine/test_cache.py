import os
import subprocess
import sys

import pytest

from jaxtune.compilation import disk_cache


@pytest.mark.parametrize("case", ["plain", "off", "shared", "unwritable"])
def test_compiled_code_is_kept_only_in_a_private_folder(case, tmp_path, monkeypatch):
    environment = {"XDG_CACHE_HOME": str(tmp_path), "JAXTUNE_CACHE": "0" if case == "off" else ""}
    monkeypatch.setattr(os, "environ", environment)
    if case == "shared":
        (tmp_path / "jaxtune").mkdir()
        (tmp_path / "jaxtune").chmod(0o777)
    if case == "unwritable":
        (tmp_path / "jaxtune").touch()
    monkeypatch.setattr(disk_cache, "folder", None)
    disk_cache.keep_compiled_code()
    assert (disk_cache.folder is not None) == (case == "plain")
    kept = environment.get("JAX_COMPILATION_CACHE_DIR", "").startswith(str(tmp_path))
    assert kept == ("JAX_COMPILATION_CACHE_MAX_SIZE" in environment) == (case == "plain")


@pytest.mark.slow
def test_entries_that_a_full_disk_truncated_are_replaced_in_silence(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    del environment["JAX_COMPILATION_CACHE_DIR"]
    command = [sys.executable, "-m", "jaxtune", "tune", "fragile", "--quiet", "--max-samples", "9"]

    def errors():
        return subprocess.run(command, env=environment, capture_output=True, text=True).stderr

    errors()
    entries = sorted(tmp_path.rglob("*-cache"), key=lambda entry: entry.stat().st_size)
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:40])
    next(tmp_path.rglob("*-atime")).unlink()
    assert errors() == ""
    assert entries[-1].stat().st_size > 40
