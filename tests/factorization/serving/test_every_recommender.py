"""What holds for every recommender."""

import multiprocessing
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import dist_escape as de
from dist_escape.factorization.api.recommender import Recommender
from dist_escape.factorization.serving import list_tasks
from tests.factorization.serving.recommenders import (
    HISTORIES,
    N_ITEMS,
    RECOMMENDERS,
    TEST,
    TRAIN,
    assert_same_lists,
    example,
    fitted,
    lists,
)
from tests.factorization.ways import count_as_large

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
BASKET, USERS = [4, 16, 28, 7], [103, 140, 101]
EVENTS = de.ingest(TRAIN, shards=3)


@pytest.fixture(params=RECOMMENDERS)
def model(request):
    return fitted(request.param)


def test_no_public_recommender_is_left_out():
    classes = {each for name in de.__all__ if isinstance(each := getattr(de, name), type)}
    assert {each for each in classes if issubclass(each, Recommender)} <= {
        type(make()) for make in RECOMMENDERS.values()
    }


def test_a_list_is_the_best_of_what_is_left(model):
    everything = model.recommend_for(BASKET, 1000, repeats=True)
    assert list(everything) == ["user", "item", "score", "rank"]
    assert sorted(everything["item"]) == list(model.item_ids_)
    assert everything["score"].is_monotonic_decreasing and everything["rank"].tolist() == [
        *range(1, N_ITEMS + 1)
    ]
    stock, banned = list(model.item_ids_[::2]), list(model.item_ids_[::3])
    left = everything.query("item in @stock and item not in @banned and item not in @BASKET")[:5]
    found = model.recommend_for(BASKET, 5, items=stock, exclude_items=banned)
    pd.testing.assert_frame_equal(found, left.assign(rank=range(1, 6)).reset_index(drop=True))


def test_unknown_items_are_passed_over_and_an_empty_history_is_a_stranger(model):
    assert model.recommend_for([999, *BASKET, "new", None]).equals(model.recommend_for(BASKET))
    stranger = model.recommend([0], exclude=EVENTS)
    for history in ([], [999], ["new"], {}, TRAIN[["item"]][:0]):
        pd.testing.assert_frame_equal(model.recommend_for(history), stranger)


def test_many_histories_get_the_lists_that_each_gets_alone(model):
    baskets = {"z": BASKET, "empty": [], "a": BASKET[::-1], "lost": [999], "twice": [4, 7, 4]}
    alone = [model.recommend_for(own, 4).assign(user=user) for user, own in baskets.items()]
    assert_same_lists(model.recommend_for(baskets, 4), pd.concat(alone))


@pytest.mark.parametrize("repeats", [False, True])
def test_ingested_histories_get_the_lists_of_single_requests(model, repeats, monkeypatch):
    log = pd.concat([TRAIN[TRAIN["user"] < 130], TRAIN[:2].assign(user=[100, 777], item=999)])
    by_user = {user: dict(zip(own["item"], own["rating"], strict=True)) for user, own in log.groupby("user")}
    expected = pd.concat(
        model.recommend_for(own, 3, repeats=repeats).assign(user=user) for user, own in by_user.items()
    )
    shuffled = de.ingest(log.sample(frac=1, random_state=0), shards=2)
    assert_same_lists(model.recommend_for(shuffled, 3, repeats=repeats), expected)
    monkeypatch.setattr(list_tasks, "_MOST_USERS_A_TASK", 12)
    for many in (shuffled, by_user):
        assert_same_lists(model.recommend_for(many, 3, repeats=repeats), expected)


