"""deploy/jobs, on threads."""

import signal

import pytest

from tests.deploy.recipes import DEPLOY, SWEEPS
from tests.faults.helpers import generations, is_gone, ratings_frame

pytestmark = pytest.mark.deploy


def test_a_finished_factorization_is_passed_and_never_replaced_by_another(start, work):
    command, model = work.factorize("--max-sweeps", SWEEPS), work.folder / "factorize" / "model"
    start(*command).finish()
    (work.folder / "ratings" / "all.csv").unlink()
    again = start(*command).finish()
    assert "already ingested" in again.log
    assert f"resuming from sweep {SWEEPS} " in again.log
    work.check_factorization(*again.results())

    written = generations(model)
    ratings_frame(1).to_csv(work.folder / "other.csv", index=False)
    assert "differs in ratings" in start(*work.factorize(source="other.csv")).finish(2).log
    assert generations(model) == written


def test_a_job_that_is_stopped_while_it_ingests_ends_the_ingest_too(start, work):
    script, folder = DEPLOY / "jobs" / "factorize.sh", work.folder
    # No scheduler ever writes this file, so the ingest is sure to be still running.
    job = start(script, folder / "factorize", folder / "ratings", "--scheduler-file", folder / "never.json")
    job.wait_until(lambda: "connecting to" in job.log, "the ingest has begun")
    (ingest,) = job.family()
    job.process.send_signal(signal.SIGTERM)
    job.finish(143)
    assert is_gone(ingest)


@pytest.mark.parametrize(
    ("statuses", "attempts", "final"), [("1 1 0", 3, 0), ("2 0", 1, 2), ("1 1 1 1", 3, 1)]
)
def test_only_a_passing_fault_is_retried(start, statuses, attempts, final):
    script = f"echo >>attempts; set -- {statuses}; shift $(($(wc -l <attempts) - 1)); echo attempt; exit $1"
    job = start(DEPLOY / "jobs" / "retry.sh", "bash", "-c", script, env={"RETRY_PAUSE": 0, "MAX_RETRIES": 2})
    assert job.finish(final).output.count("attempt") == attempts


def test_a_stop_signal_reaches_the_command_and_ends_the_retries(start):
    script = "trap 'echo saved; exit 143' TERM; echo begun >&2; while :; do sleep 0.1; done"
    job = start(DEPLOY / "jobs" / "retry.sh", "bash", "-c", script)
    job.wait_until(lambda: "begun" in job.log, "the command runs")
    job.process.send_signal(signal.SIGTERM)
    assert job.finish(143).output == "saved\n"
