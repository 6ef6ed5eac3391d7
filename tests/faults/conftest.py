import dask
import pytest

import dist_escape as de
from tests.faults.helpers import jobs_in, ratings_frame


@pytest.fixture(scope="session")
def store(tmp_path_factory):
    """The path of a store that no test changes."""
    path = tmp_path_factory.mktemp("faults") / "store"
    with dask.config.set(scheduler="threads"):
        de.ingest(ratings_frame(), path, shards=3)
    return path


@pytest.fixture
def start(tmp_path):
    with jobs_in(tmp_path) as start:
        yield start
