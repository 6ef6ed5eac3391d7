"""From rows of cells to checked batches of ratings."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dist_escape.errors import InputError
from dist_escape.ratings.ids import as_ids
from dist_escape.ratings.ingest.columns.contents import EARLIEST_EPOCH_TIME, yes_no_as_numbers
from dist_escape.ratings.ingest.columns.names import is_flag_name
from dist_escape.ratings.ingest.columns.request import IGNORE_STRENGTH, IGNORE_TIME
from dist_escape.ratings.ingest.missing_ids import is_marker
from dist_escape.tables.cells import (
    Where,
    decimal_mark,
    first_true,
    is_number,
    is_summary_label,
    is_text,
    plain,
    to_numbers,
)
from dist_escape.tables.options import option
from dist_escape.tables.table import Part, Rows, Table, shown
from dist_escape.tables.times import date_format, to_times

WIDE_TRAIT = "wide"
_WHOLE_NUMBER = r"^(0|-?[1-9]\d*)"
_RATING_REMEDY = f"Correct or remove it, or list it in {option('missing')} if it means 'not rated'."
_SUMMARY = re.compile(r"(grand |sub)?(total|sum|average|mean)s?:?", re.IGNORECASE)
_LAST_ROWS = 5
_LARGEST_GRADE = 10
_TIME_REMEDY = f"Write times as numbers or like 2024-01-31 18:30, or ignore them with {IGNORE_TIME}."


@dataclass(frozen=True)
class Batch:
    """Consecutive ratings, with ids as the source has them."""

    user: pa.Array  # integers or text, without nulls
    item: pa.Array
    rating: np.ndarray | None  # finite floats; None where only pairs were asked for
    timestamp: np.ndarray | None  # int64 or float64, good only for comparing
    skipped: Counter[str]  # rows that were left out, by the reason
    ids_untyped: bool = False  # the ids are cells of a text file, so "7" may stand for the integer
    doubt: str | None = None  # a warning about a guess
    time_problem: str | None = None  # why the times could not be read, which matters only if a pair repeats


@dataclass(frozen=True)
class NotRated:
    """The values that stand in a rating's cell where there is no rating, besides the usual empty ones."""

    numbers: tuple[float, ...] = ()
    words: tuple[str, ...] = ()
    implicit: bool = False  # in a log of events, a return and a row without an id are no events either

    @staticmethod
    def of(missing: Any, implicit: bool) -> "NotRated":
        is_several = np.iterable(missing) and not isinstance(missing, str | bytes | Mapping)
        values = [] if missing is None else list(missing) if is_several else [missing]
        if getattr(missing, "ndim", 1) > 1 or not all(isinstance(value, str | Real) for value in values):
            raise InputError(f"{option('missing')} must be a number, a text or a list, not {shown(missing)}.")
        numbers, words = [], []
        for value in values:
            try:
                numbers.append(float(value))
            except ValueError:
                words.append(value.strip())
        return NotRated(tuple(numbers), tuple(words), implicit)

    @property
    def listed(self) -> list[float | str]:
        """As JSON can hold them."""
        return [*(number for number in self.numbers if np.isfinite(number)), *self.words]

    def ratings(self, cells: pa.Array, decimal: str | None, where: Where, remedy: str = "") -> np.ndarray:
        """The numbers in `cells`, with NaN for these values."""
        cells = plain(cells)
        if self.words and is_text(cells):
            cells = pc.if_else(pc.is_in(cells, pa.array(self.words, cells.type)), None, cells)
        values = to_numbers(yes_no_as_numbers(cells), decimal, where, _RATING_REMEDY + remedy)
        if not self.numbers:
            return values
        return np.where(np.isin(values, np.array(self.numbers, values.dtype)), np.nan, values)

    def usable(self, values: np.ndarray, ids: Sequence[pa.Array]) -> tuple[np.ndarray, Counter[str]]:
        """The rows that count, and how many do not, each under its first reason."""
        reasons = {}
        if self.implicit:
            lacking = (_is_empty(plain(cells)).to_numpy(zero_copy_only=False) for cells in ids)
            reasons = dict(zip(("no user", "no item"), lacking, strict=False)) | {"not positive": values <= 0}
        counts, skipped = np.ones(len(values), bool), Counter[str]()
        for reason, rows in (reasons | {"no rating": np.isnan(values)}).items():
            skipped[reason] = int(np.count_nonzero(rows & counts))
            counts &= ~rows
        return np.flatnonzero(counts), +skipped


