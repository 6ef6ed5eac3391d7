"""Fits of the likelihoods against an independent gradient, and against other packages."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from benchmarks.mcp_problems import (
    OUTCOME_FILES,
    likelihood,
    m1,
    outcomes,
    penalty,
    real_outcomes,
    violations,
)
from dist_escape import InputError, MCPClassifier, MCPClassifierCV, MCPRegressor, mcp_surface
from tests.regression.reference import SMALL_GRID, assert_same_fits, correlated

pytestmark = pytest.mark.filterwarnings("ignore:The objective has no minimum")
FAMILIES = ["binomial", "poisson", "cox"]


def problem(family, seed, n, d):
    X, signal = correlated(seed, n, d)
    return X, outcomes(family, (signal - signal.mean()) / signal.std(), seed)


def audit(surface, X, y, weights=None, offset=0, strata=None, factors=1.0, centred=True):
    """The objective and the stationarity error of each point, from the returned coefficients alone."""
    mean = np.average(X, axis=0, weights=weights) * centred
    spread, found = (
        np.sqrt(np.average((X - mean) ** 2, axis=0, weights=weights)),
        np.zeros((2, *surface.objective.shape)),
    )
    for g, k in np.ndindex(surface.objective.shape):
        coef, lams, gamma = surface.coef[g, k], surface.lambdas[k] * factors, surface.gammas[g]
        value, pull = likelihood(
            surface.family, X @ coef + surface.intercept[g, k] + offset, y, weights, strata
        )
        beta = coef * spread
        error = violations(
            pull @ (X - mean) / spread - surface.ridge * beta, beta, lams, gamma, surface.penalty
        )
        value += penalty(beta, lams, gamma, surface.penalty).sum() + 0.5 * surface.ridge * beta @ beta
        found[:, g, k] = value, max(error, abs(pull.sum()) * centred)
    return found


@settings(max_examples=45)
@given(
    st.sampled_from(FAMILIES),
    st.integers(0, 1000),
    st.sampled_from([(60, 1), (60, 6), (40, 15), (30, 120)]),
    st.sampled_from([None, "scaling", "selective", "auto"]),
    st.sampled_from(["mcp", "scad"]),
    st.sampled_from([0, 0, 0.05]),
    st.booleans(),
    st.sampled_from([np.asarray, sparse.csr_array]),
)
def test_every_converged_point_is_stationary_and_as_reported(
    family, seed, shape, escape, kind, ridge, uneven, convert
):
    (X, y), rng, (n, d) = problem(family, seed, *shape), np.random.default_rng(seed), shape
    weights, offset, factors = (rng.uniform(0.3, 2, size) if uneven else np.ones(size) for size in (n, n, d))
    factors[-1] *= not uneven
    strata, centred = (
        rng.integers(0, 2, n) if uneven and family == "cox" else None,
        seed % 4 > 0 or family == "cox",
    )
    options = {
        "gammas": np.array([np.inf, 12, 1.5]) + (kind == "scad"),
        "n_lambdas": 5,
        "lambda_min_ratio": 0.1,
    }
    options |= {"sample_weight": weights, "offset": offset, "strata": strata, "penalty_factors": factors}
    surface = mcp_surface(
        convert(X),
        y,
        family=family,
        escape=escape,
        penalty=kind,
        ridge=ridge,
        fit_intercept=centred,
        **options,
    )
    objective, error = audit(surface, X, y, weights, offset, strata, factors, centred)
    np.testing.assert_allclose(surface.objective, objective, rtol=1e-9)
    assert (surface.converged | surface.separated).all() and surface.converged[0].all()
    assert error[surface.converged].max() <= 1.01 * surface.tol
    assert (surface.objective <= surface.surfaces["A"].objective + 1e-12).all()
    assert np.abs(surface.coef * surface.x_norm / surface.y_norm).max() < 200


@pytest.mark.parametrize("name", ["heart", "bikeshare", "insurance", "rotterdam"])
def test_without_a_penalty_it_agrees_with_statsmodels(data_dir, name):
    family, X, y, offset = real_outcomes(name)
    options = {"offset": offset}
    if family == "cox":
        options["strata"] = np.arange(len(X)) % 3
        expected = np.append(0, sm.PHReg(y[:, 0], X, y[:, 1], ties="efron", **options).fit().params)
    else:
        kind = sm.families.Binomial() if family == "binomial" else sm.families.Poisson()
        expected = sm.GLM(y, sm.add_constant(X), kind, **options).fit(tol=1e-13).params
    surface = mcp_surface(X, y, family=family, lambdas=[0], gammas=[3], **options)
    np.testing.assert_allclose(
        np.append(surface.intercept, surface.coef[0, 0]), expected, rtol=1e-5, atol=1e-8
    )


@pytest.mark.parametrize("name", OUTCOME_FILES)
def test_the_lasso_limit_agrees_with_adelie(data_dir, name):
    (family, X, y, offset), expected = (
        real_outcomes(name),
        pd.read_csv(Path(__file__).with_name("adelie.csv")),
    )
    expected = expected[expected["data"] == name].pivot(
        index="lambda", columns="variable", values="coefficient"
    )
    expected = expected.reindex(columns=range(X.shape[1])).fillna(0)[::-1]
    surface = mcp_surface(X, y, family=family, offset=offset, gammas=[np.inf], lambdas=expected.index)
    np.testing.assert_allclose(surface.coef[0] * X.std(axis=0), expected, atol=2e-5)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("escape", ["scaling", "selective", "auto"])
def test_each_search_finds_lower_minima(family, escape):
    X, signal = m1(0 if family == "poisson" else 1, n=100, d=60)
    y = outcomes(family, signal / signal.std() * {"binomial": 2, "poisson": 0.5, "cox": 1}[family], 0)
    surface = mcp_surface(
        X, y, family=family, escape=escape, gammas=[2, 1.05], n_lambdas=20, lambda_min_ratio=0.03
    )
    assert surface.gain.min() >= 0 and surface.gain.max() > 1e-3
    assert escape != "auto" or {"swap", "restart"} & set(surface.source.flat)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_weight_counts_a_row_that_many_times(family):
    X, y = problem(family, 0, 80, 5)
    weights, options = (
        np.random.default_rng(0).integers(0, 4, 80),
        {"family": family, "escape": None, **SMALL_GRID},
    )
    repeated = mcp_surface(X.repeat(weights, axis=0), y.repeat(weights), **options)
    assert_same_fits(mcp_surface(X, y, sample_weight=weights, **options), repeated, 1e-6)


X, _ = correlated(0, 60, 4)
RARE = np.column_stack([np.arange(60) < 4, X])
NOISY = outcomes("binomial", X[:, 0] / 3, 0)
NO_MINIMUM = {
    "separable classes": ("binomial", X, X[:, 0] > np.median(X[:, 0])),
    "a level with one class": ("binomial", RARE, np.where(RARE[:, 0], 1, NOISY)),
    "a level without counts": ("poisson", RARE, np.where(RARE[:, 0], 0, 2 + 3 * NOISY)),
    "times in the order of a variable": ("cox", X, np.column_stack([X[:, 0] + 99, np.ones(60)])),
    "a level without events": ("cox", RARE, np.column_stack([np.arange(60.0)[::-1], 1 - RARE[:, 0]])),
}


@pytest.mark.parametrize("case", NO_MINIMUM)
def test_points_without_a_minimum_are_marked_and_stay_small(case):
    family, X, y = NO_MINIMUM[case]
    with pytest.warns(ConvergenceWarning, match="no minimum at [0-9]+ of 24 points"):
        surface = mcp_surface(X, y, family=family, gammas=[np.inf, 3], n_lambdas=12)
    # The lasso always has a minimum, but at the last lambda it may be huge, which is marked too.
    assert surface.separated[1, -1] and not surface.separated[0, :-1].any()
    np.testing.assert_array_equal(surface.converged, ~surface.separated)
    assert np.abs(surface.coef * X.std(axis=0))[1].max() < 30
    assert mcp_surface(X, y, family=family, gammas=[3], n_lambdas=12, ridge=1e-4).converged.all()


def test_a_classifier_of_separable_classes_works_and_says_so():
    _, X, y = NO_MINIMUM["separable classes"]
    with pytest.warns(ConvergenceWarning, match="no minimum at lam=0.05"):
        assert MCPClassifier().fit(X, y).score(X, y) == 1
    chosen = MCPClassifierCV(gammas=[150, 3], n_lambdas=10).fit(X, y)
    assert chosen.surface_.separated.any() and chosen.surface_.converged[chosen.index_]


def test_huge_counts_and_far_offsets_do_not_overflow():
    y = outcomes("poisson", 12 + X[:, 0] / 3, 0)
    for offset in (-60, 0, 60):
        model = MCPRegressor(0, family="poisson", escape=None, tol=1e-6).fit(X, y, offset=np.full(60, offset))
        assert (model.coef_[0], model.intercept_ + offset) == pytest.approx((1 / 3, 12), abs=0.01)


SURVIVAL = outcomes("cox", X[:, 0], 0)


@pytest.mark.parametrize(
    ("family", "change", "message"),
    [
        ("logit", {"y": NOISY}, "family must be one of"),
        ("binomial", {"y": np.ones(60)}, "only one class"),
        ("binomial", {"y": NOISY, "sample_weight": NOISY}, "only one class"),
        ("binomial", {"y": np.arange(60) % 3}, "3 classes"),
        ("binomial", {"y": NOISY, "strata": NOISY}, "Strata belong"),
        ("poisson", {"y": np.arange(60) - 1}, "-1 in row 0.*cannot be negative"),
        ("poisson", {"y": np.zeros(60)}, "Every count is 0"),
        ("poisson", {"y": NOISY, "offset": np.full(60, 5000)}, "logarithm of the exposure"),
        ("cox", {"y": NOISY}, "two columns"),
        ("cox", {"y": SURVIVAL * [1, 0]}, "no event"),
        ("cox", {"y": SURVIVAL * [-1, 1]}, "Times cannot be negative"),
        ("cox", {"y": SURVIVAL + np.array([0, 1])}, "1 for an event and 0"),
        ("cox", {"y": pd.DataFrame({"time": 1.0, "event": ["gone", "here"] * 30})}, "'gone', 'here'"),
    ],
    ids=range(13),
)
def test_impossible_outcomes_are_named(family, change, message):
    with pytest.raises(InputError, match=message):
        mcp_surface(X, family=family, **change)


def test_a_fold_with_one_class_is_named():
    with pytest.raises(InputError, match=r"fold \d: y has only one class"):
        MCPClassifierCV(gammas=[30], n_lambdas=3).fit(X, np.arange(60) == 0)
