"""deploy/slurm/job.sbatch."""

import json

import pytest

from tests.deploy.recipes import DEPLOY, assert_plain_lines
from tests.faults.helpers import ENDLESS, generations, saved_sweeps, wait_until

pytestmark = pytest.mark.deploy
SCRIPT = DEPLOY / "slurm" / "job.sbatch"


@pytest.fixture
def submit(slurm, work):
    yield lambda *command, **env: slurm.submit(
        "--cpus-per-task=1", SCRIPT, *command, cwd=work.folder, env=env
    )
    if left := slurm.queue():
        slurm.run("scancel", *left)
    wait_until(lambda: not [line for line in slurm.host.processes() if "/dask " in line], "Dask is gone")


def test_a_factorization_resumes_after_its_time_limit_and_after_preemption(slurm, submit, work):
    # Each start reads the number of sweeps anew, so the fit cannot end before the test lets it.
    limit = work.folder / "max-sweeps"
    limit.write_text(str(ENDLESS))
    job = submit("bash", "-c", 'exec "$@" --max-sweeps "$(cat "$0")"', limit, *work.factorize())
    job.wait_until(lambda: saved_sweeps(work.checkpoint), "there is a checkpoint")

    # The end is now near enough for Slurm to send the warning that the script asks for.
    slurm.run("scontrol", "update", f"JobId={job.id}", "TimeLimit=3")
    job.wait_for_restart(1)
    first = saved_sweeps(work.checkpoint)
    assert f"stopped at sweep {first};" in job.log
    slurm.run("scontrol", "update", f"JobId={job.id}", "TimeLimit=60")
    job.release()
    job.wait_until(lambda: saved_sweeps(work.checkpoint) > first, "it has got further")

    slurm.run("scontrol", "requeue", job.id)
    job.wait_for_restart(2)
    second = saved_sweeps(work.checkpoint)
    limit.write_text(str(second + 4))
    job.release()
    job.finish()

    assert job.log.count("already ingested") == 2
    assert all(f"resuming from sweep {sweep} " in job.log for sweep in (first, second))
    assert "connecting to tls://127.0.0.1:" in job.log and "waiting for 2 worker(s)" in job.log
    assert_plain_lines(job.log)
    work.check_factorization(json.loads(job.output), second + 4)
    assert not list(work.folder.glob(".dist-escape-*")), "the key was left behind"


def test_a_regression_that_is_requeued_after_its_end_repeats_no_column(slurm, submit, work):
    def columns():
        return {column.name: generations(column) for column in work.folder.glob("regress/checkpoint/all.*")}

    job = submit(*work.regress(), NETWORK_INTERFACE="lo")
    job.finish()
    saved = columns()
    slurm.run("scontrol", "requeue", job.id)
    job.wait_for_restart(1)
    job.release()
    job.finish()

    assert saved and columns() == saved
    first, second = map(json.loads, job.output.splitlines())
    work.check_regression(first)
    work.check_regression(second)


def test_a_failure_fails_the_job_and_is_not_requeued(submit, work):
    job = submit(*work.factorize(source="absent.csv"))
    job.finish("FAILED", "2:0")
    assert job["Restarts"] == "0"
    assert "absent.csv" in job.log


def test_restarts_are_limited(slurm, submit):
    job = submit("sh", "-c", "echo begun >&2; exec sleep 600", MAX_RESTARTS="0")
    job.wait_until(lambda: "begun" in job.log, "the command runs")
    slurm.run("scancel", "--batch", "--signal=USR1", job.id)
    job.finish("FAILED", "143:0")
    assert "no restart left" in job.log


def test_a_passing_fault_is_retried_a_few_times(submit, work):
    job = submit("sh", "-c", "echo attempt >&2; exit 1", MAX_RETRIES="1")
    job.wait_for_restart(1)
    job.release()
    job.finish("FAILED", "1:0")
    assert job.log.count("attempt") == 2 and "no restart left" in job.log
    assert not list(work.folder.glob(".dist-escape-*"))
