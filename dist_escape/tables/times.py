"""Cells as points in time: numbers as they are, dates as seconds since 1970."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dist_escape.errors import InputError
from dist_escape.tables.cells import Where, first_true, is_number, is_text, plain, to_numbers, with_nulls
from dist_escape.tables.table import shown

# Stands for a missing time. It is exact both as an int64 and as a float64.
EARLIEST = -(2**62)

_DATE_FORMATS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%m %d, %Y"),
    *("%d %b %Y", "%d-%b-%Y", "%b %d, %Y", "%d.%m.%y", "%d/%m/%y", "%m/%d/%y", "%d-%b-%y"),
)
_CLOCK_FORMATS = ("", " %H:%M:%S", " %H:%M", " %I:%M:%S %p", " %I:%M %p")
_ISO_DATE = r"^\d{4}-\d\d-\d\d"
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def date_format(sample: pa.Array) -> str | None:
    """The one format that reads every date in the sample, if just one does."""
    fitting = fitting_formats(sample)
    return fitting[0] if len(fitting) == 1 else None


def fitting_formats(sample: pa.Array) -> list[str]:
    """The formats that read every cell as a date."""
    if not is_text(sample):
        return []
    text = with_nulls(sample).drop_null()
    if not len(text) or is_number(text[0].as_py()):
        return []
    return [name for name in _formats_of(text) if not _dates(text, name).null_count]


def to_times(
    cells: pa.Array, decimal: str | None, known_format: str | None, where: Where, remedy: str
) -> np.ndarray:
    """Values that sort like the times in `cells`. A missing time comes before all others."""
    cells = plain(cells)
    if is_text(cells):
        cells = _parse(cells, decimal, known_format, where, remedy)
    if pa.types.is_integer(cells.type) and cells.type != pa.uint64():
        return np.asarray(cells.cast(pa.int64()).fill_null(EARLIEST))
    if pa.types.is_date(cells.type):
        cells = cells.cast(pa.timestamp("ms"))
    if pa.types.is_timestamp(cells.type) or pa.types.is_duration(cells.type):
        ticks = cells.cast(pa.int64()).to_numpy(zero_copy_only=False)
        times = ticks / _PER_SECOND[cells.type.unit]
    else:
        times = to_numbers(cells, decimal, where, remedy).astype(np.float64)
    return np.where(np.isnan(times), EARLIEST, times)


def _parse(cells: pa.Array, decimal: str | None, known: str | None, where: Where, remedy: str) -> pa.Array:
    # A failed cast costs as much as a good one, so the first cell chooses what to try.
    if len(cells) and (cells[0].as_py() or "").isdecimal():
        try:
            return cells.cast(pa.int64())
        except pa.ArrowInvalid:
            pass
    text = with_nulls(cells)
    present = text.drop_null()
    if not len(present) or is_number(present[0].as_py().replace(" ", "")):
        return pa.array(to_numbers(cells, decimal, where, remedy))
    if pc.match_substring_regex(present[:1], _ISO_DATE)[0].as_py():
        readings = [_iso_dates(text)]
    else:
        readings = [_dates(text, name) for name in ([known] if known else _formats_of(present))]
    readings.sort(key=lambda dates: dates.null_count)
    best = readings[0] if readings else pa.nulls(len(text))
    if (row := first_true(pc.and_(best.is_null(), text.is_valid()))) is not None:
        raise InputError(f"{where(row)}: {shown(cells[row].as_py())} is not a number or a date. {remedy}")
    for other in readings[1:]:
        if other.null_count == best.null_count and not other.equals(best):
            row = first_true(pc.not_equal(best, other)) or 0
            raise InputError(
                f"{where(row)}: in {shown(cells[row].as_py())} the day or the month may come first. {remedy}"
            )
    return best


def _formats_of(text: pa.Array) -> list[str]:
    return [name for name in _DATE_FORMATS if not _dates(text[:1], name).null_count]


def _dates(text: pa.Array, name: str) -> pa.Array:
    dates = pa.nulls(len(text), pa.timestamp("s"))
    for clock in _CLOCK_FORMATS:
        dates = pc.coalesce(dates, pc.strptime(text, name + clock, "s", error_is_null=True))
        if dates.null_count == text.null_count:
            break
    # %Y also takes two digits, as a year of the first century.
    return pc.if_else(pc.less(pc.year(dates), 1000), None, dates)


def _iso_dates(text: pa.Array) -> pa.Array:
    for zone in (None, "UTC"):
        try:
            return text.cast(pa.timestamp("us", zone))
        except pa.ArrowInvalid:
            pass
    # pandas is slower, but takes a mix of times with and without a zone.
    import pandas as pd

    times = pc.replace_substring(text, " UTC", "Z").to_pandas()
    return pa.array(pd.to_datetime(times, format="ISO8601", utc=True, errors="coerce"))
