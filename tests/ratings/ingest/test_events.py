"""Logs of events, and the times that stores keep."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dist_escape as de

LOG = """InvoiceNo,StockCode,Description,Quantity,InvoiceDate,UnitPrice,CustomerID
1,A1,Mug,6,2024-01-01 08:00:00,2.5,
2,A1,Mug,2,2024-01-02 08:00:00,2.5,17.0
3,B2,Jug,1,2024-01-03 08:00:00,4,17.0
C4,B2,Jug,-1,2024-01-04 08:00:00,4,17.0
5,A1,Mug,100000,2024-01-05 08:00:00,2.5,17.0
6,,Postage,1,2024-01-06 08:00:00,1,18.0
7,B2,Jug,3,2024-01-07 08:00:00,4,18.0
"""


def rows(ratings):
    return list(ratings.to_frame().itertuples(index=False, name=None))


@pytest.mark.parametrize("as_frame", [False, True])
@pytest.mark.filterwarnings("error")
def test_a_raw_purchase_log(tmp_path, as_frame):
    (path := tmp_path / "log.csv").write_text(LOG)
    source = pd.read_csv(path) if as_frame else path
    events = de.ingest(source, tmp_path / "store", implicit=True)
    assert rows(events) == [(17, "A1", 100_002), (17, "B2", 1), (18, "B2", 3)]
    assert events.describe()["skipped"] == {"no user": 1, "no item": 1, "not positive": 1}
    assert rows(de.ingest(source, implicit=True, rating=False)) == [
        (17, "A1", 2),
        (17, "B2", 2),
        (18, "B2", 1),
    ]
    # A pair dates from its first event.
    assert rows(events.split(0.3, by="time")[1]) == [(18, "B2", 3)]
    assert de.ImplicitFactorization(2).fit(source).recommend([18], exclude=source)["item"].tolist() == ["A1"]


@pytest.mark.filterwarnings("ignore:.*has no header")
@pytest.mark.parametrize(
    ("content", "strengths", "has_times"),
    [
        ("user,item\n1,7\n1,7\n2,8\n", [2, 1], False),
        ("1,7\n1,7\n2,8\n", [2, 1], False),
        ("1,7,3\n1,7,4\n2,8,5\n", [7, 5], False),
        ("1,7,1700000000\n1,7,1700000001\n2,8,1700000002\n", [2, 1], True),
        ("user,artist,plays\n1,7,3\n2,8,5\n", [3, 5], False),
        ("visitorid,itemid,event,timestamp\n1,7,view,5\n1,7,buy,6\n2,8,view,7\n", [2, 1], True),
    ],
)
def test_a_strength_is_used_where_there_is_one(tmp_path, content, strengths, has_times):
    (path := tmp_path / "log.csv").write_text(content)
    events = de.ingest(path, implicit=True)
    assert (events.to_frame()["rating"].tolist(), events.describe()["has_times"]) == (strengths, has_times)


def test_doubts_and_refusals_name_their_remedies():
    pairs = pd.DataFrame({"user": [1, 2], "item": [7, 8]})
    with pytest.warns(UserWarning, match="'seconds' is not used.*rating="):
        de.ingest(pairs.assign(seconds=[30, 5]), implicit=True)
    with pytest.raises(de.InputError, match="any of 'clicks', 'views'"):
        de.ingest(pairs.assign(clicks=1, views=2), implicit=True)
    with pytest.raises(de.InputError, match="2 for not positive"):
        de.ingest(pairs.assign(quantity=-1), implicit=True)
    with pytest.raises(de.InputError, match="ImplicitFactorization"):
        de.MatrixFactorization().fit(pairs)
    with pytest.warns(UserWarning, match="All ratings are 1.*ImplicitFactorization"):
        de.MatrixFactorization(2).fit(pairs.assign(rating=1))


@pytest.fixture(scope="module")
def timed():
    rng = np.random.default_rng(0)
    users, items = np.nonzero(rng.random((80, 50)) < np.linspace(0.01, 0.6, 80)[:, None])
    return pd.DataFrame(
        {"user": users, "item": items, "rating": 1.0, "timestamp": rng.integers(0, 300, len(users))}
    )


def with_times(part, timed):
    by_item = [source.load() for source in part._sharded.sides[1].sources]
    assert sum(len(shard.values) for shard in by_item) == part.n_ratings
    return part.to_frame().merge(timed)


@pytest.mark.parametrize("stored", [False, True])
def test_a_split_by_time_holds_out_the_latest(timed, stored, tmp_path):
    ratings = de.ingest(timed, tmp_path / "store" if stored else None, shards=3)
    train, test = ratings.split(0.2, by="time")
    earlier, later = with_times(train, timed), with_times(test, timed)
    assert earlier["timestamp"].max() < later["timestamp"].min()
    assert (len(earlier) + len(later), len(later)) == (len(timed), pytest.approx(0.2 * len(timed), abs=5))
    _, validation = train.save(tmp_path / "train").split(0.1, by="time")
    assert with_times(validation, timed)["timestamp"].max() == earlier["timestamp"].max()


def test_a_split_by_user_and_time_holds_out_each_users_latest(timed):
    parts = [de.ingest(timed, shards=shards).split(0.2, by="user-time") for shards in (1, 3)]
    assert rows(parts[0][1]) == rows(parts[1][1])
    train, test = (with_times(part, timed).groupby("user")["timestamp"] for part in parts[1])
    counts = timed.groupby("user").size()
    assert test.size().to_dict() == np.maximum(np.rint(0.2 * counts[counts > 1]), 1).to_dict()
    assert (train.max()[test.min().index] <= test.min()).all()


def test_a_store_lends_its_times_to_a_union(timed, tmp_path):
    de.ingest(timed[::2], tmp_path / "store")
    union = de.ingest([tmp_path / "store", timed[1::2]])
    assert rows(union.split(0.2, by="time")[1]) == rows(de.ingest(timed).split(0.2, by="time")[1])
    assert not de.ingest([tmp_path / "store", timed[1::2].drop(columns="timestamp")]).describe()["has_times"]


def test_ratings_without_times_say_why(timed, tmp_path):
    shutil.unpack_archive(Path(__file__).parents[2] / "stored" / "version-1.tar.gz", tmp_path, filter="data")
    for ratings, message in [
        (de.open_ratings(tmp_path / "store"), "no times.*format version 1"),
        (de.ingest(timed, timestamp=False), "no times.*timestamp="),
        (de.ingest(timed.assign(timestamp="soon")), "no times.*'soon'"),
        (de.ingest(timed.assign(timestamp=5)), "the same time"),
    ]:
        with pytest.raises(de.InputError, match=message):
            ratings.split(by="time")
