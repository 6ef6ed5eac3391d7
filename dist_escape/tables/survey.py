"""What each column of a frame holds. The surveys of a table's pieces add up to that of the table."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api import types

from dist_escape.errors import InputError
from dist_escape.tables.cells import as_text, is_missing, is_nearly_numbers, is_number
from dist_escape.tables.quantities import (
    MOST_CODES,
    PLAIN,
    Notation,
    are_quantities,
    read_quantities,
    same_unit,
)
from dist_escape.tables.spellings import respellings
from dist_escape.tables.table import shown
from dist_escape.tables.times import EARLIEST, fitting_formats, to_times

ISO = "ISO 8601"
_ISO_DATE = r"\d{4}-\d\d-\d\d([ T].*)?"
_MOST_COUNTED = 20_000
_SECONDS_A_DAY = 86_400
_ROWS_OF_A_LEVEL = 5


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
    notation: Notation = PLAIN
    as_levels: "Survey | None" = (
        None  # of a few numbers with a unit, in case other pieces show them to be levels
    )
    respelled: Mapping[str, str] = field(default_factory=dict)  # the spellings that count as another

    def in_one_spelling(self) -> "Survey":
        if self.kind != "text" or not (usual := respellings(self.counts)):
            return self
        counts: Counter = Counter()
        for text, count in self.counts.items():
            counts[usual.get(text, text)] += count
        return replace(self, counts=counts, respelled=usual)

    def __add__(self, other: "Survey") -> "Survey":
        sizes: dict = {"n_rows": self.n_rows + other.n_rows, "n_missing": self.n_missing + other.n_missing}
        if "empty" in (self.kind, other.kind):
            return replace(other if self.kind == "empty" else self, **sizes)
        units = [each.notation.unit for each in (self, other) if each.notation.unit]
        levels = [each if each.kind == "text" else each.as_levels for each in (self, other)]
        as_levels = (
            levels[0] + levels[1] if "number" in (self.kind, other.kind) and levels[0] and levels[1] else None
        )
        is_one_unit = len(units) < 2 or same_unit(*units)
        if as_levels and (self.kind != other.kind or not is_one_unit):
            return replace(as_levels, **sizes)
        if not is_one_unit:
            raise InputError(
                f"The column {shown(self.name)} changes from {shown(units[0])} to {shown(units[1])} after row "
                f"{self.n_rows:,}. Write its numbers in one unit."
            )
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
        notation = Notation(next(iter(units), ""), self.notation.decimal or other.notation.decimal)
        return replace(
            self,
            counts=counts,
            date_formats=formats,
            notation=notation,
            as_levels=as_levels,
            **lists,
            **sizes,
        )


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
    is_quantity = is_written and are_quantities(known)
    if is_typed or is_quantity or (is_written and is_nearly_numbers(known)):
        try:
            values, notation = written_numbers(cells, name)
        except InputError:
            # A few values that recur, such as "1,000 km", are fitted well as levels, whatever their mark means.
            has_unit = is_quantity and not all(map(is_number, known))
            if has_unit and len(known) <= min(MOST_CODES, len(found) / _ROWS_OF_A_LEVEL):
                return _of_text(name, len(cells), found, None)
            raise
        may_be_levels = notation.unit and len(known) <= MOST_CODES
        as_levels = _of_text(name, len(cells), found, None) if may_be_levels else None
        return replace(_measured(name, "number", values), notation=notation, as_levels=as_levels)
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
    return _of_text(name, len(cells), found, separator)


def _of_text(name: str, n_rows: int, found: pd.Series, separator: str | None) -> Survey:
    counts = Counter(found.value_counts().head(_MOST_COUNTED).to_dict())
    n_missing, is_list = n_rows - found.index.nunique(), bool(separator or found.index.has_duplicates)
    return Survey(name, "text", n_rows, n_missing, counts=counts, separator=separator, is_list=is_list)


def _measured(name: str, kind: str, values: np.ndarray) -> Survey:
    present = pd.Series(values).dropna()
    counts = Counter(present.value_counts().head(_MOST_COUNTED).to_dict())
    return Survey(name, kind, len(values), len(values) - len(present), float(present.mean()), counts=counts)


def entries(cells: pd.Series, separator: str | None) -> pd.Series:
    """The distinct texts in each cell, under the cell's position."""
    if not separator and types.infer_dtype(cells) == "string":
        codes, distinct = pd.factorize(cells)  # in the column's own type, which may hold no Python objects
        stripped = np.array([*map(str.strip, distinct.tolist()), ""], object)
        rows = np.flatnonzero((stripped != "")[codes])
        return pd.Series(stripped[codes[rows]], rows, dtype=object)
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


def numbers(cells: pd.Series, name: str, known: Notation | None = None) -> np.ndarray:
    """NaN where a cell is missing. A duration counts in days. `known` is how the fit had them written."""
    return written_numbers(cells, name, known)[0]


def written_numbers(
    cells: pd.Series, name: str, known: Notation | None = None
) -> tuple[np.ndarray, Notation]:
    if cells.dtype.kind == "m":
        cells = cells / pd.Timedelta(days=1)
    if types.is_numeric_dtype(cells):
        return cells.to_numpy(np.float64, na_value=np.nan), PLAIN
    decimal, objects = cells.attrs.get("decimal"), pd.Series(cells.to_numpy(object), dtype=object)
    values = pd.to_numeric(objects, errors="coerce").to_numpy(np.float64, na_value=np.nan, copy=True)
    is_unread = np.isnan(values) & objects.notna().to_numpy()
    unread = objects[is_unread].map(str)
    gaps = [text for text in unread.unique() if is_missing(text.strip()) or text.strip() == "?"]
    is_unread[is_unread] = ~unread.isin(gaps)
    if not is_unread.any() and "," not in (decimal, known and known.decimal):
        return values, PLAIN
    # What was read is read again, since 1.234 may be above a thousand.
    rows = np.flatnonzero(is_unread | (np.isfinite(values) & objects.map(type).eq(str).to_numpy()))
    codes, texts = pd.factorize(objects.iloc[rows].map(str))

    def refusal(place: int, remedy: str) -> str:
        return (
            f"The column {shown(name)} holds numbers, but has {shown(texts[place])} in row "
            f"{rows[(codes == place).argmax()]} (counting from 0). {remedy}"
        )

    distinct, notation = read_quantities(texts.tolist(), known, decimal, refusal)
    values[rows] = distinct[codes]
    return values, notation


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
