"""Id tables: the users' own ids on one side, dense indices on the other."""

import bisect
import functools
import re
import weakref
from collections.abc import Callable, Iterable, MutableMapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dist_escape.errors import InputError
from dist_escape.ratings.kernels import merge_numbers, merge_text, place_text
from dist_escape.storage.arrays import checksum
from dist_escape.tables.cells import from_pandas, plain
from dist_escape.tables.table import shown

Ids: TypeAlias = pa.Array | pa.ChunkedArray | pd.Series | pd.Index | np.ndarray | list

# The one way in which an integer prints. "007" and "+7" are other ids than 7.
_PLAIN_INTEGER = r"^(0|-?[1-9][0-9]{0,18})$"
_TEXT = pa.large_string()
# The zeros with which a float, a database's decimal or a time fills up its fraction.
_ZERO_FRACTION = r"(^-?\d+|:\d\d)\.0+($|Z$|[-+]\d{4}$)"
_TRAILING_ZEROS = r"((?:^-?\d+|:\d\d)\.\d*[1-9])0+($|Z$|[-+]\d{4}$)"
_FRACTION = r"^-?\d+\.(\d+)$|:\d\d\.(\d+)(?:Z|[-+]\d{4})?$"
_AT_ONCE = 2**20  # ids, since looking one up takes several temporary numbers
_FEW = 8
_located: "weakref.WeakKeyDictionary[IdTable, MutableMapping[IdTable, np.ndarray]]" = (
    weakref.WeakKeyDictionary()
)