@pytest.mark.parametrize("most_users", [2, 1000], ids=["tasks", "here"])
def test_each_user_has_their_own_candidates_and_bans(model, most_users, monkeypatch):
    users = [*USERS, 0]
    order = lists(model.recommend(users, N_ITEMS, EVENTS))
    monkeypatch.setattr(list_tasks, "_MOST_USERS_A_TASK", most_users)
    bans = {103: order[103][:2], 0: order[0][1:2], 555: order[140][:1]}
    found = lists(model.recommend(users, 3, EVENTS, exclude_items=bans))
    assert found == {
        user: [each for each in order[user] if each not in bans.get(user, ())][:3] for user in users
    }
    candidates = {
        user: [*order[user][9:0:-2], 999, order[user][1], *HISTORIES.get(user, ())] for user in users
    }
    found = lists(model.recommend(users, 3, EVENTS, items=candidates | {101: []}, exclude_items=bans))
    assert found == {103: order[103][3:8:2], 140: order[140][1:6:2], 0: order[0][3:8:2]}
    found = lists(model.recommend([140], 9, EVENTS, items=candidates, exclude_items=[order[140][3]]))
    assert found == {140: [order[140][k] for k in (1, 5, 7, 9)]}


@pytest.mark.parametrize("history", [BASKET, {4: 1, 16: 5.5, 999: 2}, [7, 4, 7], []], ids=str)
def test_the_shares_add_up_to_the_score(model, history):
    listed = model.recommend_for(history, N_ITEMS, repeats=True)
    known = set(history) - {999}
    for item, score in listed[["item", "score"]][::12].itertuples(index=False):
        whole, short = model.explain(history, item, None), model.explain(history, item, 1)
        assert whole["share"].sum() == pytest.approx(score, rel=1e-4, abs=1e-5) == short["share"].sum()
        named = whole[whole["part"] == "item"]
        assert set(named["item"]) == known and named["share"].is_monotonic_decreasing
        assert short["item"].dropna().tolist() == named["item"][:1].tolist()
        assert ("other items" in set(short["part"])) == (len(known) > 1)


def test_explain_takes_one_known_item_and_one_history(model):
    one = TRAIN[TRAIN["user"] == 103]
    pd.testing.assert_frame_equal(
        model.explain(one, 4), model.explain(dict(zip(one["item"], one["rating"], strict=True)), 4), rtol=1e-4
    )
    for history, item, message in (
        (BASKET, 999, "no item 999"),
        (BASKET, [1, 4], "one id"),
        (TRAIN, 4, "items of one"),
    ):
        with pytest.raises(de.InputError, match=message):
            model.explain(history, item)


@pytest.mark.parametrize("most_users", [7, 1000], ids=["tasks", "here"])
def test_similar_items_are_those_of_the_largest_cosines(model, most_users, monkeypatch):
    monkeypatch.setattr(list_tasks, "_MOST_USERS_A_TASK", most_users)
    vectors, ids = model._embedding.items.gathered().factors.astype(float), model.item_ids_
    unit = vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-30)
    cosines = pd.DataFrame(unit @ unit.T - 9 * np.eye(len(ids)), ids, ids)
    found = model.similar_items(None, 3, among=ids[::2], exclude_items=ids[:9], min_ratings=0)
    np.testing.assert_allclose(found["score"], -np.sort(-cosines[ids[10::2]])[:, :3].ravel(), atol=1e-5)
    np.testing.assert_allclose(
        found["score"],
        cosines.stack()[list(zip(found["item"], found["similar_item"], strict=True))],
        atol=1e-5,
    )
    assert set(found["similar_item"]) <= set(ids[10::2])


def test_one_unknown_id_does_not_fail_a_batch(model):
    with pytest.warns(UserWarning, match="does not know 1 of these items, such as 999"):
        assert model.similar_items([7, 999, 4]).equals(model.similar_items([7, 4]))
    with pytest.raises(de.InputError, match="no item 999"):
        model.similar_items(999)


def test_the_metrics_are_those_of_the_lists(model):
    top = lists(model.recommend(np.unique(TEST["user"]), 5, EVENTS))
    hits = [bool(set(own) & set(top[user])) for user, own in TEST.groupby("user")["item"]]
    assert model.evaluate_ranking(TEST, 5, EVENTS)["hit_rate"] == pytest.approx(np.mean(hits))


