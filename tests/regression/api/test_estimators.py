import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, ShuffleSplit, TimeSeriesSplit
from sklearn.utils.estimator_checks import check_estimator

from benchmarks.mcp_problems import TRUE_VARIABLES, m1
from dist_escape import InputError, MCPClassifier, MCPClassifierCV, MCPRegressor, MCPRegressorCV, mcp_surface
from dist_escape.regression.data.folds import RandomFolds
from tests.regression.reference import SMALL_GRID, correlated


@pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.SkipTestWarning", "ignore:The objective has no minimum"
)
@pytest.mark.parametrize(
    "estimator",
    [
        MCPRegressor(),
        MCPRegressor(family="poisson", escape=None, gamma=30),
        MCPClassifier(escape=None),
        MCPClassifierCV(gammas=[30], n_lambdas=4, cv=2),
        pytest.param(MCPClassifier(), marks=pytest.mark.slow),
        MCPRegressorCV(gammas=[3], n_lambdas=5, cv=2, escape="selective"),
        pytest.param(MCPRegressorCV(), marks=pytest.mark.slow),
    ],
    ids=repr,
)
def test_scikit_learn_checks(estimator):
    check_estimator(estimator)


def test_one_point_is_that_of_the_surface():
    X, y = m1(0)
    surface = mcp_surface(X, y, escape=None)
    plain, escaped = (
        MCPRegressor(surface.lambdas[30], surface.gammas[6], escape=e).fit(X, y) for e in (None, "auto")
    )
    np.testing.assert_allclose(plain.coef_, surface.coef[6, 30], atol=1e-8)
    np.testing.assert_allclose(plain.predict(X), X @ plain.coef_ + plain.intercept_)
    assert escaped.objective_ < 0.99 * plain.objective_
    assert not MCPRegressor(lam=1).fit(X, y).coef_.any()


SPLITTERS = [
    KFold(3, shuffle=True, random_state=0),
    TimeSeriesSplit(2),
    ShuffleSplit(3, test_size=0.3, random_state=0),
]


@pytest.mark.parametrize("splitter", SPLITTERS, ids=lambda splitter: type(splitter).__name__)
@pytest.mark.parametrize(
    ("shape", "convert"),
    [
        ((90, 6), np.asarray),
        ((45, 60), np.asarray),
        ((90, 6), sparse.csr_array),
        ((90, 6), lambda X: da.from_array(X, 20)),
    ],
    ids=["tall", "wide", "sparse", "lazy"],
)
def test_fold_errors_are_those_of_separate_fits(shape, convert, splitter):
    X, y = correlated(0, *shape)
    weights = np.random.default_rng(0).uniform(0.2, 2, len(y))
    model = MCPRegressorCV(cv=splitter, escape=None, **SMALL_GRID).fit(convert(X), y, weights)
    grid, errors, sizes = {"lambdas": model.surface_.lambdas, "gammas": model.surface_.gammas}, [], []
    for train, test in splitter.split(X):
        predictions = mcp_surface(
            X[train], y[train], sample_weight=weights[train], escape=None, **grid
        ).predict(X[test])
        errors.append(np.average((predictions - y[test, None, None]) ** 2, axis=0, weights=weights[test]))
        sizes.append(weights[test].sum())
    np.testing.assert_allclose(model.fold_errors_, errors, rtol=1e-6)
    np.testing.assert_allclose(model.cv_error_, np.average(errors, axis=0, weights=sizes), rtol=1e-6)
    assert model.cv_error_[model.index_] == pytest.approx(model.cv_error_.min())
    np.testing.assert_array_equal(model.coef_, model.surface_.coef[model.index_])


def test_random_folds_are_even_and_ignore_chunking():
    folds = RandomFolds(5, seed=3)
    cells = folds.cells(0, 1003)
    assert np.ptp(np.bincount(cells)) == 1
    np.testing.assert_array_equal(np.append(folds.cells(0, 17), folds.cells(17, 1003)), cells)
    assert len(set(cells[::5])) == 5, "periodic rows are spread too"
    assert (RandomFolds(5, seed=4).cells(0, 1003) != cells).mean() > 0.6


def test_one_standard_error_takes_the_sparsest_model_in_reach():
    X, y = m1(1)
    best, sparser = (MCPRegressorCV(criterion=name, escape=None).fit(X, y) for name in ("best", "1se"))
    np.testing.assert_allclose(best.cv_standard_error_, best.fold_errors_.std(axis=0, ddof=1) / np.sqrt(5))
    in_reach = best.cv_error_ <= (best.cv_error_ + best.cv_standard_error_)[best.index_]
    assert in_reach[sparser.index_]
    assert np.count_nonzero(sparser.coef_) == best.surface_.n_nonzero[in_reach].min()


@pytest.mark.parametrize(("criterion", "n"), [("bic", 2000), ("ebic", 150)])
def test_information_criteria_recover_the_true_variables(criterion, n):
    X, y = m1(0, n=n)
    model = MCPRegressorCV(criterion=criterion, n_lambdas=20, lambda_min_ratio=0.05).fit(X, y)
    assert model.coef_[TRUE_VARIABLES].all()
    assert np.count_nonzero(model.coef_) <= 12
    if criterion == "bic":
        expected = n * np.log(np.mean((y - model.predict(X)) ** 2) / y.var()) + np.count_nonzero(
            model.coef_
        ) * np.log(n)
        assert model.bic_.min() == pytest.approx(expected)


def test_groups_go_to_the_splitter():
    X, y = correlated(0, 40, 4)
    groups = np.arange(40) % 4
    by_splitter = MCPRegressorCV(cv=GroupKFold(2), **SMALL_GRID).fit(X, y, groups=groups)
    by_list = MCPRegressorCV(cv=list(GroupKFold(2).split(X, y, groups)), **SMALL_GRID).fit(X, y)
    np.testing.assert_array_equal(by_splitter.cv_error_, by_list.cv_error_)


@pytest.mark.parametrize(
    ("cv", "message"),
    [
        (1, "cv must be a whole number"),
        ("five", "cv must be a whole number"),
        ([], "no splits"),
        ([([0, 1], [99])], "does not fit the 20 rows"),
        ([([0, 0, 1], [2])], "lists a row twice"),
        ([([], [2])], "no training row"),
        ([([0, 1], [])], "No fold has a test row"),
    ],
)
def test_bad_folds_are_named(cv, message):
    with pytest.raises(InputError, match=message):
        MCPRegressorCV(cv=cv, **SMALL_GRID).fit(*correlated(0, 20, 3))


def test_predictions_check_the_columns():
    X, y = correlated(0, 30, 3)
    frame = pd.DataFrame(X, columns=["a", "b", "c"])
    model = pickle.loads(pickle.dumps(MCPRegressor().fit(frame, y)))
    for fitted in (model, model.surface_):
        with pytest.raises(InputError, match="order"):
            fitted.predict(frame[["c", "b", "a"]])
    with pytest.raises(InputError, match="lacks 'b'"):
        model.predict(frame[["a", "c"]])


def test_lazy_input_gets_lazy_predictions():
    X, y = correlated(0, 30, 3)
    model = MCPRegressor().fit(da.from_array(X, 8), y)
    np.testing.assert_allclose(model.predict(da.from_array(X, 8)).compute(), model.predict(X))


def test_grid_search():
    search = GridSearchCV(MCPRegressor(escape=None), {"lam": [0.9, 0.05]}, cv=2).fit(*correlated(0, 60, 5))
    assert search.best_params_ == {"lam": 0.05}
