import gc
import pickle
import shutil
import weakref

import numpy as np
import pandas as pd
import pytest
import pytrec_eval
from scipy import sparse, stats
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score

import dist_escape as de
from dist_escape.core.progress import logger
from dist_escape.factorization.serving import list_tasks, training_pairs
from dist_escape.ratings.ingest.sources import stored_ratings
from tests.factorization.serving.recommenders import RECOMMENDERS, TEST, TRAIN, fitted, lists
from tests.reference import clicks

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TREC = {"precision": "P", "recall": "recall", "ndcg": "ndcg_cut", "hit_rate": "success", "map": "map_cut"}
METRICS = [*TREC, "mrr"]
# With an item, and two users, that no model knows.
HELD_OUT = pd.concat([TEST, TEST[:1].assign(item=999), TEST[:6].assign(user=[1, 2] * 3)]).drop_duplicates(
    ["user", "item"]
)


def trec_eval(top, test, n):
    relevant = {str(user): dict.fromkeys(map(str, own), 1) for user, own in test.groupby("user")["item"]}
    run = {str(user): {str(item): -float(rank) for rank, item in enumerate(own)} for user, own in top.items()}
    scores = pytrec_eval.RelevanceEvaluator(
        relevant, {"recip_rank", *(f"{name}.{n}" for name in TREC.values())}
    ).evaluate(run)
    names = {f"{theirs}_{n}": ours for ours, theirs in TREC.items()} | {"recip_rank": "mrr"}
    return pd.DataFrame(scores).T.rename(index=int, columns=names).sort_index()[METRICS]


@pytest.mark.parametrize("name", RECOMMENDERS)
@pytest.mark.parametrize(("n", "threshold"), [(2, None), (10, 4), (60, None)])
def test_the_metrics_are_those_of_trec_eval(name, n, threshold, monkeypatch):
    monkeypatch.setattr(list_tasks, "_MOST_USERS_A_TASK", 50)
    model, test = fitted(name), HELD_OUT[HELD_OUT["rating"] >= (threshold or 0)]
    expected = trec_eval(lists(model.recommend(np.unique(HELD_OUT["user"]), n, TRAIN)), test, n)
    each = model.evaluate_ranking(HELD_OUT, n, TRAIN, threshold, per_user=True).set_index("user")
    pd.testing.assert_frame_equal(each[METRICS], expected, check_names=False)
    assert each["n_relevant"].tolist() == test.groupby("user").size().tolist()
    assert each.index[~each["known"]].tolist() == sorted(set(test["user"]) - set(TRAIN["user"]))
    means = model.evaluate_ranking(HELD_OUT, n, TRAIN, threshold)
    assert [means[name] for name in METRICS] == pytest.approx(expected.mean().tolist())


@pytest.mark.parametrize("level", [0.5, 0.95])
def test_the_intervals_are_student_s(level):
    model = fitted("implicit")
    means, each = model.evaluate(TEST, TRAIN, interval=level), model.evaluate(TEST, TRAIN, per_user=True)
    for name in (prefix + metric for prefix in ("", "popular_") for metric in METRICS):
        expected = stats.ttest_1samp(each[name], 0).confidence_interval(level)
        assert (means[f"{name}_low"], means[f"{name}_high"]) == pytest.approx(np.clip(expected, 0, 1))
    alone = model.evaluate(TEST[:1], TRAIN, interval=level)
    assert (alone["ndcg_low"], alone["ndcg_high"]) == (0, 1)
    for wrong in ({"interval": 95}, {"interval": True}, {"interval": level, "per_user": True}):
        with pytest.raises(de.InputError, match="interval"):
            model.evaluate(TEST, TRAIN, **wrong)


@pytest.mark.parametrize("name", ["implicit", "explicit", "the manual's"])
def test_pairs_that_no_list_may_hold_are_left_out_and_counted(name):
    model, gone = fitted(name), TEST[:1].assign(item=998)
    repeats, seen = pd.concat([TRAIN[::3], gone]), pd.concat([TRAIN, gone, TEST[:1].assign(item=997)])
    clean = model.evaluate_ranking(HELD_OUT, 5, seen, baseline=True)
    mixed = model.evaluate_ranking(pd.concat([HELD_OUT, repeats]), 5, seen, baseline=True)
    assert clean["n_excluded"] == 0
    assert mixed == clean | {"n_excluded": len(repeats)}
    above = model.evaluate_ranking(pd.concat([HELD_OUT, repeats]), 5, seen, threshold=5)
    assert above["n_excluded"] == (repeats["rating"] >= 5).sum()
    for per_user in (False, True):
        with pytest.raises(de.InputError, match="relevant test pairs are among those that are left out"):
            model.evaluate_ranking(TRAIN, 5, TRAIN, per_user=per_user)


def test_validation_leaves_them_out_too():
    def validated(held_out):
        return (
            de.ImplicitFactorization(4, max_sweeps=2)
            .fit(TRAIN, validation=held_out)
            .history_["validation_ndcg"]
        )

    pd.testing.assert_series_equal(validated(pd.concat([TEST, TRAIN[::2]])), validated(TEST))
    with pytest.warns(UserWarning, match="The validation scores are 0"):
        validated(TRAIN)


