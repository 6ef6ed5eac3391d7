import tracemalloc

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import ndcg_score

import dist_escape as de
from dist_escape.factorization.serving import ranking
from tests.reference import Dense, parts, planted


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
    monkeypatch.setattr(ranking, "_MOST_USERS_A_TASK", 9)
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
    monkeypatch.setattr(ranking, "_MOST_USERS_A_TASK", 9)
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
    assert model.evaluate_ranking(test, 5, train, threshold) == pytest.approx(expected)


def test_similar_items_agree_with_dense_cosines(model):
    unit = model.item_factors_ / np.linalg.norm(model.item_factors_, axis=1, keepdims=True)
    found = model.similar_items([8, 2], 4)
    np.testing.assert_array_equal(found["similar_item"], np.argsort(-unit[[8, 2]] @ unit.T)[:, 1:5].ravel())
    with pytest.raises(de.InputError, match="no item 999"):
        model.similar_items([8, 999])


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
