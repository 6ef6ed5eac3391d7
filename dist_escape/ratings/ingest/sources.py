"""Anything that holds ratings or pairs, as pieces that can be read in parallel with bounded memory."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import dropwhile, groupby
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from dist_escape.errors import InputError, StoreError
from dist_escape.ratings.dataset import Ratings, sharded
from dist_escape.ratings.ingest.batches import Batch, BatchReader, NotRated
from dist_escape.ratings.ingest.columns import IGNORE_TIME, WIDE, Column, Request, Roles, assign_roles
from dist_escape.ratings.ingest.frames import (
    FrameTable,
    array_frame,
    frame_rows,
    mapping_frame,
    series_frame,
    sparse_frame,
    with_index_as_columns,
)
from dist_escape.ratings.ingest.stores import stored_pieces
from dist_escape.ratings.ingest.wide import WideTable, is_wide_header, wide_frame_table
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.ratings.store import read_store
from dist_escape.storage.archive import find_archive, is_unfinished, open_archive
from dist_escape.storage.location import Location
from dist_escape.storage.retries import without_retries
from dist_escape.storage.urls import without_cache
from dist_escape.tables.files.input_file import reading_key
from dist_escape.tables.files.names import has_table_suffix
from dist_escape.tables.frames import as_pandas
from dist_escape.tables.opening import Sought, describe, open_tables
from dist_escape.tables.options import DETECT, ReadOptions, option
from dist_escape.tables.table import Table
from dist_escape.warning import warn

if TYPE_CHECKING:
    import dask.dataframe
    from scipy.sparse import sparray

# Whatever holds ratings or pairs. Frames and arrays are iterable too.
RatingsLike: TypeAlias = "str | os.PathLike | Ratings | ShardedRatings | sparray | Iterable[object]"
Piece = Callable[[], Iterator[Batch]]


@dataclass(frozen=True)
class Source:
    pieces: list[Any]  # in order; each is a picklable Piece, or a dask Delayed that computes to one
    columns: dict[str, str]  # the column understood for each role
    description: str
    estimated_rows: int  # 0 for a Dask frame, which would have to be computed to be counted
    time_problem: str | None = None  # why the ratings have no order, which matters only if a pair repeats
    is_stored: bool = False
    has_times: bool = False
    implicit: bool = False

    def keys(self) -> list[str | None]:
        """For each piece that comes from a file, a name under which another run may find its result."""
        return [reading_key(piece.read) if isinstance(piece, _FilePiece) else None for piece in self.pieces]


@dataclass(frozen=True)
class _FilePiece:
    read: Piece

    def __call__(self) -> Iterator[Batch]:
        return self.read()


@dataclass(frozen=True)
class _SourceOptions:
    request: Request
    options: ReadOptions
    not_rated: NotRated
    wide: bool
    storage_options: dict[str, Any] | None
    may_be_empty: bool

    @property
    def need_rating(self) -> bool:
        return "rating" in self.request.required


def open_source(
    source: RatingsLike,
    *,
    user: Column | None = None,
    item: Column | None = None,
    rating: Column | bool | None = None,
    timestamp: Column | bool | None = None,
    missing: object = None,
    wide: bool = False,
    implicit: bool = False,
    options: ReadOptions = DETECT,
    storage_options: dict[str, Any] | None = None,
    need_rating: bool = True,
    skipping: bool = False,
    fitted_columns: Mapping[str, str] | None = None,
) -> Source:
    """Understand `source` from its first rows, and plan how to read the rest.

    The arguments are those of `ingest`. With `need_rating=False` only the pairs are read, there may be
    none, and no row is skipped unless `skipping`.
    """
    if wide and not (item is None and rating is None and timestamp in (None, False)):
        raise InputError(f"With {WIDE} each column is an item. Only {option('user')} can name one.")
    named = {"user": user, "item": item, "rating": rating, "timestamp": timestamp}
    request = Request.of(need_rating, fitted_columns or {}, implicit, **named)
    reading = _SourceOptions(
        request,
        options,
        NotRated.of(missing, implicit and (need_rating or skipping)),
        bool(wide),
        storage_options,
        not need_rating,
    )
    members: list[Any] = [source]
    if isinstance(source, list | tuple) and source and all(map(_is_whole, source)):
        members = list(source)
    members = [stored_ratings(member, storage_options) or member for member in members]
    read: list[Source | ShardedRatings] = []
    for are_paths, group in groupby(members, lambda member: isinstance(member, str | os.PathLike)):
        if are_paths:
            read.append(_from_files(list(group), reading))
        else:
            read += [
                each if isinstance(each, ShardedRatings) else _from_object(each, reading) for each in group
            ]
    # A store's times are of use only if all that follows it has times too.
    later = dropwhile(lambda each: isinstance(each, ShardedRatings) and not each.has_times, read)
    with_times = "timestamp" in request.roles and all(each.has_times for each in later)
    sources = [
        _from_store(each, reading, with_times) if isinstance(each, ShardedRatings) else each for each in read
    ]
    return replace(_joined(sources), implicit=implicit)


def stored_ratings(source: object, storage_options: dict[str, Any] | None) -> ShardedRatings | None:
    """`source` if it is `Ratings`, or the store that it names."""
    if isinstance(source, Ratings):
        return sharded(source)
    if not isinstance(source, str | os.PathLike):
        return source if isinstance(source, ShardedRatings) else None
    location = Location.of(source, storage_options)
    if not location.is_local and ("::" in without_cache(location.url) or has_table_suffix(str(location))):
        return None
    if location.is_on_the_web:
        # A server may give any answer for a path below a file.
        with suppress(StoreError), without_retries():
            return read_store(open_archive(location))
        return None
    if location.kind() == "directory" and (find_archive(location) or is_unfinished(location)):
        return read_store(open_archive(location))
    return None


def _is_whole(member: object) -> bool:
    """Whether an entry of a list is a source, and not a row."""
    is_table = hasattr(member, "columns") or getattr(member, "ndim", 0) == 2
    return is_table or isinstance(member, str | os.PathLike | Ratings)


def _is_instance(source: object, module: str, name: str) -> bool:
    """Whoever holds such an object has imported its module; nobody else should wait for that."""
    return isinstance(source, getattr(sys.modules.get(module), name, ()))


def _from_files(paths: list[Any], reading: _SourceOptions) -> Source:
    request = reading.request
    sought = Sought("ratings", is_wide_header if reading.wide else request.is_header, request.continues)
    tables = open_tables(
        paths, reading.options, reading.storage_options, sought=sought, may_be_empty=reading.may_be_empty
    )
    if reading.wide:
        tables = [WideTable(table, request.named.get("user")) for table in tables]
    source = _from_tables(tables, reading, describe(tables))
    return replace(source, pieces=list(map(_FilePiece, source.pieces)))


def _from_store(ratings: ShardedRatings, reading: _SourceOptions, with_times: bool) -> Source:
    pieces, has_times = (
        stored_pieces(ratings, reading.not_rated, with_times),
        with_times and ratings.has_times,
    )
    return Source(pieces, ratings.columns, "ingested ratings", ratings.n_ratings, None, True, has_times)


def _from_object(source: Any, reading: _SourceOptions) -> Source:
    if _is_instance(source, "dask.dataframe", "DataFrame"):
        return _from_dask(source, reading)
    table = _in_memory(as_pandas(source), reading)
    tables = [table] if table.estimated_rows or not reading.may_be_empty else []
    return _from_tables(tables, reading, ", ".join(table.traits))


def _in_memory(source: Any, reading: _SourceOptions) -> Table:
    if isinstance(source, pd.Series):
        source = series_frame(source)
    elif isinstance(source, Mapping):
        source = mapping_frame(source)
    if isinstance(source, pd.DataFrame):
        if reading.wide:
            return wide_frame_table(source, reading.request.named.get("user"))
        return FrameTable(with_index_as_columns(source, source.index.names), "the frame", "pandas frame")
    if hasattr(source, "tocoo"):
        return FrameTable(sparse_frame(source), "the matrix's stored entries", "sparse matrix")
    if not np.iterable(source):
        raise InputError(
            f"Cannot read ratings from a {type(source).__name__}. Give a path, glob or URL, "
            "a pandas or Dask frame, a scipy.sparse matrix, or an array of rows."
        )
    is_array = hasattr(source, "__array__") and not isinstance(source, pd.MultiIndex)
    rows = source if is_array or isinstance(source, tuple) else list(source)
    return FrameTable(
        array_frame(rows, reading.need_rating or (reading.wide and not reading.may_be_empty), reading.wide),
        "the array",
        "array",
    )


def _from_tables(tables: Sequence[Table], reading: _SourceOptions, description: str) -> Source:
    request = replace(reading.request, named={}, fitted={}) if reading.wide else reading.request
    layouts = [assign_roles(table, request) for table in tables]
    sources = []
    for table, roles in zip(tables, layouts, strict=True):
        _require_agreement(tables[0], layouts[0], table, roles)
        reader = BatchReader.of(table, roles.positions, reading.options.decimal, reading.not_rated)
        pieces = [partial(reader.read, part) for part in table.parts(list(roles.positions.values()))]
        columns = _understood(table, roles)
        source = Source(pieces, columns, table.name, table.estimated_rows, roles.time_problem)
        sources.append(replace(source, has_times="timestamp" in columns))
    # Thousands of files of one layout get one warning.
    for doubt in next((roles.doubts for roles in layouts if roles.doubts), []):
        warn(doubt)
    return replace(_joined(sources), description=description)


def _joined(sources: Sequence[Source]) -> Source:
    problems = [source.time_problem for source in sources if source.time_problem]
    timed = [source for source in sources if source.has_times]
    # At the head of the list, a store without times is simply the oldest.
    later = dropwhile(lambda source: source.is_stored and not source.has_times, sources)
    if timed and (untimed := [source for source in later if not any(source is each for each in timed)]):
        problems.append(
            f"Only one of {timed[0].description} and {untimed[0].description} has timestamps, so their ratings "
            f"cannot be put in order. Use {IGNORE_TIME} to go by the order in which they are given."
        )
    return Source(
        [piece for source in sources for piece in source.pieces],
        next((source.columns for source in [*timed, *sources] if source.columns), {}),
        "; ".join(dict.fromkeys(source.description for source in sources)),
        sum(source.estimated_rows for source in sources),
        next(iter(problems), None),
        has_times=bool(timed),
    )


def _require_agreement(first: Table, expected: Roles, table: Table, roles: Roles) -> None:
    shared = roles.positions.keys() & expected.positions.keys()
    if table.has_header != first.has_header and any(
        roles.positions[r] != expected.positions[r] for r in shared
    ):
        raise InputError(
            f"Only one of {first.name} and {table.name} has a header, and its columns are in an unusual order. "
            f"Give 0-based positions with {option('user')}, {option('item')} and {option('rating')}."
        )


def _understood(table: Table, roles: Roles) -> dict[str, str]:
    return {r: table.names[at] if table.has_header else f"column {at}" for r, at in roles.positions.items()}


def _from_dask(frame: "dask.dataframe.DataFrame", reading: _SourceOptions) -> Source:
    from dask import delayed

    if reading.wide:
        raise InputError(f"A Dask frame cannot be read with {WIDE}. Reshape it with its own melt method.")
    frame = with_index_as_columns(frame, frame._meta.index.names)
    # The empty prototype has the names and types; looking at values would compute a partition twice.
    table = FrameTable(frame._meta, "the Dask frame", "Dask frame")
    roles = assign_roles(table, reading.request)
    for doubt in roles.doubts:
        warn(doubt)
    reader = BatchReader.of(table, roles.positions, reading.options.decimal, reading.not_rated)
    plan = partial(_partition_piece, reader)
    partitions = frame[[frame.columns[position] for position in roles.positions.values()]].to_delayed()
    pieces = [delayed(plan)(partition, index) for index, partition in enumerate(partitions)]
    description = f"Dask frame, {len(pieces):,} partition{'s' * (len(pieces) > 1)}"
    columns = _understood(table, roles)
    return Source(pieces, columns, description, 0, roles.time_problem, has_times="timestamp" in columns)


def _partition_piece(reader: BatchReader, partition: pd.DataFrame, index: int) -> Piece:
    return partial(reader.read, partial(frame_rows, partition, f"partition {index} of the Dask frame"))
