"""What a killed process leaves is cleared by a later run and never blocks it. What a live one needs stays."""

import errno
import gc
import os
import signal
import sys
import time
from pathlib import Path

import pytest

import dist_escape as de
from dist_escape.factorization.engine import checkpoint as checkpoints
from dist_escape.factorization.engine import routes
from dist_escape.storage import leases
from dist_escape.storage.archive import Stage, open_archive
from dist_escape.storage.location import Location
from dist_escape.storage.owners import is_running, this_process
from tests.faults.helpers import (
    FIT_FLAGS,
    assert_same_model,
    estimator,
    generations,
    own_cluster,
    ratings_frame,
    undisturbed,
    wait_until,
)

KILLED_AT = [sys.executable, Path(__file__).with_name("killed_at.py")]
OTHER_HOST = "00000000_1_1"
SCRATCH = f"scratch-{'a' * 32}"
LEAVES_SCRATCH = """
import os, sys, time
from dist_escape.storage import generations, leases, location
store, name = location.Location.of(sys.argv[1]), generations.new_scratch_name()
lease = leases.Lease(store, name, generations.tidy)
(store / name / "users").write_bytes(b"factors")
print("ready", flush=True)
time.sleep(600)
"""


@pytest.fixture
def own_store(tmp_path):
    de.ingest(ratings_frame(), tmp_path / "store", shards=3)
    return tmp_path / "store"


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setattr(routes, "LARGE_SIDE", 0)
    monkeypatch.setattr(checkpoints, "STEPS_BETWEEN_CUTS", 3)


def test_a_process_is_told_from_a_later_one_with_its_id():
    assert is_running(this_process()) is True
    assert is_running(this_process() + "1") is False
    assert is_running(OTHER_HOST) is None


@pytest.mark.slow
def test_a_killed_save_is_cleared_before_the_next_needs_its_room(start, store, tmp_path, monkeypatch):
    checkpoint, counts, commit = tmp_path / "checkpoint", [], Stage.commit
    fit = ["fit", store, *FIT_FLAGS, "--max-sweeps", 14, "--checkpoint", checkpoint]
    start(*KILLED_AT, "os.rename", r"checkpoint/zarr\.json", 2, *fit).finish(-signal.SIGKILL)
    assert len(generations(checkpoint)) == 2
    monkeypatch.setattr(Stage, "commit", lambda *a: counts.append(len(generations(checkpoint))) or commit(*a))
    estimator(14, checkpoint=checkpoint).fit(store)
    assert counts == [2, 2]


def test_a_finished_checkpoint_is_tidied_though_nothing_is_saved(store, tmp_path):
    estimator(2, checkpoint=tmp_path).fit(store)
    (tmp_path / f"g-{'0' * 31}1").mkdir()
    estimator(2, checkpoint=tmp_path).fit(store, callback=pytest.fail)
    assert len(generations(tmp_path)) == 1


@pytest.mark.parametrize("later_run", ["fit", "ingest"])
def test_scratch_factors_stay_as_long_as_their_process(start, own_store, later_run):
    def count_after_a_run():
        if later_run == "fit":
            estimator(1).fit(own_store)
        else:
            de.ingest(ratings_frame(), own_store, overwrite=True)
        return len(os.listdir(own_store))

    job = start(sys.executable, "-c", LEAVES_SCRATCH, own_store)
    job.wait_until(lambda: job.output, "it has written")
    assert count_after_a_run() == 4
    job.end()
    assert count_after_a_run() == 2


def test_the_lease_of_another_host_ends_by_the_clock_of_the_disk(own_store, monkeypatch):
    (own_store / SCRATCH).mkdir()
    (lease := own_store / f".lease.{SCRATCH}.{OTHER_HOST}.0").touch()
    for minutes, left in ((50, 4), (70, 2)):
        os.utime(lease, (0, time.time() - 60 * minutes))
        with monkeypatch.context() as patch:
            patch.setattr(time, "time", lambda: 4e9)
            estimator(1).fit(own_store)
        assert len(os.listdir(own_store)) == left


def test_a_lease_is_renewed_and_ends_with_its_object(own_store, monkeypatch):
    monkeypatch.setattr(leases, "_RENEWAL_SECONDS", 0.01)
    lease = open_archive(Location.of(own_store)).lease()
    (file,) = own_store.glob(".lease.*")
    os.utime(file, (0, 0))
    wait_until(lambda: file.stat().st_mtime, "it is renewed")
    del lease
    wait_until(lambda: not file.exists(), "it has ended")


