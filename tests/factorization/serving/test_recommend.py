import tracemalloc

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import ndcg_score

import dist_escape as de
from dist_escape.factorization.serving import list_tasks
from dist_escape.storage.archive import Archive
from tests.reference import Dense, clicks, parts, planted


@pytest.fixture(scope="module")
def split():
    return de.ingest(planted(70, 150, 0.3), shards=3).split(0.2)


@pytest.fixture(scope="module")
def model(split):
    return de.MatrixFactorization(4, lam=0.3, dtype="float64").fit(split[0])


def dense_scores(model, exclude=None):
    P, Q, a, b = parts(model)
    scores = model.mean_ + a[:, None] + b + P @ Q.T
    if exclude is not None:
        seen = exclude.to_frame()
        scores[seen["user"], seen["item"]] = -np.inf
    return scores


@pytest.mark.parametrize("users", [None, [69, 3, 40, 3], 5])
@pytest.mark.parametrize("excluding", [True, False])
def test_top_n_agrees_with_a_dense_ranking(model, split, users, excluding, monkeypatch):
    monkeypatch.setattr(list_tasks, "_MOST_USERS_A_TASK", 9)
    exclude, rows = split[0] if excluding else None, np.arange(70) if users is None else np.atleast_1d(users)
    found, scores = model.recommend(users, 7, exclude), dense_scores(model, exclude)[rows]
    assert list(found.columns) == ["user", "item", "score", "rank"]
    np.testing.assert_array_equal(found["user"], np.repeat(rows, 7))
    np.testing.assert_array_equal(found["rank"], np.tile(np.arange(1, 8), len(rows)))
    np.testing.assert_array_equal(found["item"], np.argsort(-scores)[:, :7].ravel())
    np.testing.assert_allclose(found["score"], -np.sort(-scores)[:, :7].ravel())


def test_only_unseen_items_are_listed():
    frame = pd.DataFrame(
        {"user": ["a", "a", "b", "b", "b"], "item": ["x", "y", "x", "y", "z"], "rating": [5, 4, 3, 2, 1]}
    )
    model = de.MatrixFactorization(2).fit(frame)
    for exclude in (frame, frame[["user", "item"]]):
        assert model.recommend(["a", "b"], 5, exclude)[["user", "item"]].values.tolist() == [["a", "z"]]
    assert model.recommend([]).empty


def test_a_stranger_gets_the_items_with_the_largest_biases(model):
    np.testing.assert_array_equal(model.recommend(["nobody"], 4)["item"], np.argsort(-model.item_biases_)[:4])


def test_all_users_go_to_a_file_from_the_cluster(cluster, model, split, tmp_path, monkeypatch):
    monkeypatch.setattr(list_tasks, "_MOST_USERS_A_TASK", 9)
    model.write_recommendations(tmp_path / "top.parquet", n=3, exclude=split[0])
    found = pd.read_parquet(tmp_path / "top.parquet")
    np.testing.assert_array_equal(found["item"], np.argsort(-dense_scores(model, split[0]))[:, :3].ravel())
    with pytest.raises(de.InputError, match="overwrite"):
        model.write_recommendations(tmp_path / "top.parquet")


def test_the_matrix_of_scores_is_never_held_whole():
    ids = np.arange(20_000)
    model = de.MatrixFactorization(2, lam=1.0, max_sweeps=1).fit(
        pd.DataFrame({"user": ids, "item": ids, "rating": ids % 5})
    )
    model.recommend([0])
    tracemalloc.start()
    try:
        assert len(model.recommend()) == 200_000
        assert tracemalloc.get_traced_memory()[1] < 20_000**2 * 4 / 8
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("threshold", [None, 4.5])
def test_ranking_metrics_agree_with_scikit_learn(model, split, threshold):
    train, test = split
    frame, relevant = test.to_frame(), np.zeros((70, 150))
    frame = frame[frame["rating"] >= (threshold or -np.inf)]
    relevant[frame["user"], frame["item"]] = 1
    scores, relevant = (
        np.nan_to_num(dense_scores(model, train))[relevant.any(axis=1)],
        relevant[relevant.any(axis=1)],
    )
    hits = np.take_along_axis(relevant, np.argsort(-scores)[:, :5], axis=1).sum(axis=1)
    expected = {
        "precision": hits.mean() / 5,
        "recall": (hits / relevant.sum(axis=1)).mean(),
        "ndcg": ndcg_score(relevant, np.maximum(scores, -1e9), k=5),
        "n_users": len(hits),
    }
    found = model.evaluate_ranking(test, 5, train, threshold)
    assert {name: found[name] for name in expected} == pytest.approx(expected)


def test_similar_items_agree_with_dense_cosines(model):
    unit = model.item_factors_ / np.linalg.norm(model.item_factors_, axis=1, keepdims=True)
    found = model.similar_items([8, 2], 4)
    np.testing.assert_array_equal(found["similar_item"], np.argsort(-unit[[8, 2]] @ unit.T)[:, 1:5].ravel())
    with pytest.raises(de.InputError, match="no item 999"):
        model.similar_items([999])


