"""Every container, in every argument that takes ids, is honoured or refused by name."""

from collections import Counter, deque
from decimal import Decimal
from functools import cache
from types import MappingProxyType

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

import dist_escape as de
from dist_escape.factorization.serving.arguments import pairs as pairs_module
from dist_escape.ratings.ingest.arguments import ArgumentReader
from tests.factorization.serving.recommenders import TEST, TRAIN, assert_same_lists, lists

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@cache
def model_of(kind):
    log = (
        TRAIN
        if kind is int
        else TRAIN.assign(user=TRAIN["user"].map("u{}".format), item=TRAIN["item"].map("i{}".format))
    )
    return de.ImplicitFactorization(6, max_sweeps=4).fit(log)


def named(kind, prefix, numbers):
    return [number if kind is int else f"{prefix}{number}" for number in numbers]


def written(path, frame):
    frame.to_csv(path / "given.csv", index=False)
    return path / "given.csv"


FLAT = {
    "list": lambda ids, *_: ids,
    "tuple": lambda ids, *_: tuple(ids),
    "set": lambda ids, *_: set(ids),
    "generator": lambda ids, *_: (each for each in ids),
    "deque": lambda ids, *_: deque(ids),
    "keys": lambda ids, *_: dict.fromkeys(ids).keys(),
    "values": lambda ids, *_: dict(enumerate(ids)).values(),
    "texts": lambda ids, *_: list(map(str, ids)),
    "NumPy scalars": lambda ids, *_: list(np.array(ids)),
    "array": lambda ids, *_: np.array(ids),
    "array of objects": lambda ids, *_: np.array(ids, object),
    "column": lambda ids, *_: np.array(ids)[:, None],
    "rows of a database": lambda ids, *_: [(each,) for each in ids],
    "series": lambda ids, role, _: pd.Series(ids, index=[7, 3, 5], name=role),
    "series by itself": lambda ids, role, _: pd.Series(ids, index=pd.Index(ids, name=role), name=role),
    "categories": lambda ids, *_: pd.Series(ids, dtype="category"),
    "pandas array": lambda ids, *_: pd.Series(ids).array,
    "index": lambda ids, *_: pd.Index(ids),
    "frame": lambda ids, role, _: pd.DataFrame({role: ids}),
    "dict of a column": lambda ids, role, _: {role: ids},
    "records": lambda ids, role, _: [{role: each} for each in ids],
    "polars series": lambda ids, *_: pl.Series(ids),
    "polars frame": lambda ids, role, _: pl.DataFrame({role: ids}),
    "arrow": lambda ids, *_: pa.array(ids),
    "dask": lambda ids, *_: dd.from_pandas(pd.Series(ids), 2),
}
USES = {
    "users": lambda model, given, _: model.recommend(given),
    "similar users": lambda model, given, _: model.similar_users(given),
    "items": lambda model, given, users: model.recommend(users, items=given),
    "exclude_items": lambda model, given, users: model.recommend(users, 99, exclude_items=given),
    "exclude": lambda model, given, users: model.recommend(users, 99, given),
    "history": lambda model, given, _: model.recommend_for(given),
    "history to explain": lambda model, given, _: model.explain(given, model.item_ids_[0]),
    "items for a history": lambda model, given, _: model.recommend_for([], items=given),
    "similar items": lambda model, given, _: model.similar_items(given),
    "among": lambda model, given, _: model.similar_items(model.item_ids_[0], among=given),
    "not similar": lambda model, given, _: model.similar_items(model.item_ids_[0], 99, exclude_items=given),
}


def in_order(frame):
    return frame.astype({frame.columns[0]: str}).sort_values(
        frame.columns[0], kind="stable", ignore_index=True
    )


