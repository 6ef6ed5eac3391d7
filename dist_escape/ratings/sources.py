"""Anything that holds ratings, as pieces that can be read in parallel with bounded memory."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from dist_escape.errors import InputError
from dist_escape.ratings.columns import IGNORE_TIME, Column, Request, assign_roles
from dist_escape.ratings.source_batches import Batch, BatchReader
from dist_escape.ratings.source_memory import (
    FrameTable,
    array_frame,
    frame_rows,
    sparse_frame,
    with_index_as_columns,
)
from dist_escape.tables.delimited import DelimitedTable
from dist_escape.tables.json_lines import JsonLinesTable
from dist_escape.tables.opening import describe, open_tables
from dist_escape.tables.options import DETECT, ReadOptions, option
from dist_escape.tables.table import Table

__all__ = ["Batch", "Piece", "Source", "open_source"]

Piece = Callable[[], Iterator[Batch]]


@dataclass(frozen=True)
class Source:
    pieces: list[Any]  # in order; each is a picklable Piece, or a dask Delayed that computes to one
    columns: dict[str, str]  # the column understood for each role
    description: str
    estimated_rows: int  # 0 for a Dask frame, which would have to be computed to be counted
    ids_untyped: bool = False  # the ids are cells of a text file, so "7" may stand for the integer


def open_source(
    source: Any,
    *,
    user: Column | None = None,
    item: Column | None = None,
    rating: Column | None = None,
    timestamp: Column | bool | None = None,
    options: ReadOptions = DETECT,
    storage_options: dict[str, Any] | None = None,
    need_rating: bool = True,
) -> Source:
    """Understand `source` from its first rows, and plan how to read the rest.

    `source` is a path, glob or URL, or a list of them; a pandas or Dask frame; a scipy.sparse matrix; or an
    array of rows. Columns are given by name or 0-based position, or else recognised. `timestamp=False`
    ignores time. With `need_rating=False` only the pairs are read, and no row is skipped.
    """
    request = Request.of(need_rating, user=user, item=item, rating=rating, timestamp=timestamp)
    if _names_files(source):
        tables = open_tables(
            source, options, storage_options, is_header=request.is_header, preferred_member="ratings"
        )
        return _from_tables(tables, request, options, describe(tables))
    if _is_instance(source, "dask.dataframe", "DataFrame"):
        return _from_dask(source, request, options)
    table = _in_memory(source, need_rating)
    return _from_tables([table], request, options, table.traits[0])


def _names_files(source: Any) -> bool:
    paths = source if isinstance(source, list | tuple) and source else [source]
    return all(isinstance(path, str | os.PathLike) for path in paths)


def _is_instance(source: Any, module: str, name: str) -> bool:
    """Whoever holds such an object has imported its module; nobody else should wait for that."""
    return isinstance(source, getattr(sys.modules.get(module), name, ()))


def _in_memory(source: Any, need_rating: bool) -> Table:
    if _is_instance(source, "pyarrow", "Table") or _is_instance(source, "polars", "DataFrame"):
        source = source.to_pandas()
    if _is_instance(source, "pandas", "DataFrame"):
        return FrameTable(with_index_as_columns(source, source.index.names), "the frame", "pandas frame")
    if hasattr(source, "tocoo"):
        return FrameTable(sparse_frame(source), "the matrix's stored entries", "sparse matrix")
    if isinstance(source, list | tuple) or hasattr(source, "__array__"):
        return FrameTable(array_frame(source, need_rating), "the array", "array")
    raise InputError(
        f"Cannot read ratings from a {type(source).__name__}. Give a path, glob or URL, "
        "a pandas or Dask frame, a scipy.sparse matrix, or an array of rows."
    )


def _from_tables(tables: Sequence[Table], request: Request, options: ReadOptions, description: str) -> Source:
    layouts = [assign_roles(table, request) for table in tables]
    pieces = []
    for table, positions in zip(tables, layouts, strict=True):
        _require_agreement(tables[0], layouts[0], table, positions)
        reader = BatchReader.of(table, positions, options.decimal)
        pieces += [partial(reader.read, part) for part in table.parts(list(positions.values()))]
    rows = sum(table.estimated_rows for table in tables)
    untyped = any(isinstance(table, DelimitedTable | JsonLinesTable) for table in tables)
    return Source(pieces, _understood(tables[0], layouts[0]), description, rows, untyped)


def _require_agreement(
    first: Table, expected: dict[str, int], table: Table, positions: dict[str, int]
) -> None:
    if positions.keys() != expected.keys():
        raise InputError(
            f"Only one of {first.name} and {table.name} has timestamps, so their ratings cannot be put in "
            f"order. Use {IGNORE_TIME} to go by the order of the files."
        )
    if table.has_header != first.has_header and positions != expected:
        raise InputError(
            f"Only one of {first.name} and {table.name} has a header, and its columns are in an unusual order. "
            f"Give 0-based positions with {option('user')}, {option('item')} and {option('rating')}."
        )


def _understood(table: Table, positions: dict[str, int]) -> dict[str, str]:
    return {
        role: table.names[position] if table.has_header else f"column {position}"
        for role, position in positions.items()
    }


def _from_dask(frame: Any, request: Request, options: ReadOptions) -> Source:
    from dask import delayed

    frame = with_index_as_columns(frame, frame._meta.index.names)
    # The empty prototype has the names and types; looking at values would compute a partition twice.
    table = FrameTable(frame._meta, "the Dask frame", "Dask frame")
    positions = assign_roles(table, request)
    plan = partial(_partition_piece, BatchReader.of(table, positions, options.decimal))
    partitions = frame[[frame.columns[position] for position in positions.values()]].to_delayed()
    pieces = [delayed(plan)(partition, index) for index, partition in enumerate(partitions)]
    description = f"Dask frame, {len(pieces):,} partition{'s' * (len(pieces) > 1)}"
    return Source(pieces, _understood(table, positions), description, estimated_rows=0)


def _partition_piece(reader: BatchReader, partition: Any, index: int) -> Piece:
    return partial(reader.read, partial(frame_rows, partition, f"partition {index} of the Dask frame"))
