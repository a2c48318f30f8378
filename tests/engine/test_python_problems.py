import multiprocessing
import os
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import dask
import numpy as np
import pytest
from distributed import Client, KilledWorker, LocalCluster
from numpy.testing import assert_array_equal

import jaxtune as jt
from jaxtune.cli import main
from jaxtune.engine.placement import checked_executor
from tests.problems import (
    assert_same_run,
    killing_its_worker_once,
    plain,
    stateful_cost,
    traceable,
    troubled,
)


@pytest.fixture(scope="module")
def serial():
    return jt.tune(plain())


def raising_at(gain):
    def cost(plant, controller):
        if controller["gain"] == gain:
            raise ZeroDivisionError("stiff")
        return controller["gain"] + 0.2 * plant

    return cost


def test_an_exception_names_the_sample_and_keeps_the_finished_ones(serial, tmp_path):
    with pytest.raises(
        jt.SimulationError, match="Sample 42 raised ZeroDivisionError: stiff"
    ) as caught:
        jt.tune(plain(cost=raising_at(serial.nominal_costs[42])), out=tmp_path)
    assert caught.value.index == caught.value.result.samples == 42
    assert_array_equal(jt.load_run(tmp_path).costs, serial.costs[:42])
    assert_same_run(jt.tune(plain(), out=tmp_path), serial)


def test_an_exception_can_count_as_a_failure(serial, caplog):
    result = jt.tune(plain(cost=raising_at(serial.nominal_costs[42]), on_error="fail"))
    assert np.flatnonzero(np.isinf(result.costs)).tolist() == [42]
    assert "the simulator gave up" in caplog.text


def test_little_runs_past_the_stop_and_an_exception_there_takes_no_part(serial):
    calls = []
    jt.tune(plain(nominal_cost=lambda c: calls.append(c) or c["gain"]))
    assert serial.samples <= len(calls) < serial.samples + 4
    after = jt.tune(plain(), -99, max_samples=serial.samples + 1).nominal_costs[-1]
    assert_same_run(jt.tune(plain(cost=raising_at(after)), chunk=1000), serial)


def test_a_cost_that_is_not_a_number_is_never_a_quiet_failure():
    with pytest.raises(jt.SimulationError, match="cost must return one real number"):
        jt.tune(plain(cost=lambda *_: None, on_error="fail"))


@pytest.mark.parametrize("kind", ["threads", "processes"])
@pytest.mark.slow
def test_executors_give_the_serial_run(kind, serial):
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(3) if kind == "threads" else ProcessPoolExecutor(1, spawn) as executor:
        assert_same_run(jt.tune(plain(), executor=executor), serial)
        assert_same_run(jt.tune(traceable(), executor=executor), jt.tune(traceable()))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork here")
def test_forked_workers_run_python_but_refuse_jax_in_place_of_hanging(serial):
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as executor:
        assert_same_run(jt.tune(plain(), executor=executor), serial)
        with pytest.raises(jt.InputError, match="spawn"):
            jt.tune(traceable(), executor=executor)


def test_sys_exit_in_a_simulator_gives_status_2_and_the_sample(monkeypatch, capsys):
    monkeypatch.setenv("TROUBLE", "exit")
    assert main(["tune", "tests.problems:troubled"]) == 2
    assert "Sample 5 raised SystemExit" in capsys.readouterr().err


@pytest.mark.slow
def test_a_segfault_in_this_process_names_the_sample():
    done = subprocess.run(
        [sys.executable, "-m", "jaxtune", "tune", "tests.problems:troubled"],
        env=os.environ | {"TROUBLE": "crash"},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert done.returncode != 0
    assert "in sample 5\n" in done.stderr


def test_a_time_limit_names_the_sample_that_hangs():
    with pytest.raises(jt.SimulationError, match="Sample 5 ran past the time_limit of 1 s"):
        jt.tune(troubled("hang", time_limit=1))


@pytest.mark.slow
def test_a_crash_can_count_as_a_failure(serial):
    result = jt.tune(troubled("crash", time_limit=60, on_error="fail"), max_samples=9)
    assert_array_equal(result.costs, np.where(np.arange(9) == 5, np.inf, serial.costs[:9]))


@pytest.mark.slow
def test_the_sample_that_breaks_a_process_pool_is_named():
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor,
        pytest.raises(jt.SimulationError, match=r"Sample 5 ended its process \(Segm") as caught,
    ):
        jt.tune(troubled("crash"), executor=executor)
    assert caught.value.result.samples == 5


def test_a_simulator_with_state_is_taken_out_of_threads(serial):
    with pytest.warns(jt.JaxtuneWarning, match="other costs in threads"):
        result = jt.tune(plain(cost=stateful_cost), max_samples=60, workers=3)
    assert_array_equal(result.costs, serial.costs[:60])


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_dask_cluster_gives_the_serial_run_even_when_a_worker_is_killed(serial, tmp_path, capsys):
    options = {
        "n_workers": 2,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",  # None would still take port 8787
    }
    # Otherwise Dask retires a worker that is restarting 15 s after an earlier death.
    patience = dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"})
    with patience, LocalCluster(**options) as cluster, Client(cluster) as client:
        problem = killing_its_worker_once(tmp_path / "killed")
        assert_same_run(jt.tune(problem, executor=client.get_executor()), serial)
        assert (tmp_path / "killed").exists()
        assert_same_run(jt.tune(traceable(), executor=client), jt.tune(traceable()))
        remote, local = (
            jt.certify(traceable(), -1.0, plants=300, executor=e) for e in (client, None)
        )
        assert_array_equal(remote.costs, local.costs)
        arguments = [
            "tests.problems:plain",
            "--plants",
            "100",
            "--scheduler",
            cluster.scheduler_address,
        ]
        assert main(["tune", *arguments]) == 0
        assert f"after {serial.samples} samples" in capsys.readouterr().out
        assert_same_run(jt.tune(plain(cost=stateful_cost), executor=client), serial)
        with pytest.raises(jt.SimulationError, match="Sample 5 ended its process"):
            jt.tune(troubled("crash"), executor=client, max_samples=8)


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_lost_result_whose_rerun_kills_its_dask_worker_does_not_hang(tmp_path):
    class Lost:
        def __reduce__(self):
            os.kill(os.getpid(), signal.SIGKILL)

    def task(marker):
        if marker.exists():
            os.kill(os.getpid(), signal.SIGKILL)
        marker.touch()
        return Lost()

    settings = {"scheduler.allowed-failures": 0, "deploy.lost-worker-timeout": "1h"}
    with (
        dask.config.set({f"distributed.{key}": value for key, value in settings.items()}),
        Client(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as client,
    ):
        for name, executor in {"client": client, "executor": client.get_executor()}.items():
            with pytest.raises(KilledWorker):
                checked_executor(executor).submit(task, tmp_path / name).result(timeout=60)
        # Dask cannot close a worker that is half restarted.
        client.submit(int).result(timeout=60)