@pytest.mark.parametrize("kind", [int, str])
@pytest.mark.parametrize("use", USES)
def test_a_few_ids_in_any_container(kind, use, tmp_path):
    model, role, users = model_of(kind), "user" if "users" in use else "item", named(kind, "u", [103, 140])
    ids = named(kind, role[0], [109, 112, 115])
    expected, forms = in_order(USES[use](model, ids, users)), dict(FLAT)
    if kind is int:
        forms |= {"range": lambda *_: range(109, 116, 3), "floats": lambda ids, *_: np.array(ids, float)}
    if "history" not in use.split()[0] and use != "exclude":
        forms["file"] = lambda ids, role, path: written(path, pd.DataFrame({role: ids}))
        forms["catalogue"] = lambda ids, role, _: pd.DataFrame({"price": 2.5, role: ids})
        forms["catalogue by id"] = lambda ids, role, _: pd.DataFrame({"price": 2.5}, pd.Index(ids, name=role))
        forms["dict of titles"] = lambda ids, *_: dict.fromkeys(ids, "A title")
    for name, form in forms.items():
        pd.testing.assert_frame_equal(
            in_order(USES[use](model, form(ids, role, tmp_path), users)), expected, obj=name
        )
    alone = in_order(USES[use](model, ids[:1], users))
    for single in (ids[0], np.array(ids)[0], np.array(ids[0]), str(ids[0])):
        pd.testing.assert_frame_equal(in_order(USES[use](model, single, users)), alone, obj=repr(single))


def test_a_flat_exclude_is_left_out_for_all_users():
    model = model_of(str)
    assert model.recommend(["u103", "u140"], 99, ["i4", "gone"]).equals(
        model.recommend(["u103", "u140"], 99, exclude_items=["i4"])
    )


def pairs_of(mapping):
    return pd.DataFrame(
        [(user, item) for user, own in mapping.items() for item in own], columns=["user", "item"]
    )


def matrix_of(mapping, form=sparse.csr_array):
    pairs = pairs_of(mapping)
    return form((np.ones(len(pairs)), (pairs["user"], pairs["item"])), shape=(200, 150))


PER_USER = {
    "dict of sets": lambda own, _: {user: set(items) for user, items in own.items()},
    "dict of arrays": lambda own, _: {user: np.array(items) for user, items in own.items()},
    "dict of series": lambda own, _: {user: pd.Series(items) for user, items in own.items()},
    "dict of generators": lambda own, _: {user: iter(items) for user, items in own.items()},
    "dict of dicts": lambda own, _: {user: dict.fromkeys(items, 1) for user, items in own.items()},
    "dict with one bare item": lambda own, _: {
        user: items if items[1:] else items[0] for user, items in own.items()
    },
    "dict of texts": lambda own, _: {str(user): list(map(str, items)) for user, items in own.items()},
    "other mapping": lambda own, _: MappingProxyType(own),
    "dict of columns": lambda own, _: pairs_of(own).to_dict("list"),
    "records": lambda own, _: pairs_of(own).to_dict("records"),
    "frame": lambda own, _: pairs_of(own),
    "frame, reversed": lambda own, _: pairs_of(own)[["item", "user"]],
    "frame, other names": lambda own, _: pairs_of(own).set_axis(["customer_id", "product_id"], axis=1),
    "frame by user": lambda own, _: pairs_of(own).set_index("user"),
    "series by user": lambda own, _: pairs_of(own).set_index("user")["item"],
    "series of lists": lambda own, _: pd.Series(own),
    "grouped": lambda own, _: pairs_of(own).groupby("user")["item"].agg(list),
    "grouped as tuples": lambda own, _: pairs_of(own).groupby("user")["item"].agg(tuple),
    "dict of frames": lambda own, _: {user: rows[["item"]] for user, rows in pairs_of(own).groupby("user")},
    "index": lambda own, _: pd.MultiIndex.from_frame(pairs_of(own)),
    "polars": lambda own, _: pl.from_pandas(pairs_of(own)),
    "dask": lambda own, _: dd.from_pandas(pairs_of(own), 2),
    "file": lambda own, path: written(path, pairs_of(own)),
}


