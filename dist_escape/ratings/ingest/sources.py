"""Anything that holds ratings or pairs, as pieces that can be read in parallel with bounded memory."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Set, ValuesView
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import dropwhile, groupby
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from dist_escape.errors import InputError, StoreError
from dist_escape.ratings.dataset import Ratings, sharded
from dist_escape.ratings.ingest.batches import Batch, BatchReader
from dist_escape.ratings.ingest.choices import Choices
from dist_escape.ratings.ingest.columns.names import is_flag_name, is_long_header
from dist_escape.ratings.ingest.columns.request import (
    IGNORE_STRENGTH,
    IGNORE_TIME,
    ROLES,
    WIDE,
    Roles,
)
from dist_escape.ratings.ingest.columns.roles import assign_roles
from dist_escape.ratings.ingest.frames import (
    MATRIX_TRAIT,
    FrameTable,
    array_table,
    frame_rows,
    mapping_frame,
    series_frame,
    side_by_side,
    sparse_frame,
    with_index_as_columns,
)
from dist_escape.ratings.ingest.stores import stored_pieces
from dist_escape.ratings.ingest.wide import WideTable, is_wide_header, wide_frame_table
from dist_escape.ratings.reading import Reading, position_name
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.ratings.store import read_store
from dist_escape.storage.archive import find_archive, is_unfinished, open_archive
from dist_escape.storage.location import Location
from dist_escape.storage.retries import without_retries
from dist_escape.storage.urls import without_cache
from dist_escape.tables.files.input_file import reading_key
from dist_escape.tables.files.names import has_table_suffix
from dist_escape.tables.formats.layout import HeaderTest
from dist_escape.tables.frames import as_pandas
from dist_escape.tables.opening import Sought, describe, open_tables
from dist_escape.tables.options import option
from dist_escape.tables.row_order import RowOrder
from dist_escape.tables.table import Table, shown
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
    reading: Reading
    description: str
    estimated_rows: int  # 0 for a Dask frame, which would have to be computed to be counted
    time_problem: str | None = None  # why the ratings have no order, which matters only if a pair repeats
    is_stored: bool = False
    has_times: bool = False
    has_values: bool = True  # False where only the pairs were asked for
    unused_columns: list[str] = field(default_factory=list)

    @property
    def columns(self) -> Mapping[str, str]:
        return self.reading.columns

    def keys(self) -> list[str | None]:
        """For each piece that comes from a file, a name under which another run may find its result."""
        return [reading_key(piece.read) if isinstance(piece, _FilePiece) else None for piece in self.pieces]


@dataclass(frozen=True)
class _FilePiece:
    read: Piece

    def __call__(self) -> Iterator[Batch]:
        return self.read()


def open_source(
    source: RatingsLike,
    *,
    storage_options: dict[str, Any] | None = None,
    need_rating: bool = True,
    skipping: bool = False,
    earlier: Reading | None = None,
    **given: Any,
) -> Source:
    """Understand `source` from its first rows, and plan how to read the rest.

    `given` are the arguments of `ingest` that bear on the rows, with those for files as `options`. What they leave
    open is as in `earlier`, a model's reading, or else as in the first store among the sources. With
    `need_rating=False` only the pairs are read, there may be none, and no row is skipped unless `skipping`.
    """
    members = [stored_ratings(member, storage_options) or member for member in _members(side_by_side(source))]
    stores = [member for member in members if isinstance(member, ShardedRatings)]
    choices = Choices.of(given, earlier, [store.reading for store in stores], need_rating, skipping)
    if len(stores) == len(members) and need_rating:
        choices.require_columns_of_store()
    read: list[Source | ShardedRatings] = []
    for are_paths, group in groupby(members, lambda member: isinstance(member, str | os.PathLike)):
        if are_paths:
            read.append(_from_files(list(group), choices, storage_options))
        else:
            read += [
                each if isinstance(each, ShardedRatings) else _from_object(each, choices) for each in group
            ]
    # A store's times are of use only if all that follows it has times too.
    later = dropwhile(lambda each: isinstance(each, ShardedRatings) and not each.has_times, read)
    with_times = "timestamp" in choices.request.roles and all(each.has_times for each in later)
    sources = [
        _from_store(each, choices, with_times) if isinstance(each, ShardedRatings) else each for each in read
    ]
    joined = _joined(sources, choices)
    return replace(joined, reading=choices.remembered(joined.reading), has_values=need_rating)


def _members(source: Any) -> list[Any]:
    """The sources that `source` lists, or itself."""
    if isinstance(source, Iterator):
        source = list(source)
    is_several = isinstance(source, list | tuple | Set | ValuesView) or (
        isinstance(source, np.ndarray | pd.Series) and source.ndim == 1 and source.dtype.kind in "OU"
    )
    if is_several and len(source) and all(map(_is_whole, source)):
        is_items_by_user = isinstance(source, pd.Series) and source.index.names != [None]
        if not is_items_by_user:
            return sorted(source, key=str) if isinstance(source, set | frozenset) else list(source)
    return [source]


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


def _from_files(paths: list[Any], choices: Choices, storage_options: dict[str, Any] | None) -> Source:
    request = choices.request

    def opened(is_header: HeaderTest) -> list[Table]:
        sought = Sought(
            "ratings", is_header, request.continues, request.earlier.layout, request.is_as_earlier
        )
        return open_tables(
            paths, choices.layout, storage_options, sought=sought, may_be_empty=choices.pairs_only
        )

    if choices.may_be_wide and (first := next(iter(opened(is_wide_header)), None)):
        is_alike = request.earlier.width == (None if first.has_header else len(first.names))
        choices = replace(choices, wide=is_alike and not is_long_header(first.names))
    tables = opened(is_wide_header if choices.wide else request.is_header)
    if choices.wide:
        tables = [WideTable(table, choices.wide_user) for table in tables]
    source = _from_tables(tables, choices, describe(tables))
    return replace(source, pieces=list(map(_FilePiece, source.pieces)))


def _from_store(ratings: ShardedRatings, choices: Choices, with_times: bool) -> Source:
    reading = ratings.reading
    count_once = choices.drops_stored_values(reading)
    pieces = stored_pieces(ratings, choices.not_rated_in_store, with_times, count_once)
    if count_once:
        reading = replace(
            reading, columns={role: name for role, name in reading.columns.items() if role != "rating"}
        )
    has_times = with_times and ratings.has_times
    return Source(pieces, reading, "ingested ratings", ratings.n_ratings, is_stored=True, has_times=has_times)


def _from_object(source: Any, choices: Choices) -> Source:
    if _is_instance(source, "dask.dataframe", "DataFrame"):
        return _from_dask(source, choices)
    source = as_pandas(source)
    if choices.may_be_wide and isinstance(source, pd.DataFrame | np.ndarray) and source.ndim == 2:
        names = (
            [*map(str, source.columns), *map(str, source.index.names)]
            if isinstance(source, pd.DataFrame)
            else []
        )
        has_names = names[: source.shape[1]] not in ([], list(map(str, range(source.shape[1]))))
        choices = replace(
            choices, wide=not is_long_header(names) if has_names else source.shape[1] > len(ROLES)
        )
    table = _in_memory(source, choices)
    tables = [table] if table.estimated_rows or not choices.pairs_only else []
    # A wide frame whose labels are only positions is numbered as a matrix is.
    is_numbered = isinstance(source, pd.DataFrame) and all(
        axis.equals(pd.RangeIndex(len(axis))) for axis in source.axes
    )
    is_matrix = hasattr(source, "tocoo") or MATRIX_TRAIT in table.traits or (choices.wide and is_numbered)
    read = _from_tables(tables, choices, ", ".join(table.traits))
    return replace(read, reading=replace(read.reading, is_matrix=is_matrix))


def _in_memory(source: Any, choices: Choices) -> Table:
    if isinstance(source, pd.Series):
        source = series_frame(source)
    elif isinstance(source, Mapping):
        source = mapping_frame(source, choices.request.named.get("user"))
    if isinstance(source, pd.DataFrame):
        if choices.wide:
            return wide_frame_table(source, choices.wide_user)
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
    need_rating = "rating" in choices.request.required or (choices.wide and not choices.pairs_only)
    return array_table(rows, need_rating, choices.wide)


def _roles(table: Table, choices: Choices) -> Roles:
    request = choices.request
    roles = assign_roles(table, replace(request, named={}, earlier=Reading()) if choices.wide else request)
    # Where a value said that a row is none, as `clicked` does, it says the same of a pair.
    name = request.earlier.columns.get("rating", "")
    is_decisive = choices.not_rated.listed or (choices.not_rated.implicit and is_flag_name(name))
    if choices.pairs_only and choices.skipping and is_decisive and table.names.count(name) == 1:
        return replace(roles, positions=roles.positions | {"rating": table.names.index(name)})
    return roles


def _source_of(table: Table, roles: Roles, pieces: list[Any], description: str) -> Source:
    positions = roles.positions
    columns = {
        role: table.names[at] if table.has_header else position_name(at) for role, at in positions.items()
    }
    width = getattr(table, "width", None if table.has_header else len(table.names))
    unused = [
        name if table.has_header else position_name(at)
        for at, name in enumerate(table.names)
        if at not in positions.values() and not isinstance(table, WideTable)
    ]
    return Source(
        pieces,
        Reading(columns, width=width),
        description,
        table.estimated_rows,
        roles.time_problem,
        has_times="timestamp" in columns,
        unused_columns=unused,
    )


def _from_tables(tables: Sequence[Table], choices: Choices, description: str) -> Source:
    layouts = [_roles(table, choices) for table in tables]
    sources = []
    for table, roles in zip(tables, layouts, strict=True):
        _require_agreement(tables[0], layouts[0], table, roles)
        reader = choices.batch_reader(table, roles)
        pieces = [partial(reader.read, part) for part in table.parts(list(roles.positions.values()))]
        sources.append(_source_of(table, roles, pieces, table.name))
    # Thousands of files of one layout get one warning.
    for doubt in next((roles.doubts for roles in layouts if roles.doubts), []):
        warn(doubt)
    return replace(_joined(sources, choices), description=description)


def _joined(sources: Sequence[Source], choices: Choices) -> Source:
    problems = [source.time_problem for source in sources if source.time_problem]
    timed = [source for source in sources if source.has_times]
    # At the head of the list, a store without times is simply the oldest.
    later = dropwhile(lambda source: source.is_stored and not source.has_times, sources)
    if timed and (untimed := [source for source in later if not any(source is each for each in timed)]):
        problems.append(
            f"Only one of {timed[0].description} and {untimed[0].description} has timestamps, so their ratings "
            f"cannot be put in order. Use {IGNORE_TIME} to go by the order in which they are given."
        )
    by_strength = {"rating" in source.columns: source for source in sources if source.columns}
    if len(by_strength) > 1 and not choices.pairs_only:
        strong, plain = by_strength[True], by_strength[False]
        warn(
            f"Each row of {plain.description} counts once, but those of {strong.description} count as much as "
            f"their {shown(strong.columns['rating'])}. To count all alike, use {IGNORE_STRENGTH}."
        )
    # Columns that are named now take the place of a store's.
    typical = sorted([*timed, *sources], key=lambda source: source.is_stored and bool(choices.request.named))
    return Source(
        [piece for source in sources for piece in source.pieces],
        next((source.reading for source in typical if source.columns), Reading()),
        "; ".join(dict.fromkeys(source.description for source in sources)),
        sum(source.estimated_rows for source in sources),
        next(iter(problems), None),
        has_times=bool(timed),
        unused_columns=list(dict.fromkeys(name for source in sources for name in source.unused_columns)),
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


def _from_dask(frame: "dask.dataframe.DataFrame", choices: Choices) -> Source:
    from dask import delayed

    if choices.wide:
        raise InputError(f"A Dask frame cannot be read with {WIDE}. Reshape it with its own melt method.")
    frame = with_index_as_columns(frame, frame._meta.index.names)
    # The empty prototype has the names and types; looking at values would compute a partition twice.
    table = FrameTable(frame._meta, "the Dask frame", "Dask frame")
    roles = _roles(table, choices)
    for doubt in roles.doubts:
        warn(doubt)
    plan = partial(_partition_piece, choices.batch_reader(table, roles))
    # The order decides which of a pair's rows is the last.
    order = RowOrder.of(frame[[frame.columns[position] for position in roles.positions.values()]])
    partitions = (order.fixed if order.shuffles else order.lazy).to_delayed()
    pieces = [delayed(plan)(partition, index) for index, partition in enumerate(partitions)]
    return _source_of(table, roles, pieces, f"Dask frame, {len(pieces):,} partition{'s' * (len(pieces) > 1)}")


def _partition_piece(reader: BatchReader, partition: pd.DataFrame, index: int) -> Piece:
    return partial(reader.read, partial(frame_rows, partition, f"partition {index} of the Dask frame"))
