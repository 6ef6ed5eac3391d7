import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import dist_escape as de
from dist_escape.ratings.ingest import parcels, shuffle
from dist_escape.ratings.shard import balanced_bounds, offsets_of
from tests.reference import in_order, planted


def by_item(ratings):
    """The frame that the other side of the store holds."""
    shards = [source.load() for source in ratings._sharded.sides[1].sources]
    columns = {
        "user": ratings.user_ids[np.concatenate([shard.columns for shard in shards])],
        "item": ratings.item_ids[np.concatenate([shard.rows() for shard in shards])],
        "rating": np.concatenate([shard.values for shard in shards], dtype=float),
    }
    return in_order(pd.DataFrame(columns))


def assert_holds(ratings, frame):
    expected = in_order(frame[["user", "item", "rating"]])
    pd.testing.assert_frame_equal(ratings.to_frame(), expected, check_dtype=False, check_exact=True)
    pd.testing.assert_frame_equal(by_item(ratings), expected, check_dtype=False, check_exact=True)
    assert (ratings.n_ratings, ratings.n_users, ratings.n_items) == (
        len(frame),
        *frame[["user", "item"]].nunique(),
    )
    assert ratings.describe()["mean"] == pytest.approx(frame["rating"].mean())


def written(folder, text, name="ratings.csv"):
    (folder / name).write_text(text)
    return folder / name


@settings(max_examples=40)
@given(
    rows=st.lists(
        st.tuples(st.integers(-3, 6), st.sampled_from("abcé"), st.integers(-4, 20), st.integers(0, 2)),
        min_size=1,
    ),
    shards=st.integers(1, 5),
    duplicates=st.sampled_from(["last", "mean"]),
    timed=st.booleans(),
)
def test_both_sides_hold_what_pandas_would_keep(rows, shards, duplicates, timed):
    frame = pd.DataFrame(rows, columns=["user", "item", "rating", "timestamp"]).assign(
        rating=lambda f: f["rating"] / 4
    )
    ratings = de.ingest(frame, shards=shards, duplicates=duplicates, timestamp=None if timed else False)
    ordered = frame.sort_values("timestamp", kind="stable") if timed else frame
    expected = ordered.groupby(["user", "item"], as_index=False)["rating"].agg(duplicates)
    assert_holds(ratings, expected)
    assert ratings.describe()["repeats"] == len(frame) - len(expected)


@pytest.mark.parametrize(("on_cluster", "stored"), [(False, True), (True, False), (True, True)])
def test_dasks_shuffle_keeps_the_order_of_the_files(request, on_cluster, stored, tmp_path, monkeypatch):
    if on_cluster:
        request.getfixturevalue("cluster")
    monkeypatch.setattr(shuffle, "DIRECT_LIMIT", 0)
    monkeypatch.setattr(shuffle, "_pick", None)
    frames = [planted(30, 20, seed=seed) for seed in range(11)]
    for number, frame in enumerate(frames):
        frame.to_parquet(tmp_path / f"part-{number:02d}.parquet")
    ratings = de.ingest(tmp_path / "part-*.parquet", tmp_path / "store" if stored else None, shards=3)
    assert_holds(ratings, pd.concat(frames).drop_duplicates(["user", "item"], keep="last"))


def test_pairs_too_wide_for_one_sort_key(monkeypatch):
    monkeypatch.setattr(parcels, "_KEY_BITS", 8)
    frame = pd.concat([planted(seed=0), planted(seed=1)])
    assert_holds(de.ingest(frame, shards=2), frame.drop_duplicates(["user", "item"], keep="last"))


def test_a_dask_frame_with_an_empty_partition(cluster, tmp_path):
    frame = in_order(planted()).assign(item=lambda f: "i" + f["item"].astype(str))
    lazy = dd.from_pandas(frame, npartitions=4)
    assert_holds(de.ingest(lazy[lazy["user"] > 15], tmp_path / "store"), frame[frame["user"] > 15])


def test_a_store_reopens_whole_and_is_plain_zarr(tmp_path):
    frame = planted().assign(user=lambda f: "ü" + f["user"].astype(str))
    de.ingest(frame, tmp_path / "store", shards=3)
    assert_holds(de.open_ratings(tmp_path / "store"), frame)
    group = zarr.open_group(tmp_path / "store", mode="r")
    manifest = group.attrs["dist_escape"]
    assert (manifest["kind"], manifest["version"]) == ("ratings", 2)
    assert set(group[manifest["generation"]].array_keys()) == set(manifest["records"])
    assert group[manifest["generation"]]["user_counts"][:].sum() == len(frame)


