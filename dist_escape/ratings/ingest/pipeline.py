"""`ingest`: from any source of ratings to shards by user and by item, without holding them all."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from dist_escape.checks import check_choice, check_integer
from dist_escape.core.progress import progress
from dist_escape.errors import InputError
from dist_escape.ratings import store as format_
from dist_escape.ratings.dataset import Ratings
from dist_escape.ratings.ids import IdTable
from dist_escape.ratings.ingest.columns.request import IGNORE_STRENGTH
from dist_escape.ratings.ingest.lookalikes import lookalike_account, lookalike_doubt, lookalike_ids
from dist_escape.ratings.ingest.matrices import empty_lines
from dist_escape.ratings.ingest.missing_ids import judge_ids
from dist_escape.ratings.ingest.parcels import Destinations, Repeats, assemble, record_type, route
from dist_escape.ratings.ingest.parts import Parsed
from dist_escape.ratings.ingest.shuffle import exchange
from dist_escape.ratings.ingest.sources import RatingsLike, Source, open_source
from dist_escape.ratings.ingest.spool import Spool, spool_of
from dist_escape.ratings.layout import MOST_SHARDS, Side, Statistics, default_shard_count, narrow_counts
from dist_escape.ratings.reading import Reading
from dist_escape.ratings.shard import ITEMS, SIDE_NAMES, USERS, Shard, balanced_bounds
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.runtime.blocks import Blocks
from dist_escape.runtime.workers import (
    IDLE_PROCESS_BYTES,
    capacity,
    check_worker_versions,
    local_memory,
    require_memory,
)
from dist_escape.storage.archive import Stage, staged
from dist_escape.storage.arrays import Record
from dist_escape.storage.location import Location, PathLike
from dist_escape.tables.options import ReadOptions, option
from dist_escape.warning import warn

_MOST_IDS = 2**31 - 1
# Peak bytes per rating: of a whole ingest in memory, and of the one task that sorts a shard.
_IN_MEMORY_BYTES = 60
_SORTING_BYTES = 70


def ingest(
    source: RatingsLike,
    store: PathLike | None = None,
    *,
    user: str | int | None = None,
    item: str | int | None = None,
    rating: str | int | bool | None = None,
    timestamp: str | int | bool | None = None,
    implicit: bool | None = None,
    duplicates: str | None = None,
    missing: object = None,
    missing_user: object = None,
    missing_item: object = None,
    wide: bool = False,
    shards: int | None = None,
    overwrite: bool = False,
    storage_options: dict[str, Any] | None = None,
    **read_options: Any,
) -> Ratings:
    """Read ratings and lay them out by user and by item.

    Parameters
    ----------
    source : a path, glob or URL; a frame; a scipy.sparse matrix; an array of rows; `Ratings` or the path of a
        store; or a list of these, which gives their union. Rows that join a store are read as its own were,
        so no option has to be repeated.
    store : where to write the zarr store. None keeps the ratings in this process's memory. If an ingest into a
        store is killed, the same call carries on without reading the finished files again.
    user, item, rating, timestamp : column names or positions, where the usual names do not apply.
        `timestamp=False` ignores time. Otherwise times are kept, for `Ratings.split`.
    implicit : the source is a log of events, such as clicks or purchases. It needs no rating: without a column
        of strengths, or with `rating=False`, each row counts 1. Rows that lack an id, or whose strength is not
        above 0, are skipped and counted. A column such as `clicked`, of 1 and 0 or of yes and no, is the strength.
    duplicates : for a pair that has several rows, "last" (by timestamp, else by file order), "mean", "sum" or
        "error". The default is "last" for ratings, and "sum" for events.
    missing : a value, or a list of values, that means "not rated", such as -1, 99 or "?".
    missing_user, missing_item : an id, or a list of ids, that stands for no user or no item, such as 0 or "guest".
        Those rows are skipped and counted. "" says that every id is real. By default, markers such as NA and NULL
        are skipped, with a warning, where the other ids show them to be markers.
    wide : the table has a row for each user and a column for each item.
    shards : how many shards a side. The default suits the size of the data and the number of cores.
    overwrite : replace an existing store. It stays whole until the new one is complete.
    storage_options : for fsspec, for both `source` and `store`. They are never stored.
    read_options : `format`, `delimiter`, `encoding`, `decimal`, `header`, `skip_rows` and `sheet`, for
        ambiguous files.
    """
    check_choice("duplicates", duplicates, ("last", "mean", "sum", "error", None))
    if shards is not None:
        check_integer("shards", shards, 1, MOST_SHARDS)
    columns: dict[str, Any] = {"user": user, "item": item, "rating": rating, "timestamp": timestamp}
    options = ReadOptions.of(read_options)
    if not (store is None or isinstance(store, str | os.PathLike)):
        raise InputError(
            f"store must be a path or URL, not a {type(store).__name__}. Give several sources as one list, "
            "and ratings as a column beside their users and items."
        )
    columns |= {"missing": missing, "missing_user": missing_user, "missing_item": missing_item, "wide": wide}
    opened = open_source(
        source, **columns, implicit=implicit, options=options, storage_options=storage_options
    )
    if store is None:
        return Ratings(in_memory(opened, duplicates, shards))
    check_worker_versions()
    location = Location.of(store, storage_options)
    with (
        staged(location, format_.KIND, format_.VERSION, overwrite=overwrite) as stage,
        spool_of(stage) as spool,
    ):
        return Ratings(_required(_ingest(opened, duplicates, shards, stage, spool), opened))


def in_memory(source: Source, duplicates: str | None = None, shards: int | None = None) -> ShardedRatings:
    return _required(in_memory_or_none(source, duplicates, shards), source)


def in_memory_or_none(
    source: Source, duplicates: str | None = None, shards: int | None = None
) -> ShardedRatings | None:
    """None for a source without rows."""
    check_worker_versions()
    _require_room_in_memory(source.estimated_rows)
    return _ingest(source, duplicates, shards)


def _required(ratings: ShardedRatings | None, source: Source) -> ShardedRatings:
    if ratings is None:
        raise InputError(f"The source ({source.description}) holds no ratings. Check the path and columns.")
    return ratings


@dataclass(frozen=True)
class _Sorting:
    """A shard to build, or one segment of it."""

    side: int
    index: int
    segment: int
    span: tuple[int, int]


@dataclass(frozen=True)
class _Built:
    """What the task that builds a shard tells the driver."""

    job: _Sorting
    counts: np.ndarray
    repeats: Repeats
    statistics: Statistics | None  # by user only
    shard: Shard | None  # without a store
    records: dict[str, Record]  # with a store


def _ingest(
    source: Source,
    duplicates: str | None,
    shards: int | None,
    stage: Stage | None = None,
    spool: Spool | None = None,
) -> ShardedRatings | None:
    reading = source.reading
    if duplicates:
        reading = replace(reading, options={**reading.options, "duplicates": duplicates})
    duplicates = reading.options.get("duplicates") or ("sum" if reading.implicit else "last")
    parsed = Parsed.of(source.pieces, source.keys() if spool else None, spool)
    if stage is None:
        # The size of a Dask frame is known only now.
        _require_room_in_memory(parsed.n_rows)
    if parsed.n_rows and source.has_values:
        parsed, reading = _without_markers(parsed, reading, spool)
    parts, n_rows = parsed.parts, parsed.n_rows
    skipped = sum((part.skipped for part in parts), Counter[str]())
    if (
        not n_rows
        and source.has_values
        and (skipped.keys() - {"no rating"} or (reading.implicit and skipped))
    ):
        reasons = ", ".join(f"{count:,} for {reason}" for reason, count in skipped.items())
        remedy = f" To count each row once, use {IGNORE_STRENGTH}." * ("not positive" in skipped)
        raise InputError(
            f"All rows of {source.description} were skipped: {reasons}. Check the columns.{remedy}"
        )
    if not n_rows:
        return None
    if doubt := next((part.doubt for part in parts if part.doubt), None):
        warn(doubt)
    ids, tallies = parsed.counted_ids
    sides = _plan(tallies, n_rows, shards)
    targets = [Destinations.of(side, in_segments=stage is not None) for side in sides]
    _require_room_to_sort(sides, targets)

    problem = source.time_problem or next((part.time_problem for part in parts if part.time_problem), None)
    record = record_type([part for part in parts if part.n_rows], timed=not problem)
    routed = Blocks.from_calls(route, [(*place, ids.one(), targets, record) for place in parsed.places])
    spans = [side.spans for side in sides]
    jobs = [_Sorting(k, *place, spans[k][place[0]]) for k in (USERS, ITEMS) for place in targets[k].places()]
    parcels = exchange(routed, len(jobs), n_rows, in_memory=stage is None)
    with progress("sorting shards", len(jobs)) as bar:
        sizes = [len(side.ids) for side in sides]
        calls = [(parcels.one(k), job, sizes, record, duplicates, stage) for k, job in enumerate(jobs)]
        built = Blocks.from_calls(_build, calls).fused().compute(bar.advance)

    by_side = [[each for each in built if each.job.side == side] for side in (USERS, ITEMS)]
    report: dict[str, Any] = {
        "source": source.description,
        "columns": dict(reading.columns),
        "rows_read": n_rows,
        "repeats": _count_repeats(by_side[USERS], sides, duplicates),
        "rows_skipped": skipped.total(),
        "reading": reading.stored(),
    }
    report |= {"skipped": dict(skipped)} if reading.implicit or skipped else {}
    remarks = _remarks(source, [side.ids for side in sides]) | {"time_problem": problem}
    report |= {key: remark for key, remark in remarks.items() if remark}
    if problem and duplicates == "last" and any(each.repeats.differ for each in built):
        raise InputError(f"Some pairs are rated again, and time decides which rating counts. {problem}")
    if (
        source.has_values
        and "rating" in reading.columns
        and duplicates == "last"
        and report["repeats"] > n_rows / 2
    ):
        warn(
            f"{report['repeats']:,} of the {n_rows:,} rows repeat a pair, and only each pair's last rating is kept. "
            f"Check the columns ({', '.join(f'{role}: {name}' for role, name in reading.columns.items())}), "
            f"and choose others with {option('user')}, {option('item')} and {option('rating')}."
        )
    statistics = Statistics.combined([each.statistics for each in built if each.statistics])
    for side, own in enumerate(by_side):
        counts = np.zeros(sizes[side], np.uint32)
        for each in own:
            counts[slice(*each.job.span)] += each.counts
        sides[side] = replace(sides[side], counts=counts, sources=[each.shard for each in own if each.shard])
    ratings = ShardedRatings(sides, statistics, report, has_times="timestamp" in (record.names or ()))
    return format_.commit_store(stage, ratings, [each.records for each in built]) if stage else ratings


def _require_room_in_memory(n_rows: int) -> None:
    remedy = "Ingest them into a store: ingest(source, store), or `dist-escape ingest`."
    work = f"Ingesting {n_rows:,} ratings in memory"
    require_memory(n_rows * _IN_MEMORY_BYTES, local_memory(), work, remedy)


def _without_markers(parsed: Parsed, reading: Reading, spool: Spool | None) -> tuple[Parsed, Reading]:
    """Without the rows whose id stands for none, and with a note of which ids those were."""
    verdicts = {
        role: judge_ids(tally, role, reading)
        for role, tally in zip(SIDE_NAMES, parsed.counted_ids[1], strict=True)
    }
    for verdict in verdicts.values():
        for doubt in verdict.doubts:
            warn(doubt)
    if any(verdict.missing for verdict in verdicts.values()):
        parsed = parsed.without_missing_ids(list(verdicts.values()), spool)
    return parsed, replace(
        reading, markers={role: own.markers for role, own in verdicts.items() if own.markers}
    )


def _remarks(source: Source, ids: Sequence[IdTable]) -> dict[str, Any]:
    """For the account of what was read, with a warning where one is due."""
    lookalikes = {}
    for role, own in zip(SIDE_NAMES, ids, strict=True):
        if source.has_values and (groups := lookalike_ids(own)):
            lookalikes[role] = lookalike_account(groups)
            if doubt := lookalike_doubt(role, groups, len(own)):
                warn(doubt)
    empty = empty_lines(ids) if source.reading.is_matrix else None
    return {"unused_columns": source.unused_columns, "empty": empty, "lookalike_ids": lookalikes}


def _plan(tallies: Sequence[pa.Table], n_rows: int, shards: int | None) -> list[Side]:
    """As yet without shards."""
    n_shards, sides = shards or default_shard_count(n_rows, max(map(len, tallies)), capacity().slots), []
    for name, tally in zip(SIDE_NAMES, tallies, strict=True):
        if len(tally) > _MOST_IDS:
            raise InputError(f"There are {len(tally):,} {name}s, of at most {_MOST_IDS:,}. Check the column.")
        counts = tally["count"].to_numpy()
        sides.append(Side(IdTable.of(tally), counts, balanced_bounds(counts, n_shards), []))
    return sides


def _require_room_to_sort(sides: Sequence[Side], targets: Sequence[Destinations]) -> None:
    workers, pairs = capacity(), zip(sides, targets, strict=True)
    largest = max(int((side.shard_sizes // target.segments).max()) for side, target in pairs)
    busy = min(workers.threads, sum(int(target.segments.sum()) for target in targets))
    require_memory(
        IDLE_PROCESS_BYTES + sum(side.ids.values.nbytes for side in sides) + busy * largest * _SORTING_BYTES,
        workers.usable_memory,
        f"Each worker, sorting {busy} shard(s) of up to {largest:,} ratings at a time,",
        "Ask for more with shards= (--shards), or give each worker more memory or fewer threads.",
    )


def _build(
    parcels: Sequence[pa.Buffer],
    job: _Sorting,
    sizes: Sequence[int],
    record: np.dtype,
    duplicates: str,
    stage: Stage | None,
) -> _Built:
    shard, repeats = assemble(parcels, job.span, sizes[1 - job.side], record, duplicates)
    summary = job, narrow_counts(shard.counts), repeats, Statistics.of(shard) if job.side == USERS else None
    if stage is None:
        return _Built(*summary, shard, {})
    return _Built(*summary, None, format_.write_segment(shard, stage, job.side, job.index, job.segment))


def _count_repeats(by_user: Sequence[_Built], sides: Sequence[Side], duplicates: str) -> int:
    count = sum(each.repeats.count for each in by_user)
    if count and duplicates == "error":
        example = next(each.repeats.example for each in by_user if each.repeats.example)
        user, item = (side.ids.values[index].as_py() for side, index in zip(sides, example, strict=True))
        raise InputError(
            f"{count:,} row(s) repeat a pair, such as user {user!r} and item {item!r}. "
            'Choose duplicates="last" or "mean" (--duplicates).'
        )
    return count
