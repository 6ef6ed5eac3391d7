"""Workers that could only fail later, and obscurely, are refused before the work starts."""

import re
import sys
import uuid

import dask
import pytest

import dist_escape as de
from dist_escape.storage.location import Location
from tests.faults.helpers import estimator, ratings_frame


@pytest.fixture(params=["memory", "disk"])
def private(request, tmp_path, monkeypatch):
    """A folder that only this process sees."""
    if request.param == "memory":
        folder = f"memory://{uuid.uuid4().hex}"
        request.addfinalizer(Location.of(folder).remove)
        return folder
    if sys.platform != "linux":
        pytest.skip("needs /proc")
    # Like a node's own disk: the same path leads each process to another folder.
    monkeypatch.chdir(tmp_path)
    return "/proc/self/cwd"


def cannot_see(path):
    return pytest.raises(de.StoreError, match=rf"Worker tcp://\S+ cannot see {re.escape(path)}\.")


def test_workers_that_cannot_see_the_store(cluster, private):
    path = f"{private}/store"
    with cannot_see(path):
        de.ingest(ratings_frame(), path)
    assert not Location.of(path).children()
    with dask.config.set(scheduler="threads"):
        ratings = de.ingest(ratings_frame(), path)
    with cannot_see(path):
        estimator(1).fit(ratings)


def test_workers_that_cannot_see_the_checkpoint(cluster, store, private):
    with cannot_see(f"{private}/checkpoint"):
        estimator(1, checkpoint=f"{private}/checkpoint").fit(store)


@pytest.mark.parametrize("version", ["0.0.1", "none"], ids=["another version", "not installed"])
def test_one_worker_without_this_version(cluster, store, version):
    def pretend(dask_worker):
        import dist_escape

        dask_worker.real_package = dist_escape
        other = type(dist_escape)("dist_escape")
        other.__version__ = version
        sys.modules["dist_escape"] = None if version == "none" else other

    def restore(dask_worker):
        sys.modules["dist_escape"] = dask_worker.real_package

    odd_one = max(cluster.nthreads())
    cluster.run(pretend, workers=[odd_one])
    try:
        for work in (lambda: estimator(1).fit(store), lambda: de.ingest(ratings_frame())):
            with pytest.raises(de.ResourceError, match=re.escape(f"worker {odd_one} has {version}.")):
                work()
    finally:
        cluster.run(restore, workers=[odd_one])
