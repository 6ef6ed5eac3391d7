"""From a frame's numbers, dates, categories and lists to columns of numbers, by rules that can be stored."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd

from dist_escape.errors import InputError
from dist_escape.storage.schema import Schema
from dist_escape.tables.cells import is_missing
from dist_escape.tables.quantities import Notation
from dist_escape.tables.spellings import in_order, places_among
from dist_escape.tables.survey import Survey, days, entries, holds_plain_numbers, numbers, plain_numbers
from dist_escape.tables.table import listed, shown

_STORED = Schema("name kind levels separator date_format is_complete")
_STORED_IF_SET = Schema("unit decimal in_any_spelling")
_WORDS = {
    "category": "category of {} levels",
    "list": "list of {} levels",
    "flag": "yes/no",
    "unused": "left out",
}


@dataclass(frozen=True)
class ColumnCode:
    """How one column becomes numbers.

    A "number" or a "date" gives one, which is NaN where the cell is missing. So does a "flag", which is 0 for its
    first level and 1 for its second. A "category" or a "list" gives a 0 or a 1 for each of its `levels`.
    An "unused" column gives zeros, and need not be there.
    """

    name: str
    kind: str
    levels: Sequence[str] = ()
    separator: str | None = None  # between the entries of a list that is written as text
    date_format: str | None = None
    is_complete: bool = False  # every row of the fit had one of the levels, so a row without any is NaN
    unit: str = ""  # of numbers that were written as text
    decimal: str | None = None
    in_any_spelling: bool = (
        False  # models that were saved without it know their levels only as they were written
    )

    @staticmethod
    def of(found: Survey, least_count: int, most_levels: int) -> "ColumnCode":
        """A level gets a column if it has `least_count` rows and is among the `most_levels` commonest."""
        if len(found.date_formats) > 1:
            raise InputError(
                f"In the dates of the column {shown(found.name)}, the day or the month may come first. "
                "Write them like 2024-01-31."
            )
        if found.kind in ("number", "date"):
            date_format, written = next(iter(found.date_formats), None), found.notation
            return ColumnCode(
                found.name, found.kind, date_format=date_format, unit=written.unit, decimal=written.decimal
            )
        found = found.in_one_spelling()
        common = sorted((-count, level) for level, count in found.counts.items() if count >= least_count)
        levels = in_order((level for _, level in common[:most_levels]), found.respelled)
        kind = "unused" if not levels else "list" if found.is_list else "category"
        return ColumnCode(found.name, kind, levels, found.separator, in_any_spelling=bool(levels))

    @property
    def names(self) -> list[str]:
        levels = self.levels[1:] if self.kind == "flag" else self.levels
        return [f"{self.name}={level}" for level in levels] or [self.name]

    @property
    def description(self) -> str:
        return _WORDS.get(self.kind, self.kind).format(len(self.levels)) + f" in {self.unit}" * bool(
            self.unit
        )

    def encode(self, cells: pd.Series) -> np.ndarray:
        """A column for each of `names`. A level that was not seen before counts as a missing cell."""
        if self.kind == "number":
            return numbers(cells, self.name, Notation(self.unit, self.decimal))[:, None]
        if self.kind == "date":
            return days(cells, self.name, self.date_format)[:, None]
        found, marks = entries(cells, self.separator), np.zeros((len(cells), len(self.levels)))
        places = places_among(self.levels, found.to_numpy(), self.in_any_spelling)
        marks[found.index.to_numpy()[places >= 0], places[places >= 0]] = 1
        if self.is_complete or self.kind == "flag":
            marks[~marks.any(axis=1)] = np.nan
        return marks[:, 1:] if self.kind == "flag" else marks

    def unknown_levels(self, cells: pd.Series) -> pd.Series:
        """The entries that are neither missing nor among the levels, under their cells' positions."""
        found = entries(cells, self.separator)
        found = found[places_among(self.levels, found.to_numpy(), self.in_any_spelling) < 0]
        return found[~found.map(is_missing).astype(bool)]


@dataclass(frozen=True)
class Encoding:
    codes: Sequence[ColumnCode]

    @staticmethod
    def of(surveys: Sequence[Survey], least_count: int, most_levels: int) -> "Encoding":
        return Encoding([ColumnCode.of(each, least_count, most_levels) for each in surveys])

    @staticmethod
    def read(stored: Sequence[dict[str, Any]]) -> "Encoding":
        return Encoding([ColumnCode(**_STORED.read(code), **_STORED_IF_SET.read(code)) for code in stored])

    def stored(self) -> list[dict[str, Any]]:
        return [
            _STORED.write(code)
            | {"levels": list(code.levels)}
            | {key: value for key, value in _STORED_IF_SET.write(code).items() if value}
            for code in self.codes
        ]

    @property
    def used(self) -> list[ColumnCode]:
        return [code for code in self.codes if code.kind != "unused"]

    @property
    def names(self) -> list[str]:
        return [name for code in self.codes for name in code.names]

    def owners_of(self, variables: np.ndarray) -> list[ColumnCode]:
        """The columns that the variables at these places among `names` come from."""
        ends = np.cumsum([len(code.names) for code in self.codes])
        return [self.codes[k] for k in np.unique(np.searchsorted(ends, variables, "right"))]

    def dense(self, frame: pd.DataFrame) -> np.ndarray:
        """A column for each of `names`. It may share its memory with the frame."""
        position = {str(name): k for k, name in enumerate(frame.columns.tolist())}
        if lacking := [code.name for code in self.used if code.name not in position]:
            raise InputError(
                f"The table lacks {listed(lacking)}, which the fit had. Its columns are {listed(list(position))}."
            )
        is_plain, firsts = (
            holds_plain_numbers(frame),
            [0, *accumulate(len(code.names) for code in self.codes)],
        )
        bulk = {
            k: position[code.name]
            for k, code in enumerate(self.codes)
            if code.kind == "number" and is_plain[position[code.name]]
        }
        values = plain_numbers(frame, np.array(list(bulk.values()), int))
        if len(bulk) == len(self.codes):
            return values
        matrix = np.zeros((len(frame), firsts[-1]), order="F")
        matrix[:, [firsts[k] for k in bulk]] = values
        for k, code in enumerate(self.codes):
            if k not in bulk and code.kind != "unused":
                matrix[:, firsts[k] : firsts[k + 1]] = code.encode(frame.iloc[:, position[code.name]])
        return matrix

    def summary(self) -> dict[str, str]:
        """What became of each column, in words."""
        described: dict[str, str] = {}
        for code in self.codes:
            described.setdefault(code.name, code.description)
        return described
