import dask
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import dist_escape as de
from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable
from dist_escape.factorization.models.bayesian import BayesianModel, SidePrior, cross_products, draw_prior
from dist_escape.ratings.shard import Shard
from tests.reference import assert_same_model, parts, planted

GENRES = {"Action": 1.0, "Comedy": -1.0, "Drama": 0.0}


def test_draws_have_the_mean_and_the_covariance_of_the_exact_conditional():
    rng, copies, rank = np.random.default_rng(0), 60_000, 3
    items = FactorBlock.of(rng.normal(size=(4, rank)), rng.normal(size=4), "float32")
    values, root = np.array([4.0, 1.0, 3.5, 2.0], np.float32), rng.normal(size=(4, 4))
    prior, features = (
        SidePrior(rng.normal(size=(2, 4)), root @ root.T + np.eye(4), np.ones(2)),
        np.array([1.0, -0.5]),
    )
    model = BayesianModel(
        lam=1,
        mean=3.0,
        noise_variance=0.4,
        penalty="sqrt",
        users_per_item=1,
        rating_mean=3,
        rating_range=(1, 5),
    )
    # Many users with the same ratings, each of whom has random numbers of their own.
    shard = Shard(
        0, 4 * np.arange(copies + 1), np.tile(np.arange(4, dtype=np.uint32), copies), np.tile(values, copies)
    )
    drawn = model.draw_shard(
        shard, FactorTable([items]), 0, np.tile(np.float32(features), (copies, 1)), prior, seed=7
    )

    design, targets = np.column_stack([items.factors, np.ones(4)]), values - 3 - items.bias
    covariance = np.linalg.inv(design.T @ design / 0.4 + prior.precision)
    mean = covariance @ (design.T @ targets / 0.4 + prior.precision @ prior.weights.T @ features)
    rows = drawn.rows.with_bias().astype(float)
    np.testing.assert_allclose(drawn.means.with_bias()[5], mean, atol=1e-5)
    assert (abs(rows.mean(axis=0) - mean) < 4 * np.sqrt(np.diag(covariance) / copies)).all()
    np.testing.assert_allclose(np.cov(rows.T), covariance, atol=0.02 * covariance.max())
    assert drawn.rows.summary.error == pytest.approx(((targets - rows @ design.T) ** 2).sum(), rel=1e-4)


def test_the_drawn_prior_finds_the_weights_and_the_spread_of_the_rows():
    rng, n = np.random.default_rng(0), 20_000
    features, weights = np.column_stack([np.ones(n), rng.normal(size=(n, 2))]), rng.normal(size=(3, 3))
    rows = features @ weights + rng.normal(size=(n, 3)) * [0.5, 0.5, 2.0]
    first, sums = SidePrior(np.zeros((3, 3)), np.eye(3), np.ones(3)), cross_products(features, rows)
    draws = [
        draw_prior(first, first, features.T @ features, sums, np.array([0, 1, 1]), rng) for _ in range(300)
    ]
    np.testing.assert_allclose(
        np.mean([each.precision for each in draws], axis=0), np.diag([4, 4, 0.25]), atol=0.12
    )
    drawn = np.array([each.weights for each in draws])
    np.testing.assert_allclose(drawn.mean(axis=0), np.linalg.lstsq(features, rows)[0], atol=0.005)
    np.testing.assert_allclose(drawn.std(axis=0), np.tile([0.5, 0.5, 2.0], (3, 1)) / n**0.5, rtol=0.2)


@pytest.fixture(scope="module")
def split():
    frame = planted(300, 120, 0.3, noise=0.5)
    return de.ingest(frame[:-2000], shards=2), frame[-2000:]


@pytest.fixture(scope="module")
def model(split):
    return de.BayesianFactorization(6, 60).fit(split[0], validation=split[1])


