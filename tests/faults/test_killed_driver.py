"""SIGKILL, which leaves a process no time to tidy up."""

import signal
import sys
from pathlib import Path

import pandas as pd
import pytest

import dist_escape as de
from tests.faults.helpers import (
    COMMAND,
    ENDLESS,
    FIT_FLAGS,
    assert_same_model,
    estimator,
    generations,
    is_gone,
    ratings_frame,
    saved_sweeps,
    undisturbed,
    wait_until,
)

pytestmark = pytest.mark.slow
KILLED_AT = [sys.executable, Path(__file__).with_name("killed_at.py")]


def test_a_killed_driver_takes_its_workers_along_and_the_command_resumes(start, store, tmp_path):
    checkpoint, model = tmp_path / "checkpoint", tmp_path / "model"
    fit = [*COMMAND, "fit", store, *FIT_FLAGS, "--checkpoint", checkpoint, "--out", model]
    job = start(*fit, "--max-sweeps", ENDLESS, "--workers", 2)
    job.wait_until(lambda: saved_sweeps(checkpoint), "there is a checkpoint")
    workers = job.family()
    job.process.kill()
    job.finish(-signal.SIGKILL)
    assert len(workers) >= 2
    wait_until(lambda: all(map(is_gone, workers)), "the workers are gone")

    saved = saved_sweeps(checkpoint)
    again = start(*fit, "--max-sweeps", saved + 7).finish()
    assert f"resuming from sweep {saved} " in again.log
    assert_same_model(de.load(model), undisturbed(store, saved + 7))


@pytest.mark.parametrize("kind", ["implicit", "bayesian"])
def test_a_killed_driver_resumes_the_other_models(start, store, tmp_path, kind):
    fit = [
        "fit",
        store,
        "--model",
        kind,
        "--rank",
        4,
        "--max-sweeps",
        14,
        *(["--tol", 0] if kind == "implicit" else []),
    ]
    resumable = [*fit, "--checkpoint", tmp_path / "checkpoint", "--out", tmp_path / "model"]
    start(*KILLED_AT, "os.rename", r"checkpoint/zarr\.json", 2, *resumable).finish(-signal.SIGKILL)
    assert "resuming from sweep 5 " in start(*COMMAND, *resumable).finish().log
    start(*COMMAND, *fit, "--out", tmp_path / "expected").finish()
    assert_same_model(de.load(tmp_path / "model"), de.load(tmp_path / "expected"))


@pytest.mark.parametrize(
    ("moment", "saved", "left"),
    [
        pytest.param(("os.rename", r"checkpoint/g-\w+/items\.1/c/", 1), 0, 1, id="amid the first arrays"),
        pytest.param(("os.rename", r"checkpoint/g-\w+/items\.1/c/", 2), 5, 2, id="amid later arrays"),
        pytest.param(("os.rename", r"checkpoint/zarr\.json", 2), 5, 2, id="before the manifest"),
        # The first folder to be removed is the one that proves the path writable.
        pytest.param(("shutil.rmtree", r"checkpoint/g-\w+$", 2), 10, 2, id="after the manifest"),
    ],
)
def test_a_driver_killed_inside_a_checkpoint_resumes(start, store, tmp_path, moment, saved, left):
    checkpoint = tmp_path / "checkpoint"
    fit = ["fit", store, *FIT_FLAGS, "--max-sweeps", 14, "--checkpoint", checkpoint]
    start(*KILLED_AT, *moment, *fit).finish(-signal.SIGKILL)
    assert (saved_sweeps(checkpoint), len(generations(checkpoint))) == (saved, left)

    steps = []
    resumed = estimator(14, checkpoint=checkpoint).fit(store, callback=steps.append)
    assert steps[0].sweep == saved + 1
    assert_same_model(resumed, undisturbed(store, 14))
    assert len(generations(checkpoint)) == 1


@pytest.mark.parametrize(
    "last_file",
    [r"by_item\.1\.values/c/", r"store/zarr\.json"],
    ids=["amid the shards", "before the manifest"],
)
def test_a_killed_ingest_is_never_opened_as_complete(start, store, tmp_path, last_file):
    source, path = tmp_path / "ratings.csv", tmp_path / "store"
    ratings_frame().to_csv(source, index=False)
    start(*KILLED_AT, "os.rename", last_file, 1, "ingest", source, path, "--shards", 3).finish(
        -signal.SIGKILL
    )

    for use in (de.open_ratings, estimator(1).fit):
        with pytest.raises(de.StoreError, match="is incomplete"):
            use(path)
    # There is nothing to protect, so no overwrite=True is asked for.
    pd.testing.assert_frame_equal(de.ingest(source, path).to_frame(), de.open_ratings(store).to_frame())
    assert len(generations(path)) == 1


def test_a_killed_overwrite_leaves_the_old_store_whole(start, tmp_path):
    source, path = tmp_path / "new.csv", tmp_path / "store"
    old = de.ingest(ratings_frame(0), path).to_frame()
    ratings_frame(1).to_csv(source, index=False)
    ingest = ["ingest", source, path, "--overwrite"]
    start(*KILLED_AT, "os.rename", r"store/zarr\.json", 1, *ingest).finish(-signal.SIGKILL)
    pd.testing.assert_frame_equal(de.open_ratings(path).to_frame(), old)
