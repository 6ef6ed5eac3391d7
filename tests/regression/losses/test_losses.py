"""Each loss against a plain formula, and its derivatives against differences."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from sklearn.metrics import roc_auc_score

from benchmarks.mcp_problems import likelihood, outcomes
from dist_escape.regression.losses import FAMILIES


def problem(family, seed, n):
    rng = np.random.default_rng(seed)
    eta, offset, weights, strata = (
        rng.normal(size=n),
        rng.normal(size=n),
        rng.uniform(0.2, 3, n),
        rng.integers(0, 3, n) * 1.0,
    )
    y, vectors = outcomes(family, eta, seed), {"sample_weight": weights, "offset": offset}
    vectors |= {"y": y[:, 1], "time": y[:, 0], "strata": strata} if family == "cox" else {"y": y}
    return FAMILIES[family](vectors), eta.round(1), y, vectors


@settings(max_examples=60)
@given(st.sampled_from(["binomial", "poisson", "cox"]), st.integers(0, 1000), st.integers(1, 40))
def test_value_gradient_and_hessian(family, seed, n):
    loss, eta, y, vectors = problem(family, seed, n)
    fit, total = loss.at(eta), loss.weights.sum()
    value, pull = likelihood(family, eta + vectors["offset"], y, loss.weights, vectors.get("strata"))
    assert fit.value >= -1e-12
    assert (fit.value + loss.saturated) / total == pytest.approx(value)
    np.testing.assert_allclose(fit.residuals / total, pull, atol=1e-12)
    columns = np.random.default_rng(seed).normal(size=(3, n)).clip(0)
    differences = [
        columns @ (loss.at(eta - 1e-6 * each).residuals - loss.at(eta + 1e-6 * each).residuals) / 2e-6
        for each in columns
    ]
    for convert in (np.asarray, sparse.csr_array):
        np.testing.assert_allclose(
            loss.hessian(fit, convert(columns)).among, differences, atol=1e-6, rtol=1e-6
        )


@pytest.mark.parametrize("seed", range(5))
def test_concordance_counts_pairs(seed):
    loss, eta, y, vectors = problem("cox", seed, 60)
    (times, events), strata = y.T, vectors["strata"]
    outlasts = (times > times[:, None]) | ((times == times[:, None]) & (events == 0))
    pairs = outlasts * events[:, None] * (strata == strata[:, None]) * np.outer(loss.weights, loss.weights)
    loss.offset = 0.0
    assert loss.concordance(eta) == pytest.approx(
        (pairs * (np.sign(eta[:, None] - eta) + 1) / 2).sum() / pairs.sum()
    )
    loss, eta, y, _ = problem("binomial", seed, 60)
    loss.offset = 0.0
    assert loss.concordance(eta) == pytest.approx(roc_auc_score(y, eta, sample_weight=loss.weights))