@pytest.mark.parametrize("kind", [int, str])
@pytest.mark.parametrize("few", [1000, 0], ids=["as it is", "ingested"])
@pytest.mark.parametrize("argument", ["exclude", "exclude_items", "items"])
def test_each_user_s_items_in_any_container(kind, few, argument, tmp_path, monkeypatch):
    monkeypatch.setattr(pairs_module, "FEW_USERS", few)
    model, users = model_of(kind), named(kind, "u", [103, 140])
    order = lists(model.recommend(users, 99))
    own = {users[0]: order[users[0]][1:4], users[1]: order[users[1]][:1]}
    expected = {
        user: [item for item in order[user] if (item in own[user]) == (argument == "items")] for user in users
    }
    forms = PER_USER | {"dict": lambda own, _: own}
    if kind is int:
        forms |= {
            "matrix": lambda own, _: matrix_of(own),
            "its rows": lambda own, _: matrix_of(own)[users],
            "COO": lambda own, _: matrix_of(own, sparse.coo_matrix),
        }
    for name, form in forms.items():
        assert lists(model.recommend(users, 99, **{argument: form(own, tmp_path)})) == expected, name


@pytest.mark.parametrize("estimator", [de.ImplicitFactorization, de.MatrixFactorization])
def test_many_histories_in_any_container(estimator, tmp_path):
    model, own = estimator(4, max_sweeps=3).fit(TRAIN), {3: [4, 7, 10], 8: [13]}
    expected, forms = model.recommend_for(own), dict(PER_USER)
    forms["rows"] = lambda own, _: pairs_of(own).to_numpy().tolist()
    forms["array"] = lambda own, _: pairs_of(own).to_numpy()
    if estimator is de.MatrixFactorization:
        del forms["dict of dicts"]  # which has ratings
    for form in forms.values():
        assert_same_lists(model.recommend_for(form(own, tmp_path)).astype({"user": int}), expected)


def test_ratings_of_a_history_in_any_container():
    model, rated = de.MatrixFactorization(4, max_sweeps=3).fit(TRAIN), {4: 1.0, 7: 6.0, 10: 2.0}
    frame = pd.DataFrame({"item": list(rated), "rating": list(rated.values())})
    row = sparse.csr_array((frame["rating"], ([0] * 3, frame["item"])), shape=(1, 150))
    forms = (
        frame,
        frame.assign(timestamp=1),
        frame.set_index("item"),
        frame.set_index("item")["rating"],
        row,
        rated | {13: None},
    )
    for form in (
        *forms,
        Counter({4: 1, 7: 6, 10: 2}),
        [(0, *each) for each in rated.items()],
        pl.from_pandas(frame),
    ):
        assert_same_lists(model.recommend_for(form), model.recommend_for(rated))
    with_gap = sparse.csr_array((frame["rating"], ([1] * 3, frame["item"])), shape=(2, 150))
    assert_same_lists(model.recommend_for(with_gap), model.recommend_for({0: [], 1: rated}))


@pytest.mark.parametrize("kind", [int, str])
def test_the_lines_of_an_order(kind):
    model, lines = model_of(kind), dict(zip(named(kind, "i", [4, 7]), [2, 3], strict=True))
    frame, expected = pd.DataFrame({"item": list(lines), "rating": [2, 3]}), model.recommend_for(lines)
    counted = pd.Series(list(Counter(lines).elements())).value_counts()
    for form in (pd.Series(lines), counted, {item: Decimal(number) for item, number in lines.items()}):
        assert_same_lists(model.recommend_for(form), expected)
    for form in (counted, frame, frame.assign(timestamp=1)):
        found = model.recommend_for({0: form, 1: None, 2: frame[:0]})
        assert_same_lists(found, model.recommend_for({0: lines, 1: [], 2: []}))
    with pytest.raises(de.InputError, match="history has pairs"):
        model.recommend_for(list(lines.items()))
    with pytest.raises(de.InputError, match="frame of several columns"):
        model.recommend(103, exclude={103: frame})


@pytest.mark.parametrize("size", [1, 2, 3])
def test_equally_long_baskets_are_not_taken_for_rows(size):
    model, baskets = model_of(int), {103: [999, 7, 10][:size], 140: [13, 16, 19][:size]}
    with pytest.raises(de.InputError, match="could be baskets"):
        model.recommend_for(list(baskets.values()))
    grouped = pairs_of(baskets).groupby("user")["item"].agg(tuple)
    assert_same_lists(model.recommend_for(grouped), model.recommend_for(baskets))


