"""TLS, set by nothing but Dask's configuration."""

import stat
import subprocess
from pathlib import Path

import pytest

import dist_escape as de
from tests.deploy.recipes import DEPLOY, SHARDS, SWEEPS, start_cluster
from tests.faults.helpers import COMMAND, FIT_FLAGS, assert_same_model, jobs_in, ratings_frame, undisturbed

pytestmark = pytest.mark.deploy


@pytest.fixture(scope="module")
def address(tmp_path_factory, tls):
    folder = tmp_path_factory.mktemp("tls-cluster")
    with jobs_in(folder) as start:
        yield start_cluster(start, folder, tls)[2]


def fit(work, *flags):
    source, model = work.folder / "ratings", work.folder / "model"
    return [
        *COMMAND,
        "fit",
        source,
        "--shards",
        SHARDS,
        *FIT_FLAGS,
        "--max-sweeps",
        SWEEPS,
        "--out",
        model,
        *flags,
    ]


@pytest.mark.parametrize("local", [False, True], ids=["--scheduler", "--workers"])
def test_a_fit(start, work, tls, address, local):
    assert address.startswith("tls://127.0.0.1:")
    # The configuration forbids plain connections, so a fit that ends well has made none.
    start(*fit(work, *(["--workers", 1] if local else ["--scheduler", address])), env=tls).finish()
    expected = undisturbed(de.ingest(ratings_frame(), shards=SHARDS), SWEEPS)
    assert_same_model(de.load(work.folder / "model"), expected)


@pytest.mark.parametrize("mistake", ["no certificate", "another certificate", "tcp://"])
def test_a_client_with_the_wrong_settings_is_told_so(start, work, address, mistake):
    env = {}
    if mistake == "another certificate":
        env["DASK_CONFIG"] = subprocess.check_output([DEPLOY / "make-tls.sh", work.folder], text=True).strip()
    target = address.replace("tls://", "tcp://") if mistake == "tcp://" else address
    job = start(*fit(work, "--scheduler", target, "--wait-timeout", 2), env=env).finish(2)
    assert "the same TLS settings" in job.log
    assert "Traceback" not in job.log


def test_the_key_is_private_and_is_kept(tls):
    key = Path(tls["DASK_CONFIG"]).with_name("tls.key")
    before = key.read_bytes()
    subprocess.run([DEPLOY / "make-tls.sh", key.parent], check=True)
    assert key.read_bytes() == before
    assert stat.S_IMODE(key.stat().st_mode) == 0o600
