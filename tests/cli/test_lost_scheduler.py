import os
import subprocess
import sys
import time
from contextlib import ExitStack

import pytest
from distributed import Client

import jaxtune as jt
from experiments.common import ROOT


@pytest.mark.slow
def test_a_lost_scheduler_is_an_error_message_and_the_run_is_kept(tmp_path):
    def start(*arguments, **options):
        command, environment = (
            [sys.executable, "-m", *map(str, arguments)],
            {"SECONDS_A_SAMPLE": "0.1"},
        )
        process = subprocess.Popen(command, cwd=ROOT, env=os.environ | environment, **options)
        stack.enter_context(process)
        stack.callback(process.kill)
        return process

    run, contact = tmp_path / "run", ["--scheduler-file", tmp_path / "scheduler.json"]
    local = ["--host", "127.0.0.1", "--no-dashboard", *contact]
    with ExitStack() as stack:
        dashboard = ["--dashboard-address", "127.0.0.1:0"]
        scheduler = start("distributed.cli.dask_scheduler", "--port", 0, *dashboard, *local)
        start("distributed.cli.dask_worker", "--no-nanny", *dashboard, *local)
        with Client(scheduler_file=str(contact[1]), timeout=60) as client:
            address = client.scheduler.address
        options = ["--out", run, "--quiet", "--scheduler", address]
        job = start("jaxtune", "tune", "tests.problems:slow", *options, stderr=subprocess.PIPE)
        while not ((run / "run.json").exists() and jt.load_run(run).samples):
            assert job.poll() is None
            time.sleep(0.1)
        scheduler.kill()
        errors = job.communicate(timeout=120)[1].decode()
    assert job.returncode == 2, errors
    assert "scheduler was lost" in errors
    assert "Traceback" not in errors, errors
    assert jt.load_run(run).samples > 0
