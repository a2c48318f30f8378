import pytest

import jaxtune as jt


@pytest.fixture
def load(tmp_path):
    def load(
        A="[[0.5, 0], [0, 0.5]]",
        B="[[0], [1]]",
        model="",
        rest="[scenario]\nsteps = 5",
        encoding="utf-8",
    ):
        path = tmp_path / "problem.toml"
        path.write_text(f"[model]\nA = {A}\nB = {B}\n{model}\n{rest}\n", encoding)
        return jt.mpc.load(path)._form.definition

    return load
