"""What holds for every recommender that has users' factors."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import dist_escape as de
from dist_escape.factorization.serving import list_tasks
from tests.factorization.serving.recommenders import (
    FACTORIZATIONS,
    HISTORIES,
    N_ITEMS,
    TRAIN,
    assert_same_lists,
    fitted,
)
from tests.factorization.ways import count_as_large
from tests.reference import Dense, parts, planted

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NEW_ITEMS = TRAIN[TRAIN["item"].isin([4, 7, 10])].assign(item=lambda rows: rows["item"] + 1)


@pytest.fixture(params=FACTORIZATIONS)
def model(request):
    return fitted(request.param)


def test_a_history_gets_the_list_of_the_user_whom_it_would_fold_in(model):
    rows = TRAIN[TRAIN["user"] == 103].assign(user=0)
    expected = model.fold_in(rows).recommend([0], N_ITEMS, rows)
    for history in (rows, rows[["item", "rating"]], dict(zip(rows["item"], rows["rating"], strict=True))):
        assert_same_lists(model.recommend_for(history, N_ITEMS), expected)


def test_a_bare_item_is_one_event_or_the_highest_rating(model):
    rated = (
        {4: 2, 7: 1}
        if isinstance(model, de.ImplicitFactorization | de.ImplicitFactorizationCV)
        else {4: 7, 7: 7}
    )
    assert model.recommend_for([4, 7, 4]).equals(model.recommend_for(rated))


def test_a_share_is_what_its_rating_adds():
    """The score is linear in each rating, and a rating of the mean plus the item's bias adds nothing."""
    model, rated = fitted("explicit"), {4: 6.0, 16: 1.0, 28: 5.0}
    shares = model.explain(rated, 7).set_index("item")["share"]
    for item in rated:
        neutral = model.mean_ + model.item_biases_[model.item_ids_.searchsorted(item)]
        with_it, without = (
            model.recommend_for(each, items=[7])["score"][0] for each in (rated, rated | {item: neutral})
        )
        assert shares[item] == pytest.approx(with_it - without, abs=1e-5)


def test_the_shares_of_events_are_those_of_hu_koren_and_volinsky():
    model, counts = fitted("implicit with alpha"), {4: 3.0, 16: 1.0, 28: 5.0}
    Q, rows = model.item_factors_, model.item_ids_.searchsorted(list(counts))
    confidences = 1 + 2 * np.array(list(counts.values()))
    matrix = Q.T @ Q + (Q[rows].T * (confidences - 1)) @ Q[rows] + 0.02 * (3 + N_ITEMS) * np.eye(6)
    expected = confidences * (Q[rows] @ np.linalg.solve(matrix, Q[2]))
    np.testing.assert_allclose(model.explain(counts, 7).set_index("item")["share"][list(counts)], expected)


def test_exported_products_are_the_scores(model, tmp_path):
    model.export(tmp_path / "vectors")
    users, items = (pd.read_parquet(tmp_path / "vectors" / f"{name}.parquet") for name in ("users", "items"))
    products = pd.DataFrame(
        np.stack(users["vector"]) @ np.stack(items["vector"]).T, users["user"], items["item"]
    )
    scores = model.recommend(None, N_ITEMS).pivot(index="user", columns="item", values="score")
    pd.testing.assert_frame_equal(products, scores, check_dtype=False, rtol=1e-4, atol=1e-5)


def test_an_export_replaces_nothing_unasked(tmp_path):
    model = fitted("implicit")
    (tmp_path / "items.parquet").write_text("mine")
    for folder, message in ((tmp_path, "overwrite"), (tmp_path / "items.parquet", "is a file")):
        with pytest.raises(de.StoreError, match=message):
            model.export(folder)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("items.parquet", "mine")]
    model.export(tmp_path, overwrite=True)
    assert len(pd.read_parquet(tmp_path / "items.parquet")) == N_ITEMS


@pytest.mark.parametrize("name", ["factors", "biases", "ids"])
@pytest.mark.parametrize("side", ["user", "item"])
def test_the_attributes_cannot_change_the_model(model, side, name):
    array = getattr(model, f"{side}_{name}_")
    with pytest.raises(ValueError, match="read-only"):
        array *= 2


def test_ids_of_text_cannot_be_changed_either():
    model = de.ImplicitFactorization(2, max_sweeps=1).fit(
        TRAIN.assign(item=TRAIN["item"].map("sku{}".format))
    )
    with pytest.raises(ValueError, match="read-only"):
        model.item_ids_.sort()


@pytest.mark.parametrize("most_users", [20, 1000], ids=["tasks", "here"])
def test_similar_users_are_those_of_the_largest_cosines(model, most_users, monkeypatch):
    monkeypatch.setattr(list_tasks, "_MOST_USERS_A_TASK", most_users)
    P = parts(model)[0]
    unit, found = P / np.maximum(np.linalg.norm(P, axis=1, keepdims=True), 1e-30), model.similar_users(n=2)
    cosines = unit @ unit.T - 9 * np.eye(len(P))
    assert list(found) == ["user", "similar_user", "score", "rank"]
    np.testing.assert_allclose(found["score"], -np.sort(-cosines)[:, :2].ravel(), atol=1e-5)
    rows = (model.user_ids_.searchsorted(found[name]) for name in ("user", "similar_user"))
    np.testing.assert_allclose(found["score"], cosines[tuple(rows)], atol=1e-5)
    with pytest.warns(UserWarning, match="1 of these users"):
        assert set(model.similar_users([0, 103])["user"]) == {103}


