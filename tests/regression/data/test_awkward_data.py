"""Small inputs that trouble other tools, on each way by which data reaches the solver."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import LeaveOneOut

from benchmarks.mcp_problems import m1
from dist_escape import InputError, MCPRegressor, MCPRegressorCV, mcp_surface
from tests.regression.reference import SMALL_GRID, assert_same_fits, audit, correlated

pytestmark = pytest.mark.filterwarnings("error")

ROUTES = {
    "tall": (60, 8, np.asarray),
    "wide": (25, 40, np.asarray),
    "sparse": (60, 8, sparse.csr_array),
    "lazy": (60, 8, lambda X: da.from_array(X, chunks=(11, -1))),
}


@pytest.fixture(params=ROUTES)
def route(request):
    n, d, convert = ROUTES[request.param]
    return *correlated(0, n, d), convert


def test_an_increasing_grid_is_sorted():
    X, y = correlated(0, 30, 40)
    rising = mcp_surface(X, y, lambdas=[0.02, 0.1, 0.4], gammas=[1.5, 3, np.inf])
    assert (rising.lambdas.tolist(), rising.gammas.tolist()) == ([0.4, 0.1, 0.02], [np.inf, 3, 1.5])
    assert_same_fits(rising, mcp_surface(X, y, lambdas=[0.4, 0.1, 0.02], gammas=[np.inf, 3, 1.5]), 1e-14)


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (lambda X, y: mcp_surface(X, y, gammas=[3, 1]), "gamma must be .* not 1"),
        (lambda X, y: mcp_surface(X, y, gammas=[np.nan]), "gamma must be .* not nan"),
        (lambda X, y: mcp_surface(X, y, lambdas=np.array([0.1, -0.2])), r"lambda must be .* not -0\.2"),
        (MCPRegressor(gamma=0.5).fit, r"gamma must be .* not 0\.5"),
        (MCPRegressor(lam=-1).fit, "lam must be .* not -1"),
    ],
)
def test_a_value_out_of_range_is_named(fit, message):
    with pytest.raises(InputError, match=message):
        fit(*correlated(0, 10, 2))


def test_a_missing_value_is_named_by_its_cell(route):
    X, y, convert = route
    with pytest.raises(InputError, match="y has inf in row 17"):
        mcp_surface(convert(X), np.where(np.arange(len(y)) == 17, np.inf, y))
    X[23, 5] = np.nan
    with pytest.raises(InputError, match="NaN in row 23, column 5"):
        mcp_surface(convert(X), y)
    X[23, 5] = np.inf
    with pytest.raises(InputError, match="inf in row 23, column 'v5'"):
        mcp_surface(pd.DataFrame(X).add_prefix("v"), y)


@pytest.mark.parametrize("constant", [0.0, 0.1, 1e9 / 7])
def test_a_constant_column_gets_zero_and_shifts_nothing(route, constant):
    X, y, convert = route
    factors = np.linspace(0, 2, X.shape[1])
    padded = convert(np.insert(X, 1, constant, axis=1))
    surface = mcp_surface(padded, y, penalty_factors=np.insert(factors, 1, 0), **SMALL_GRID)
    expected = mcp_surface(X, y, penalty_factors=factors, **SMALL_GRID)
    assert not surface.coef[:, :, 1].any()
    np.testing.assert_allclose(np.delete(surface.coef, 1, axis=2), expected.coef, atol=1e-7)


def test_names_stay_aligned_past_a_constant_column():
    X, _ = correlated(0, 40, 2)
    frame = pd.DataFrame({"one": 1.0, "noise": X[:, 0], "signal": X[:, 1]})
    assert MCPRegressor().fit(frame, 2 * X[:, 1]).coefficients().to_dict() == {"signal": pytest.approx(2)}


@pytest.mark.parametrize("factor", [1, 0])
def test_duplicate_columns(route, factor):
    X, y, convert = route
    X, factors = np.column_stack([X[:, 0], -3 * X[:, 0], X]), np.ones(X.shape[1] + 2)
    factors[:3] = factor
    surface = mcp_surface(convert(X), y, penalty_factors=factors, gammas=[np.inf, 3, 1.000001], n_lambdas=12)
    assert audit(surface, X, y, factors)[1].max() <= 1e-9
    assert np.abs(surface.coef).max() < 100


def test_one_predictor(route):
    X, y, convert = route
    model = MCPRegressor(lam=0.01).fit(convert(X[:, :1]), y)
    assert (model.coef_[0], model.intercept_) == pytest.approx(tuple(np.polyfit(X[:, 0], y, 1)))


@pytest.mark.parametrize("criterion", ["best", "1se", "bic"])
def test_constant_y_gives_the_intercept_alone(route, criterion):
    X, y, convert = route
    model = MCPRegressorCV(cv=2, criterion=criterion, **SMALL_GRID).fit(convert(X), np.full(len(y), 0.1))
    assert model.intercept_ == 0.1
    assert not model.surface_.n_nonzero.any()
    assert not model.surface_.objective.any()
    assert (np.diff(model.surface_.lambdas) < 0).all()


def test_a_fold_whose_y_is_constant(route):
    X, y, convert = route
    model = MCPRegressorCV(cv=3, **SMALL_GRID).fit(convert(X), np.eye(len(y))[0])
    assert np.isfinite(model.fold_errors_).all()
    assert sum(np.ptp(fold) == 0 for fold in model.fold_errors_) == 1


@pytest.mark.parametrize(("y_shift", "scale", "shift"), [(1000, 1, 0), (0, 1e6, 0), (0, 1, 1e9)])
def test_units_change_neither_grid_nor_predictions(route, y_shift, scale, shift):
    X, y, convert = route
    # Values that survive the shift exactly, so that any difference is the solver's.
    X[:, 0] = (X[:, 0] / X[:, 0].std() + 1e9) - 1e9
    moved = X.copy()
    moved[:, 0] = X[:, 0] * scale + shift
    surface, expected = (
        mcp_surface(convert(moved), y + y_shift, **SMALL_GRID),
        mcp_surface(X, y, **SMALL_GRID),
    )
    np.testing.assert_allclose(surface.lambdas, expected.lambdas, rtol=1e-12)
    np.testing.assert_allclose(surface.objective, expected.objective, rtol=1e-10)
    np.testing.assert_allclose(surface.predict(moved), expected.predict(X) + y_shift, rtol=0, atol=1e-5)


def test_without_an_intercept_it_is_exactly_zero(route):
    X, y, convert = route
    surface = mcp_surface(convert(X), y, fit_intercept=False, **SMALL_GRID)
    assert not surface.intercept.any()
    # Mirroring the rows centres them, and changes nothing else.
    mirrored = mcp_surface(np.vstack([X, -X]), np.append(y, -y), **SMALL_GRID)
    np.testing.assert_allclose(surface.coef, mirrored.coef, atol=1e-7)


def test_as_many_folds_as_rows_is_leave_one_out():
    X, y = correlated(0, 10, 3)
    ten, each = (MCPRegressorCV(cv=cv, **SMALL_GRID).fit(X, y) for cv in (10, LeaveOneOut()))
    np.testing.assert_allclose(ten.cv_error_, each.cv_error_)
    with pytest.raises(InputError, match="cv=11 needs at least 11 rows"):
        MCPRegressorCV(cv=11).fit(X, y)


@pytest.mark.parametrize("escape", [None, "auto"])
def test_a_low_limit_gives_one_warning_and_drops_nothing(escape):
    X, y = m1(0)
    with pytest.warns(ConvergenceWarning) as caught:
        surface = mcp_surface(X, y, max_sweeps=2, escape=escape, **SMALL_GRID)
    (warning,) = caught
    unconverged = audit(surface, X, y)[1] > surface.tol
    assert surface.coef.shape == (3, 12, 200)
    np.testing.assert_array_equal(surface.converged, ~unconverged)
    assert f"{unconverged.sum()} of 36 points" in str(warning.message)
    assert f"gamma=20, lambda={surface.lambdas[unconverged[0].argmax()]:.4g}" in str(warning.message)
    assert warning.filename == __file__


def test_unconverged_folds_give_one_warning_too():
    with pytest.warns(ConvergenceWarning) as caught:
        MCPRegressorCV(max_sweeps=2, cv=3, **SMALL_GRID).fit(*m1(0))
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("name", "values"),
    [("town", list("abcde")), ("zip", pd.Categorical(range(5))), ("Unnamed: 0", range(5)), ("", range(5))],
)
def test_text_and_row_numbers_are_never_predictors(name, values):
    frame = pd.DataFrame({name: values, "x": [3, 1, 4, 1, 5]})
    with pytest.warns(UserWarning, match=f"Left out of the fit: '{name}'"):
        assert not mcp_surface(frame, np.arange(5)).coef[:, :, 0].any()