def answers(model):
    return [
        model.recommend_for(BASKET),
        model.recommend_for({1: BASKET, 2: [], 3: [1, 13]}, items={1: [1, 10, 4], 2: [13, 1], 3: [999]}),
        model.recommend_for(EVENTS, 3, exclude_items=[4]),
        model.recommend([*USERS, 0], 3, EVENTS, exclude_items={103: [1, 4, 7]}),
        model.similar_items([4, 7], 3, exclude_items=[1]),
    ]


def test_a_model_is_the_same_after_saving_and_pickling(model, tmp_path):
    model.save(tmp_path / "model")
    expected = answers(model)
    for twin in (de.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert type(twin) is type(model)
        assert all(map(pd.DataFrame.equals, answers(twin), expected))


def test_a_model_that_stays_in_its_files_gives_the_same(model, tmp_path, monkeypatch):
    model.save(tmp_path / "model")
    model.export(tmp_path / "whole")
    expected = answers(model)
    count_as_large(monkeypatch)
    monkeypatch.setattr("dist_escape.factorization.engine.sides.HeldSide.gathered", None)
    lazy = de.load(tmp_path / "model", lazy=True)
    assert not lazy._embedding.items.is_at_hand
    for found, wanted in zip(answers(lazy), expected, strict=True):
        assert_same_lists(found, wanted)
    pd.testing.assert_frame_equal(lazy.explain(BASKET, 1), model.explain(BASKET, 1), rtol=1e-4)
    lazy.export(tmp_path / "parts")
    for path in (tmp_path / "whole").iterdir():
        whole, parts = (pd.read_parquet(each) for each in (path, tmp_path / "parts" / path.name))
        assert whole.iloc[:, 0].equals(parts.iloc[:, 0])
        np.testing.assert_array_equal(np.stack(whole["vector"]), np.stack(parts["vector"]))


@pytest.mark.parametrize("name", ["implicit", "bayesian", "the manual's"])
def test_a_cluster_gives_the_same(name, request, monkeypatch, tmp_path):
    expected = answers(model := fitted(name))
    example()
    request.getfixturevalue("cluster").run(example)  # or the workers could not import it
    monkeypatch.setattr(list_tasks, "_MOST_USERS_A_TASK", 40)
    model.save(tmp_path / "model")
    count_as_large(monkeypatch)
    lazy = de.load(tmp_path / "model", lazy=True)
    for found, wanted in zip(answers(model) + answers(lazy), 2 * expected, strict=True):
        assert_same_lists(found, wanted)


def test_a_request_runs_no_graph_and_changes_nothing(model, monkeypatch):
    before = pickle.dumps(model)
    monkeypatch.setattr("dist_escape.runtime.blocks.client_for", lambda _: pytest.fail("a graph was run"))
    for history in (BASKET, {4: 2.0}, {"a": BASKET}, TRAIN[["user", "item"]][:9]):
        assert len(model.recommend_for(history, items=range(100), exclude_items=[1]))
    assert len(model.explain(BASKET, 1)) and len(model.similar_items(4))
    assert pickle.dumps(model) == before


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_eight_threads_and_a_fork_give_the_same_lists(model):
    def serve(model):
        return lambda user: model.recommend_for(HISTORIES[user]).to_numpy().tolist()

    expected = list(map(serve(model), HISTORIES))
    # Fresh copies, which have worked nothing out yet.
    for_threads, for_fork = (pickle.loads(pickle.dumps(model)) for _ in range(2))
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(serve(for_threads), HISTORIES)) == expected
    child = multiprocessing.get_context("fork").Process(
        target=lambda: sys.exit(
            [list(map(serve(each), HISTORIES)) for each in (model, for_fork)] != [expected] * 2
        )
    )
    child.start()
    child.join()
    assert child.exitcode == 0
