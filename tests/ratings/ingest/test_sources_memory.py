import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse

from dist_escape.errors import InputError
from dist_escape.ratings.ingest.sources import open_source

ROWS = [(1, 10, 2.5), (1, 20, 0), (2, 10, -1)]
FRAME = pd.DataFrame(ROWS, columns=["userId", "movieId", "rating"])


def batches(source, **arguments):
    pieces = [
        piece.compute() if dask.is_dask_collection(piece) else piece
        for piece in open_source(source, **arguments).pieces
    ]
    return [batch for piece in pieces for batch in piece()]


def rows(source, **arguments):
    return [
        row
        for batch in batches(source, **arguments)
        for row in zip(batch.user.to_pylist(), batch.item.to_pylist(), batch.rating, strict=True)
    ]


SOURCES = {
    "frame": FRAME,
    "reordered": FRAME[["rating", "movieId", "userId"]],
    "unnamed": pd.DataFrame(ROWS),
    "floats": FRAME.astype(float),
    "objects": FRAME.astype(object),
    "categories": FRAME.astype("category"),
    "nullable": FRAME.convert_dtypes(),
    "arrow-backed": FRAME.convert_dtypes(dtype_backend="pyarrow"),
    "ratings as text": FRAME.astype({"rating": str}),
    "indexed": FRAME.set_index(["userId", "movieId"]),
    "arrow": pa.table(FRAME),
    "dask": dd.from_pandas(FRAME, npartitions=2),
    "dask, indexed": dd.from_pandas(FRAME.set_index("userId"), npartitions=2, sort=False),
    "array": np.array(ROWS),
    "records": FRAME.to_records(index=False),
    "list": ROWS,
    "csr": scipy.sparse.csr_array((FRAME.rating, (FRAME.userId, FRAME.movieId))),
}


@pytest.mark.parametrize("kind", SOURCES)
def test_every_kind_gives_the_same_rows(kind):
    read = rows(SOURCES[kind])
    assert read == ROWS
    assert {type(name) for user, item, _ in read for name in (user, item)} == {int}


def test_sparse_repeats_are_not_added_and_large_positions_do_not_overflow():
    far = 2**31 + 5
    matrix = scipy.sparse.coo_array((np.int8([100, 100, 0]), ([far, far, 49_999], [3, 3, 49_999])))
    assert rows(matrix) == [(far, 3, 100), (far, 3, 100), (49_999, 49_999, 0)]


def test_large_and_mixed_ids_stay_distinct():
    assert [row[0] for row in rows([(2**53 + 1, 1, 0.5), (2**53, 1, 0.5)])] == [2**53 + 1, 2**53]
    frame = pd.DataFrame({"user": [7, "007", 2**70], "item": "a", "rating": 1})
    assert [row[0] for row in rows(frame)] == ["7", "007", str(2**70)]


def test_missing_ratings_are_skipped_unless_only_pairs_are_wanted():
    frame = FRAME.assign(rating=[1, np.nan, 3])
    assert [batch.skipped.total() for batch in batches(frame)] == [1]
    assert batches(frame, need_rating=False)[0].item.to_pylist() == [10, 20, 10]
    assert batches(np.array([[4, 5]]), need_rating=False)[0].item.to_pylist() == [5]


def test_dates_have_one_unit():
    dates = pd.to_datetime(["1970-01-02", "1970-01-03", "1970-01-01"])
    for column in (dates.as_unit("s"), dates.as_unit("ns").tz_localize("UTC"), dates.date, dates.astype(str)):
        assert batches(FRAME.assign(date=column))[0].timestamp.tolist() == [86_400, 172_800, 0]


def test_a_large_frame_is_divided_in_order():
    frame = pd.DataFrame({"user": np.arange(1_000_000), "item": 1, "rating": np.float32(1)})
    read = batches(frame)
    assert len(open_source(frame).pieces) == 2
    assert np.array_equal(np.concatenate([batch.user for batch in read]), frame.user)


@pytest.mark.parametrize(
    ("source", "arguments", "message"),
    [
        (FRAME.assign(rating=[1, np.inf, 2]), {}, "row 1, column 'rating': inf"),
        (FRAME.assign(rating=[1, 2, "five"]), {}, "row 2.*'five'"),
        (FRAME.assign(userId=[1, None, 2]), {}, "row 1.*user is missing"),
        (FRAME.assign(userId=[1, 1.5, 2]), {}, r"row 1.*1\.5"),
        (FRAME.assign(userId=[1, 2, 2.0**60]), {}, "row 2.*not an exact whole"),
        (FRAME.assign(movieId=[[1], [2], [3]]), {}, "cannot be an id"),
        (FRAME.set_axis(["x", "y", "z"], axis=1), {}, "'x', 'y', 'z'.*user="),
        (FRAME, {"rating": "stars"}, "'stars'.*'userId', 'movieId', 'rating'"),
        (FRAME, {"user": 0, "item": "userId"}, "different columns"),
        (FRAME, {"timestamp": True}, "name or 0-based position"),
        (np.ones((5, 5)), {}, r"\(n, 3\).*\(5, 5\)"),
        (np.ones((5, 2)), {}, r"\(n, 3\)"),
        ({"user": 1}, {}, "from a dict"),
        (dd.from_pandas(FRAME.assign(rating=[1, 2, np.inf]), npartitions=3), {}, "partition 2.*row 0"),
    ],
)
def test_refusals_name_the_cause(source, arguments, message):
    with pytest.raises(InputError, match=message):
        rows(source, **arguments)
