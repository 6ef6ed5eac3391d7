"""From a frame's numbers, dates, categories and lists to columns of numbers, by rules that can be stored."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse

from dist_escape.errors import InputError
from dist_escape.storage.schema import Schema
from dist_escape.tables.cells import as_text, is_missing
from dist_escape.tables.table import listed, shown

_SEPARATORS = "|;,"
_ISO_DATE = r"\d{4}-\d\d-\d\d([ T].*)?"
_STORED = Schema("name kind levels separator")


@dataclass(frozen=True)
class ColumnCode:
    """How one column becomes numbers. A "number" or a "date" gives one, which is NaN where the cell is missing.

    A "category" or a "list" gives a 0 or a 1 for each of its `levels`. An "unused" column gives none.
    """

    name: str
    kind: str
    levels: Sequence[str] = ()
    separator: str | None = None  # between the entries of a list that is written as text

    @property
    def names(self) -> list[str]:
        return (
            [self.name]
            if self.kind in ("number", "date")
            else [f"{self.name}={level}" for level in self.levels]
        )

    def encode(self, cells: pd.Series) -> np.ndarray | sparse.csr_array:
        if self.kind == "number":
            return _numbers(cells, self.name)[:, None]
        if self.kind == "date":
            return _days(cells, self.name)[:, None]
        entries = _entries(cells, self.separator)
        places = pd.Index(self.levels, dtype=object).get_indexer(entries)
        rows = entries.index.to_numpy()[places >= 0]
        return sparse.csr_array(
            (np.ones(len(rows)), (rows, places[places >= 0])), (len(cells), len(self.levels))
        )


@dataclass(frozen=True)
class Encoding:
    codes: Sequence[ColumnCode]

    @staticmethod
    def of(frame: pd.DataFrame, least_count: int, most_levels: int) -> "Encoding":
        """A level gets a column if it has `least_count` rows and is among its column's `most_levels` commonest."""
        if (names := pd.Index(map(str, frame.columns))).has_duplicates:
            raise InputError(
                f"The column {shown(names[names.duplicated()][0])} comes more than once. Rename one."
            )
        return Encoding(
            [_code_for(name, frame.iloc[:, k], least_count, most_levels) for k, name in enumerate(names)]
        )

    @staticmethod
    def read(stored: Sequence[dict[str, Any]]) -> "Encoding":
        return Encoding([ColumnCode(**_STORED.read(code)) for code in stored])

    def stored(self) -> list[dict[str, Any]]:
        return list(map(_STORED.write, self.codes))

    @property
    def used(self) -> list[ColumnCode]:
        return [code for code in self.codes if code.kind != "unused"]

    @property
    def names(self) -> list[str]:
        return [name for code in self.used for name in code.names]

    def blocks(self, frame: pd.DataFrame) -> list[np.ndarray | sparse.csr_array]:
        """The numbers of each used column. A level that was not seen before gives zeros."""
        names = list(map(str, frame.columns))
        if lacking := [code.name for code in self.used if code.name not in names]:
            raise InputError(
                f"The table lacks {listed(lacking)}, which the fit had. Its columns are {listed(names)}."
            )
        return [code.encode(frame.iloc[:, names.index(code.name)]) for code in self.used]

    def dense(self, frame: pd.DataFrame) -> np.ndarray:
        blocks = (each.toarray() if isinstance(each, sparse.sparray) else each for each in self.blocks(frame))
        return np.hstack([np.empty((len(frame), 0)), *blocks])

    def summary(self) -> dict[str, str]:
        """What became of each column, in words."""
        words = {"category": "category of {} levels", "list": "list of {} levels", "unused": "left out"}
        described: dict[str, str] = {}
        for code in self.codes:
            described.setdefault(code.name, words.get(code.kind, code.kind).format(len(code.levels)))
        return described


def _code_for(name: str, cells: pd.Series, least_count: int, most_levels: int) -> ColumnCode:
    present = cells.dropna()
    if not len(present):
        return ColumnCode(name, "unused")
    kind = types.infer_dtype(present)
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "boolean"):
        return ColumnCode(name, "number")
    if kind in ("date", "datetime", "datetime64") or (
        kind == "string" and present.str.fullmatch(_ISO_DATE).all()
    ):
        return ColumnCode(name, "date")
    entries, separator = _entries(cells, None), None
    if kind == "string" and pd.to_numeric(entries[entries != "?"], errors="coerce").notna().all():
        return ColumnCode(name, "number" if len(entries) else "unused")
    for mark in _SEPARATORS if kind == "string" else ():
        # A comma is also part of names, so it must show that it joins a few things in many ways.
        if entries.str.contains(mark, regex=False).any():
            pieces = _entries(cells, mark)
            if mark == "|" or pieces.nunique() < entries.nunique():
                entries, separator = pieces, mark
                break
    counts = entries.value_counts().sort_index().sort_values(ascending=False, kind="stable")
    levels = sorted(counts.index[counts >= least_count][:most_levels])
    is_list = separator or entries.index.has_duplicates
    return ColumnCode(name, "unused" if not levels else "list" if is_list else "category", levels, separator)


def _entries(cells: pd.Series, separator: str | None) -> pd.Series:
    """The distinct texts in each cell, under the cell's position."""
    entries = pd.Series(cells.to_numpy(object)).explode().dropna()
    entries = pd.Series(as_text(entries).to_pylist(), entries.index, dtype=object)
    entries = entries.str.split(separator, regex=False).explode() if separator else entries
    entries = entries.str.strip()
    entries = entries[entries != ""]
    return entries[~pd.MultiIndex.from_arrays([entries.index, entries]).duplicated()]


def _numbers(cells: pd.Series, name: str) -> np.ndarray:
    if not types.is_numeric_dtype(cells):
        numbers = pd.to_numeric(cells := cells.astype(object), errors="coerce")
        for cell in cells[numbers.isna() & cells.notna()].unique():
            if not (is_missing(str(cell).strip()) or str(cell).strip() == "?"):
                raise InputError(
                    f"The column {shown(name)} held numbers in the fit, but has {shown(cell)}. Correct it."
                )
        cells = numbers
    values = cells.to_numpy(np.float64, na_value=np.nan)
    if np.isinf(values).any():
        raise InputError(
            f"The column {shown(name)} has infinity in row {np.isinf(values).argmax()}. Correct it, or leave it empty."
        )
    return values


def _days(cells: pd.Series, name: str) -> np.ndarray:
    """Since 1970."""
    dates = pd.to_datetime(cells, utc=True, errors="coerce", format="ISO8601")
    if (wrong := cells[dates.isna() & cells.notna()]).size:
        raise InputError(f"The column {shown(name)} has {shown(wrong.iloc[0])}. Write dates like 2024-01-31.")
    return ((dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)).to_numpy(np.float64, na_value=np.nan)
