"""Cells as numbers: decimal marks, thousands separators and missing values."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dist_escape.errors import InputError
from dist_escape.tables.options import option
from dist_escape.tables.table import shown

if TYPE_CHECKING:
    import pandas as pd

# What R, pandas, databases and spreadsheets write for an empty cell.
_MISSING = ("", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "\\n")
_NUMBER = re.compile(
    r"[-+\u2212]?((\d+|\d{1,3}([.,'\u00a0\u202f\u2019]\d{3})+)([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?"
)
# The labels of a spreadsheet's summary rows, alone or as in "North total" and "Total (2024)".
_SUMMARY = re.compile(
    r"\b((grand ?|sub-?)?tota(ls?|le|les|al|ux|lt)|(zwischen|gesamt|end)?summ[ae]|sums?|somm[ae]|suma|(ins)?gesamt"
    r"|(gesamt)?ergebnis|razem|averages?|avg|means?|median|mittelwert|durchschnitt|moyenne|promedio|m[eé]dia"
    r"|overall|all|итого|всего)\b|[合总總小]計|[合总小]计|平均|합계|^[\u03c3\u2211]$"
)
_INFINITY = ("inf", "infinity")
_LONGEST_LABEL = 60
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u2060\ufeff"))
_MOST_CODES, _MOST_SLIPS = 20, 3
_GAPS = " '\u00a0\u202f\u2019"
# 1,234 is either a little above one or above a thousand.
_EITHER_WAY = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"

# Names a cell for a message, from its index: "ratings.csv, line 3, column 'rating'".
Where = Callable[[int], str]


def is_number(cell: str) -> bool:
    """Whether the text is a number in any of the usual notations."""
    return _NUMBER.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def folded(text: str) -> str:
    """The same for texts that differ only in letter case, spacing or Unicode form."""
    if text.isascii():
        return " ".join(text.lower().split())
    visible = unicodedata.normalize("NFKC", text).translate(_INVISIBLE)
    return " ".join(unicodedata.normalize("NFKC", visible.casefold()).split())


def is_summary_label(cell: str, alone: bool = False) -> bool:
    """Whether a row of sums or means could be labelled so. "Average" is also a grade, so this proves nothing.

    The word must stand `alone`, or else may be one among others.
    """
    if len(cell) > _LONGEST_LABEL:
        return False
    text = folded(cell).replace("_", " ")
    return bool(_SUMMARY.fullmatch(text.strip(":*. ")) if alone else _SUMMARY.search(text))


def is_nearly_numbers(cells: Sequence[str]) -> bool:
    """Whether these cells, none of them missing, are measurements with a few slips, and not codes or levels."""
    distinct = set(cells)
    slips = {cell for cell in distinct if not (is_number(cell) or cell.lower().lstrip("+-") in _INFINITY)}
    numbers = distinct - slips
    is_measured = len(numbers) > _MOST_CODES or not all(map(str.isdecimal, numbers))
    return not slips or (is_measured and len(slips) <= min(_MOST_SLIPS, len(numbers) / 3))


def is_text(cells: pa.Array) -> bool:
    return bool(pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type))


def as_text(values: Iterable[object]) -> pa.Array:
    """Python values of mixed types as text, in which 7 and 7.0 agree."""

    def text(value: object) -> str | None:
        if isinstance(value, float) and value.is_integer() and abs(value) <= 2**53:
            return str(int(value))
        if value is None or (isinstance(value, float) and np.isnan(value)):
            return None
        # JSON can spell half of a surrogate pair, which UTF-8 cannot.
        return str(value).encode(errors="backslashreplace").decode()

    return pa.array(map(text, values), pa.string())


def from_pandas(series: "pd.Series") -> pa.Array:
    """A column of a frame as one Arrow array; as text if its values are of mixed types."""
    try:
        cells = pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError, UnicodeError):
        return as_text(series.astype(object).where(series.notna(), None))
    return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells


def plain(cells: pa.Array) -> pa.Array:
    """The same values without dictionary encoding or string views, which few Arrow functions take."""
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    return cells.cast(pa.large_string()) if pa.types.is_string_view(cells.type) else cells


def with_nulls(cells: pa.Array) -> pa.Array:
    """Trimmed text, null where a value is missing."""
    cells = pc.utf8_trim_whitespace(cells)
    return pc.if_else(pc.is_in(pc.ascii_lower(cells), pa.array(_MISSING, cells.type)), None, cells)


def first_true(mask: pa.Array) -> int | None:
    index = pc.index(mask, True).as_py()
    return None if index < 0 else int(index)


def decimal_mark(samples: Sequence[pa.Array]) -> str | None:
    """The decimal mark that these cells prove, if they prove one."""
    texts = [cells.cast(pa.large_string()) for cells in samples if is_text(cells)]
    if not texts:
        return None
    cells = pa.concat_arrays(texts)
    cells = cells.filter(pc.invert(pc.match_substring_regex(cells, _EITHER_WAY)))
    point, comma = (
        pc.sum(pc.match_substring_regex(cells, _number_pattern(mark)), min_count=0).as_py() for mark in ".,"
    )
    return None if point == comma else "." if point > comma else ","


def to_numbers(cells: pa.Array, decimal: str | None, where: Where, remedy: str) -> np.ndarray:
    """Floats, NaN where a cell is missing. Anything else that is not a finite number is refused."""
    cells = plain(cells)
    if is_text(cells):
        numbers = _parse(cells, decimal, where, remedy)
    elif cells.type == pa.float32():
        numbers = cells
    elif _holds_numbers(cells.type):
        numbers = cells.cast(pa.float64(), safe=False)
    elif (row := first_true(cells.is_valid())) is not None:
        raise InputError(f"{where(row)}: {shown(cells[row].as_py())} is not a number. {remedy}")
    else:
        numbers = pa.nulls(len(cells), pa.float64())
    values: np.ndarray = numbers.to_numpy(zero_copy_only=False)
    if np.isinf(values).any():
        row = int(np.isinf(values).argmax())
        raise InputError(f"{where(row)}: {shown(cells[row].as_py())} is not a finite number. {remedy}")
    return values


def _holds_numbers(kind: pa.DataType) -> bool:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
    return any(test(kind) for test in tests)


def _number_pattern(decimal: str) -> str:
    mark, other = re.escape(decimal), "," if decimal == "." else "."
    whole = rf"(\d+|[1-9]\d{{0,2}}([{other}{_GAPS}]\d{{3}})+)"
    return rf"^[-+]?({whole}({mark}\d*)?|{mark}\d+)([eE][-+]?\d+)?$"


def _parse(cells: pa.Array, decimal: str | None, where: Where, remedy: str) -> pa.Array:
    if decimal != ",":
        try:
            return cells.cast(pa.float64())
        except pa.ArrowInvalid:
            pass
    # Ratings take few distinct values, so each is examined once.
    encoded = cells.dictionary_encode()
    text = pc.replace_substring(with_nulls(encoded.dictionary), "\u2212", "-")
    mark = decimal or decimal_mark([text])

    def refuse(is_bad: pa.Array, reason: str) -> None:
        if (row := first_true(is_bad.take(encoded.indices))) is not None:
            raise InputError(f"{where(row)}: {shown(cells[row].as_py())} {reason}")

    if mark is None:
        refuse(
            pc.and_(pc.match_substring_regex(text, _EITHER_WAY), pc.match_substring(text, ",")),
            f"may have a decimal comma or a thousands comma. Give the decimal mark with {option('decimal')}.",
        )
    mark, other = (",", ".") if mark == "," else (".", ",")
    is_bad = pc.invert(pc.match_substring_regex(text, _number_pattern(mark)))
    refuse(
        pc.and_(is_bad, pc.match_substring_regex(text, _number_pattern(other))),
        f"does not fit the decimal mark {mark!r}. Use one mark throughout, or set {option('decimal')}.",
    )
    refuse(is_bad, f"is not a finite number. {remedy}")
    digits = pc.replace_substring(pc.replace_substring_regex(text, f"[{other}{_GAPS}]", ""), mark, ".")
    return digits.cast(pa.float64()).take(encoded.indices)
