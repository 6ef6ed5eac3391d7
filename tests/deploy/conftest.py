"""The tools and packages that these tests need are installed by .ci/deploy, and imported only when they run."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.deploy.recipes import DEPLOY, Work
from tests.deploy.slurm import throwaway_slurm
from tests.faults.helpers import jobs_in


@pytest.fixture(scope="session", autouse=True)
def _environment():
    """The recipes find `dist-escape` and `dask` on the path, as in an active virtual environment."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
        patch.delenv("DASK_SCHEDULER_ADDRESS", raising=False)
        yield


@pytest.fixture
def work(tmp_path):
    return Work.prepared_in(tmp_path)


@pytest.fixture
def start(tmp_path):
    with jobs_in(tmp_path) as start:
        yield start


@pytest.fixture(scope="session")
def tls(tmp_path_factory):
    """The environment that turns TLS on."""
    folder = tmp_path_factory.mktemp("tls") / "a user's folder"
    return {"DASK_CONFIG": subprocess.check_output([DEPLOY / "make-tls.sh", folder], text=True).strip()}


@pytest.fixture(scope="session")
def slurm(_environment):
    with throwaway_slurm() as slurm:
        yield slurm
