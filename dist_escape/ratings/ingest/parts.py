"""The first pass of ingest: parse once, and keep each batch with small id tables of its own."""

import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from dist_escape.ratings.ids import as_ids, integers_if_plain, sorted_tally
from dist_escape.ratings.ingest.batches import Batch
from dist_escape.ratings.shard import SIDE_NAMES, narrowed
from dist_escape.storage.location import Location
from dist_escape.storage.witness import Witness, out_of_sight


@dataclass(frozen=True)
class Spool:
    """The folder in which parts wait for the second pass."""

    folder: Location
    witness: Witness

    def write(self, table: pa.Table) -> "Spooled":
        self.witness.require_on_worker()
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, table.schema) as writer:
            writer.write_table(table)
        # A new name each time, so that a repeated task never rewrites a file that another is reading.
        file = self.folder / f"{uuid.uuid4().hex}.arrows"
        file.write_bytes(memoryview(sink.getvalue()), durable=False)
        return Spooled(file, self.witness.place)


@dataclass(frozen=True)
class Spooled:
    file: Location
    store: Location

    def read(self) -> pa.Table:
        try:
            return pa.ipc.open_stream(self.file.read_bytes()).read_all()
        except FileNotFoundError:
            raise out_of_sight(self.store) from None


@dataclass(frozen=True)
class Part:
    """One batch as three tables, in memory or spooled to files.

    "user" and "item" hold (id, count), sorted. "ratings" holds positions in those two, the rating and any timestamp.
    """

    tables: dict[str, pa.Table | Spooled]
    n_rows: int
    skipped: Counter[str]
    dtypes: dict[str, np.dtype]  # of the rating, and of the timestamp if there is one
    doubt: str | None
    time_problem: str | None

    def table(self, name: str) -> pa.Table:
        table = self.tables[name]
        return table.read() if isinstance(table, Spooled) else table

    def __sizeof__(self) -> int:
        return sum(getattr(table, "nbytes", 0) for table in self.tables.values())


def encode_piece(piece: Callable[[], Iterator[Batch]], spool: Spool | None) -> list[Part]:
    """Read one piece of a source. With a `spool` folder, only one batch is in memory at a time."""
    return [_encode(batch, spool) for batch in piece()]


def outline(parts: Sequence[Part]) -> list[Part]:
    """The parts without their tables, for the driver."""
    return [replace(part, tables={}) for part in parts]


def _encode(batch: Batch, spool: Spool | None) -> Part:
    rating = np.zeros(len(batch.user), np.float32) if batch.rating is None else batch.rating
    tables, columns = {}, {"rating": narrowed(rating, np.float32)}
    if batch.timestamp is not None:
        columns["timestamp"] = batch.timestamp
    dtypes = {name: column.dtype for name, column in columns.items()}
    for name, ids in zip(SIDE_NAMES, (batch.user, batch.item), strict=True):
        tables[name], columns[name] = _tally(ids, batch.ids_untyped)
    tables["ratings"] = pa.table(columns)
    if spool is not None:
        tables = {name: spool.write(table) for name, table in tables.items()}
    return Part(tables, len(rating), batch.skipped, dtypes, batch.doubt, batch.time_problem)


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
