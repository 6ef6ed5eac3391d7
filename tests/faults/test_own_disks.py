"""Workers in another folder, or with another disk at the same path, whenever they joined."""

import os
import re
import sys
import threading

import dask
import dask.array
import numpy as np
import pytest
import zarr

import dist_escape as de
from tests.faults.helpers import (
    assert_same_model,
    estimator,
    own_cluster,
    ratings_frame,
    undisturbed,
    wait_until,
)

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
# Like a node's own disk: the same path leads each process to another folder.
OWN_DISK = "/proc/self/cwd"
X = np.random.default_rng(0).normal(size=(200, 5))
Y = 3 * X[:, 1]


@pytest.fixture
def elsewhere(cluster, tmp_path, monkeypatch):
    """The workers' folder, which is not the driver's."""
    folders = cluster.run(os.getcwd)
    for name in ("driver", "workers"):
        (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / "driver")
    cluster.run(os.chdir, str(tmp_path / "workers"))
    yield tmp_path / "workers"
    cluster.run(os.chdir, next(iter(folders.values())))


def stored(path, values, **options):
    return zarr.create_array(path, data=values, chunks=(50, *values.shape[1:]), **options)


def cannot_see(name):
    return pytest.raises(de.StoreError, match=rf"Worker \S+ cannot see \S*{re.escape(name)}")


@pytest.mark.parametrize("wrap", [lambda array: array, dask.array.from_zarr], ids=["zarr", "dask"])
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_zarr_array_with_a_relative_path(elsewhere, wrap, zarr_format):
    lazy_x, lazy_y = (wrap(stored(n, values, zarr_format=zarr_format)) for n, values in (("X", X), ("y", Y)))
    model = de.MCPRegressor(escape=None).fit(lazy_x, lazy_y)
    np.testing.assert_allclose(model.coef_, [0, 3, 0, 0, 0], atol=1e-8)
    np.testing.assert_allclose(model.predict(lazy_x).compute(), Y, atol=1e-8)


@pytest.mark.parametrize("theirs", [None, X[::-1]], ids=["nothing", "another array"])
@pytest.mark.parametrize("wrap", [lambda array: array, dask.array.from_zarr], ids=["zarr", "dask"])
def test_a_zarr_array_that_the_workers_do_not_see(elsewhere, wrap, theirs):
    if theirs is not None:
        stored(elsewhere / "X.zarr", theirs)
    with cannot_see("X.zarr"):
        de.MCPRegressor(escape=None).fit(wrap(stored(f"{OWN_DISK}/X.zarr", X)), Y)


def test_chunks_that_were_never_written_are_the_fill_value(cluster, tmp_path):
    with_zeros = np.where(np.arange(200)[:, None] < 50, 0, X)
    model = de.MCPRegressor(escape=None).fit(stored(tmp_path / "X", with_zeros), 3 * with_zeros[:, 1])
    np.testing.assert_allclose(model.coef_, [0, 3, 0, 0, 0], atol=1e-8)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_another_input_file_at_the_same_path(elsewhere, suffix):
    for seed, folder in enumerate((OWN_DISK, elsewhere)):
        getattr(ratings_frame(seed), f"to_{suffix}")(f"{folder}/ratings.{suffix}", index=False)
    with cannot_see(f"ratings.{suffix}"):
        de.ingest(f"{OWN_DISK}/ratings.{suffix}")


def test_regression_checkpoints_and_synthetic_ratings(elsewhere):
    with cannot_see("checkpoint"):
        de.mcp_surface(X, Y, escape=None, checkpoint=f"{OWN_DISK}/checkpoint")
    with cannot_see("parts"):
        de.synthetic_ratings(f"{OWN_DISK}/parts", 100, 50, 50)
    assert not list(elsewhere.iterdir())


@pytest.mark.slow
def test_a_late_worker_with_another_disk_does_not_cost_the_old_store(tmp_path, monkeypatch):
    for name in ("driver", "worker"):
        (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / "driver")
    old = de.ingest(ratings_frame(0), f"{OWN_DISK}/store").to_frame()
    with own_cluster(0) as client:

        def join_late():
            wait_until(lambda: client.cluster.scheduler.tasks, "the ingest has begun")
            client.cluster.new_spec["options"]["preload"] = [
                f"import os\nos.chdir({str(tmp_path / 'worker')!r})"
            ]
            client.cluster.scale(1)

        threading.Thread(target=join_late).start()
        with cannot_see("store"):
            de.ingest(ratings_frame(1), f"{OWN_DISK}/store", overwrite=True)
    assert de.open_ratings(f"{OWN_DISK}/store").to_frame().equals(old)


def test_a_commit_that_lacks_a_chunk_keeps_the_old_store(tmp_path, monkeypatch):
    from dist_escape.storage.archive import Stage

    old, commit = de.ingest(ratings_frame(0), tmp_path / "store").to_frame(), Stage.commit

    def commit_after_a_loss(stage, *arguments):
        os.remove(f"{stage.folder.url}/by_item.0.values/c/0")
        return commit(stage, *arguments)

    monkeypatch.setattr(Stage, "commit", commit_after_a_loss)
    with pytest.raises(de.StoreError, match="stays as it was"):
        de.ingest(ratings_frame(1), tmp_path / "store", overwrite=True)
    assert de.open_ratings(tmp_path / "store").to_frame().equals(old)


@pytest.mark.slow
def test_a_fit_without_a_checkpoint_needs_no_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "other").mkdir()
    ratings = de.ingest(ratings_frame(), shards=2)
    with own_cluster(1) as client, dask.config.set(temporary_directory=OWN_DISK):

        def move_the_worker(step):
            # From here on it is like one that joined late, on another node, after the graph was first cut.
            if step.sweep == 65:
                client.run(os.chdir, str(tmp_path / "other"))

        model = estimator(130).fit(ratings, callback=move_the_worker)
    assert_same_model(model, undisturbed(ratings, 130))
