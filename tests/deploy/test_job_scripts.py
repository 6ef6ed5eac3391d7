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