@dataclass(frozen=True, eq=False)
class IdTable:
    """Distinct ids in increasing order, all int64 or all text. An id's position is its index."""

    values: pa.Array

    @staticmethod
    def of(tally: pa.Table) -> "IdTable":
        ids = tally["id"]
        return IdTable(ids.chunk(0) if ids.num_chunks == 1 else ids.combine_chunks())

    def __len__(self) -> int:
        return len(self.values)

    def __sizeof__(self) -> int:
        return int(self.values.nbytes)

    @property
    def is_text(self) -> bool:
        return bool(self.values.type == _TEXT)

    @functools.cached_property
    def array(self) -> np.ndarray:
        """The ids as int64, or as Python strings."""
        return self.values.to_numpy(zero_copy_only=False)

    def take(self, indices: np.ndarray) -> np.ndarray | pd.api.extensions.ExtensionArray:
        """As a column of a frame."""
        return self.values.take(indices).to_pandas().array if self.is_text else self.array[indices]

    def where(self, keep: np.ndarray) -> "IdTable":
        return self if keep.all() else IdTable(self.values.filter(keep))

    def find(self, ids: Ids) -> np.ndarray:
        """The index of each id, or -1. The integer 1 and the text "1" are one id.

        So is "1.0", unless the table has an id of exactly that spelling.
        """
        asked = as_ids(ids)
        rows = self._find_exactly(asked)
        missed = np.flatnonzero(rows < 0)
        if len(missed) and self._unpadded is not None:
            unpadded = _without_trailing_zeros(asked.take(missed).cast(_TEXT))
            rows[missed] = self._unpadded._find_exactly(unpadded)
        elif len(missed) and asked.type == _TEXT and pc.any(pc.match_substring(asked, ".0")).as_py():
            rows[missed] = self._find_exactly(_without_zero_fraction(asked.take(missed)))
        return rows

    def rows_of(self, asked: "IdTable", batch: slice) -> np.ndarray:
        """`find` for a part of another table, or of this one."""
        return np.arange(batch.start, batch.stop) if asked is self else self.find(asked.values[batch])

    @functools.cached_property
    def _unpadded(self) -> "IdTable | None":
        """If all ids are text with a fraction of one length, as times are: the same without trailing zeros."""
        fraction = re.search(_FRACTION, self.values[-1].as_py()) if self.is_text and len(self) else None
        if fraction is None:
            return None
        pattern = rf"\.\d{{{len(fraction[1] or fraction[2])}}}(Z|[-+]\d{{4}})?$|^0E-\d+$"
        is_fixed = pc.all(pc.match_substring_regex(self.values, pattern)).as_py()
        return IdTable(_without_trailing_zeros(self.values)) if is_fixed else None

    def _find_exactly(self, asked: pa.Array) -> np.ndarray:
        if not self.is_text:
            numbers, usable = _integers_among(asked)
            positions = np.minimum(np.searchsorted(self.array, numbers), len(self) - 1)
            return np.where(usable & (self.array[positions] == numbers), positions, -1)
        if len(asked) <= _FEW:
            return np.array([self._bisect(str(text)) for text in asked.to_pylist()], np.int64)
        # Hashing what is asked for, not the table, keeps small look-ups in a huge table cheap.
        encoded = asked.cast(_TEXT).dictionary_encode()
        hits = pc.index_in(self.values, value_set=encoded.dictionary).fill_null(-1).to_numpy()
        positions = np.full(len(encoded.dictionary) + 1, -1)
        positions[hits] = np.arange(len(self))
        return positions[encoded.indices.to_numpy()]

    def _bisect(self, text: str) -> int:
        position = bisect.bisect_left(self.values, text, key=pa.LargeStringScalar.as_py)
        return position if position < len(self) and self.values[position].as_py() == text else -1

    def remembered(self, other: "IdTable") -> np.ndarray:
        """`locate`, for calls that come again and again. The answer lasts as long as both tables do."""
        known = _located.setdefault(other, weakref.WeakKeyDictionary())
        if self not in known:
            known[self] = self.locate(other).astype(np.int32)
        return known[self]

    def locate(self, other: "IdTable") -> np.ndarray:
        """`find` for all ids of another table. As both are sorted, text needs no hashing."""
        if not (self.is_text or other.is_text):
            indices = np.empty(len(other), np.int64)
            for first in range(0, len(other), _AT_ONCE):
                indices[first : first + _AT_ONCE] = self.find(other.values[first : first + _AT_ONCE])
            return indices
        if not (self.is_text and other.is_text and self._unpadded is other._unpadded is None):
            return self.find(other.values)
        own, others = merge_text(*self._text(), *other._text())
        indices = np.full(len(self) + len(other), -1)
        indices[own] = np.arange(len(self))
        return indices[others]

    def _text(self) -> tuple[np.ndarray, np.ndarray]:
        """Offsets and bytes. Always read-only, or numba would compile once for each combination."""
        _, offsets, text = (memoryview(buffer or b"").toreadonly() for buffer in self.values.buffers())
        starts = np.frombuffer(offsets, np.int64, len(self) + 1, 8 * self.values.offset)
        return starts, np.frombuffer(text, np.uint8)

    def arrays(self, name: str) -> dict[str, np.ndarray]:
        """The stored form: integers, or UTF-8 bytes with offsets."""
        if not self.is_text:
            return {name: self.array}
        offsets, text = self._text()
        return {f"{name}.offsets": offsets - offsets[0], f"{name}.utf8": text[offsets[0] : offsets[-1]]}

    @staticmethod
    def read(name: str, names: Iterable[str], read: Callable[[str], np.ndarray]) -> "IdTable":
        if name in names:
            return IdTable(pa.array(read(name)))
        return IdTable(_text_array(read(f"{name}.offsets"), read(f"{name}.utf8")))

    def fingerprint(self) -> str:
        return "".join(checksum(array) for array in self.arrays("ids").values())


def as_ids(ids: Ids) -> pa.Array:
    """A sequence of ids of any type as int64 or as text. Fitting and asking both come through here."""
    if isinstance(ids, pa.ChunkedArray):
        ids = ids.combine_chunks()
    elif isinstance(ids, list):
        # The usual call of a server, for which pandas would take longer than the recommendation.
        if (kinds := set(map(type, ids))) == {str} or (
            kinds <= {int, np.int64} and max(map(abs, ids), default=2**63) < 2**63
        ):
            return pa.array(ids, _TEXT if str in kinds else pa.int64())
        is_of_pandas = bool(ids) and isinstance(ids[0], pd.Period | pd.Interval)
        ids = from_pandas(pd.Series(ids, dtype=None if is_of_pandas else object))
    elif not isinstance(ids, pa.Array):
        ids = from_pandas(pd.Series(ids, copy=False))
    ids = plain(ids)
    if ids.null_count:
        position = pc.index(ids.is_null(), True)
        raise InputError(f"The id at position {position} is missing. Remove it or fill it in.")
    if isinstance(ids.type, pa.UuidType):
        return pa.array(map(str, ids.to_pylist()), _TEXT)
    if pa.types.is_decimal(ids.type):
        return integers_if_plain(_without_trailing_zeros(ids.cast(_TEXT)))
    numeric = pa.types.is_integer(ids.type) or pa.types.is_floating(ids.type)
    for target in (pa.int64(), _TEXT) if numeric else (_TEXT,):
        with suppress(pa.ArrowException):
            return ids.cast(target)
    raise InputError(f"{shown(ids[0].as_py())} cannot be an id. Give integers or text.")


