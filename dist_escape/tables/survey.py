"""What each column of a frame holds. The surveys of a table's pieces add up to that of the table."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api import types

from dist_escape.errors import InputError
from dist_escape.tables.cells import as_text, is_missing, is_nearly_numbers, is_number
from dist_escape.tables.table import shown
from dist_escape.tables.times import EARLIEST, fitting_formats, to_times

ISO = "ISO 8601"
_ISO_DATE = r"\d{4}-\d\d-\d\d([ T].*)?"
_MOST_COUNTED = 20_000
_SECONDS_A_DAY = 86_400


@dataclass(frozen=True)
class Survey:
    """Of one column, whose `kind` is "number", "date", "text" or "empty"."""

    name: str
    kind: str
    n_rows: int
    n_missing: int
    typical: float = 0.0  # of numbers and dates
    epsilon: float = 0.0  # the precision of its floats, if that is less than float64's
    counts: Counter = field(default_factory=Counter)  # of the entries of text, and of numbers if asked for
    separator: str | None = None  # between the entries of a list that is written as text
    is_list: bool = False
    date_formats: tuple[str, ...] = ()  # all that fit

    def __add__(self, other: "Survey") -> "Survey":
        sizes: dict = {"n_rows": self.n_rows + other.n_rows, "n_missing": self.n_missing + other.n_missing}
        if "empty" in (self.kind, other.kind):
            return replace(other if self.kind == "empty" else self, **sizes)
        formats = tuple(each for each in self.date_formats if each in other.date_formats)
        if self.kind != other.kind or (self.kind == "date" and not formats):
            words = [text for text in (*self.counts, *other.counts) if not is_number(str(text))]
            such_as = f", such as {shown(words[0])}" if words else ""
            raise InputError(
                f"The column {shown(self.name)} changes from one kind of {self.kind} to another kind of cell after "
                f"row {self.n_rows:,}{such_as}. Correct it, or drop the column."
            )
        counts = Counter(dict((self.counts + other.counts).most_common(_MOST_COUNTED)))
        lists: dict = {
            "separator": self.separator or other.separator,
            "is_list": self.is_list or other.is_list,
        }
        return replace(self, counts=counts, date_formats=formats, **lists, **sizes)


def survey(frame: pd.DataFrame, separators: str, counted: Collection[str] = ()) -> list[Survey]:
    """`separators` may join the entries of lists. In the columns `counted`, distinct numbers are counted too."""
    if (names := pd.Index(map(str, frame.columns))).has_duplicates:
        raise InputError(
            f"The column {shown(names[names.duplicated()][0])} comes more than once. Rename one."
        )
    # Plain numbers go in one step, since a table may have many thousand columns of them.
    bulk = np.flatnonzero(holds_plain_numbers(frame) & ~names.isin(counted))
    values = plain_numbers(frame, bulk)
    gaps, dtypes = np.isnan(values), frame.dtypes.tolist()
    n_missing = gaps.sum(axis=0)
    with np.errstate(all="ignore"):
        means = np.nan_to_num(
            np.sum(values, axis=0, where=~gaps) / (len(frame) - n_missing), posinf=0, neginf=0
        )
    found = {
        k: Survey(name, "number" if gap < len(frame) else "empty", len(frame), gap, mean, _epsilon(dtypes[k]))
        for k, name, gap, mean in zip(
            bulk.tolist(), names[bulk].tolist(), n_missing.tolist(), means.tolist(), strict=True
        )
    }
    return [
        found.get(k) or _survey_of(name, frame.iloc[:, k], separators)
        for k, name in enumerate(names.tolist())
    ]


def holds_plain_numbers(frame: pd.DataFrame) -> np.ndarray:
    return np.array([dtype.kind in "biuf" for dtype in frame.dtypes.tolist()], bool)


def plain_numbers(frame: pd.DataFrame, positions: np.ndarray) -> np.ndarray:
    """Without a copy, if they are all the columns of a frame of float64."""
    chosen = frame if np.array_equal(positions, np.arange(frame.shape[1])) else frame.iloc[:, positions]
    is_numpy = all(isinstance(dtype, np.dtype) for dtype in set(chosen.dtypes.tolist()))
    return chosen.to_numpy(np.float64) if is_numpy else chosen.to_numpy(np.float64, na_value=np.nan)


def _epsilon(dtype: np.dtype) -> float:
    return float(np.finfo(f"f{dtype.itemsize}").eps) if dtype.kind == "f" and dtype.itemsize < 8 else 0.0


def _survey_of(name: str, cells: pd.Series, separators: str) -> Survey:
    kind, found = types.infer_dtype(cells.dropna()), entries(cells, None)
    distinct = found.unique().tolist()
    known = [text for text in distinct if not (is_missing(text) or text == "?")]
    if not known:
        return Survey(name, "empty", len(cells), len(cells))
    is_written = kind in ("string", "mixed", "mixed-integer") and not found.index.has_duplicates
    is_typed = kind in (
        "integer",
        "floating",
        "mixed-integer-float",
        "decimal",
        "boolean",
        "timedelta64",
        "timedelta",
    )
    if is_typed or (is_written and is_nearly_numbers(known)):
        return _measured(name, "number", numbers(cells, name))
    is_iso = kind in ("date", "datetime", "datetime64") or (
        kind == "string" and pd.Series(known).str.fullmatch(_ISO_DATE).all()
    )
    if formats := (ISO,) if is_iso else tuple(fitting_formats(pa.array(known))) if kind == "string" else ():
        return replace(_measured(name, "date", days(cells, name, formats[0])), date_formats=formats)
    separator = None
    for mark in separators if kind == "string" else ():
        # A comma is also part of names, so it must show that it joins a few things in many ways.
        if any(mark in text for text in distinct):
            pieces = entries(cells, mark)
            if mark == "|" or pieces.nunique() < len(distinct):
                found, separator = pieces, mark
                break
    counts = Counter(found.value_counts().head(_MOST_COUNTED).to_dict())
    n_missing, is_list = len(cells) - found.index.nunique(), bool(separator or found.index.has_duplicates)
    return Survey(name, "text", len(cells), n_missing, counts=counts, separator=separator, is_list=is_list)


def _measured(name: str, kind: str, values: np.ndarray) -> Survey:
    present = pd.Series(values).dropna()
    counts = Counter(present.value_counts().head(_MOST_COUNTED).to_dict())
    return Survey(name, kind, len(values), len(values) - len(present), float(present.mean()), counts=counts)


def entries(cells: pd.Series, separator: str | None) -> pd.Series:
    """The distinct texts in each cell, under the cell's position."""
    found = pd.Series(cells.to_numpy(object)).explode().dropna()
    codes, distinct = pd.factorize(found)
    texts = pd.Series(as_text(distinct).to_pylist(), dtype=object)
    texts = texts.str.split(separator, regex=False) if separator else texts.str.strip()
    found = pd.Series(texts.to_numpy(object)[codes], found.index, dtype=object)
    found = found.explode().str.strip() if separator else found
    found = found[found != ""]
    return (
        found[~pd.MultiIndex.from_arrays([found.index, found]).duplicated()]
        if found.index.has_duplicates
        else found
    )


