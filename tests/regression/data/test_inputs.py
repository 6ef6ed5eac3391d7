"""Every kind of input gives the fit of the same numbers in a NumPy array."""

import tracemalloc

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import sparse

from benchmarks.mcp_problems import m1
from dist_escape import InputError, ResourceError, mcp_surface
from dist_escape.regression.data import designs
from dist_escape.regression.engine import memory, reduction
from dist_escape.regression.engine.gram_cache import Budget, GramCache
from dist_escape.regression.engine.least_squares import LeastSquaresSolver
from dist_escape.runtime.workers import Capacity
from tests.regression.reference import SMALL_GRID, assert_same_fits, correlated


def in_zarr(values, chunks):
    return zarr.create_array(zarr.storage.MemoryStore(), data=values, chunks=chunks)


def unknown_sizes(X, y):
    X, y = da.from_array(X, chunks=(17, -1)), da.from_array(y, chunks=17)
    return X[y > -1e9], y[y > -1e9]


FORMS = {
    "fortran": lambda X, y: (np.asfortranarray(X), y),
    "strided": lambda X, y: (X.repeat(2, axis=1)[:, ::2], y),
    "lists": lambda X, y: (X.tolist(), y.tolist()),
    "pandas": lambda X, y: (pd.DataFrame(X).astype("Float64"), pd.Series(y)),
    "csr": lambda X, y: (sparse.csr_matrix(X), y),
    "coo": lambda X, y: (sparse.coo_array(X), y),
    "dask": lambda X, y: (da.from_array(X, chunks=(13, 7)), da.from_array(y, chunks=9)),
    "dask with an empty block": lambda X, y: (da.from_array(X, chunks=((9, 0, len(X) - 9), -1)), y),
    "dask of unknown sizes": unknown_sizes,
    "dask of sparse blocks": lambda X, y: (
        da.from_array(X, chunks=(13, -1)).map_blocks(sparse.csr_matrix),
        y,
    ),
    "dask frame": lambda X, y: (dd.from_pandas(pd.DataFrame(X), 3), dd.from_pandas(pd.Series(y), 2)),
    "slices of a dask array from zarr": lambda X, y: (
        (table := da.from_zarr(in_zarr(np.column_stack([y, X]), (20, 8))).rechunk(17))[:, 1:],
        table[:, 0],
    ),
    "zarr": lambda X, y: (in_zarr(X, (20, 8)), in_zarr(y, (30,))),
}


@pytest.mark.parametrize("shape", [(90, 12), (30, 50)], ids=["tall", "wide"])
@pytest.mark.parametrize("form", FORMS)
def test_forms_agree(form, shape):
    X, y = correlated(0, *shape)
    X[X < 0] = 0
    weights = np.random.default_rng(0).uniform(0, 2, len(y))
    expected = mcp_surface(X, y, sample_weight=weights, **SMALL_GRID)
    other_X, other_y = FORMS[form](X, y)
    assert_same_fits(mcp_surface(other_X, other_y, sample_weight=weights, **SMALL_GRID), expected)
    np.testing.assert_allclose(expected.predict(other_X), expected.predict(X), atol=1e-9)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_sparse_columns_that_never_meet_are_still_near(fit_intercept):
    rng = np.random.default_rng(0)
    groups = np.eye(3)[rng.integers(0, 3, 60)][:, :2] * rng.uniform(1, 2, (60, 1))
    X = np.column_stack([groups, sparse.random_array((60, 600), density=0.1, rng=rng).toarray()])
    y = X[:, :6] @ rng.uniform(1, 2, 6) + 0.3 * rng.standard_normal(60)
    options = {"fit_intercept": fit_intercept, **SMALL_GRID}
    assert_same_fits(mcp_surface(sparse.csc_array(X), y, **options), mcp_surface(X, y, **options))


@pytest.mark.parametrize("escape", ["scaling", "auto"])
def test_short_columns_give_what_cached_rows_give(monkeypatch, escape):
    X, y = correlated(0, 25, 600)
    options = {"escape": escape, "sample_weight": np.arange(25), "penalty_factors": {7: 0}, **SMALL_GRID}
    expected = mcp_surface(X, y, **options)
    monkeypatch.setattr(designs, "_VERY_WIDE", 600)
    monkeypatch.setattr(LeastSquaresSolver, "pool_for", lambda *_: None)
    assert_same_fits(mcp_surface(X, y, **options), expected)


