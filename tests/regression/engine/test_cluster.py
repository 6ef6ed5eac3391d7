"""Worker processes give what threads give."""

import dask
import dask.array as da
import numpy as np
import pytest
from scipy import sparse

from benchmarks.mcp_problems import m1
from dist_escape import InputError, MCPRegressorCV, mcp_surface
from dist_escape.cli.cluster import local_client
from dist_escape.runtime.scheduler import current_client
from tests.regression.reference import SMALL_GRID, assert_same_fits, correlated


def on_threads(function, *arguments, **options):
    with dask.config.set(scheduler="threads"):
        return function(*arguments, **options)


@pytest.mark.parametrize("escape", [None, "scaling", "selective", "auto"])
def test_the_papers_surface(cluster, escape):
    X, y = m1(0)
    surface, expected = mcp_surface(X, y, escape=escape), on_threads(mcp_surface, X, y, escape=escape)
    assert_same_fits(surface, expected, 1e-12)
    np.testing.assert_array_equal(surface.source, expected.source)


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array, lambda X: da.from_array(X, (20, 500))])
def test_wide_data_whose_rows_are_cached_in_another_order(cluster, convert):
    X, y = m1(1, n=50, d=1500)
    assert_same_fits(mcp_surface(convert(X), y, **SMALL_GRID), on_threads(mcp_surface, X, y, **SMALL_GRID))


def test_duplicate_columns_are_chosen_alike(cluster):
    X, y = m1(2, n=40, d=400)
    X = np.column_stack([X, 3 * X[:, ::-1]])
    surface, expected = mcp_surface(X, y, **SMALL_GRID), on_threads(mcp_surface, X, y, **SMALL_GRID)
    # A restart from far away may amplify the rounding of the cached rows, and reach another minimum at one point.
    assert np.count_nonzero(np.abs(surface.coef - expected.coef).max(axis=2) > 1e-7) <= 1
    np.testing.assert_allclose(surface.objective, expected.objective, rtol=1e-4)


def test_tall_dask_input_agrees_with_memory(cluster):
    X, y = correlated(0, 20_000, 30)
    lazy = da.from_array(X, (1500, -1)).persist(), da.from_array(y, 4000)
    assert_same_fits(mcp_surface(*lazy), on_threads(mcp_surface, X, y), 1e-9)


def test_a_bad_cell_found_on_a_worker_is_named(cluster):
    X, y = correlated(0, 100, 3)
    X[71, 2] = np.inf
    with pytest.raises(InputError, match="inf in row 71, column 2"):
        mcp_surface(da.from_array(X, (30, -1)), y)


def test_wide_data_reaches_each_worker_once(cluster):
    def copies_received(dask_worker):
        return sum(
            "mcp_data" in str(key) for entry in dask_worker.transfer_incoming_log for key in entry["keys"]
        )

    before = cluster.run(copies_received)
    MCPRegressorCV(cv=3, **SMALL_GRID).fit(*m1(0, n=40, d=1000))
    # One worker has it from the driver, and hands it to the other.
    assert sorted(count - before[worker] for worker, count in cluster.run(copies_received).items()) == [0, 1]


def test_cross_validation_chooses_alike_on_one_and_two_workers(cluster):
    def fitted():
        return MCPRegressorCV(random_state=7, **SMALL_GRID).fit(*m1(2, n=60, d=600))

    two = fitted()
    with dask.config.set(scheduler="threads"), local_client(1, threads=1) as client:
        assert current_client() is client
        one = fitted()
    assert one.index_ == two.index_ == on_threads(fitted).index_
    np.testing.assert_allclose(one.cv_error_, two.cv_error_, rtol=1e-7)