def test_ids_come_back_as_written(tmp_path):
    users = ["007", "7", "NA", "null", "1e5", "9007199254740993", "9007199254740992", "99999999999999999999"]
    path = written(
        tmp_path, "user,item,rating\n" + "".join(f"{user},{2**53 + k},1\n" for k, user in enumerate(users))
    )
    ratings = de.ingest(path)
    assert sorted(ratings.user_ids) == sorted(users)
    assert ratings.item_ids.tolist() == [2**53 + k for k in range(len(users))]


def test_one_file_of_plain_numbers_and_one_of_text_share_their_ids(tmp_path):
    written(tmp_path, "user,item,rating\n7,1,1\n8,1,2\n", "a.csv")
    written(tmp_path, "user,item,rating\n007,1,3\n7,1,5\n", "b.csv")
    ratings = de.ingest(tmp_path / "*.csv")
    assert ratings.to_frame().values.tolist() == [["007", 1, 3], ["7", 1, 5], ["8", 1, 2]]
    assert ratings.describe()["repeats"] == 1
    with pytest.raises(de.InputError, match=r"1 row.*user '7' and item 1.*duplicates"):
        de.ingest(tmp_path / "*.csv", tmp_path / "store", duplicates="error")
    assert not (tmp_path / "store").exists()


def test_typed_sources_keep_their_types(tmp_path):
    frame = pd.DataFrame(
        {"user": ["1", "2"], "item": pd.Categorical([5, 6], categories=[4, 5, 6]), "rating": [1, 2]}
    )
    frame.to_parquet(tmp_path / "r.parquet")
    for source in (frame, tmp_path / "r.parquet"):
        ratings = de.ingest(source)
        assert (ratings.user_ids.tolist(), ratings.item_ids.tolist()) == (["1", "2"], [5, 6])


def test_ratings_are_kept_as_they_are_and_empty_ones_counted(tmp_path):
    ratings = de.ingest(
        written(tmp_path, "user,item,rating\n1,1,0\n1,2,-1\n1,3,0.05\n2,9,\n"), tmp_path / "store"
    )
    assert ratings.to_frame()["rating"].tolist() == [0, -1, 0.05]
    assert (ratings.describe()["rows_skipped"], ratings.n_users) == (1, 1)


def test_a_huge_sparse_matrix_with_a_stored_zero():
    ids = np.arange(50_000)
    matrix = scipy.sparse.csr_array(((ids % 5).astype(float), (ids, ids[::-1])))
    assert_holds(de.ingest(matrix), pd.DataFrame({"user": ids, "item": ids[::-1], "rating": ids % 5}))


def test_offsets_pass_two_to_the_31():
    counts = np.full(6, 2**30, np.int32)
    assert offsets_of(counts)[-1] == 6 * 2**30
    assert balanced_bounds(np.full(6 * 2**10, 2**20, np.int32), 3).tolist() == [0, 2048, 4096, 6144]


def test_shards_are_balanced_by_ratings_not_rows():
    users = np.repeat(np.arange(400), np.linspace(100, 1, 400).astype(int))
    frame = pd.DataFrame({"user": users, "item": np.arange(len(users)) % 997, "rating": 1})
    for side in de.ingest(frame, shards=5)._sharded.sides:
        np.testing.assert_allclose(side.shard_sizes, len(frame) / 5, rtol=0.03)


def test_a_store_is_replaced_only_when_asked_and_only_whole(tmp_path):
    frame, store = planted(), tmp_path / "store"
    de.ingest(frame, store)
    with pytest.raises(de.StoreError, match="overwrite=True"):
        de.ingest(frame[:5], store)
    with pytest.raises(de.InputError, match="five"):
        de.ingest(written(tmp_path, "user,item,rating\n1,1,4\n1,2,five\n"), store, overwrite=True)
    assert_holds(de.open_ratings(store), frame)
    assert_holds(de.ingest(frame[:5], store, overwrite=True), frame[:5])
    assert len(list(store.iterdir())) == 2


def test_other_peoples_files_are_never_replaced(tmp_path):
    notes = written(tmp_path, "mine", "notes.txt")
    for place in (tmp_path, notes):
        with pytest.raises(de.StoreError, match="not written by dist-escape"):
            de.ingest(planted(), place, overwrite=True)
    assert notes.read_text() == "mine"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"duplicates": "add"}, "'last'"), ({"shards": 0}, "shards"), ({"sep": ";"}, "'delimiter'")],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(de.InputError, match=message):
        de.ingest(planted(), **arguments)


def test_a_source_without_ratings(tmp_path):
    for source in (planted()[:0], written(tmp_path, "user,item,rating\n1,1,\n")):
        with pytest.raises(de.InputError, match=r"no ratings|no rows"):
            de.ingest(source)
