"""Classifiers, counts and survival through the estimators."""

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.metrics import log_loss, mean_poisson_deviance, roc_auc_score
from sklearn.model_selection import KFold

from benchmarks.mcp_problems import likelihood, outcomes
from dist_escape import (
    InputError,
    MCPClassifier,
    MCPClassifierCV,
    MCPRegressor,
    MCPRegressorCV,
    load,
    mcp_surface,
)
from dist_escape.regression.data.folds import GivenFolds
from tests.regression.reference import correlated

X, SIGNAL = correlated(0, 150, 6)
ETA = (SIGNAL - SIGNAL.mean()) / SIGNAL.std()
YES, COUNTS, SURVIVAL = (outcomes(family, ETA, 0) for family in ("binomial", "poisson", "cox"))
GRID = {"gammas": [30, 5], "lambdas": [0.2, 0.1, 0.03]}


@pytest.mark.parametrize("labels", [["healthy", "ill"], [-1, 1], [False, True], [2.5, 7.0]], ids=str)
def test_any_two_labels(labels, tmp_path):
    y, expected = np.array(labels)[YES.astype(int)], MCPRegressor(family="binomial").fit(X, YES).predict(X)
    MCPClassifier().fit(X, y).save(tmp_path / "model")
    model = load(tmp_path / "model")
    np.testing.assert_array_equal(model.classes_, labels, strict=True)
    np.testing.assert_allclose(model.predict_proba(X), np.column_stack([1 - expected, expected]))
    np.testing.assert_array_equal(
        model.predict(da.from_array(X, 40)).compute(), model.classes_[(expected > 0.5) * 1]
    )
    scores = model.evaluate(X, y)
    assert (scores["auc"], scores["deviance"]) == pytest.approx(
        (roc_auc_score(YES, expected), 2 * log_loss(YES, expected))
    )
    assert model.score(X, y) == pytest.approx(np.mean(model.predict(X) == y))


def test_folds_are_stratified():
    classes = np.arange(103) % 15 == 0
    cells = GivenFolds.stratified(classes, 5, seed=1).cell_of_row
    assert np.ptp(np.bincount(cells[classes], minlength=5)) == np.ptp(np.bincount(cells)) == 1
    assert (
        np.isfinite(MCPClassifierCV(cv=3, scoring="auc", **GRID).fit(X, np.arange(150) < 3).fold_errors_)
        .all(axis=(1, 2))
        .sum()
        == 3
    )


def cox_deviance(eta, train):
    """Twice what the test rows add to the negative partial likelihood, up to a constant."""
    return (
        2
        * (
            150 * likelihood("cox", eta, SURVIVAL)[0]
            - len(train) * likelihood("cox", eta[train], SURVIVAL[train])[0]
        )
        / 50
    )


@pytest.mark.parametrize(
    ("family", "scoring", "y", "error"),
    [
        (
            "binomial",
            "deviance",
            YES,
            lambda predicted, train, test: 2 * log_loss(YES[test], predicted[test]),
        ),
        (
            "binomial",
            "auc",
            YES,
            lambda predicted, train, test: 1 - roc_auc_score(YES[test], predicted[test]),
        ),
        (
            "poisson",
            "deviance",
            COUNTS,
            lambda predicted, train, test: mean_poisson_deviance(COUNTS[test], predicted[test]),
        ),
        ("cox", "deviance", SURVIVAL, lambda predicted, train, test: cox_deviance(predicted, train)),
    ],
    ids=["binomial", "auc", "poisson", "cox"],
)
def test_fold_errors_are_those_of_separate_fits(family, scoring, y, error):
    options = {"family": family, "escape": None, **GRID}
    model = MCPRegressorCV(cv=KFold(3), scoring=scoring, **options).fit(X, y)
    for errors, (train, test) in zip(model.fold_errors_, KFold(3).split(X), strict=True):
        predictions = mcp_surface(X[train], y[train], **options).predict(X).reshape(150, -1)
        gaps = errors.ravel() - [error(each, train, test) for each in predictions.T]
        np.testing.assert_allclose(gaps, gaps[0] * (family == "cox"), atol=1e-7)