def test_its_intervals_cover_and_it_beats_the_automatic_lam(model, split):
    def coverage(fitted):
        mean, std = fitted.predict(split[1], return_std=True)
        return (abs(split[1]["rating"] - mean) < 1.645 * std).mean()

    # The planted rank is 3. Columns that the data leave free only widen the intervals.
    assert coverage(de.BayesianFactorization(3, 60).fit(split[0])) == pytest.approx(0.9, abs=0.035)
    assert 0.9 < coverage(model) < 0.98
    assert (
        model.evaluate(split[1])["rmse"] < de.MatrixFactorization(6).fit(split[0]).evaluate(split[1])["rmse"]
    )
    assert model.history_["validation_rmse"].iloc[-1] == pytest.approx(model.evaluate(split[1])["rmse"])
    assert (np.diff(model.history_["objective"]) > 0).any()


def test_at_the_true_rank_it_finds_the_noise(split):
    assert de.BayesianFactorization(3, 60).fit(split[0]).noise_std_ == pytest.approx(0.5, rel=0.03)


def test_the_result_is_an_ordinary_factor_model_in_which_strangers_are_typical(model):
    P, Q, a, b = parts(model)
    scores = model.mean_ + a[:, None] + b + P @ Q.T
    assert model.predict([[3, 4]]) == pytest.approx(scores[3, 4], abs=1e-5)
    np.testing.assert_array_equal(model.recommend([3], 5)["item"], np.argsort(-scores[3])[:5])
    (_, stranger), (narrow, wide) = model.predict([[3, 4], [999, 4]], return_std=True)
    assert stranger == pytest.approx(scores[:, 4].mean(), abs=0.05)
    assert wide == pytest.approx(np.hypot(scores[:, 4].std(), 0.5), rel=0.2)
    assert wide > narrow
    listed = model.recommend([999], 3)
    np.testing.assert_allclose(listed["score"], model.predict(listed), rtol=1e-5)


def test_the_unit_of_the_ratings_does_not_matter(model, split):
    frame = split[0].to_frame()
    scaled = clone(model).fit(de.ingest(frame.assign(rating=20 * frame["rating"]), shards=2))
    np.testing.assert_allclose(scaled.predict(split[1]) / 20, model.predict(split[1]), atol=0.02)


def test_workers_and_a_resumed_fit_give_the_same_bits(cluster, split, tmp_path):
    features = pd.DataFrame({"size": np.arange(120) % 7})

    def fit(sweeps, **more):
        return de.BayesianFactorization(3, sweeps, **more).fit(split[0], item_features=features)

    with dask.config.set(scheduler="threads"):
        expected = fit(8)
    fit(5, checkpoint=tmp_path / "checkpoint")
    resumed = fit(8, checkpoint=tmp_path / "checkpoint")
    assert_same_model(resumed, expected)
    np.testing.assert_array_equal(*(each.predict(split[1], return_std=True) for each in (resumed, expected)))
    with pytest.raises(de.StoreError, match="features"):
        de.BayesianFactorization(3, 9, checkpoint=tmp_path / "checkpoint").fit(split[0])


@pytest.mark.filterwarnings("ignore:All ratings are")
@pytest.mark.parametrize(
    "frame",
    [
        planted(200, 3, 0.8),
        planted().assign(rating=4.0),
        planted().assign(rating=0.0),
        planted()[:1],
        planted(noise=0, density=1),
    ],
    ids=["fewer items than the rank", "constant", "zeros", "single", "no noise"],
)
def test_degenerate_ratings_give_finite_results(frame):
    model = de.BayesianFactorization(max_sweeps=60).fit(frame)
    mean, std = model.predict(frame, return_std=True)
    assert all(np.isfinite(part).all() for part in (*parts(model), std))
    assert np.sqrt(np.mean((mean - frame["rating"]) ** 2)) <= frame["rating"].std(ddof=0) + 1e-6