def numbers(cells: pd.Series, name: str) -> np.ndarray:
    """NaN where a cell is missing. A duration counts in days."""
    if cells.dtype.kind == "m":
        cells = cells / pd.Timedelta(days=1)
    if not types.is_numeric_dtype(cells):
        parsed = pd.to_numeric(cells := cells.astype(object), errors="coerce")
        for cell in cells[parsed.isna() & cells.notna()].unique():
            if not (is_missing(str(cell).strip()) or str(cell).strip() == "?"):
                raise InputError(
                    f"The column {shown(name)} holds numbers, but has {shown(cell)} in row "
                    f"{(cells == cell).argmax()} (counting from 0). Correct it, or leave it empty."
                )
        cells = parsed
    return cells.to_numpy(np.float64, na_value=np.nan)


def days(cells: pd.Series, name: str, date_format: str | None) -> np.ndarray:
    """Since 1970, and NaN where a cell is missing."""
    if types.infer_dtype(cells.dropna()) != "string":
        dates = pd.to_datetime(cells, utc=True)
        return ((dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)).to_numpy(
            np.float64, na_value=np.nan
        )
    text = pa.array(cells.astype(object), pa.string(), from_pandas=True)
    seconds = to_times(
        text,
        None,
        None if date_format == ISO else date_format,
        lambda row: f"The column {shown(name)}, row {row} (counting from 0)",
        "Write dates like 2024-01-31.",
    )
    return np.where(seconds == EARLIEST, np.nan, seconds / _SECONDS_A_DAY)