@pytest.mark.parametrize("name", ["implicit", "bayesian", "the manual's"])
def test_unknown_users_are_counted_and_the_known_ones_scored_apart(name):
    model, known = fitted(name), HELD_OUT[HELD_OUT["user"].isin(TRAIN["user"])]
    alone, mixed = (model.evaluate_ranking(each, 10, TRAIN) for each in (known, HELD_OUT))
    assert alone["n_unknown_users"] == 0 and "known_ndcg" not in alone
    assert mixed["n_unknown_users"] == mixed["n_users"] - alone["n_users"] >= 2
    assert [mixed[f"known_{name}"] for name in METRICS] == pytest.approx([alone[name] for name in METRICS])
    with pytest.warns(UserWarning, match=r"does not know (\d+) of the \1 test users"):
        model.evaluate_ranking(TEST.assign(user=TEST["user"] + 1000), 10, TRAIN)


def test_score_leaves_out_the_training_pairs_while_it_knows_them():
    model = fitted("implicit")
    expected = model.evaluate(TEST, TRAIN)["ndcg"]
    assert model.score(TEST) == model.score(TEST[["user", "item"]], TEST["rating"]) == expected
    with pytest.warns(UserWarning, match="folded in"):  # whose new pairs would fill its lists
        model.fold_in(TRAIN[:1].assign(user=1)).score(TEST)
    assert model.score(TRAIN) == model.evaluate(TRAIN)["ndcg"]
    assert (twin := pickle.loads(pickle.dumps(model))).score(TEST, exclude=TRAIN) == expected
    with pytest.warns(UserWarning, match="does not know its training pairs"):
        assert twin.score(TEST) < expected


def test_a_model_lets_go_of_the_ratings_that_it_was_fitted_to(monkeypatch):
    def fitted_and_released():
        ratings = de.ingest(TRAIN, shards=2)
        shards = [shard for side in stored_ratings(ratings, None).sides for shard in side.sources]
        arrays = [
            weakref.ref(array) for shard in shards for array in (shard.columns, shard.values, shard.times)
        ]
        train, test = ratings.split(test_fraction=0.2)
        model = de.ImplicitFactorization(3, max_sweeps=2).fit(train)
        return model, test.to_frame(), model.evaluate(test, train)["ndcg"], arrays

    model, test, expected, arrays = fitted_and_released()
    gc.collect()
    assert all(array() is None for array in arrays)
    assert model.score(test) == pytest.approx(expected)
    monkeypatch.setattr(training_pairs, "local_memory", lambda: 1000)
    with pytest.warns(UserWarning, match="too many to keep"):
        model.fit(TRAIN).score(TEST)


def test_score_says_why_it_needs_the_training_store(tmp_path):
    model = de.ImplicitFactorization(3, max_sweeps=2).fit(de.ingest(TRAIN, tmp_path / "store"))
    expected = model.score(TEST)
    shutil.rmtree(tmp_path / "store")
    with pytest.raises(de.InputError, match="unless it is given exclude"):
        model.score(TEST)
    assert model.score(TEST, exclude=TRAIN) == expected


def test_folds_of_a_matrix_are_refused():
    log = clicks(60, 30)
    matrix = sparse.csr_array((log["rating"], (log["user"], log["item"])))
    model = de.ImplicitFactorization(3, max_sweeps=2)
    with pytest.raises(de.InputError, match="users lose their ids"):
        cross_val_score(model, matrix, cv=3, error_score="raise")
    assert model.fit(matrix).score(matrix) == model.evaluate(log)["ndcg"]


def test_lists_of_any_length_are_scored():
    assert fitted("implicit").evaluate(TEST, TRAIN, n=10**30)["recall"] == 1


def test_a_grid_search_finds_the_planted_rank():
    search = GridSearchCV(
        de.ImplicitFactorization(max_sweeps=5),
        {"rank": [1, 4]},
        cv=KFold(2, shuffle=True, random_state=0),
        error_score="raise",
    )
    assert search.fit(clicks(200, 80)).best_params_ == {"rank": 4}
    assert len(search.best_estimator_.recommend(0)) == 10


def test_a_model_that_is_behind_its_baseline_says_so(caplog, monkeypatch):
    def said(evaluate, *arguments, **options):
        caplog.clear()
        evaluate(*arguments, **options)
        return caplog.text

    # The commands give the logger a handler of its own.
    monkeypatch.setattr(logger, "propagate", True)
    assert "worse" not in said(fitted("implicit").evaluate, TEST, TRAIN)
    unliked = pd.DataFrame(
        {"user": fitted("implicit").user_ids_, "item": TRAIN["item"].mode()[0], "rating": 1}
    )
    assert "Leave the training events out" in said(fitted("implicit").evaluate, unliked)
    assert "Use ImplicitFactorization" in said(fitted("explicit").evaluate_ranking, unliked, baseline=True)
    assert "worse than the mean rating alone" in said(fitted("explicit").evaluate, TEST, baseline=True)
    assert "worse" not in said(fitted("explicit").evaluate, TRAIN, baseline=True)