def peak_bytes(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_sparse_input_is_never_made_dense():
    rng = np.random.default_rng(0)
    X = sparse.random_array((10_000, 20_000), density=5e-4, rng=rng, format="csr")
    y = X[:, :10].sum(axis=1) + 0.01 * rng.standard_normal(10_000)
    assert peak_bytes(lambda: mcp_surface(X, y, **SMALL_GRID)) < 0.03 * 8 * 10_000 * 20_000


@pytest.mark.parametrize("escape", ["scaling", "auto"])
def test_wide_data_needs_no_square_matrix(escape):
    X, y = m1(0, n=30, d=20_000)
    grid = {"gammas": [3, 1.2], "n_lambdas": 5, "lambda_min_ratio": 0.2}
    assert peak_bytes(lambda: mcp_surface(X, y, escape=escape, **grid)) < 0.15 * 8 * 20_000**2


def test_tall_data_is_read_once():
    X, y = correlated(0, 200, 6)
    reads = []

    def read(block, block_id=None):
        reads.append(block_id)
        return block

    table = da.from_array(np.column_stack([y, X]), chunks=(25, -1)).map_blocks(read, meta=np.empty((0, 0)))
    mcp_surface(table[:, 1:], table[:, 0], **SMALL_GRID)
    assert sorted(reads) == [(i, 0) for i in range(8)]


def test_a_rewritten_zarr_array_is_read_afresh(cluster, tmp_path):
    for seed in range(2):
        X, y = correlated(seed, 60, 5)
        stored = zarr.create_array(tmp_path / "X.zarr", data=X, chunks=(20, 5), overwrite=True)
        assert_same_fits(mcp_surface(stored, y, **SMALL_GRID), mcp_surface(X, y, **SMALL_GRID))


def test_input_is_left_as_it_was():
    X, y = correlated(0, 20, 30)
    X[:, 0] += 1e9
    unsorted = sparse.csr_array((X[:, ::-1].ravel(), np.tile(np.arange(30)[::-1], 20), 30 * np.arange(21)))
    before = X.copy(), y.copy(), unsorted.data.copy()
    mcp_surface(X, y, **SMALL_GRID), mcp_surface(unsorted, y, **SMALL_GRID)
    for now, then in zip((X, y, unsorted.data), before, strict=True):
        np.testing.assert_array_equal(now, then)


def test_what_fits_neither_way_is_refused_before_any_read(monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda: Capacity(2, 2, 1, 2 * 10**9))
    X = da.zeros((10**6, 10**5), chunks=(10**5, -1)).map_blocks(pytest.fail, meta=np.empty((0, 0)))
    with pytest.raises(ResourceError, match=r"1,000,000 x 100,000 needs about 1,600\.\d+ GB.*Gram.*2\.00 GB"):
        mcp_surface(X, da.zeros(10**6))


def with_cache_of(monkeypatch, usual, most):
    monkeypatch.setattr(reduction, "plan_memory", lambda *_: memory.MemoryPlan(False, Budget(usual, most), 1))


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
def test_a_cache_that_keeps_filling_up_changes_nothing(monkeypatch, convert):
    X, y = m1(0, n=25, d=900)
    expected, fresh_starts, grow = mcp_surface(X, y, **SMALL_GRID), [], GramCache._grown

    def counting(cache, gram, *arguments):
        grown = grow(cache, gram, *arguments)
        fresh_starts.append((grown.rows.start >= 0).sum() < (gram.rows.start >= 0).sum())
        return grown

    monkeypatch.setattr(GramCache, "_grown", counting)
    with_cache_of(monkeypatch, 200 * 900 * 8, 10**9)
    assert_same_fits(mcp_surface(convert(X), y, **SMALL_GRID), expected)
    assert any(fresh_starts)


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
def test_a_model_too_large_for_the_cache_is_an_error_with_a_remedy(monkeypatch, convert):
    with_cache_of(monkeypatch, 5 * 900 * 8, 5 * 900 * 8)
    X, y = m1(0, n=40, d=900)
    with pytest.raises(ResourceError, match="lambda_min_ratio"):
        mcp_surface(convert(X), y, **SMALL_GRID)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"escape": "greedy"}, "escape must be one of"),
        ({"tol": 0}, "tol must be"),
        ({"rho_min": 1.5}, "rho_min must be"),
        ({"max_sweeps": 0}, "max_sweeps must be"),
        ({"fit_intercept": "no"}, "fit_intercept must be"),
        ({"lambdas": []}, "lambdas must be a list of 1 to"),
        ({"n_lambdas": 10**6}, "n_lambdas must be"),
        ({"lambda_min_ratio": 1}, "lambda_min_ratio must be"),
        ({"y": np.ones(5)}, r"y has the shape \(5,\), but X has 20 rows"),
        ({"X": np.ones(20)}, "Reshape"),
        ({"X": np.ones((0, 3))}, "0 sample"),
        ({"X": da.ones(20)}, "rows and columns"),
        ({"X": da.ones((20, 3), dtype=complex)}, "not real numbers"),
        ({"X": np.ma.masked_equal(np.eye(20), 1)}, "NaN in row 0, column 0"),
        ({"X": 1e200 * np.eye(20)[:, :3]}, "Column 0 of X has values too large"),
        ({"X": 1e200 * np.eye(20, 30)}, "Column 0 of X has values too large"),
        ({"sample_weight": -np.arange(20)}, "sample_weight has -1 in row 1"),
        ({"sample_weight": np.zeros(20)}, "Every sample_weight is zero"),
        ({"penalty_factors": [1, 1]}, "one for each of the 3 columns"),
        ({"penalty_factors": [1, -1, 1]}, "factor of column 1 is -1"),
        ({"penalty_factors": {"age": 0}}, "'age', which is not a column"),
    ],
)
def test_bad_arguments_are_named(change, message):
    X, y = correlated(0, 20, 3)
    with pytest.raises(InputError, match=message):
        mcp_surface(**{"X": X, "y": y, **change})
