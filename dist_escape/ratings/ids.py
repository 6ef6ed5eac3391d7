"""Id tables: the users' own ids on one side, dense indices on the other."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dist_escape.errors import InputError
from dist_escape.runtime.arrays import checksum

# The one way in which an integer prints. "007" and "+7" are other ids than 7.
_PLAIN_INTEGER = r"^(0|-?[1-9][0-9]{0,18})$"
_TEXT = pa.large_string()


@dataclass(frozen=True, eq=False)
class IdTable:
    """Distinct ids in increasing order, all int64 or all text. An id's position is its index."""

    values: pa.Array

    def __len__(self) -> int:
        return len(self.values)

    def __sizeof__(self) -> int:
        return int(self.values.nbytes)

    @property
    def is_text(self) -> bool:
        return bool(self.values.type == _TEXT)

    @cached_property
    def array(self) -> np.ndarray:
        """The ids as int64, or as Python strings."""
        return self.values.to_numpy(zero_copy_only=False)

    def take(self, indices: np.ndarray) -> pd.Series:
        return self.values.take(indices).to_pandas()

    def where(self, keep: np.ndarray) -> "IdTable":
        return self if keep.all() else IdTable(self.values.filter(keep))

    def find(self, ids: Any) -> np.ndarray:
        """The index of each id, or -1. The integer 1 and the text "1" are one id."""
        asked = as_ids(ids)
        if not self.is_text:
            numbers, usable = _integers_among(asked)
            positions = np.minimum(np.searchsorted(self.array, numbers), len(self) - 1)
            return np.where(usable & (self.array[positions] == numbers), positions, -1)
        # Hashing what is asked for, not the table, keeps small look-ups in a huge table cheap.
        encoded = asked.cast(_TEXT).dictionary_encode()
        hits = pc.index_in(self.values, value_set=encoded.dictionary).fill_null(-1).to_numpy()
        positions = np.full(len(encoded.dictionary) + 1, -1)
        positions[hits] = np.arange(len(self))
        return positions[encoded.indices.to_numpy()]

    def arrays(self, name: str) -> dict[str, np.ndarray]:
        """The stored form: integers, or UTF-8 bytes with offsets."""
        if not self.is_text:
            return {name: self.array}
        offsets = np.frombuffer(self.values.buffers()[1], np.int64, len(self) + 1, 8 * self.values.offset)
        text = np.frombuffer(self.values.buffers()[2], np.uint8)[offsets[0] : offsets[-1]]
        return {f"{name}.offsets": offsets - offsets[0], f"{name}.utf8": text}

    @staticmethod
    def read(name: str, names: Iterable[str], read: Callable[[str], np.ndarray]) -> "IdTable":
        if name in names:
            return IdTable(pa.array(read(name)))
        offsets, text = read(f"{name}.offsets"), read(f"{name}.utf8")
        return IdTable(
            pa.LargeStringArray.from_buffers(len(offsets) - 1, pa.py_buffer(offsets), pa.py_buffer(text))
        )

    def fingerprint(self) -> str:
        return "".join(checksum(array) for array in self.arrays("ids").values())


def as_ids(ids: Any) -> pa.Array:
    """Any sequence of ids as int64 or as text."""
    if not isinstance(ids, pa.Array):
        try:
            ids = pa.array(ids, from_pandas=True)
        except (pa.ArrowException, OverflowError):
            ids = pa.array([None if pd.isna(each) else str(each) for each in ids], _TEXT)
    if isinstance(ids, pa.ChunkedArray):
        ids = ids.combine_chunks()
    if pa.types.is_dictionary(ids.type):
        ids = ids.dictionary_decode()
    if ids.null_count:
        raise InputError(
            f"The id at position {pc.index(ids.is_null(), True)} is missing. Remove it or fill it in."
        )
    numeric = pa.types.is_integer(ids.type) or pa.types.is_floating(ids.type)
    for target in (pa.int64(), _TEXT) if numeric else (_TEXT,):
        try:
            return ids.cast(target)
        except pa.ArrowException:
            continue
    raise InputError(f"Ids must be integers or text, not {ids.type}.")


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
    fits = pc.or_(
        pc.less(pc.binary_length(digits), 19), pc.less_equal(digits, pa.scalar(str(2**63 - 1), _TEXT))
    )
    usable = pc.and_(plain, fits)
    numbers = pc.if_else(usable, ids, pa.scalar("0", _TEXT)).cast(pa.int64())
    return numbers.to_numpy(), usable.to_numpy(zero_copy_only=False)


def merge_tallies(tallies: Iterable[pa.Table]) -> pa.Table:
    """Add up tables of (id, count). The result is sorted by id, so it does not depend on how rows were split."""
    tallies = list(tallies)
    common = _TEXT if any(tally["id"].type == _TEXT for tally in tallies) else pa.int64()
    ids = pa.concat_arrays([chunk.cast(common) for tally in tallies for chunk in tally["id"].chunks])
    encoded = ids.dictionary_encode()
    weights = np.concatenate([tally["count"].to_numpy() for tally in tallies])
    counts = np.bincount(encoded.indices.to_numpy(), weights).astype(np.int64)
    order = pc.sort_indices(encoded.dictionary)
    return pa.table({"id": encoded.dictionary.take(order), "count": counts[order.to_numpy()]})
