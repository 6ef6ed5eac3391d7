import dask
import numpy as np
import pandas as pd
import pytest

import dist_escape as de
from tests.reference import assert_same_model, in_order, planted


@pytest.fixture(scope="module")
def ratings():
    return de.ingest(planted(80, 60), shards=2)


@pytest.mark.parametrize("metric", ["rmse", "mae"])
def test_finds_the_planted_rank_and_refits(ratings, metric, tmp_path):
    search = de.MatrixFactorizationCV([1, 3], [30, 0.1, 0.001], cv=3, metric=metric, tol=1e-3).fit(ratings)
    means = search.cv_results_.groupby(["rank", "lam"])[metric].mean()
    assert len(search.cv_results_) == 18
    assert (search.rank_, search.lam_) == means.idxmin() == (3, 0.1)
    assert search.best_score_ == means.min()
    assert_same_model(search, de.MatrixFactorization(3, 0.1, tol=1e-3).fit(ratings))
    search.save(tmp_path / "model")
    loaded = de.load(tmp_path / "model")
    assert isinstance(loaded, de.MatrixFactorizationCV)
    pd.testing.assert_frame_equal(loaded.cv_results_, search.cv_results_)


def test_scores_are_those_of_separate_fits_on_folds_that_cover_the_ratings(ratings):
    search = de.MatrixFactorizationCV(3, [0.2], cv=3).fit(ratings)
    folds = [[*map(de.Ratings, ratings._sharded.split(0, fold / 3, (fold + 1) / 3))] for fold in range(3)]
    pd.testing.assert_frame_equal(
        in_order(pd.concat(test.to_frame() for _, test in folds)), ratings.to_frame()
    )
    expected = [
        de.MatrixFactorization(3, 0.2).fit(train.to_frame()).evaluate(test)["rmse"] for train, test in folds
    ]
    assert list(search.cv_results_["rmse"]) == pytest.approx(expected, rel=1e-4)


def test_warm_starts_save_sweeps_and_the_default_grid_surrounds_the_automatic_lam(ratings):
    results = de.MatrixFactorizationCV(3, cv=2, escape=None, tol=1e-3).fit(ratings).cv_results_
    sweeps = results.groupby("lam")["sweeps"].mean()
    assert sweeps.index[3] == de.MatrixFactorization(3, max_sweeps=1).fit(ratings).lam_
    assert sweeps.iloc[1:].max() < sweeps.iloc[0]


def test_the_cluster_gives_the_same_scores(cluster, ratings):
    search = de.MatrixFactorizationCV(3, [0.1, 1.0], cv=2, max_sweeps=4)
    on_cluster = search.fit(ratings).cv_results_
    with dask.config.set(scheduler="threads"):
        pd.testing.assert_frame_equal(on_cluster, search.fit(ratings).cv_results_, check_exact=True)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"cv": 1}, "cv"),
        ({"metric": "r2"}, "'rmse'"),
        ({"lams": []}, "0 points"),
        ({"lams": range(1, 2000)}, "1,000"),
    ],
)
def test_bad_arguments(ratings, parameters, message):
    with pytest.raises(de.InputError, match=message):
        de.MatrixFactorizationCV(**parameters).fit(ratings)


def test_an_automatic_grid_goes_on_while_its_best_lam_is_at_the_edge():
    # Factors explain these ratings almost exactly, so the rule's lam is far too high.
    model = de.MatrixFactorizationCV(3, cv=2, tol=1e-3).fit(planted(400, 150, 0.4, noise=0.3))
    lams = np.unique(model.cv_results_["lam"])
    assert len(lams) > 7
    assert lams[0] < model.lam_ < lams[-7]


@pytest.mark.parametrize("shape", [(6000, 40), (40, 6000)])
def test_automatic_lam_suits_dense_data_of_any_shape(shape):
    rng = np.random.default_rng(0)
    full = rng.normal(size=(shape[0], 3)) @ rng.normal(size=(3, shape[1])) * 0.43 / 3**0.5 + rng.normal(
        size=shape
    )
    users, items = np.nonzero(rng.random(shape) < 0.7)
    train, test = de.ingest(
        pd.DataFrame({"user": users, "item": items, "rating": full[users, items]})
    ).split()
    model = de.MatrixFactorization().fit(train)
    others = (
        de.MatrixFactorization(lam=model.lam_ * each).fit(train).evaluate(test)["rmse"]
        for each in (0.7, 1.2, 1.5)
    )
    assert model.evaluate(test)["rmse"] < 1.005 * min(others)
