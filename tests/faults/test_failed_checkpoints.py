"""A checkpoint that cannot be written costs the checkpoint, and not the fit."""

import errno
import os

import numpy as np
import pytest

import dist_escape as de
from tests.faults.helpers import assert_same_model, estimator, saved_sweeps, undisturbed


@pytest.fixture
def disk(monkeypatch):
    """Is full while `disk.is_full()` says so."""
    sync = os.fsync

    class Disk:
        is_full = staticmethod(lambda: False)

    def fsync(descriptor):
        if Disk.is_full():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", fsync)
    return Disk


def test_a_factorization_warns_and_tries_again(store, tmp_path, disk, caplog):
    checkpoint, saved = tmp_path / "checkpoint", []

    def fill_the_disk_for_a_while(step):
        disk.is_full = lambda: 3 <= step.sweep <= 4
        saved.append(saved_sweeps(checkpoint))

    model = estimator(7, checkpoint=checkpoint, checkpoint_every=2).fit(
        store, callback=fill_the_disk_for_a_while
    )
    assert sorted(set(saved)) == [0, 2, 6]
    assert "checkpoint was not saved" in caplog.text and "No space left" in caplog.text
    assert_same_model(model, undisturbed(store, 7))


@pytest.mark.parametrize("recovers", [True, False])
def test_a_surface_warns_and_saves_the_column_with_the_next(tmp_path, disk, caplog, recovers):
    import dask

    X = np.random.default_rng(0).normal(size=(40, 5))
    checkpoint, grid = tmp_path / "checkpoint", {"gammas": [2, 3, 9], "n_lambdas": 3, "escape": None}
    disk.is_full = lambda: (
        (checkpoint / "zarr.json").exists()
        and any(checkpoint.glob("all.*"))
        and not (recovers and "not saved" in caplog.text)
    )
    with dask.config.set(scheduler="synchronous"):
        surface = de.mcp_surface(X, X[:, 0], checkpoint=checkpoint, **grid)
    assert "checkpoint was not saved" in caplog.text
    assert len(list(checkpoint.glob("all.*/zarr.json"))) == (3 if recovers else 0)
    assert ("lacks 3 result" in caplog.text) != recovers
    np.testing.assert_allclose(surface.objective, de.mcp_surface(X, X[:, 0], **grid).objective)


def test_a_path_that_can_never_work_is_refused_before_the_fit(store, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(de.StoreError, match="file"):
        estimator(3, checkpoint=tmp_path / "file" / "checkpoint").fit(store, callback=pytest.fail)
