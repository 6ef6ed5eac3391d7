"""The first pass of ingest: parse once, and keep each batch with small id tables of its own."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dist_escape.ratings.ids import as_ids, integers_if_plain
from dist_escape.ratings.layout import SIDE_NAMES
from dist_escape.ratings.shard import narrowed
from dist_escape.ratings.sources import Batch
from dist_escape.runtime.location import Location


@dataclass(frozen=True)
class Part:
    """One batch as three tables, in memory or spooled to files.

    "user" and "item" hold (id, count). "ratings" holds positions in those two, the rating and any timestamp.
    """

    tables: dict[str, pa.Table | Location]
    n_rows: int
    skipped: int
    has_time: bool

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
    return [Part({}, part.n_rows, part.skipped, part.has_time) for part in parts]


def _encode(batch: Batch, ids_untyped: bool, spool: Location | None) -> Part:
    assert batch.rating is not None
    tables, columns = {}, {"rating": narrowed(batch.rating, np.float32)}
    for name, ids in zip(SIDE_NAMES, (batch.user, batch.item), strict=True):
        tables[name], columns[name] = _tally(ids, ids_untyped)
    if batch.timestamp is not None:
        columns["timestamp"] = batch.timestamp
    tables["ratings"] = pa.table(columns)
    if spool is not None:
        tables = {name: _spooled(table, spool) for name, table in tables.items()}
    return Part(tables, len(batch.rating), batch.skipped, batch.timestamp is not None)


def _tally(ids: pa.Array, ids_untyped: bool) -> tuple[pa.Table, np.ndarray]:
    encoded = ids.dictionary_encode()
    codes = encoded.indices.to_numpy().astype(np.int32, copy=False)
    counts = np.bincount(codes, minlength=len(encoded.dictionary))
    distinct, used = encoded.dictionary, counts > 0
    if not used.all():
        # A categorical column may list ids that no row uses.
        distinct, counts, codes = (
            distinct.filter(used),
            counts[used],
            (np.cumsum(used, dtype=np.int32) - 1)[codes],
        )
    distinct = as_ids(distinct)
    return pa.table({"id": integers_if_plain(distinct) if ids_untyped else distinct, "count": counts}), codes


def _spooled(table: pa.Table, spool: Location) -> Location:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    # A new name each time, so that a repeated task never rewrites a file that another is reading.
    file = spool / f"{uuid.uuid4().hex}.arrows"
    file.write_bytes(sink.getvalue().to_pybytes())
    return file
