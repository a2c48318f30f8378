from typing import Any

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxtune.base.leaves import Fixed
from jaxtune.compilation import disk_cache, saved_traces
from jaxtune.mpc import Plant


@pytest.fixture
def fresh_run(tmp_path, monkeypatch):
    """Calls a kept function as a new process would, and says whether it was traced."""
    monkeypatch.setattr(disk_cache, "folder", tmp_path)

    def run(x, fixed=(2,), **options):
        traced = []

        def scaled(x, fixed, **options):
            traced.append(True)
            factor = fixed[0] if isinstance(fixed[0], int) else 5
            return Plant(x * factor, {"rest": (None, x + len(options))})

        compiled = jax.jit(saved_traces.kept(scaled), static_argnames=list(options))
        return compiled(x, Fixed(fixed), **options), bool(traced)

    return run


def test_a_later_run_traces_nothing_and_gets_the_same_tree(fresh_run):
    assert fresh_run(np.ones(3))[1]
    found, traced = fresh_run(np.arange(3.0))
    assert not traced
    assert type(found) is Plant
    assert_array_equal(found.A, [0, 2, 4])
    assert found.B["rest"][0] is None


def test_whatever_could_change_a_trace_gives_a_new_one(fresh_run, monkeypatch):
    x = np.ones(3, np.float32)
    fresh_run(x)
    assert fresh_run(np.ones(4, np.float32))[1]
    assert fresh_run(x.astype(np.int32))[1]
    assert_array_equal(fresh_run(x, fixed=(3,))[0].A, 3 * x)
    assert fresh_run(x, lockstep=True)[1]
    with jax.default_matmul_precision("highest"):
        assert fresh_run(x)[1]
    assert not fresh_run(x)[1]
    monkeypatch.setattr(saved_traces, "_code", lambda: b"edited")
    assert fresh_run(x)[1]


class UsersStep(eqx.Module):
    gain: Any = 1


def users_cost(run):
    return 0


@pytest.mark.parametrize(
    "code", [users_cost, lambda: 0, UsersStep, UsersStep(), jax.jit(users_cost)]
)
def test_nothing_that_holds_a_users_code_is_kept(code, fresh_run, tmp_path):
    assert_array_equal(fresh_run(np.ones(3), fixed=(code,))[0].A, 5)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("spoil", [lambda b: b"", lambda b: b[:-9], lambda b: b[:-1] + b"?"])
def test_a_spoilt_trace_is_made_again(spoil, fresh_run, tmp_path):
    fresh_run(np.ones(3))
    (path,) = (tmp_path / "traces").iterdir()
    path.write_bytes(spoil(path.read_bytes()))
    assert [fresh_run(np.ones(3))[1] for _ in range(2)] == [True, False]


def test_only_a_few_are_kept_and_none_need_be(fresh_run, tmp_path, monkeypatch):
    monkeypatch.setattr(saved_traces, "MOST_TRACES", 2)
    for size in range(1, 5):
        fresh_run(np.ones(size))
    assert len(list((tmp_path / "traces").iterdir())) == 2
    monkeypatch.setattr(disk_cache, "folder", tmp_path / "gone")
    assert_array_equal(fresh_run(np.ones(1))[0].A, [2])


def test_what_jax_will_not_export_still_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(disk_cache, "folder", tmp_path)

    def on_host(x):
        return jax.pure_callback(np.negative, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    assert_array_equal(jax.jit(saved_traces.kept(on_host))(np.ones(2)), -1)
    assert not list(tmp_path.iterdir())
