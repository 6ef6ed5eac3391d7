"""Long rows in segments, and an ingest that carries on after it was stopped."""

import numpy as np
import pandas as pd
import pytest

import dist_escape as de
from dist_escape.ratings.ingest import parts, pipeline
from tests.factorization.ways import LONG, shorten_long_rows, with_long_rows

FRAME = with_long_rows().assign(timestamp=lambda frame: np.random.default_rng(0).permutation(len(frame)))


def triples(ratings, side):
    """From one side's shards, a segment at a time."""
    sharded = ratings._sharded
    segments = [each for source in sharded.sides[side].sources for each in source.segments()]
    own, other = sharded.ids[side].array, sharded.ids[1 - side].array
    rows = [
        row
        for each in segments
        for row in zip(own[each.rows()], other[each.columns], each.values, strict=True)
    ]
    assert rows == sorted(rows)
    np.testing.assert_array_equal(
        np.concatenate([each.load().counts for each in sharded.sides[side].sources]),
        sharded.sides[side].counts,
    )
    return rows, max(len(each.columns) for each in segments if each.n_rows == 1) if len(segments) > 2 else 0


def test_a_long_row_is_sorted_stored_split_and_read_in_segments(monkeypatch, tmp_path):
    repeated = pd.concat([FRAME.assign(rating=9.0, timestamp=-1), FRAME])
    plain = de.ingest(repeated, shards=1)
    shorten_long_rows(monkeypatch)
    de.ingest(repeated, tmp_path / "store", shards=3)
    store = de.open_ratings(tmp_path / "store")
    assert store._sharded.fingerprint() == plain._sharded.fingerprint()
    pairs = [(store, plain), (de.ingest([store], tmp_path / "again"), plain)]
    for by in ("random", "user-time"):
        pairs.append(tuple(each.split(0.2, by=by)[0] for each in (store, plain)))
    pairs.append(tuple(each.split(0.9)[0] for each in pairs[-1]))
    pairs.append((pairs[2][0].save(tmp_path / "train"), pairs[2][1]))
    for side in (0, 1):
        assert 0 < triples(store, side)[1] <= LONG
        for ratings, expected in pairs:
            assert triples(ratings, side)[0] == triples(expected, side)[0]


@pytest.fixture
def parsed(monkeypatch):
    """The sizes of the batches that were parsed."""
    sizes, encode = [], parts._encode
    monkeypatch.setattr(
        parts, "_encode", lambda batch, spool: sizes.append(len(batch.user)) or encode(batch, spool)
    )
    return sizes


@pytest.fixture(params=["csv", "parquet"])
def files(request, tmp_path):
    paths = [tmp_path / f"day-{day}.{request.param}" for day in range(3)]
    for path, (start, stop) in zip(paths, [(0, 500), (500, 1100), (1100, 1800)], strict=True):
        getattr(FRAME[start:stop], f"to_{request.param}")(path, index=False)
    return paths


def stopped(monkeypatch, files, store, **options):
    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(pipeline, "_plan", stop)
        de.ingest(files, store, **options)


def test_a_stopped_ingest_reads_no_finished_file_again(monkeypatch, files, parsed, tmp_path):
    stopped(monkeypatch, files[:2], tmp_path / "store")
    parsed.clear()
    ratings = de.ingest(files, tmp_path / "store")
    assert parsed == [700]
    assert ratings._sharded.fingerprint() == de.ingest(FRAME[:1800])._sharded.fingerprint()
    assert len(list((tmp_path / "store").glob("g-*"))) == 1


@pytest.mark.parametrize("change", ["file", "option", "spool"])
def test_what_has_changed_since_is_read_again(monkeypatch, files, parsed, tmp_path, change):
    stopped(monkeypatch, files, tmp_path / "store")
    parsed.clear()
    if change == "file":
        files[1].write_bytes(files[1].read_bytes())
    for file in (tmp_path / "store").glob("g-*/*.arrows") if change == "spool" else ():
        file.write_bytes(file.read_bytes()[:-20])
    de.ingest(files, tmp_path / "store", missing=-99 if change == "option" else None)
    assert sorted(parsed) == ([600] if change == "file" else [500, 600, 700])


def test_a_day_is_added_to_a_store_without_its_old_files(files, tmp_path):
    events = {"implicit": True, "rating": False}
    expected, store = de.ingest([*files, files[0]], **events), tmp_path / "store"
    de.ingest(files[:2], store, **events)
    files[1].unlink()
    assert (
        de.ingest([store, files[2], files[0]], store, overwrite=True, **events)
        .to_frame()
        .equals(expected.to_frame())
    )