def test_a_full_disk_does_not_wait_for_the_lease_of_another_host(store, tmp_path, monkeypatch):
    model, sync = undisturbed(store, 1), os.fsync
    model.save(tmp_path)
    (tmp_path / f".lease.{generations(tmp_path)[0]}.{OTHER_HOST}.0").touch()
    model.save(tmp_path, overwrite=True)

    def with_room_for_two(descriptor):
        if len(generations(tmp_path)) > 2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", with_room_for_two)
    with pytest.raises(de.TransientError):
        model.save(tmp_path, overwrite=True)
    model.save(tmp_path, overwrite=True)
    assert len(os.listdir(tmp_path)) == 2


def test_the_rows_of_a_killed_ingest_do_not_keep_a_disk_full(tmp_path, monkeypatch):
    def full_while_they_are_there(descriptor):
        if stale.exists():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    (stale := tmp_path / f"g-{'0' * 32}" / "of another source.arrows").parent.mkdir()
    stale.touch()
    monkeypatch.setattr(os, "fsync", full_while_they_are_there)
    with pytest.raises(de.TransientError):
        de.ingest(ratings_frame(), tmp_path)
    assert de.ingest(ratings_frame(), tmp_path).n_ratings == 6000


@pytest.mark.slow
def test_a_killed_output_file_and_killed_synthetic_ratings(start, store, tmp_path):
    (model := undisturbed(store, 1)).save(tmp_path / "model")
    (out := tmp_path / "out").mkdir()
    lists = ["recommend", tmp_path / "model", "--all", "--out", out / "top.csv"]
    parts = ["generate", tmp_path / "parts", "--ratings", 100, "--users", 50, "--items", 50]
    for job in (
        start(*KILLED_AT, "os.link", r"top\.csv", 1, *lists),
        start(*KILLED_AT, "os.rename", "part-0", 1, *parts),
    ):
        job.finish(-signal.SIGKILL)
    assert len(os.listdir(out)) == 1 and len(os.listdir(tmp_path / "parts")) == 2

    model.write_recommendations(out / "top.csv")
    de.synthetic_ratings(tmp_path / "parts", 100, 50, 50)
    assert os.listdir(out) == ["top.csv"] and os.listdir(tmp_path / "parts") == ["part-00000.parquet"]


def test_unfinished_synthetic_ratings_are_not_cleared_beside_other_files_or_under_a_live_run(tmp_path):
    for name, files in {
        "foreign": [f"INCOMPLETE-{'a' * 32}.parquet", "notes.txt", "part-00000.parquet"],
        "live": [f"INCOMPLETE-{'a' * 32}.{this_process()}.parquet", "part-00000.parquet"],
    }.items():
        (tmp_path / name).mkdir()
        for file in files:
            (tmp_path / name / file).touch()
        with pytest.raises(de.StoreError, match=r"already exists|Another process"):
            de.synthetic_ratings(tmp_path / name, 100, 50, 50)
        assert sorted(os.listdir(tmp_path / name)) == files


@pytest.mark.slow
@pytest.mark.usefixtures("large")
def test_large_models_survive_their_worker_after_all_their_files_were_replaced(own_store, tmp_path):
    checkpoint = tmp_path / "checkpoint"

    def bayesian(sweeps, **settings):
        return de.BayesianFactorization(2, sweeps, **settings).fit(own_store)

    expected = [*(undisturbed(own_store, sweeps) for sweeps in (2, 2, 2, 5)), bayesian(4)]
    with own_cluster(1) as client:
        # Fitted, resumed without a sweep, and without a checkpoint: before and after a cut of the lineage.
        models = [estimator(2, checkpoint=checkpoint).fit(own_store) for _ in range(2)]
        models += [estimator(sweeps).fit(own_store) for sweeps in (2, 5)]
        models.append(bayesian(4, checkpoint=tmp_path / "sampler"))
        estimator(4, checkpoint=checkpoint).fit(own_store)
        bayesian(5, checkpoint=tmp_path / "sampler")
        assert len(list(own_store.glob("scratch-*"))) == 1
        de.ingest(ratings_frame(1), own_store, overwrite=True)

        ((address, pid),) = client.run(os.getpid).items()
        os.kill(pid, signal.SIGKILL)
        wait_until(lambda: set(client.nthreads()) - {address}, "there is a new worker")
        while models:
            models.pop().save(tmp_path / "model", overwrite=True)
            assert_same_model(de.load(tmp_path / "model"), expected.pop())
    gc.collect()
    assert [len(os.listdir(path)) for path in (own_store, checkpoint, tmp_path / "sampler")] == [2, 2, 2]