@dataclass(frozen=True)
class BatchReader:
    """Knows what a table's columns mean, and how its numbers and dates are written."""

    names: dict[str, str]  # by role, in the order of the columns that it is given
    decimal: str | None
    date_format: str | None
    padded_ids: dict[str, str]  # by role, the pattern of ids that were saved as 1.0, 2.0, ...
    not_rated: NotRated
    ids_untyped: bool
    other_column: str  # the remedy for a wrong column of ratings

    @staticmethod
    def of(
        table: Table,
        positions: dict[str, int],
        decimal: str | None,
        not_rated: NotRated,
        earlier_decimal: str | None = None,
    ) -> "BatchReader":
        samples = {role: table.sample(position) for role, position in positions.items()}
        return BatchReader(
            {role: table.names[position] for role, position in positions.items()},
            decimal
            or decimal_mark([samples[role] for role in ("rating", "timestamp") if role in samples])
            or earlier_decimal,
            date_format(samples["timestamp"]) if "timestamp" in samples else None,
            {
                role: padding
                for role in ("user", "item")
                if role in samples and (padding := _padding(samples[role]))
            },
            not_rated,
            table.is_untyped,
            " A wide table holds nothing but users and ratings."
            if WIDE_TRAIT in table.traits
            else f" Another column is chosen with {option('rating')}.",
        )

    def read(self, part: Part) -> Iterator[Batch]:
        return (self._batch(rows) for rows in part() if len(rows.columns[0]))

    def _batch(self, rows: Rows) -> Batch:
        cells = dict(zip(self.names, rows.columns, strict=True))
        kept: np.ndarray | None = None

        def where(role: str) -> Where:
            column = shown(self.names[role])
            return lambda row: f"{rows.where(row if kept is None else int(kept[row]))}, column {column}"

        rating = timestamp = time_problem = None
        skipped, doubt = Counter[str](), rows.doubt
        # Pairs to predict are never left out, as each needs its answer.
        if "rating" in cells and (totals := _rows_of_totals(cells["user"], cells["item"])).size:
            skipped["row of totals"] = len(totals)
            kept = np.delete(np.arange(len(cells["user"])), totals)
            cells = {role: plain(column).take(kept) for role, column in cells.items()}
        if "rating" in cells:
            given = cells.pop("rating")
            rating = self.not_rated.ratings(given, self.decimal, where("rating"), self.other_column)
            doubt = doubt or (None if self.decimal else _thousands_doubt(given, rating, where("rating")))
            doubt = doubt or _flag_doubt(self.names["rating"], rating, where("rating"))
        elif self.not_rated.implicit:
            rating = np.ones(len(cells["user"]), np.float32)
        if rating is not None and (self.not_rated.implicit or np.isnan(rating).any()):
            usable, unusable = self.not_rated.usable(rating, [cells["user"], cells["item"]])
            rating, cells = rating[usable], {role: plain(each).take(usable) for role, each in cells.items()}
            kept, skipped = usable if kept is None else kept[usable], skipped + unusable
        user, item = (self.ids(cells[role], role, where(role)) for role in ("user", "item"))
        if "timestamp" in cells:
            try:
                times = cells["timestamp"]
                timestamp = to_times(times, self.decimal, self.date_format, where("timestamp"), _TIME_REMEDY)
            except InputError as error:
                time_problem = str(error)
        doubt = doubt or summary_doubt(user, where("user")) or summary_doubt(item, where("item"))
        return Batch(user, item, rating, timestamp, skipped, self.ids_untyped, doubt, time_problem)

    def ids(self, cells: pa.Array, role: str, where: Where) -> pa.Array:
        if role in self.padded_ids and is_text(cells):
            cells = pc.replace_substring_regex(cells, self.padded_ids[role], r"\1")
        return _ids(cells, role, where)


