"""Where the CV estimators look, and the habits that people bring from glmnet and scikit-learn."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import Lasso
from sklearn.model_selection import GroupKFold, KFold, PredefinedSplit

from benchmarks.mcp_problems import f1, m1, planted
from dist_escape import InputError, MCPRegressor, MCPRegressorCV, mcp_surface
from tests.regression.reference import SMALL_GRID, audit, correlated

RNG = np.random.default_rng(0)
X, NOISE = RNG.normal(size=(500, 6)), RNG.normal(size=500)
Y = X[:, :3] @ [3, -2, 1] + 0.5 * NOISE


@pytest.mark.parametrize("criterion", ["best", "1se", "bic"])
@pytest.mark.parametrize("largest", [200, 50_000])
def test_the_grid_goes_on_past_a_dominant_variable(criterion, largest):
    model = MCPRegressorCV(criterion=criterion).fit(X, X[:, :3] @ [largest, 1, 1] + 0.1 * NOISE)
    np.testing.assert_allclose(model.coef_[:3], [largest, 1, 1], atol=0.05)
    assert np.ptp(np.diff(np.log(model.surface_.lambdas))) < 1e-9


def test_the_grid_goes_on_past_a_small_penalty_factor():
    assert MCPRegressorCV(penalty_factors={0: 0.01}).fit(X, Y).coef_[:3].all()


def test_a_continued_chain_is_the_chain_of_a_longer_grid_and_resumes(tmp_path):
    y = X[:, :3] @ [200, 1, 1] + 0.1 * NOISE
    first, again = (MCPRegressorCV(checkpoint=tmp_path, **SMALL_GRID).fit(X, y) for _ in range(2))
    longer = mcp_surface(X, y, lambdas=first.surface_.lambdas, gammas=SMALL_GRID["gammas"], escape=None)
    assert len(longer.lambdas) > SMALL_GRID["n_lambdas"]
    np.testing.assert_allclose(first.surface_.surfaces["A"].coef, longer.coef, atol=1e-6)
    np.testing.assert_array_equal(again.cv_error_, first.cv_error_)


def test_the_grid_stays_where_it_was_given_or_only_noise_is_left():
    assert len(MCPRegressorCV(lambdas=[0.9, 0.8]).fit(X, Y).surface_.lambdas) == 2
    assert len(MCPRegressorCV().fit(X, Y + 3 * NOISE).surface_.lambdas) == 50
    assert len(MCPRegressorCV().fit(X, NOISE).surface_.lambdas) == 50


def test_searches_in_a_part_of_the_grid_find_the_true_variables():
    scores = []
    for seed in range(3):
        X, y, truth, _ = planted(seed, 300, 600, 20, 0.9, 10)
        plain, escaped = (MCPRegressorCV(escape=escape).fit(X, y) for escape in (None, "auto"))
        scores.append([f1(plain.coef_, truth), f1(escaped.coef_, truth)])
        surface = escaped.surface_
        assert list(surface.surfaces) == ["A", "B", "C", "gamma-order"]
        assert surface.gain.min() >= 0 and 0 < (surface.gain > 0).mean() < 0.2
        assert audit(surface, X, y)[1].max() <= surface.tol
    assert np.mean(scores, axis=0)[1] > max(0.85, np.mean(scores, axis=0)[0] + 0.1)


def test_the_searches_of_very_wide_data_end_stationary_among_all_variables():
    X, y = m1(0, n=120, d=3500)
    surface = MCPRegressorCV(cv=2, **SMALL_GRID).fit(X, y).surface_
    objective, error = audit(surface, X, y)
    np.testing.assert_allclose(surface.objective, objective, atol=1e-12)
    assert error.max() <= surface.tol and surface.gain.max() > 0.01


def test_the_best_ridge_of_a_list_is_chosen():
    X, y = correlated(0, 40, 30)
    ridges, options = [0, 0.03, 3], {"escape": None, "gammas": [20, 3], "lambdas": np.geomspace(0.5, 0.02, 8)}
    model = MCPRegressorCV(ridge=ridges, **options).fit(X, y)
    alone = [MCPRegressorCV(ridge=ridge, **options).fit(X, y) for ridge in ridges]
    np.testing.assert_allclose(model.ridge_scores_, [each.cv_error_.min() for each in alone])
    assert model.ridge_ == model.surface_.ridge == ridges[model.ridge_scores_.argmin()]
    np.testing.assert_allclose(model.coef_, alone[model.ridge_scores_.argmin()].coef_)
    with pytest.raises(InputError, match="cannot choose a ridge"):
        MCPRegressorCV(ridge=ridges, criterion="bic").fit(X, y)


def test_the_share_of_folds_that_chose_each_variable():
    X, y = correlated(1, 40, 12)
    model = MCPRegressorCV(cv=KFold(4), escape=None, **SMALL_GRID).fit(X, y)
    grid = {"lambdas": model.surface_.lambdas, "gammas": model.surface_.gammas, "escape": None}
    chosen = [mcp_surface(X[rows], y[rows], **grid).coef[model.index_] != 0 for rows, _ in KFold(4).split(X)]
    np.testing.assert_array_equal(model.selection_frequency_, np.mean(chosen, axis=0))
    assert len(set(model.selection_frequency_)) > 2


LABELS = np.arange(500) % 4


@pytest.mark.parametrize(
    "cv", [LABELS, list(LABELS + 1), pd.Series(list("abcd") * 125), LABELS + 1.0], ids=range(4)
)
def test_cv_may_give_the_fold_of_each_row(cv):
    model, expected = (
        MCPRegressorCV(cv=each, **SMALL_GRID).fit(X, Y) for each in (cv, PredefinedSplit(LABELS))
    )
    np.testing.assert_allclose(model.fold_errors_, expected.fold_errors_)


def test_a_number_of_folds_keeps_groups_together():
    model, expected = (
        MCPRegressorCV(cv=cv, **SMALL_GRID).fit(X, Y, groups=np.arange(500) // 9) for cv in (3, GroupKFold(3))
    )
    np.testing.assert_allclose(model.fold_errors_, expected.fold_errors_)
    with pytest.raises(InputError, match="each of the 500 rows"):
        MCPRegressorCV(cv=[1, 2, 1]).fit(X, Y)


def test_factors_and_weights_as_glmnet_takes_them():
    frame = pd.DataFrame(X[:, :3], columns=list("abc")).assign(group=list("uvwx") * 125)
    model = MCPRegressor(0.9, penalty_factors=[np.inf, 1, 0, 0]).fit(
        frame, Y + LABELS, sample_weight=pd.Series(LABELS < 9)
    )
    assert list(model.coef_[:3] != 0) == [False, False, True] and model.coef_[3:].any()
    by_column = MCPRegressor().fit(X, Y, sample_weight=LABELS[:, None])
    np.testing.assert_allclose(
        by_column.coef_, MCPRegressor().fit(pd.DataFrame(X).assign(w=LABELS), Y, "w").coef_
    )


@pytest.mark.parametrize("model", [MCPRegressor(), MCPRegressorCV(criterion="1se", penalty="scad")], ids=repr)
def test_select_from_model_keeps_the_nonzero_coefficients(model):
    selector = SelectFromModel(model).fit(X, X[:, :3] @ [9, -2, 1] + 0.5 * NOISE)
    assert list(selector.get_support(indices=True)) == [0, 1, 2]
    assert type(clone(selector.estimator_).penalty) is str and selector.estimator_.penalty == model.penalty


def test_a_lambda_from_another_tool_gets_its_conversion():
    with pytest.warns(UserWarning, match=f"gives {1.5 / Y.std():.6g}"):
        MCPRegressor(lam=1.5).fit(X, Y)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_the_manuals_conversion_of_lambda(fit_intercept):
    shifted, y = X + 0.5, Y + 4
    spread = (
        (lambda values: values.std(axis=0))
        if fit_intercept
        else (lambda values: np.sqrt(np.mean(values**2, axis=0)))
    )
    lasso = Lasso(0.3, fit_intercept=fit_intercept, tol=1e-12).fit(shifted / spread(shifted), y)
    model = MCPRegressor(0.3 / spread(y), np.inf, fit_intercept=fit_intercept).fit(shifted, y)
    np.testing.assert_allclose(model.coef_, lasso.coef_ / spread(shifted), atol=1e-7)
