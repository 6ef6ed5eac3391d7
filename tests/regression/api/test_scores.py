"""Scores and criteria against statsmodels, and against the same data with one row for each trial."""

import dask.array
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit
from sklearn.model_selection import KFold

from dist_escape import MCPClassifier, MCPRegressor, MCPRegressorCV, load

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FAMILIES = {
    "gaussian": sm.families.Gaussian,
    "poisson": sm.families.Poisson,
    "binomial": sm.families.Binomial,
}


def with_offset(family, seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.normal(size=200), "offset": rng.uniform(-2, 2, 200)})
    eta = 0.5 * table["x"] + table["offset"]
    draws = {
        "gaussian": rng.normal(eta),
        "poisson": rng.poisson(np.exp(eta)),
        "binomial": rng.binomial(1, expit(eta)),
    }
    return table.assign(y=draws[family]), rng.integers(1, 4, 200)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_null_model_keeps_the_offset(family):
    (train, weights), (test, _), kind = with_offset(family, 0), with_offset(family, 1), FAMILIES[family]()
    model = MCPRegressor(family=family, escape=None).fit(train, "y", weights, offset="offset")
    name = "r2" if family == "gaussian" else "d2"
    null = sm.GLM(test["y"], np.ones(200), kind, offset=test["offset"], freq_weights=weights).fit().deviance
    expected = 1 - kind.deviance(test["y"], model.predict(test), freq_weights=weights) / null
    assert model.evaluate(test, sample_weight=weights)[name] == pytest.approx(expected)
    assert model.score(test, test["y"], weights) == pytest.approx(expected)
    own = model.describe()["r2" if family == "gaussian" else "deviance_explained"]
    assert model.evaluate(train, sample_weight=weights)[name] == pytest.approx(own)


def bic(family, criterion, *data):
    options = {"gammas": [10], "lambdas": [0.1, 0.03, 0.01, 0.002], "escape": None}
    return MCPRegressorCV(family=family, criterion=criterion, **options).fit(*data).bic_


@pytest.mark.parametrize("criterion", ["bic", "ebic"])
@pytest.mark.parametrize("form", ["shares", "counted rows", "dask", "rates"])
def test_criteria_count_the_trials(form, criterion):
    rng = np.random.default_rng(0)
    X, trials = rng.normal(size=(6, 4)), rng.integers(100, 300, 6)
    rows = np.repeat(X, trials, axis=0)
    y = rng.binomial(1, expit(0.4 * rows[:, 0] - 0.3 * rows[:, 1])) * 1.0
    wins = np.add.reduceat(y, trials.cumsum() - trials)
    family, grouped = "poisson" if form == "rates" else "binomial", (X, wins / trials, trials)
    if form == "counted rows":
        grouped = np.vstack([X, X]), np.repeat([1.0, 0.0], 6), np.append(wins, trials - wins)
    elif form == "dask":
        grouped = tuple(dask.array.from_array(x, (2, 4)[: x.ndim]) for x in grouped)
    ours, long = bic(family, criterion, *grouped), bic(family, criterion, rows, y)
    # The deviances of grouped and of single trials differ by a constant.
    np.testing.assert_allclose(ours - ours[0, 0], long - long[0, 0], atol=1e-5)


def test_weights_that_are_no_counts_have_no_scale():
    table, _ = with_offset("binomial", 0)
    weights = np.random.default_rng(0).uniform(1, 2, 200)
    np.testing.assert_allclose(*(bic("binomial", "bic", table, "y", scale * weights) for scale in (1, 50)))


def line(n=120):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(n, 2)), columns=["a", "b"])
    return X, 2 * X["a"] + rng.normal(size=n)


X, Y = line()
GRID = {"gammas": [10], "n_lambdas": 8, "escape": None}


def test_a_fit_that_lacks_its_intercept_says_so(tmp_path):
    with pytest.warns(UserWarning, match=r"worse than a constant on its own rows.*no intercept") as caught:
        model = MCPRegressor(fit_intercept=False).fit(X, Y + 50)
    assert f"is {np.mean((Y + 50 - model.predict(X)) ** 2) / np.var(Y):.3g} times" in str(caught[0].message)
    model.save(tmp_path / "model")
    assert "no intercept" in load(tmp_path / "model").describe()["doubts"][0]
    with pytest.warns(UserWarning, match="no intercept"):
        MCPClassifier(fit_intercept=False).fit(X[["b"]], Y > 3)
    MCPRegressor(fit_intercept=False).fit(X, Y)


def test_folds_that_do_worse_than_a_constant_say_why():
    with pytest.warns(UserWarning, match=r"worse than a constant in cross-validation.*wild number"):
        MCPRegressorCV(lambdas=[0.1], **GRID).fit(X.assign(a=[999_999, *X["a"][1:]]), Y)
    with pytest.warns(UserWarning, match=r"in cross-validation.*the outcome drifts"):
        MCPRegressorCV(cv=KFold(3), **GRID).fit(X, Y + np.arange(120))
    for seed in range(5):
        MCPRegressorCV(**GRID).fit(X[:30], np.random.default_rng(seed).normal(size=30))


@pytest.mark.parametrize(
    ("rows", "y", "cause"),
    [
        (X.assign(a=X["a"] + 10), Y, "on average.*the units of the fit"),
        (X.assign(a=[999, *X["a"][1:]]), Y, "in one row.*wild number"),
        (X, Y.to_numpy()[::-1], "rows in the same order"),
    ],
    ids=["units", "wild", "order"],
)
def test_scores_that_are_worse_than_a_constant_say_why(rows, y, cause):
    model = MCPRegressor().fit(X, Y)
    with pytest.warns(UserWarning, match=f"worse than a constant on these rows.*{cause}"):
        assert model.evaluate(rows, y)["r2"] == pytest.approx(model.score(rows, y))


def test_an_outcome_that_is_coded_the_other_way_round_is_named():
    with pytest.warns(UserWarning, match=r"d2 -.*wrong way round"):
        MCPClassifier().fit(X, Y > 0).evaluate(X, Y < 0)
    with pytest.warns(UserWarning, match=r"concordance 0.*wrong way round"):
        MCPRegressor(family="cox").fit(X, (np.exp(Y), np.ones(120))).evaluate(X, (np.exp(-Y), np.ones(120)))