def _without_zero_fraction(text: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(text, _ZERO_FRACTION, r"\1\2")


def _without_trailing_zeros(text: pa.Array) -> pa.Array:
    text = pc.replace_substring_regex(_without_zero_fraction(text), _TRAILING_ZEROS, r"\1\2")
    return pc.replace_substring_regex(text, r"^0E-\d+$", "0")


def integers_if_plain(ids: pa.Array) -> pa.Array:
    """Text ids as int64, provided that every one of them prints back as it was written."""
    numbers, usable = _integers_among(ids)
    return pa.array(numbers) if usable.all() else ids


def _integers_among(ids: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    if ids.type != _TEXT:
        return ids.to_numpy(), np.ones(len(ids), bool)
    plain = pc.match_substring_regex(ids, _PLAIN_INTEGER)
    # Nineteen digits may pass the end of int64. Text of one length compares as its number does.
    digits = pc.utf8_ltrim(ids, "-")
    largest = pa.scalar(str(2**63 - 1), _TEXT)
    fits = pc.or_(pc.less(pc.binary_length(digits), 19), pc.less_equal(digits, largest))
    usable = pc.and_(plain, fits)
    numbers = pc.if_else(usable, ids, pa.scalar("0", _TEXT)).cast(pa.int64())
    return numbers.to_numpy(), usable.to_numpy(zero_copy_only=False)


def sorted_tally(ids: pa.Array, counts: np.ndarray) -> tuple[pa.Table, np.ndarray]:
    """A table of (id, count) in increasing order of id, and the row in it of each of the distinct `ids`."""
    order = pc.sort_indices(ids).to_numpy() if ids.type == _TEXT else ids.to_numpy().argsort(kind="stable")
    rows = np.empty(len(ids), np.uint32)
    rows[order] = np.arange(len(ids), dtype=np.uint32)
    return pa.table({"id": ids.take(order), "count": counts[order].astype(np.uint32)}), rows


def merge_tallies(tallies: Sequence[pa.Table]) -> pa.Table:
    """Add up sorted tallies. Merging needs far less memory than hashing millions of strings would."""
    if len({tally["id"].type for tally in tallies}) > 1:
        tallies = [sorted_tally(IdTable.of(t).values.cast(_TEXT), t["count"].to_numpy())[0] for t in tallies]
    return functools.reduce(_merge_two, tallies)


def _merge_two(*tallies: pa.Table) -> pa.Table:
    tables = [IdTable.of(tally) for tally in tallies]
    own_counts = [tally["count"].to_numpy() for tally in tallies]
    if not tables[0].is_text:
        # Pages that the union does not reach are never touched.
        room = len(tables[0]) + len(tables[1])
        ids, counts = np.empty(room, np.int64), np.empty(room, np.uint32)
        size = merge_numbers(tables[0].array, own_counts[0], tables[1].array, own_counts[1], ids, counts)
        return pa.table({"id": ids[:size], "count": counts[:size]})
    places = merge_text(*tables[0]._text(), *tables[1]._text())
    size = max(int(own[-1]) for own in places) + 1
    counts, numbers = np.zeros(size, np.uint32), np.zeros(size + 1, np.int64)
    for added, table, own in zip(own_counts, tables, places, strict=True):
        counts[own] += added
        numbers[1:][own] = np.diff(table._text()[0])
    # Filled in place: with millions of ids, Arrow's concatenate and take would hold three copies.
    offsets = np.cumsum(numbers, out=numbers)
    text = np.empty(offsets[-1], np.uint8)
    for table, own in zip(tables, places, strict=True):
        place_text(*table._text(), own, offsets, text)
    return pa.table({"id": _text_array(offsets, text), "count": counts})


def _text_array(offsets: np.ndarray, text: np.ndarray) -> pa.Array:
    return pa.LargeStringArray.from_buffers(len(offsets) - 1, pa.py_buffer(offsets), pa.py_buffer(text))