def test_new_items_are_served_like_their_twins(model, tmp_path):
    stranger = NEW_ITEMS[:1].assign(user=0)
    model.fold_in(pd.concat([NEW_ITEMS, stranger]), side="items").save(tmp_path / "model")
    grown = de.load(tmp_path / "model")
    assert sorted(set(grown.item_ids_) - set(model.item_ids_)) == [5, 8, 11]
    np.testing.assert_array_equal(grown.predict(TRAIN), model.predict(TRAIN))
    pairs = pd.DataFrame(
        [(user, item) for user in model.user_ids_ for item in (4, 7, 10)], columns=["user", "item"]
    )
    new, old = grown.predict(pairs.assign(item=pairs["item"] + 1)), model.predict(pairs)
    # A sampler's prior for a new item knows nothing of who rated it.
    tolerance = 0.5 if isinstance(model, de.BayesianFactorization) else 0.1
    assert np.abs(new - old).mean() < tolerance * old.std()
    assert len(grown.recommend_for([5, 4], N_ITEMS + 3)) == N_ITEMS + 1
    assert grown.explain([5, 8], 11)["item"].count() == 2 and len(grown.similar_items(5)) == 10
    assert grown.evaluate_ranking(NEW_ITEMS, N_ITEMS + 3, baseline=True)["popular_recall"] == 1
    counts = dict(zip(grown.item_ids_, grown._fitted.item_counts, strict=True))
    assert [counts[item] for item in (5, 8, 11)] == [counts[item] for item in (4, 7, 10)]


def test_new_items_of_a_model_that_stays_in_its_files(model, tmp_path, monkeypatch):
    model.save(tmp_path / "model")
    rows = NEW_ITEMS.assign(item=NEW_ITEMS["item"].map("new{}".format))
    expected = model.fold_in(rows, side="items")
    count_as_large(monkeypatch)
    monkeypatch.setattr("dist_escape.factorization.engine.sides.HeldSide.gathered", None)
    found = de.load(tmp_path / "model", lazy=True).fold_in(rows, side="items")
    np.testing.assert_allclose(found.item_factors_, expected.item_factors_, rtol=1e-4, atol=1e-6)
    np.testing.assert_array_equal(expected.predict(TRAIN), model.predict(TRAIN))
    assert_same_lists(found.similar_users([103, 140]), model.similar_users([103, 140]))


@pytest.mark.parametrize("penalty", ["sqrt", "paper"])
def test_folding_in_items_is_a_half_step(penalty):
    frame = planted()
    model = de.MatrixFactorization(3, 0.3, penalty, max_sweeps=3, dtype="float64").fit(frame)
    grown = model.fold_in(frame.assign(item=frame["item"] + 1000), side="items")
    Q, b = Dense(frame, 0.3, penalty).solve_items(*parts(model)[::2])
    np.testing.assert_allclose(grown.item_factors_[30:], Q, atol=1e-10)
    np.testing.assert_allclose(grown.item_biases_[30:], b, atol=1e-10)
    expected = model.evaluate(frame, baseline=True)["biases_only_rmse"]
    found = grown.evaluate(frame.assign(item=frame["item"] + 1000), baseline=True)["biases_only_rmse"]
    assert found == pytest.approx(expected)


def test_a_new_item_of_a_sampler_gains_from_ratings_and_features():
    frame = planted(150, 60, 0.5)
    is_new = frame["item"] >= 50
    features = pd.DataFrame({"mean": frame.groupby("item")["rating"].mean()})
    model = de.BayesianFactorization(3, 30).fit(frame[~is_new], item_features=features[:50])
    given, test = frame[is_new][::2], frame[is_new][1::2]
    grown = model.fold_in(given, side="items", item_features=features[50:])
    assert grown.evaluate(test)["rmse"] < 0.3 * model.evaluate(test)["rmse"]
    means, stds = grown.predict(test, return_std=True)
    assert (np.abs(means - test["rating"]) < 1.645 * stds).mean() > 0.8


def test_what_cannot_be_folded_in_is_named(model):
    with pytest.raises(de.InputError, match="side must be one of"):
        model.fold_in(NEW_ITEMS, side="item")
    with pytest.raises(de.InputError, match="None of the users"):
        model.fold_in(NEW_ITEMS[:1].assign(user=0), side="items")
    with pytest.warns(UserWarning, match="knows 1 of these items"):
        model.fold_in(TRAIN[:1], side="items")


def test_a_known_user_s_request_runs_no_graph(model, monkeypatch):
    expected, own = model.recommend(103, exclude=TRAIN), HISTORIES[103]
    rows, matrix = (
        TRAIN[TRAIN["user"] == 103],
        sparse.csr_array((TRAIN["rating"], (TRAIN["user"], TRAIN["item"]))),
    )
    monkeypatch.setattr("dist_escape.runtime.blocks.client_for", lambda _: pytest.fail("a graph was run"))
    for history in (
        own,
        {103: own},
        HISTORIES,
        rows,
        rows[["user", "item"]],
        [(103, item) for item in own],
        matrix,
        matrix[[103]],
    ):
        assert model.recommend(103, exclude=history).equals(expected)


@pytest.mark.parametrize(
    "estimator", [de.ImplicitFactorization, de.MatrixFactorization, de.BayesianFactorization]
)
def test_the_memory_of_a_request_does_not_grow_with_the_users(estimator):
    def peak(n_users):
        log = pd.DataFrame({"user": np.arange(n_users), "item": np.arange(n_users) % 50})
        model = estimator(2, max_sweeps=1).fit(log.assign(rating=1 + log["user"] % 3))
        model.recommend_for([1, 2])
        # Other threads count too, such as those of the shared cluster's scheduler, but not in every request.
        return min(traced(model) for _ in range(20))

    def traced(model):
        tracemalloc.start()
        try:
            model.recommend(7, exclude={7: [1, 2]}), model.recommend_for([1, 2]), model.explain([1, 2], 3)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(60_000) < peak(100) + 20_000
