"""Finished columns survive errors, signals and dying processes."""

import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest

from benchmarks.mcp_problems import m1
from dist_escape import MCPRegressorCV, StoreError, mcp_surface
from dist_escape.cli.cluster import local_client
from dist_escape.regression.engine.least_squares import LeastSquaresSolver
from tests.regression.reference import assert_same_fits, correlated

X, y = correlated(0, 30, 40)
PLAIN = {"gammas": [20, 3, 1.2], "n_lambdas": 5, "escape": None}


def finished(checkpoint):
    return {path.parent.name: path.stat().st_mtime_ns for path in checkpoint.glob("*.*/zarr.json")}


def test_only_unfinished_columns_are_computed_again(tmp_path, monkeypatch):
    expected = mcp_surface(X, y, checkpoint=tmp_path, **PLAIN)
    # As after a kill: one column not begun, and one written but not committed.
    shutil.rmtree(tmp_path / "all.A.0")
    (tmp_path / "all.A.2" / "zarr.json").unlink()
    solved, solve = [], LeastSquaresSolver.solve
    monkeypatch.setattr(
        LeastSquaresSolver, "solve", lambda self, *call: solved.append(call[1]) or solve(self, *call)
    )
    assert_same_fits(mcp_surface(X, y, checkpoint=tmp_path, **PLAIN), expected, 1e-14)
    assert sorted(solved) == [1.2, 20]


def test_every_stage_and_fold_resumes_from_a_url(monkeypatch):
    model = MCPRegressorCV(gammas=[3, 1.2], n_lambdas=2, lambda_min_ratio=0.1, cv=2)
    expected = model.fit(X, y).surface_, model.cv_error_
    model.set_params(checkpoint="memory://regression/checkpoint", storage_options={}).fit(X, y)
    monkeypatch.setattr(LeastSquaresSolver, "solve", lambda *_: pytest.fail("solved again"))
    assert_same_fits(model.fit(X, y).surface_, expected[0], 1e-14)
    np.testing.assert_array_equal(model.surface_.source, expected[0].source)
    np.testing.assert_array_equal(model.cv_error_, expected[1])
    with pytest.raises(StoreError, match="folds"):
        model.set_params(random_state=1).fit(X, y)


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"X": X + 1e-9 * np.eye(30, 40)}, "data"),
        ({"y": y[::-1]}, "data"),
        ({"sample_weight": np.arange(30)}, "data"),
        ({"n_lambdas": 6}, "lambdas"),
        ({"gammas": [20, 3, 1.3]}, "gammas"),
        ({"escape": "scaling"}, "escape"),
        ({"tol": 1e-4}, "tol"),
        ({"fit_intercept": False}, "fit_intercept"),
        ({"penalty_factors": np.arange(40)}, "penalty_factors"),
    ],
)
def test_another_call_is_refused_by_name(tmp_path, change, name):
    mcp_surface(X, y, checkpoint=tmp_path, **PLAIN)
    with pytest.raises(StoreError, match=f"differs in {name} "):
        mcp_surface(**{"X": X, "y": y, **PLAIN, **change}, checkpoint=tmp_path)


def test_tall_data_is_recognized_on_a_cluster(cluster, tmp_path):
    tall, response = correlated(0, 90, 4)
    first = mcp_surface(da.from_array(tall, 30), response, checkpoint=tmp_path, **PLAIN)
    with dask.config.set(scheduler="threads"):
        assert_same_fits(mcp_surface(da.from_array(tall, 30), response, checkpoint=tmp_path, **PLAIN), first)
    tall[80, 1] += 1
    with pytest.raises(StoreError, match="differs in data"):
        mcp_surface(da.from_array(tall, 30), response, checkpoint=tmp_path, **PLAIN)


def test_a_damaged_column_is_named(tmp_path):
    mcp_surface(X, y, checkpoint=tmp_path, **PLAIN)
    next(tmp_path.glob("all.A.1/*/entries/c/0/0")).unlink()
    with pytest.raises(StoreError, match=r"all\.A\.1.*is missing"):
        mcp_surface(X, y, checkpoint=tmp_path, **PLAIN)


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(StoreError, match="not written by dist-escape"):
        mcp_surface(X, y, checkpoint=tmp_path, **PLAIN)


DRIVER = """
import signal, sys
import dist_escape as de
from benchmarks.mcp_problems import m1
signal.signal(signal.SIGINT, signal.default_int_handler)
de.mcp_surface(*m1(0), checkpoint=sys.argv[1])
"""


def wait_for_columns(checkpoint, count, running):
    deadline = time.monotonic() + 240
    while len(finished(checkpoint)) < count:
        assert running() and time.monotonic() < deadline
        time.sleep(0.005)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "status"),
    [(signal.SIGKILL, -signal.SIGKILL), (signal.SIGTERM, 143), (signal.SIGINT, -signal.SIGINT)],
)
def test_a_stopped_driver_resumes(tmp_path, number, status):
    root = Path(__file__).parents[3]
    with subprocess.Popen(
        [sys.executable, "-c", DRIVER, tmp_path], cwd=root, stderr=subprocess.DEVNULL
    ) as driver:
        wait_for_columns(tmp_path, 6, lambda: driver.poll() is None)
        driver.send_signal(number)
    assert driver.returncode == status
    before = finished(tmp_path)
    assert_same_fits(mcp_surface(*m1(0), checkpoint=tmp_path), mcp_surface(*m1(0)), 1e-12)
    assert before.items() < finished(tmp_path).items(), "kept as they were, and more added"


@pytest.mark.slow
@pytest.mark.parametrize("lazy", [False, True])
def test_a_killed_worker_changes_nothing(tmp_path, lazy):
    data, response = m1(0, n=100, d=300) if not lazy else m1(0, n=250, d=200)
    expected = mcp_surface(data, response)
    # While another client lives, a closing one does not put Dask's choice of scheduler back.
    restored = dask.config.set(scheduler="threads")
    with restored, local_client(2, threads=1) as client, ThreadPoolExecutor(1) as driver:
        pids = client.run(os.getpid)
        given = da.from_array(data, (50, -1)) if lazy else data
        fit = driver.submit(mcp_surface, given, response, checkpoint=tmp_path)
        wait_for_columns(tmp_path, 6, lambda: not fit.done())
        # Both, so that the data itself is lost.
        for pid in pids.values():
            os.kill(pid, signal.SIGKILL)
        assert not fit.done()
        assert_same_fits(fit.result(timeout=240), expected)