def test_bans_for_each_user_need_a_history_with_a_user(tmp_path):
    model, best = model_of(int), model_of(int).recommend_for([4], 1)["item"].tolist()
    for history in ([4], pd.DataFrame({"item": [4], "rating": 1})):
        for bans in ({103: best}, {0: [7], 103: best}, written(tmp_path, pairs_of({103: best}))):
            with pytest.raises(de.InputError, match="exclude_items has items for each user"):
                model.recommend_for(history, exclude_items=bans)
    assert model.recommend_for({103: [4]}, 1, exclude_items={103: best})["item"].tolist() != best
    assert model.recommend_for([4], items=(first := model.recommend_for([4], 3))).equals(first)


def test_what_may_not_be_meant_draws_a_warning():
    model, newcomer = model_of(int), TRAIN[TRAIN["user"] == 1]
    with pytest.warns(UserWarning, match="nobody gets a list"):
        assert model.recommend_for(newcomer).empty
    assert model.recommend_for({0: newcomer}).equals(model.recommend_for([]))
    assert model.explain(newcomer, 4).equals(model.explain([], 4))
    with pytest.warns(UserWarning, match="maps to False"):
        model.recommend(103, items={4: True, 7: False})


@pytest.mark.parametrize(
    "names", [["user", "item", "rating", "timestamp"], ["customer", "sku", "qty", "day"]]
)
@pytest.mark.parametrize("estimator", [de.ImplicitFactorization, de.MatrixFactorization])
def test_a_few_rows_of_the_log_need_no_ingest(estimator, names, monkeypatch):
    roles = ["user", "item", "rating", "timestamp"]
    log = TRAIN[roles].set_axis(names, axis=1)
    model = estimator(4, max_sweeps=2).fit(de.ingest(log, **dict(zip(roles, names, strict=True))))
    rows = log[log[names[0]].isin([103, 140])]
    expected, unseen = model.recommend_for(dd.from_pandas(rows, 1)), model.recommend(103, exclude=log)
    monkeypatch.setattr(ArgumentReader, "_open", None)
    assert_same_lists(model.recommend_for(rows), expected)
    assert model.recommend(103, exclude=rows).equals(unseen)


def test_a_history_counts_as_the_training_rows_did():
    once = de.ImplicitFactorization(4, max_sweeps=2).fit(
        de.ingest(pd.concat([TRAIN, TRAIN[::3]]), implicit=True, rating=False)
    )
    assert once.recommend_for({4: 9, 7: 1}).equals(once.recommend_for([4, 7]))
    assert not once.recommend_for([4, 4, 7]).equals(once.recommend_for([4, 7]))
    assert model_of(int).recommend_for({4: 1, 7: 0, 10: -2}).equals(model_of(int).recommend_for([4]))
    gaps = de.MatrixFactorization(2, max_sweeps=2).fit(de.ingest(TRAIN, missing=99))
    assert gaps.recommend_for({4: 2, 7: 99}).equals(gaps.recommend_for({4: 2}))


def test_lists_can_be_ranked_again():
    first = model_of(int).recommend([103, 140], 4)
    assert model_of(int).recommend([103, 140], items=first).equals(first)


