"""The first pass of ingest: parse once, and keep each batch with small id tables of its own."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dist_escape.ratings.ids import as_ids, integers_if_plain, sorted_tally
from dist_escape.ratings.layout import SIDE_NAMES
from dist_escape.ratings.shard import narrowed
from dist_escape.ratings.sources import Batch
from dist_escape.runtime.location import Location


@dataclass(frozen=True)
class Part:
    """One batch as three tables, in memory or spooled to files.

    "user" and "item" hold (id, count), sorted. "ratings" holds positions in those two, the rating and any timestamp.
    """

    tables: dict[str, pa.Table | Location]
    n_rows: int
    skipped: int
    dtypes: dict[str, np.dtype]  # of the rating, and of the timestamp if there is one

    def table(self, name: str) -> pa.Table:
        table = self.tables[name]
        return pa.ipc.open_stream(table.read_bytes()).read_all() if isinstance(table, Location) else table

    def __sizeof__(self) -> int:
        return sum(getattr(table, "nbytes", 0) for table in self.tables.values())


def encode_piece(
    piece: Callable[[], Iterator[Batch]], ids_untyped: bool, spool: Location | None
) -> list[Part]:
    """Read one piece of a source. With a `spool` folder, only one batch is in memory at a time."""
    return [_encode(batch, ids_untyped, spool) for batch in piece()]


def outline(parts: Sequence[Part]) -> list[Part]:
    """The parts without their tables, for the driver."""
    return [Part({}, part.n_rows, part.skipped, part.dtypes) for part in parts]


def _encode(batch: Batch, ids_untyped: bool, spool: Location | None) -> Part:
    assert batch.rating is not None
    tables, columns = {}, {"rating": narrowed(batch.rating, np.float32)}
    if batch.timestamp is not None:
        columns["timestamp"] = batch.timestamp
    dtypes = {name: column.dtype for name, column in columns.items()}
    for name, ids in zip(SIDE_NAMES, (batch.user, batch.item), strict=True):
        tables[name], columns[name] = _tally(ids, ids_untyped)
    tables["ratings"] = pa.table(columns)
    if spool is not None:
        tables = {name: _spooled(table, spool) for name, table in tables.items()}
    return Part(tables, len(batch.rating), batch.skipped, dtypes)


def _tally(ids: pa.Array, ids_untyped: bool) -> tuple[pa.Table, np.ndarray]:
    distinct, codes = _coded(ids)
    counts = np.bincount(codes, minlength=len(distinct))
    used, rows = counts > 0, np.zeros(len(distinct), np.uint32)
    distinct = as_ids(distinct.filter(used))
    tally, rows[used] = sorted_tally(integers_if_plain(distinct) if ids_untyped else distinct, counts[used])
    return tally, rows.take(codes)


def _coded(ids: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """Distinct ids, some of which may be unused, and the position of each row's id among them."""
    if pa.types.is_signed_integer(ids.type) and len(ids):
        numbers = ids.to_numpy().astype(np.int64, copy=False)
        lowest, highest = int(numbers.min()), int(numbers.max())
        # Integers that lie close together need no hashing.
        if highest - lowest < len(ids):
            return pa.array(lowest + np.arange(highest - lowest + 1)), numbers - lowest
    encoded = ids.dictionary_encode()
    return encoded.dictionary, encoded.indices.to_numpy()


def _spooled(table: pa.Table, spool: Location) -> Location:
    # A new name each time, so that a repeated task never rewrites a file that another is reading.
    location = spool / f"{uuid.uuid4().hex}.arrows"
    filesystem, path = location.resolve()
    with filesystem.open(path, "wb") as file, pa.ipc.new_stream(file, table.schema) as writer:
        writer.write_table(table)
    return location