def test_bic_is_the_deviance_plus_the_price_of_the_variables():
    model = MCPClassifierCV(criterion="bic", **GRID).fit(X, YES)
    assert model.bic_.min() == pytest.approx(
        300 * log_loss(YES, model.predict_proba(X)) + np.count_nonzero(model.coef_) * np.log(150)
    )


def test_an_offset_is_needed_again_and_is_found_by_its_name():
    frame = pd.DataFrame(X).add_prefix("x").assign(exposure=np.linspace(0, 1, 150), claims=COUNTS)
    model = MCPRegressor(family="poisson").fit(frame, "claims", offset="exposure")
    np.testing.assert_allclose(
        model.predict(frame), np.exp(X @ model.coef_ + model.intercept_ + frame["exposure"])
    )
    with pytest.raises(InputError, match="no column 'exposure'"):
        model.predict(frame.drop(columns="exposure"))
    shifted = MCPRegressor().fit(X, SIGNAL + COUNTS, offset=COUNTS)
    np.testing.assert_allclose(shifted.predict(X, COUNTS), MCPRegressor().fit(X, SIGNAL).predict(X) + COUNTS)


@pytest.mark.parametrize(
    "y",
    [
        (SURVIVAL[:, 0], SURVIVAL[:, 1]),
        pd.DataFrame({"status": SURVIVAL[:, 1], "days": SURVIVAL[:, 0]}),
        pd.DataFrame({"time": SURVIVAL[:, 0], "event": np.where(SURVIVAL[:, 1], "Yes", "No")}),
        np.rec.fromarrays([SURVIVAL[:, 1] > 0, SURVIVAL[:, 0]], names="died,after"),
    ],
    ids=["pair", "status first", "words", "scikit-survival"],
)
def test_survival_outcomes_in_any_usual_form(y):
    model, expected = (MCPRegressor(family="cox", escape=None).fit(X, each) for each in (y, SURVIVAL))
    np.testing.assert_array_equal(model.coef_, expected.coef_)
    assert model.score(X, y) == expected.score(X, SURVIVAL) > 0.6


def test_survival_curves_agree_with_statsmodels(tmp_path):
    times, strata = SURVIVAL[:, 0] + np.arange(150) / 1e4, np.array(["a", "b"])[np.arange(150) % 2]
    MCPRegressor(0, family="cox").fit(X, (times, SURVIVAL[:, 1]), strata=strata).save(tmp_path / "model")
    model, theirs = load(tmp_path / "model"), sm.PHReg(times, X, SURVIVAL[:, 1], strata=strata).fit()
    for row, (steps, hazards, _) in enumerate(theirs.baseline_cumulative_hazard):
        # Theirs is the hazard just before each event.
        curve = model.predict_survival(X[row : row + 1], steps - 1e-6, strata=strata[row : row + 1])
        np.testing.assert_allclose(
            curve.iloc[0], np.exp(-hazards * np.exp(X[row] @ theirs.params)), atol=1e-6
        )
    with pytest.raises(InputError, match="label 'c', but the fit had 'a', 'b'"):
        model.predict_survival(X[:1], strata=["c"])
    assert not hasattr(MCPRegressor(), "predict_survival")


@pytest.mark.parametrize(("family", "y"), [("binomial", YES), ("cox", SURVIVAL)], ids=["binomial", "cox"])
def test_workers_and_a_checkpoint_give_what_threads_give(family, y, cluster, tmp_path):
    def fit(**more):
        return MCPRegressorCV(family=family, cv=2, **GRID, **more).fit(X, y)

    on_workers = fit(checkpoint=tmp_path)
    with dask.config.set(scheduler="threads"):
        for model in (fit(), fit(checkpoint=tmp_path)):
            np.testing.assert_allclose(model.cv_error_, on_workers.cv_error_, rtol=1e-12)
            np.testing.assert_allclose(model.surface_.intercept, on_workers.surface_.intercept, rtol=1e-12)
        with pytest.raises(InputError, match="ridge"):
            fit(checkpoint=tmp_path, ridge=0.1)
