"""The command on a cluster that is late, never comes, or goes away."""

import json
import os
import signal
import socket
import sys

import click
import dask
import pytest
from click.testing import CliRunner

from dist_escape.cli.cluster import connected
from dist_escape.cli.main import main
from tests.faults.helpers import (
    COMMAND,
    ENDLESS,
    FIT_FLAGS,
    assert_same_model,
    estimator,
    own_cluster,
    saved_sweeps,
    undisturbed,
)

DASK = [sys.executable, "-m", "dask"]
ON_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("victim", "message"),
    [("scheduler", "The connection to the scheduler was lost"), ("worker", "All workers are gone")],
)
def test_a_lost_cluster_is_one_message_and_the_fit_resumes(start, store, tmp_path, victim, message):
    checkpoint, file = tmp_path / "checkpoint", ["--scheduler-file", tmp_path / "scheduler.json"]
    short_waits = {
        "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "5s",
        "DASK_DISTRIBUTED__SCHEDULER__NO_WORKERS_TIMEOUT": "1s",
    }
    flags = [*FIT_FLAGS, "--max-sweeps", ENDLESS, "--checkpoint", checkpoint]
    job = start(*COMMAND, "fit", store, *flags, *file, env=short_waits)
    job.wait_until(lambda: "connecting to" in job.log, "it looks for the scheduler")
    cluster = {
        "scheduler": start(*DASK, "scheduler", "--port", 0, *ON_LOOPBACK, *file, env=short_waits),
        "worker": start(*DASK, "worker", "--no-nanny", "--nthreads", 1, *ON_LOOPBACK, *file),
    }
    job.wait_until(lambda: saved_sweeps(checkpoint), "there is a checkpoint")
    cluster[victim].signal_group(signal.SIGKILL)

    job.finish(1)
    assert f"Error: {message}" in job.log
    assert "dist_escape/" not in job.log, "a traceback through the package"
    sweeps = saved_sweeps(checkpoint) + 3
    assert_same_model(estimator(sweeps, checkpoint=checkpoint).fit(store), undisturbed(store, sweeps))


@pytest.mark.slow
def test_a_task_that_kills_its_workers_is_one_message():
    from distributed import get_client

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        pytest.raises(click.ClickException, match="too little memory") as caught,
        connected(1, None, None, None, None, 60),
    ):
        get_client().submit(os._exit, 1).result()
    assert caught.value.exit_code == 1


def refusal(store, *flags, status=1, **env):
    result = CliRunner().invoke(main, ["fit", str(store), "--wait-timeout", "0.3", *map(str, flags)], env=env)
    assert result.exit_code == status, result.output
    return result.stderr


@pytest.mark.parametrize("content", [None, '{"addre'], ids=["absent", "half written"])
def test_a_scheduler_file_that_never_comes(store, tmp_path, content):
    file = tmp_path / "scheduler.json"
    if content:
        file.write_text(content)
    assert f"No scheduler wrote {file}" in refusal(store, "--scheduler-file", file)


def test_a_scheduler_file_that_outlived_its_scheduler(store, tmp_path):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        (tmp_path / "old.json").write_text(json.dumps({"address": address}))
        message = refusal(store, "--scheduler-file", tmp_path / "old.json")
    assert f"Cannot connect to the scheduler at {address}" in message


@pytest.mark.parametrize(
    ("count", "message", "status"), [("3", "2 of 3 workers joined", 1), ("many", "a whole number", 2)]
)
def test_a_launcher_says_how_many_workers_to_wait_for(cluster, store, count, message, status):
    env = {"DASK_SCHEDULER_ADDRESS": cluster.scheduler.address, "DIST_ESCAPE_WAIT_FOR_WORKERS": count}
    assert message in refusal(store, status=status, **env)


@pytest.mark.slow
def test_the_command_makes_an_adaptive_cluster_start_a_worker(start, store):
    with own_cluster(0) as client:
        client.cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=100)
        flags = ["--scheduler", client.scheduler.address, "--wait-timeout", 60]
        (result,) = start(*COMMAND, "fit", store, *FIT_FLAGS, "--max-sweeps", 2, *flags).finish().results()
    assert result["sweeps"] == 2


@pytest.mark.slow
def test_a_scheduler_without_the_package_is_named(start, store, tmp_path):
    file = ["--scheduler-file", tmp_path / "scheduler.json"]
    without = "import sys; sys.modules['dist_escape'] = None"
    start(*DASK, "scheduler", "--port", 0, "--preload", without + "\n", *ON_LOOPBACK, *file)
    start(*DASK, "worker", "--no-nanny", "--nthreads", 1, *ON_LOOPBACK, *file)
    assert "the scheduler has none" in start(*COMMAND, "fit", store, *file).finish(2).log
