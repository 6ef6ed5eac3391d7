"""The first pass of ingest: parse once, and keep each batch with small id tables of its own."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dask.delayed import Delayed

from dist_escape.core.progress import progress
from dist_escape.ratings.ids import IdTable, as_ids, integers_if_plain, merge_tallies, sorted_tally
from dist_escape.ratings.ingest.batches import Batch
from dist_escape.ratings.ingest.missing_ids import IdVerdict
from dist_escape.ratings.ingest.spool import Spool, Spooled
from dist_escape.ratings.shard import SIDE_NAMES, narrowed
from dist_escape.runtime.blocks import Blocks, call, evaluate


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


@dataclass(frozen=True)
class Parsed:
    """A source after the first pass."""

    pieces: Blocks[list[Part]]
    outlines: list[list[Part]]  # the same on the driver, without the rows

    @staticmethod
    def of(pieces: Sequence[object], keys: Sequence[str | None] | None, spool: Spool | None) -> "Parsed":
        readers = [Blocks.of_collection(each).one() if isinstance(each, Delayed) else each for each in pieces]
        calls = [
            (reader, spool, key) for reader, key in zip(readers, keys or [None] * len(readers), strict=True)
        ]
        return Parsed._run(Blocks.from_calls(encode_piece, calls), spool, "reading")

    @staticmethod
    def _run(pieces: Blocks[list[Part]], spool: Spool | None, work: str) -> "Parsed":
        if not len(pieces):
            return Parsed(pieces, [])
        with progress(work, len(pieces)) as bar:
            if spool:
                # Spooled parts are only file names. Holding them here spares a lost worker's share a second parse.
                parts = pieces.compute(bar.advance)
                return Parsed(Blocks.of(parts, "parts"), parts)
            return Parsed(pieces, evaluate([pieces.map(_outline)], [pieces], bar.advance)[0])

    @property
    def parts(self) -> list[Part]:
        return [part for piece in self.outlines for part in piece]

    @property
    def n_rows(self) -> int:
        return sum(part.n_rows for part in self.parts)

    @property
    def places(self) -> list[tuple[object, int]]:
        """For each part that has rows, a task's arguments: its piece, and its index in that."""
        pieces = enumerate(self.outlines)
        return [
            (self.pieces.one(k), index) for k, own in pieces for index, part in enumerate(own) if part.n_rows
        ]

    @cached_property
    def counted_ids(self) -> tuple[Blocks[list[IdTable]], list[pa.Table]]:
        """The id tables of both sides, left on a worker, and the same with each id's number of rows."""
        own = (Blocks.from_calls(_tally_of, [(*place, name) for place in self.places]) for name in SIDE_NAMES)
        both = call(_as_list, *(tallies.reduce(merge_tallies).one() for tallies in own))
        ids = both.map(_id_tables)
        return ids, both.result(keep=[ids])

    def without_missing_ids(self, verdicts: Sequence[IdVerdict], spool: Spool | None) -> "Parsed":
        """As if those rows had been skipped when they were read."""
        calls = [(self.pieces.one(k), verdicts, spool) for k in range(len(self.pieces))]
        return Parsed._run(
            Blocks.from_calls(_without_missing_ids, calls), spool, "skipping rows without an id"
        )


def _tally_of(parts: Sequence[Part], index: int, name: str) -> pa.Table:
    return parts[index].table(name)


def _as_list(*tallies: pa.Table) -> list[pa.Table]:
    return list(tallies)


def _id_tables(tallies: Sequence[pa.Table]) -> list[IdTable]:
    return list(map(IdTable.of, tallies))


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


def _outline(parts: Sequence[Part]) -> list[Part]:
    """The parts without their tables, for the driver."""
    return [replace(part, tables={}) for part in parts]


def _without_missing_ids(
    parts: Sequence[Part], verdicts: Sequence[IdVerdict], spool: Spool | None
) -> list[Part]:
    return [_filtered(part, verdicts, spool) if part.n_rows else part for part in parts]


def _filtered(part: Part, verdicts: Sequence[IdVerdict], spool: Spool | None) -> Part:
    table, skipped = part.table("ratings"), part.skipped.copy()
    distinct = [IdTable.of(part.table(name)).values for name in SIDE_NAMES]
    for name, own, verdict in zip(SIDE_NAMES, distinct, verdicts, strict=True):
        is_real = pc.invert(
            pc.is_in(own.cast(pa.large_string()), pa.array(verdict.missing, pa.large_string()))
        )
        before, table = len(table), table.filter(is_real.take(table[name]))
        skipped[f"no {name}"] += before - len(table)
    ids = [own.take(table[name].to_numpy()) for name, own in zip(SIDE_NAMES, distinct, strict=True)]
    users, items = (
        own.cast(pa.int64()) if verdict.missing and verdict.rest_are_integers else own
        for own, verdict in zip(ids, verdicts, strict=True)
    )
    times = table["timestamp"].to_numpy() if "timestamp" in part.dtypes else None
    ratings = table["rating"].to_numpy()
    return _encode(Batch(users, items, ratings, times, +skipped, False, part.doubt, part.time_problem), spool)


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