def summary_doubt(ids: pa.Array, where: Where) -> str | None:
    """A warning if the last of `ids` looks like the label of a spreadsheet's totals."""
    if not (len(ids) and is_text(ids)):
        return None
    *before, last = (text or "" for text in ids[-4:].to_pylist())
    if not (_SUMMARY.fullmatch(last) or (before and all(map(is_number, before)) and is_summary_label(last))):
        return None
    return f"{where(len(ids) - 1)}: {shown(ids[-1].as_py())} is read as an id. If it sums up the others, remove it."


def _flag_doubt(name: str, values: np.ndarray, where: Where) -> str | None:
    """A column such as `viewed` was taken by its name and first cells, of which a Dask frame shows none."""
    if not is_flag_name(name) or not (is_time := values > EARLIEST_EPOCH_TIME).any():
        return None
    return (
        f"{where(int(is_time.argmax()))}: this is read as the strength of an event, but looks like a time. "
        f"If it is one, use {IGNORE_STRENGTH} and name it with {option('timestamp')}."
    )


def _thousands_doubt(cells: pa.Array, values: np.ndarray, where: Where) -> str | None:
    """A warning if 1.300 stands among whole numbers such as 870, and no cell shows the point to be a decimal one."""
    if not is_text(cells) or not (fractions := np.flatnonzero(values > np.floor(values))).size:
        return None
    for some in (fractions[:1], fractions):
        if not pc.all(pc.match_substring_regex(cells.take(some), r"^[1-9]\d{0,2}\.\d{3}$")).as_py():
            return None
    if np.nanmax(values) <= max(values[fractions].max(), _LARGEST_GRADE):
        return None
    return (
        f"{where(int(fractions[0]))}: the point in {shown(cells[fractions[0]].as_py())} is read as a decimal mark, "
        f"but it may separate thousands. Give the decimal mark with {option('decimal')}."
    )


def _rows_of_totals(users: pa.Array, items: pa.Array) -> np.ndarray:
    """Those of the last rows that have a label such as Total in the place of one id, and nothing for the other."""
    first = max(len(users) - _LAST_ROWS, 0)
    pairs = zip(users[first:].to_pylist(), items[first:].to_pylist(), strict=True)
    labels = ([cell for cell in pair if cell not in (None, "")] for pair in pairs)
    is_total = [len(own) == 1 and isinstance(own[0], str) and is_summary_label(own[0]) for own in labels]
    return first + np.flatnonzero(is_total)


def _padding(sample: pa.Array) -> str | None:
    """pandas writes integers as 1.0 once their column has had a gap, and a database as 1.0000000000."""
    if is_text(sample):
        sample = sample.filter(
            pa.array([not is_marker(text or "") for text in sample.to_pylist()], pa.bool_())
        )
    first = re.search(r"\.0+$", sample[0].as_py()) if is_text(sample) and len(sample) else None
    pattern = f"{_WHOLE_NUMBER}{re.escape(first[0])}$" if first else None
    return pattern if pattern and pc.all(pc.match_substring_regex(sample, pattern)).as_py() else None


def _is_empty(cells: pa.Array) -> pa.Array:
    is_null = cells.is_null(nan_is_null=True)
    return pc.or_kleene(is_null, pc.equal(pc.binary_length(cells), 0)) if is_text(cells) else is_null


def _ids(cells: pa.Array, role: str, where: Where) -> pa.Array:
    cells = plain(cells)
    if pa.types.is_integer(cells.type) and not cells.null_count:
        return cells
    if (row := first_true(_is_empty(cells))) is not None:
        raise InputError(f"{where(row)}: the {role} is missing. Fill it in or remove the row.")
    if is_text(cells):
        return cells
    if pa.types.is_floating(cells.type):
        return _whole_numbers(cells.to_numpy(zero_copy_only=False), role, where)
    try:
        return as_ids(cells)
    except InputError as error:
        raise InputError(f"{where(0)}: {error}") from None


def _whole_numbers(values: np.ndarray, role: str, where: Where) -> pa.Array:
    # From this size on floats skip integers, so different ids may already have become one.
    limit = 2.0 ** (np.finfo(values.dtype).nmant + 1)
    is_bad = (values != np.round(values)) | (np.abs(values) >= limit)
    if is_bad.any():
        row = int(is_bad.argmax())
        raise InputError(
            f"{where(row)}: {values[row]} is not an exact whole number, so it cannot be an id. "
            f"Store ids as integers or text, or choose another column with {option(role)}."
        )
    return pa.array(values.astype(np.int64))
