"""From rows of cells to checked batches of ratings."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dist_escape.errors import InputError
from dist_escape.ratings.columns import IGNORE_TIME
from dist_escape.tables.cells import Where, decimal_mark, first_true, is_text, plain, to_numbers
from dist_escape.tables.options import option
from dist_escape.tables.table import Part, Rows, Table, shown
from dist_escape.tables.times import date_format, to_times

_WHOLE_FLOAT = r"^(0|-?[1-9]\d*)\.0$"
_RATING_REMEDY = f"Correct or remove the row, or choose another column with {option('rating')}."
_TIME_REMEDY = f"Write times as numbers or like 2024-01-31 18:30, or ignore them with {IGNORE_TIME}."


@dataclass(frozen=True)
class Batch:
    """Consecutive ratings, with ids as the source has them."""

    user: pa.Array  # integers or text, without nulls
    item: pa.Array
    rating: np.ndarray | None  # finite floats; None where only pairs were asked for
    timestamp: np.ndarray | None  # int64 or float64, good only for comparing
    skipped: int  # rows left out for an empty rating


@dataclass(frozen=True)
class BatchReader:
    """Knows what a table's columns mean, and how its numbers and dates are written."""

    names: dict[str, str]  # by role, in the order of the columns that it is given
    decimal: str | None
    date_format: str | None
    float_ids: tuple[str, ...]  # the roles whose ids were saved as floats: 1.0, 2.0, ...

    @staticmethod
    def of(table: Table, positions: dict[str, int], decimal: str | None) -> "BatchReader":
        samples = {
            role: table.sample(positions[role]) for role in ("rating", "timestamp") if role in positions
        }
        return BatchReader(
            {role: table.names[position] for role, position in positions.items()},
            decimal or decimal_mark(list(samples.values())),
            date_format(samples["timestamp"]) if "timestamp" in samples else None,
            tuple(role for role in ("user", "item") if _are_floats(table.sample(positions[role]))),
        )

    def read(self, part: Part) -> Iterator[Batch]:
        return (self._batch(rows) for rows in part() if len(rows.columns[0]))

    def _batch(self, rows: Rows) -> Batch:
        cells = dict(zip(self.names, rows.columns, strict=True))
        kept: np.ndarray | None = None

        def where(role: str) -> Where:
            column = shown(self.names[role])
            return lambda row: f"{rows.where(row if kept is None else int(kept[row]))}, column {column}"

        rating = timestamp = None
        if "rating" in cells:
            rating = to_numbers(cells.pop("rating"), self.decimal, where("rating"), _RATING_REMEDY)
            if np.isnan(rating).any():
                kept = np.flatnonzero(~np.isnan(rating))
                rating, cells = (
                    rating[kept],
                    {role: plain(column).take(kept) for role, column in cells.items()},
                )
        for role in self.float_ids:
            if is_text(cells[role]):
                cells[role] = pc.replace_substring_regex(cells[role], _WHOLE_FLOAT, r"\1")
        user, item = (_ids(cells[role], role, where(role)) for role in ("user", "item"))
        if "timestamp" in cells:
            timestamp = to_times(
                cells["timestamp"], self.decimal, self.date_format, where("timestamp"), _TIME_REMEDY
            )
        return Batch(user, item, rating, timestamp, skipped=len(rows.columns[0]) - len(user))


def _are_floats(sample: pa.Array) -> bool:
    """pandas saves a column of integers like this once it has had a gap. Other ids stay as written."""
    return is_text(sample) and bool(pc.all(pc.match_substring_regex(sample, _WHOLE_FLOAT)).as_py())


def _ids(cells: pa.Array, role: str, where: Where) -> pa.Array:
    cells = plain(cells)
    if pa.types.is_integer(cells.type) and not cells.null_count:
        return cells
    is_empty = cells.is_null(nan_is_null=True)
    if is_text(cells):
        is_empty = pc.or_kleene(is_empty, pc.equal(pc.binary_length(cells), 0))
    if (row := first_true(is_empty)) is not None:
        raise InputError(f"{where(row)}: the {role} is missing. Fill it in or remove the row.")
    if is_text(cells):
        return cells
    if pa.types.is_floating(cells.type):
        return _whole_numbers(cells.to_numpy(zero_copy_only=False), role, where)
    if isinstance(cells.type, pa.UuidType):
        return pa.array(map(str, cells.to_pylist()), pa.string())
    try:
        return cells.cast(pa.string())
    except pa.ArrowException:
        raise InputError(
            f"{where(0)}: {shown(cells[0].as_py())} cannot be an id. Give each {role} an integer or a text."
        ) from None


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