@pytest.fixture(scope="module")
def films():
    """Ratings that follow from a film's genres and year, and from a user's group. The last 30 films have none."""
    rng = np.random.default_rng(0)
    genres = ["|".join(rng.choice(list(GENRES), rng.integers(1, 3), replace=False)) for _ in range(150)]
    items = pd.DataFrame(
        {
            "title": [f"Film {k}" for k in range(150)],
            "genres": genres,
            "year": rng.uniform(1950, 2020, 150).round(),
        }
    )
    items.index = [f"f{k}" for k in range(150)]
    users = pd.DataFrame({"group": rng.choice(["young", "old"], 200)})
    action = np.array([sum(GENRES[name] for name in each.split("|")) for each in genres])
    full = (
        3
        + np.where(users["group"] == "young", 1, -1)[:, None] * action
        + (items["year"].to_numpy() - 1985) / 50
    )
    rows, columns = np.nonzero(rng.random(full.shape) < 0.2)
    frame = pd.DataFrame(
        {
            "user": rows,
            "item": items.index[columns],
            "rating": full[rows, columns] + rng.normal(0, 0.3, len(rows)),
        }
    )
    items.loc[["f3", "f4"], ["genres", "year"]] = None
    return frame[columns < 120], frame[columns >= 120], users, items.drop("f5")


def test_items_without_ratings_are_predicted_from_their_features(films, tmp_path):
    train, cold, _, items = films
    model = de.BayesianFactorization(4, 40).fit(train, item_features=items)
    assert model.describe()["item_features"] == {
        "title": "left out",
        "genres": "list of 3 levels",
        "year": "number",
    }
    assert (
        model.evaluate(cold)["rmse"] < 0.5 * de.BayesianFactorization(4, 40).fit(train).evaluate(cold)["rmse"]
    )
    assert set(model.recommend([0], 150)["item"]) >= set(cold["item"])

    is_new = items.index.isin(cold["item"])
    de.BayesianFactorization(4, 40).fit(train, item_features=items[~is_new]).save(tmp_path / "model")
    later = de.load(tmp_path / "model").fold_in(item_features=items[is_new])
    np.testing.assert_allclose(
        later.predict(cold, return_std=True), model.predict(cold, return_std=True), rtol=1e-5
    )
    later.save(tmp_path / "later")
    assert de.load(tmp_path / "later").evaluate(cold, baseline=True) == later.evaluate(cold, baseline=True)


@pytest.mark.parametrize("form", ["csv", "no header", "parquet", "column", "lists"])
def test_features_may_be_files_or_frames(films, form, tmp_path):
    train, cold, _, items = films
    given = tmp_path / "items"
    if form == "parquet":
        items.reset_index().to_parquet(given)
    elif form == "column":
        given = items.reset_index(names="item_id")
    elif form == "lists":
        given = items.assign(genres=items["genres"].str.split("|"))
    else:
        items.to_csv(given, header=form == "csv", index_label="film", sep=";")
    found, expected = (
        de.BayesianFactorization(3, 6).fit(train, item_features=each) for each in (given, items)
    )
    np.testing.assert_array_equal(found.predict(cold), expected.predict(cold))


def test_new_users_come_with_features_or_with_ratings(films):
    train, _, users, _ = films
    known, new = train[train["user"] < 170], train[train["user"] >= 170]
    model = de.BayesianFactorization(4, 40).fit(known, user_features=users[:170])
    history, later = new[::2], new[1::2]
    options = (
        model,
        model.fold_in(user_features=users[170:]),
        model.fold_in(history),
        model.fold_in(history, user_features=users),
    )
    unknown, *errors = (each.evaluate(later)["rmse"] for each in options)
    assert max(errors) < 0.6 * unknown
    mean, std = options[-1].predict(later, return_std=True)
    assert (abs(later["rating"] - mean) < 1.645 * std).mean() > 0.8


def test_bad_features_are_named(films, model):
    train, _, users, items = films
    for features, message in [
        (pd.concat([items, items[:1]]), "'f0' twice"),
        (items.reset_index(drop=True), "None of the ids"),
        (items.to_numpy(), "frame indexed by id"),
        (items.assign(year=np.inf), "infinity"),
    ]:
        with pytest.raises(de.InputError, match=message):
            de.BayesianFactorization(2, 1).fit(train, item_features=features)
    with pytest.raises(de.InputError, match="fitted without user_features"):
        model.fold_in(user_features=users)
    with pytest.raises(de.InputError, match="lacks 'year'"):
        de.BayesianFactorization(2, 1).fit(train, item_features=items).fold_in(
            item_features=items[["genres"]].rename("new{}".format)
        )