REFUSED = {
    "a mask": np.arange(48) % 2 == 0,
    "a mask as a list": [True, False],
    "a mask by item": pd.Series([True, False]),
    "a slice": slice(3),
    "lists in a list": [[4, 7, 10, 13, 16], [10]],
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("form", REFUSED)
def test_what_is_not_ids_is_refused_by_name(use, form):
    name = {"not similar": "exclude_items", "similar users": "users", "similar items": "items"}.get(
        use, use.split()[0]
    )
    with pytest.raises(de.InputError, match=rf"^(Here )?{name}\b"):
        USES[use](model_of(int), REFUSED[form], [103, 140])


def test_what_could_be_read_in_two_ways_is_refused(tmp_path):
    model, path = model_of(int), str(written(tmp_path, pd.DataFrame({"item": [4]})))
    calls = {
        "exclude_items is a dict of single values": lambda: model.recommend(103, exclude_items={103: 4}),
        "exclude is a dict of single values": lambda: model.recommend(103, exclude={109: 4, 112: 1}),
        "items is a dict of single values": lambda: model.recommend(140, items={103: 4, 109: 7}),
        "items is a series with items in its index": lambda: model.recommend(
            103, items=TRAIN["item"].value_counts()
        ),
        "users is a series with users in its index": lambda: model.recommend(TRAIN.groupby("user").size()),
        "could be one pair or two items": lambda: model.recommend(103, exclude=(103, 4)),
        "items takes a text for an id.*pathlib": lambda: model.recommend(103, items=path),
        "users takes a text for an id.*pathlib": lambda: model.recommend(path),
        "users takes one file": lambda: model.recommend([tmp_path, tmp_path]),
        "among takes one list": lambda: model.similar_items(4, among={4: [7]}),
        "exclude takes pairs": lambda: model.evaluate(TEST, exclude=[4, 7]),
        "exclude: .*exclude_items": lambda: model.recommend(103, exclude="no such thing"),
        "history: .*put it in a list": lambda: model.recommend_for("no such thing"),
        "history maps 'ann' to 'i4'": lambda: model.recommend_for({"ann": "i4"}),
        "history maps 4 to 1e": lambda: model.recommend_for({4: 1e300}),
        "history has pairs": lambda: model.recommend_for([(4, 5.0), (7, 1.0)]),
        r"\[7\] cannot be an id": lambda: model.recommend_for([4, [7]]),
        "items has only the column 'user'": lambda: model.recommend(103, items=TRAIN[["user"]]),
        "history is None": lambda: model.recommend_for(None),
    }
    for message, call in calls.items():
        with pytest.raises(de.InputError, match=message):
            call()


def test_a_dict_of_single_values_is_read_in_the_only_way_that_fits():
    model = model_of(str)
    for seen in ({"u103": "i4"}, {"i4": 2}):
        assert model.recommend("u103", 99, seen).equals(model.recommend("u103", 99, ["i4"]))
    assert lists(model.recommend(["u103"], items={"u103": "i4"})) == {"u103": ["i4"]}
    assert model.recommend("u103", items={"i4": 3, "i7": 1}).equals(
        model.recommend("u103", items=["i4", "i7"])
    )


def test_a_whole_log_gives_its_items_to_all_users_and_says_so():
    model, recent = model_of(int), TRAIN[-9:]
    for log in (recent, de.ingest(recent)):
        with pytest.warns(UserWarning, match="items names users too"):
            assert model.recommend([103], items=log).equals(model.recommend([103], items=recent["item"]))


def test_a_user_without_an_entry_has_no_candidates_and_is_told():
    with pytest.warns(UserWarning, match="no entry for 1 of these users"):
        assert lists(model_of(int).recommend([103, 140], items={103: [4]})) == {103: [4]}
    assert lists(model_of(int).recommend(items={103: [4]})) == {103: [4]}


def test_texts_in_a_basket_are_never_opened(tmp_path):
    path, model = str(written(tmp_path, TRAIN)), model_of(int)
    with pytest.warns(UserWarning, match="pathlib.Path"):
        assert model.recommend_for([path]).equals(model.recommend_for([]))


@pytest.mark.parametrize("users", [["visitor"], ["user", "member"]])
def test_a_user_may_be_named_like_a_column(users):
    found = model_of(int).recommend_for(dict.fromkeys(users, (4, 7)))
    assert lists(found) == dict.fromkeys(users, model_of(int).recommend_for([4, 7])["item"].tolist())


def test_what_a_handler_may_pass_for_nothing():
    model, returned = model_of(int), pd.DataFrame({"item": [4], "rating": -1, "timestamp": 0})
    assert model.recommend(103, 99, exclude={103: None}).equals(model.recommend(103, 99))
    for history in (["\ud800", "a\0b", ""], returned):
        assert model.recommend_for(history).equals(model.recommend_for([]))


def test_a_visit_with_the_shop_s_own_column_names():
    visit = pd.DataFrame({"product_id": [4, 7], "quantity": [1, 3]})
    assert_same_lists(model_of(int).recommend_for(visit), model_of(int).recommend_for({4: 1, 7: 3}))
