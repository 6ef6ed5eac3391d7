"""deploy/launchers/jobqueue.py."""

import signal
import sys

import pytest

from tests.deploy.recipes import DEPLOY, assert_plain_lines
from tests.faults.helpers import ENDLESS, saved_sweeps, wait_until

pytestmark = pytest.mark.deploy
LAUNCHER = [
    sys.executable,
    DEPLOY / "launchers" / "jobqueue.py",
    "--interface=lo",
    "--cores=1",
    "--memory=2GiB",
]


@pytest.fixture
def launch(slurm, start, work, tls):
    def launch(*words, **env):
        return start(*slurm.host.command(*LAUNCHER, *words, cwd=work.folder), env=slurm.env | tls | env)

    yield launch
    wait_until(lambda: not slurm.queue(), "the launcher's jobs have left the queue")


def test_both_jobs(launch, work):
    job = launch("--jobs=2", *work.both()).finish()
    factorization, regression = job.results()
    work.check_factorization(factorization)
    work.check_regression(regression)
    assert "connecting to tls://127.0.0.1:" in job.log and "waiting for 2 worker(s)" in job.log
    assert_plain_lines(job.log)


def test_a_cancelled_worker_is_replaced_and_a_stop_signal_saves(slurm, launch, work):
    command = work.factorize("--max-sweeps", ENDLESS)
    job = launch("--jobs=1", *command, DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT="1s")
    job.wait_until(lambda: saved_sweeps(work.checkpoint), "there is a checkpoint")
    (worker,) = slurm.queue()
    slurm.run("scancel", worker)
    job.wait_until(lambda: worker not in slurm.queue(), "the only worker is gone")
    # It may have written the arrays of one more checkpoint before it went.
    reached = saved_sweeps(work.checkpoint) + 5
    job.wait_until(lambda: saved_sweeps(work.checkpoint) > reached, "another worker carries on")

    job.family()[0].send_signal(signal.SIGTERM)
    job.finish(143)
    assert f"stopped at sweep {saved_sweeps(work.checkpoint)};" in job.log


def test_jobs_that_stay_in_the_queue_are_a_failure_and_are_cancelled(launch):
    held = {"DASK_JOBQUEUE__SLURM__JOB_EXTRA_DIRECTIVES": "['--hold']"}
    assert "Too few workers came" in launch("--queue-timeout=1s", "true", **held).finish(1).log


def test_jobs_that_cannot_start_a_worker_are_a_failure(launch):
    broken = {"DASK_JOBQUEUE__SLURM__JOB_SCRIPT_PROLOGUE": "['exit 1']"}
    assert "The jobs ended before" in launch("true", **broken).finish(1).log


def test_it_does_not_run_without_tls(launch):
    assert "make-tls.sh" in launch("true", DASK_CONFIG="").finish(2).log
