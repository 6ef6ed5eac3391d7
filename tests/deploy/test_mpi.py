"""deploy/launchers/mpi.py."""

import os
import signal
import sys

import pytest

from tests.deploy.host import private_host
from tests.deploy.recipes import DEPLOY, assert_plain_lines
from tests.faults.helpers import ENDLESS, saved_sweeps

pytestmark = pytest.mark.deploy
LAUNCHER = [sys.executable, DEPLOY / "launchers" / "mpi.py", "--interface=lo", "--memory-limit=2GiB"]


@pytest.fixture
def host():
    with private_host() as host:
        yield host


@pytest.fixture
def mpirun(host, start, work, tls):
    def mpirun(ranks, *command):
        words = ["mpirun", "-iface", "lo", "-n", ranks, *LAUNCHER, *command]
        return start(*host.command(*words, cwd=work.folder), env=tls)

    return mpirun


def test_both_jobs(mpirun, work):
    job = mpirun(4, *work.both()).finish()
    factorization, regression = job.results()
    work.check_factorization(factorization)
    work.check_regression(regression)
    assert "connecting to tls://127.0.0.1:" in job.log and "waiting for 2 worker(s)" in job.log
    assert_plain_lines(job.log)


def test_a_failure_is_the_status_of_mpirun(mpirun, work):
    assert "absent.csv" in mpirun(3, *work.factorize(source="absent.csv")).finish(2).log


def test_a_rank_that_cannot_start_ends_them_all(mpirun):
    mpirun(3, "--memory-limit=plenty", "true").finish(*range(1, 256))


def test_a_stop_signal_saves_a_checkpoint(mpirun, work):
    job = mpirun(3, *work.factorize("--max-sweeps", ENDLESS, "--checkpoint-every", ENDLESS))
    job.wait_until(lambda: "sweep 0/" in job.log, "the sweeps have begun")
    (launcher,) = [process for process in job.family() if process.ppid() == job.process.pid]
    launcher.send_signal(signal.SIGTERM)
    job.finish(143)
    assert saved_sweeps(work.checkpoint)


def test_ranks_that_are_bound_to_a_core_share_the_memory_of_their_node(host, start, work, tls):
    from distributed.system import MEMORY_LIMIT

    limits = "print(sum(w['memory_limit'] for w in Client().scheduler_info()['workers'].values()))"
    command = [sys.executable, "-c", f"from distributed import Client; {limits}"]
    words = [
        "mpirun",
        "-iface",
        "lo",
        "-n",
        4,
        "taskset",
        "-c",
        min(os.sched_getaffinity(0)),
        *LAUNCHER[:-1],
        *command,
    ]
    job = start(*host.command(*words, cwd=work.folder), env=tls).finish()
    assert 0 < int(job.output) <= MEMORY_LIMIT / 2