def test_fold_in_is_a_half_step(model, split, tmp_path):
    frame = split[0].to_frame()
    expected, expected_biases = Dense(frame, 0.3).solve_users(*parts(model)[1::2])
    twins = frame[frame["user"] < 3].assign(user=lambda rows: "new" + rows["user"].astype(str))
    extended = model.fold_in(
        pd.concat([twins, pd.DataFrame({"user": ["new0"], "item": [999], "rating": [1.0]})])
    )
    rows = [list(extended.user_ids_).index(name) for name in ("new0", "new1", "new2")]
    np.testing.assert_allclose(extended.user_factors_[rows], expected[:3], atol=1e-10)
    np.testing.assert_allclose(extended.user_biases_[rows], expected_biases[:3], atol=1e-10)
    assert (len(model.user_ids_), len(extended.user_ids_)) == (70, 73)
    extended.save(tmp_path / "model")
    np.testing.assert_array_equal(de.load(tmp_path / "model").predict(frame), model.predict(frame))
    with pytest.raises(de.InputError, match="None of the rated items"):
        model.fold_in(pd.DataFrame({"user": [1], "item": [999], "rating": [1.0]}))


@pytest.mark.parametrize("most_users", [9, 1000], ids=["tasks", "here"])
def test_candidates_and_blocked_items(model, split, most_users, monkeypatch):
    monkeypatch.setattr(list_tasks, "_MOST_USERS_A_TASK", most_users)
    scores = dense_scores(model, split[0])
    scores[:, np.setdiff1d(np.arange(150), np.arange(12, 40))] = -np.inf
    found = model.recommend(None, 5, split[0], items=[*range(10, 40), 999], exclude_items=[10, 11, 70])
    np.testing.assert_array_equal(found["item"], np.argsort(-scores)[:, :5].ravel())
    assert model.recommend([1, "nobody"], items=[]).empty
    with pytest.warns(UserWarning, match="None of the blocked items"):
        model.recommend([1], exclude_items=["x"])


def test_a_few_users_need_no_graph_and_a_store_is_read_once(model, split, tmp_path, monkeypatch):
    stored, reads = split[0].save(tmp_path / "store"), []
    expected, read = model.recommend(None, 3, split[0]), Archive.read
    monkeypatch.setattr("dist_escape.runtime.blocks.client_for", lambda _: pytest.fail("a graph was run"))
    monkeypatch.setattr(Archive, "read", lambda archive, name: reads.append(name) or read(archive, name))
    for user in range(70):
        assert list(model.recommend([user], 3, stored)["item"]) == list(expected["item"][3 * user :][:3])
    assert len(reads) == len(set(reads)) == 9


def test_strangers_and_the_baseline_get_the_most_popular_items():
    train, test = de.ingest(clicks(200, 80).query("item % 7 < user % 9"), implicit=True).split(0.2)
    model, history = de.ImplicitFactorization(4).fit(train), train.to_frame()
    popular = history["item"].value_counts().sort_index().sort_values(ascending=False, kind="stable").index
    assert list(model.recommend(["nobody", 8], 5)["item"][:5]) == list(popular[:5])

    scores, recalls, listed = model.evaluate(test, exclude=train), [], set()
    for user, relevant in test.to_frame().groupby("user")["item"]:
        top = popular.difference(history["item"][history["user"] == user], sort=False)[:10]
        recalls.append(relevant.isin(top).mean())
        listed |= set(top)
    assert scores["popular_recall"] == pytest.approx(np.mean(recalls))
    assert scores["popular_coverage"] == len(listed) / train.n_items
    assert scores["coverage"] == model.recommend(test.user_ids, 10, train)["item"].nunique() / train.n_items
    assert scores["ndcg"] > 1.5 * scores["popular_ndcg"]


def test_the_error_baseline_is_a_model_of_biases_alone(model, split):
    dense, test = Dense(split[0].to_frame(), 1.0), split[1].to_frame()
    a = b = 0.0
    for _ in range(50):
        a = dense.solve_users(np.empty((150, 0)), b)[1]
        b = dense.solve_items(np.empty((70, 0)), a)[1]
    errors = test["rating"] - dense.mean - a[test["user"]] - b[test["item"]]
    assert model.evaluate(test, baseline=True)["biases_only_rmse"] == pytest.approx(
        np.sqrt((errors**2).mean()), rel=1e-3
    )


def test_similar_items_pass_over_those_with_few_ratings():
    rare = pd.DataFrame(
        {"user": np.arange(120) % 40, "item": 100 + np.arange(120) // 2, "rating": np.arange(120) % 5}
    )
    model = de.MatrixFactorization(3, lam=0.3).fit(pd.concat([planted(), rare]))
    assert model.similar_items(range(30), 5)["similar_item"].max() < 100
    assert model.similar_items(range(30), 5, min_ratings=0)["similar_item"].max() >= 100
    assert len(model.similar_items([105], 50)) == 50


def test_folding_in_a_known_user_warns(model, split):
    with pytest.warns(UserWarning, match="knows 1 of these users.*replaces their history"):
        model.fold_in(split[0].to_frame()[:2])
