"""The first pass of ingest: parse once, and keep each batch with small id tables of its own."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pyarrow as pa

from dist_escape.ratings.ids import as_ids, integers_if_plain, sorted_tally
from dist_escape.ratings.ingest.batches import Batch
from dist_escape.ratings.ingest.spool import Spool, Spooled
from dist_escape.ratings.shard import SIDE_NAMES, narrowed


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


def encode_piece(piece: Callable[[], Iterator[Batch]], spool: Spool | None, key: str | None) -> list[Part]:
    """Read one piece of a source. With a `spool` folder, only one batch is in memory at a time.

    A piece with a `key` is not read again if an earlier ingest finished it.
    """
    if spool is None or key is None:
        return [_encode(batch, spool) for batch in piece()]
    if (receipt := spool.receipt(key)) is not None:
        parts = [_from_receipt(entry, spool) for entry in receipt]
        if all(cast(Spooled, table).is_whole() for part in parts for table in part.tables.values()):
            return parts
    parts = [_encode(batch, spool) for batch in piece()]
    spool.write_receipt(key, list(map(_receipt, parts)))
    return parts


def _receipt(part: Part) -> dict[str, Any]:
    files = {
        name: [each.name, each.checksum] for name, each in part.tables.items() if isinstance(each, Spooled)
    }
    return vars(part) | {"tables": files, "dtypes": {name: dtype.str for name, dtype in part.dtypes.items()}}


def _from_receipt(entry: dict[str, Any], spool: Spool) -> Part:
    return replace(
        Part(**entry),
        tables={name: Spooled(spool, *file) for name, file in entry["tables"].items()},
        skipped=Counter(entry["skipped"]),
        dtypes={name: np.dtype(dtype) for name, dtype in entry["dtypes"].items()},
    )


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
