import pandas as pd
import pytest

import dist_escape as de
from tests.ratings.ingest.test_ingest import assert_holds
from tests.reference import in_order, planted


@pytest.fixture(scope="module")
def frame():
    return planted(200, 90, 0.08)


def test_a_split_is_the_same_for_any_sharding_and_loses_nothing(frame, tmp_path):
    train, test = de.ingest(frame, shards=1).split(0.25, random_state=3)
    others = de.ingest(frame, tmp_path / "store", shards=7).split(0.25, random_state=3)
    for part, other in zip((train, test), others, strict=True):
        assert_holds(other, part.to_frame())
    pd.testing.assert_frame_equal(in_order(pd.concat([train.to_frame(), test.to_frame()])), in_order(frame))
    assert test.n_ratings == pytest.approx(0.25 * len(frame), rel=0.15)
    assert not test.to_frame().equals(de.ingest(frame).split(0.25, random_state=4)[1].to_frame())


def test_a_split_of_a_split_with_the_same_seed_is_independent(frame):
    train, _ = de.ingest(frame).split(0.2)
    assert train.split(0.2)[1].n_ratings == pytest.approx(0.2 * train.n_ratings, rel=0.2)


@pytest.mark.parametrize("on_cluster", [False, True])
def test_dense_subset_agrees_with_repeated_filtering(request, on_cluster, frame, tmp_path):
    if on_cluster:
        request.getfixturevalue("cluster")
    expected, rounds = frame, 0
    while True:
        sizes = [expected.groupby(side)["rating"].transform("size") for side in ("user", "item")]
        if (keep := (sizes[0] >= 6) & (sizes[1] >= 11)).all():
            break
        expected, rounds = expected[keep], rounds + 1
    assert rounds > 2 and len(expected)
    subset = de.ingest(frame, tmp_path / "store", shards=4).dense_subset(6, 11)
    assert_holds(subset, expected)
    assert_holds(subset.save(tmp_path / "dense"), expected)


def test_a_lopsided_subset_is_balanced_again():
    heavy = planted(30, 20, 1.0)
    light = pd.DataFrame({"user": range(100, 1300), "item": 0, "rating": 1.0})
    subset = de.ingest(pd.concat([heavy, light]), shards=6).dense_subset(5, 5)
    assert_holds(subset, heavy)
    assert subset._sharded.sides[1].shard_sizes.max() <= 1.25 * subset._sharded.sides[1].shard_sizes.mean()


def test_empty_results_are_errors(frame):
    with pytest.raises(de.InputError, match="Ask for fewer"):
        de.ingest(frame).dense_subset()
    with pytest.raises(de.InputError, match="set empty"):
        de.ingest(frame[:1]).split()
    with pytest.raises(de.InputError, match="test_fraction"):
        de.ingest(frame).split(1.5)
