"""The few ids of a request, for which Arrow and pandas would take longer than the recommendation does."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dist_escape.errors import InputError
from dist_escape.factorization.engine.sides import FittedSide
from dist_escape.factorization.kernels.scan import find_numbers, find_texts
from dist_escape.ratings.ids import IdTable, as_ids

_TEXT = pa.large_string()
_TEXTS, _INTEGERS = {str}, {int, np.int64, np.int32}
_SURROGATE = re.compile(r"[\ud800-\udfff]")
_PADDED_FRACTION = re.compile(r"\.\d*0($|Z|[-+])|^0E-")


def has_other_spellings(text: object) -> bool:
    """Whether `IdTable.find` may take it for an id that is written otherwise, as it takes "5.0" for 5."""
    return isinstance(text, str) and _PADDED_FRACTION.search(text) is not None


def plain_kind(ids: Sequence[object]) -> type | None:
    """`int` or `str`, if all of `ids` are that."""
    kinds = set(map(type, ids))
    if kinds == _TEXTS:
        return str
    is_of_integers = kinds and kinds <= _INTEGERS
    return int if is_of_integers and min(ids) >= -(2**63) and max(ids) < 2**63 else None  # type: ignore


class IdFinder:
    """`IdTable.find` for a Python list, in a time that hardly depends on the size of the table."""

    def __init__(self, ids: IdTable) -> None:
        self.ids, self._is_text = ids, ids.is_text
        if self._is_text:
            _, starts, text = (memoryview(each or b"").toreadonly() for each in ids.values.buffers())
            self._starts = np.frombuffer(starts, np.int64, len(ids) + 1, 8 * ids.values.offset)
            self._text = np.frombuffer(text, np.uint8)
            self._has_fractions = re.search(r"\.\d", ids.values[-1].as_py()) is not None

    def rows(self, asked: list[Any]) -> np.ndarray:
        """-1 for an id that is unknown or missing."""
        kind = plain_kind(asked)
        if kind is str and not self._is_text:
            with suppress(ValueError):
                if list(map(str, numbers := list(map(int, asked)))) == asked:
                    asked, kind = numbers, plain_kind(numbers)
        if kind is int and not self._is_text:
            return find_numbers(self.ids.array, np.array(asked, np.int64))
        if kind and self._is_text:
            texts = asked if kind is str else list(map(str, asked))
            joined = ("\0".join(texts) + "\0").encode(errors="surrogatepass")
            if joined.count(0) == len(asked):
                rows = find_texts(self._starts, self._text, np.frombuffer(joined, np.uint8), len(asked))
                if not (self._has_fractions or b".0" in joined) or rows.min() >= 0:
                    return rows
        is_given = np.array(list(map(_may_be_known, asked)), bool)
        rows = np.full(len(asked), -1)
        if is_given.any():
            rows[is_given] = self.ids.find([each for each, kept in zip(asked, is_given, strict=True) if kept])
        return rows


def _may_be_known(given: Any) -> bool:
    if isinstance(given, list | tuple | set | dict) or np.ndim(given):
        raise InputError(f"{given!r:.60} cannot be an id. Give integers or text.")
    # JSON can hold half of a surrogate pair, which no table can.
    return not _SURROGATE.search(given) if isinstance(given, str) else not pd.isna(given)


class AskedIds:
    """Ids in the order in which they were given. They may repeat."""

    def __init__(self, ids: list[int] | list[str] | IdTable) -> None:
        """A list must have a `plain_kind`."""
        self._given: list[Any] | IdTable
        self._given, self.size = ids, len(ids)

    @staticmethod
    def of(ids: list[Any]) -> "AskedIds":
        return AskedIds(ids if plain_kind(ids) else IdTable(as_ids(ids)))

    @property
    def table(self) -> IdTable:
        if isinstance(given := self._given, list):
            self._given = given = IdTable(pa.array(given, _TEXT if isinstance(given[0], str) else pa.int64()))
        return given

    def is_whole(self, side: FittedSide | None) -> bool:
        """Whether these are all of a model's, because none were named."""
        return side is not None and self._given is side.ids

    def listed(self) -> list[Any]:
        given = self._given
        return given if isinstance(given, list) else given.values.to_pylist()

    def rows_in(self, finder: IdFinder, batch: slice | None = None) -> np.ndarray:
        given = self._given
        if isinstance(given, list):
            return finder.rows(given if batch is None else given[batch])
        batch = batch or slice(0, self.size)
        return finder.ids.rows_of(given, batch)

    def take(self, positions: np.ndarray) -> np.ndarray | pa.Array:
        given = self._given
        if not isinstance(given, list):
            return ids_at(given, positions)
        if not isinstance(given[0], str):
            return np.array(given, np.int64).take(positions)
        return pa.array(given * len(positions), _TEXT) if self.size == 1 else ids_at(self.table, positions)


def ids_at(ids: IdTable, rows: np.ndarray) -> np.ndarray | pa.Array:
    return ids.values.take(rows) if ids.is_text else ids.array.take(rows)
