import os
import sys
from pathlib import Path

import dask
import pytest
from hypothesis import settings

from dist_escape.cli.cluster import local_client

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("DIST_ESCAPE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("DIST_ESCAPE_DATA does not name the folder of real data")
    return Path(folder)


@pytest.fixture(autouse=True)
def _threads_by_default():
    """A test's own client would otherwise hand the default over to the shared cluster when it closes."""
    with dask.config.set(scheduler="threads"):
        yield


@pytest.fixture(autouse=True)
def _no_figures_left_open():
    """pyplot's figures are global, so a later test in the same process would see them."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="session")
def _idle_client():
    """Two worker processes, shared by all tests, which Dask uses only inside `cluster`."""
    with local_client(2, threads=1) as client, dask.config.set(scheduler="threads"):
        yield client


@pytest.fixture
def cluster(_idle_client):
    """Runs the test on the cluster. Use `dask.config.set(scheduler="threads")` to compare with threads."""
    with dask.config.set(scheduler=_idle_client):
        yield _idle_client
