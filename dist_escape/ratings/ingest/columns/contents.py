"""What the first cells of a column say."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dist_escape.tables.cells import is_missing, is_text, plain, with_nulls
from dist_escape.tables.table import Table, is_unnamed
from dist_escape.tables.times import fitting_formats

_ISO_DATE = r"^\d{4}-\d\d-\d\d($|[T ]\d\d:\d\d)"
# The years 1995 to 2039, in seconds since 1970 or in thousandths, millionths or billionths of them.
EARLIEST_EPOCH_TIME, _LATEST_EPOCH_TIME = 7.9e8, 2.2e9
_EPOCH_UNITS = (1, 1e3, 1e6, 1e9)
_YES, _NO = ("true", "t", "yes", "y"), ("false", "f", "no", "n")


def yes_no_as_numbers(cells: pa.Array) -> pa.Array:
    """1 and 0 for a column of yes and no, or of true and false. Any other column stays as it is."""
    cells = plain(cells)
    if pa.types.is_boolean(cells.type):
        return cells.cast(pa.int8())
    if not is_text(cells) or not len(cells) or (cells[0].as_py() or "")[:1].isdigit():
        return cells
    words = pc.ascii_lower(with_nulls(cells))
    if not pc.all(pc.is_in(words.drop_null(), pa.array(_YES + _NO, words.type))).as_py():
        return cells
    return pc.if_else(words.is_valid(), pc.is_in(words, pa.array(_YES, words.type)), None).cast(pa.int8())


def sampled_numbers(table: Table, column: int) -> np.ndarray | None:
    """The first values of a column, or None if they are not all numbers."""
    return _numbers(table.sample(column))


def sampled_ratings(table: Table, column: int) -> np.ndarray | None:
    """Likewise, with yes and no as 1 and 0."""
    return _numbers(yes_no_as_numbers(table.sample(column)))


def _numbers(cells: pa.Array) -> np.ndarray | None:
    try:
        texts = cells.drop_null().cast(pa.string()).to_pylist()
        return np.array([float(text.replace(",", ".")) for text in texts if not is_missing(text)])
    except (ValueError, pa.ArrowException):
        return None


def may_be_ids(table: Table, column: int) -> bool:
    values = sampled_numbers(table, column)
    has_fractions = values is not None and (values != np.round(values)).any()
    return not is_unnamed(table.names[column]) and not has_fractions


def may_be_flags(table: Table, column: int) -> bool:
    """Whether it holds yes and no, or 1 and 0 or -1. Of a Dask frame only the type is known."""
    if not len(cells := table.sample(column)):
        return not pa.types.is_temporal(cells.type)
    values = sampled_ratings(table, column)
    return values is not None and bool(np.isin(values, (-1, 0, 1)).all())


def is_constant(table: Table, column: int) -> bool:
    return len(table.sample(column)) > 1 and n_distinct(table, column) == 1


def n_distinct(table: Table, column: int) -> int:
    return len(set(map(str, table.sample(column).to_pylist())))


def holds_dates(table: Table, column: int) -> bool:
    cells = table.sample(column)
    if not is_text(cells):
        return bool(pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type))
    return bool(
        pc.all(pc.match_substring_regex(with_nulls(cells), _ISO_DATE)).as_py() or fitting_formats(cells)
    )


def holds_epoch_times(table: Table, column: int) -> bool:
    """Ids of ten digits look the same, so this alone proves nothing."""
    values, first, last = sampled_numbers(table, column), EARLIEST_EPOCH_TIME, _LATEST_EPOCH_TIME
    if values is None or not values.size:
        return False
    return any(first * unit <= values.min() and values.max() <= last * unit for unit in _EPOCH_UNITS)
