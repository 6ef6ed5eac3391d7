"""Rows that stay in their shards give the fit in memory."""

import threading

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import zarr

from benchmarks.mcp_problems import outcomes
from dist_escape import InputError, MCPClassifierCV, MCPRegressorCV, ResourceError, mcp_surface
from dist_escape.regression.engine import memory
from dist_escape.regression.engine.newton import sharded
from dist_escape.runtime.workers import Capacity
from tests.regression.reference import correlated

X, SIGNAL = correlated(0, 3000, 8)
X[:, 1] += 1e6
ETA, GRID = (SIGNAL - SIGNAL.mean()) / SIGNAL.std(), {"gammas": [30, 3], "n_lambdas": 4}


@pytest.fixture
def passes(monkeypatch):
    """It receives the number of questions in each pass."""
    counts, one_pass = [], sharded._one_pass
    monkeypatch.setattr(sharded, "_one_pass", lambda *call: counts.append(len(call[-1])) or one_pass(*call))
    return counts


def in_shards(monkeypatch):
    """Workers seem too small for X."""
    monkeypatch.setattr(memory, "capacity", lambda: Capacity(2, 2, 1, 200_000))


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_zarr_array_on_workers(family, cluster, passes, monkeypatch, tmp_path):
    rng = np.random.default_rng(0)
    options = {
        "family": family,
        "offset": rng.random(3000),
        "sample_weight": rng.integers(0, 3, 3000),
        "escape": None,
        **GRID,
    }
    y = outcomes(family, ETA, 0)
    expected = mcp_surface(X, y, **options)
    in_shards(monkeypatch)
    lazy = da.from_zarr(zarr.create_array(tmp_path / "X.zarr", data=X, chunks=(1100, 8)))
    surface = mcp_surface(lazy, y, **options)
    np.testing.assert_allclose(surface.coef, expected.coef, atol=1e-7)
    np.testing.assert_allclose(surface.objective, expected.objective, rtol=1e-9)
    np.testing.assert_allclose(
        surface.predict(X[:9], np.zeros(9)), expected.predict(X[:9], np.zeros(9)), rtol=1e-6
    )
    assert passes


def test_one_pass_serves_all_gammas_and_folds_with_gaps_and_searches(passes, monkeypatch):
    frame = pd.DataFrame(np.where(np.random.default_rng(0).random(X.shape) < 0.1, np.nan, X)).assign(
        y=outcomes("binomial", ETA, 0)
    )
    frame.columns = list("abcdefghy")
    expected = MCPClassifierCV(cv=np.arange(3000) % 3, **GRID).fit(frame, "y")
    in_shards(monkeypatch)
    model = MCPClassifierCV(cv=np.arange(3000) % 3, **GRID).fit(dd.from_pandas(frame, 2), "y")
    np.testing.assert_allclose(model.fold_errors_, expected.fold_errors_, rtol=1e-7)
    np.testing.assert_allclose(model.surface_.coef, expected.surface_.coef, atol=1e-7)
    np.testing.assert_allclose(model.surface_.objective, expected.surface_.objective, rtol=1e-9)
    assert max(passes) >= 8 and np.mean(passes) > 2


def test_a_failed_pass_ends_the_fit_and_its_threads(monkeypatch, tmp_path):
    y, calls, one_pass = outcomes("binomial", ETA, 0), [], sharded._one_pass

    def failing(*call):
        calls.append(1)
        if len(calls) == 15:
            raise KeyboardInterrupt
        return one_pass(*call)

    def fit(**more):
        return mcp_surface(da.from_array(X, 1500), y, family="binomial", escape=None, **GRID, **more)

    expected = fit()
    in_shards(monkeypatch)
    monkeypatch.setattr(sharded, "_one_pass", failing)
    with pytest.raises(KeyboardInterrupt):
        fit(checkpoint=tmp_path)
    assert not [each for each in threading.enumerate() if each.name.startswith("dist-escape-chain")]
    np.testing.assert_allclose(fit(checkpoint=tmp_path).coef, expected.coef, atol=1e-7)


def test_what_needs_all_rows_in_one_place_is_refused_before_any_read(monkeypatch):
    in_shards(monkeypatch)
    unread = da.from_array(X, 1000).map_blocks(pytest.fail, meta=np.empty((0, 0)))
    with pytest.raises(ResourceError, match="Cox model cannot be fitted in shards"):
        MCPRegressorCV(family="cox").fit(unread, outcomes("cox", ETA, 0))
    with pytest.raises(ResourceError, match="is fitted in shards"):
        mcp_surface(X, outcomes("binomial", ETA, 0), family="binomial")
    with pytest.raises(InputError, match='scoring="deviance"'):
        MCPClassifierCV(scoring="auc").fit(da.from_array(X, 1000), outcomes("binomial", ETA, 0))


def test_each_pass_over_a_shuffled_frame_has_the_same_folds(passes, monkeypatch):
    table = pd.DataFrame(X).add_prefix("x").assign(y=outcomes("binomial", ETA, 0), day=np.arange(3000) % 7)
    model = MCPClassifierCV(cv=2, gammas=[30], lambdas=[0.05], escape=None)
    frame = dd.from_pandas(table, 3).shuffle("day", shuffle_method="disk")
    rows = dd.from_pandas(table, 3).shuffle("day", shuffle_method="tasks").persist()
    expected = model.fit(rows, "y").fold_errors_
    in_shards(monkeypatch)
    np.testing.assert_allclose(
        model.fit(frame.drop(columns="y"), frame["y"]).fold_errors_, expected, rtol=1e-6
    )
    assert len(passes) > 2
