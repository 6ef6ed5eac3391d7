"""Ids such as NA, which stand for nobody in one log and for Namibia in another.

They are judged once all ids are counted, so the result does not depend on where in the source they stand.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dist_escape.errors import InputError
from dist_escape.ratings.ids import IdTable, as_ids, integers_if_plain
from dist_escape.ratings.reading import Reading
from dist_escape.tables.cells import is_missing, with_nulls
from dist_escape.tables.options import option
from dist_escape.tables.table import listed

_SHEET_ERRORS = ("#n/a", "#ref!", "#value!", "#name?", "#div/0!", "#num!", "#null!")
_NEVER_REAL = ("\\n", "<na>", "(null)", "(not set)", *_SHEET_ERRORS)
_ALSO_MARKERS = (*_NEVER_REAL, "nil", "undefined", "-", "?", ".")
# A program may give such a name to a real visitor, so these are never dropped unasked.
_PLACEHOLDERS = ("guest", "anonymous", "anon", "unknown", "missing", "0", "-1")
_LONGEST = 12
_FEWEST_ROWS_OF_GIANT = 10
_PLACEHOLDER_LEAD = 10  # times the rows of any other id


@dataclass(frozen=True)
class IdVerdict:
    """On the ids of one side."""

    missing: list[str] = field(default_factory=list)
    rest_are_integers: bool = False
    markers: Mapping[str, bool] = field(default_factory=dict)  # for `Reading`
    doubts: list[str] = field(default_factory=list)


def is_marker(cell: str) -> bool:
    return is_missing(text := cell.strip().lower()) or text in _ALSO_MARKERS


def listed_ids(name: str, given: object) -> list[str]:
    """The argument `name`, which is one id or several, as text."""
    if isinstance(given, Mapping | bool | np.bool_) or getattr(given, "ndim", 1) > 1:
        raise InputError(f"{option(name)} must be an id or a list of ids, not a {type(given).__name__}.")
    ids = list(given) if isinstance(given, Iterable) and not isinstance(given, str | bytes) else [given]
    try:
        return [str(each) for each in as_ids(ids).to_pylist()] if ids else []
    except InputError as error:
        raise InputError(f"{option(name)}: {error}") from None


def judge_ids(tally: pa.Table, role: str, reading: Reading) -> IdVerdict:
    """`tally` has each id of the role, and the number of its rows."""
    ids, counts = IdTable.of(tally), tally["count"].to_numpy()
    markers = dict(reading.markers.get(role, {}))
    if (given := reading.options.get(f"missing_{role}")) is not None:
        rows = _rows_of(ids, given)
        return IdVerdict(list(rows), bool(rows) and _are_integers(_others(ids, rows)), markers)

    suspects = _rows_of(ids, _suspects(ids))
    rows = {text: row for text, row in suspects.items() if is_marker(text)}
    others = _others(ids, rows)
    among_integers = bool(rows) and _are_integers(others)
    guessed, doubted = [], []
    for text, row in suspects.items():
        if text in markers:
            continue
        if not len(others):  # nothing to compare it with
            doubted += [text] * bool(counts[row] >= _FEWEST_ROWS_OF_GIANT)
            continue
        if text not in rows:
            if _leads_by_far(counts, row) and (role, text) != (
                "item",
                "0",
            ):  # items are often numbered by rank
                markers[text] = False
                doubted.append(text)
            continue
        most = int(np.delete(counts, list(rows.values())).max())
        is_giant, fits_in = (
            counts[row] >= max(_FEWEST_ROWS_OF_GIANT, 2 * most + 1),
            _is_spelled_like(text, others),
        )
        markers[text] = bool(among_integers or text.lower() in _NEVER_REAL or (is_giant and not fits_in))
        if markers[text]:
            guessed.append(text)
        elif is_giant or (counts[row] > 1 and not fits_in):
            doubted.append(text)

    readings = {
        ". They are skipped as rows without one": guessed,
        f", which is read as a real {role}": doubted,
    }
    doubts = [
        f"{sum(int(counts[suspects[text]]) for text in texts):,} of the {counts.sum(dtype=np.int64):,} rows have "
        f"the {role} {listed(texts)}{outcome}. To settle this, list the ids that stand for no {role} in "
        f"{option(f'missing_{role}')}, or '' if there is none."
        for outcome, texts in readings.items()
        if texts
    ]
    missing = [text for text in rows if markers.get(text)]
    return IdVerdict(missing, among_integers and len(missing) == len(rows), markers, doubts)


def _suspects(ids: IdTable) -> list[str] | list[int]:
    if not ids.is_text:
        return [0, -1]
    short = ids.values.filter(pc.less_equal(pc.binary_length(ids.values), _LONGEST))
    words = pc.ascii_lower(with_nulls(short))
    is_listed = pc.is_in(words, pa.array([*_ALSO_MARKERS, *_PLACEHOLDERS], words.type))
    return list(short.filter(pc.or_(words.is_null(), is_listed)).to_pylist())


def _rows_of(ids: IdTable, asked: list[str] | list[int]) -> dict[str, int]:
    rows = ids.find(asked).tolist() if asked else []
    return {str(ids.values[row].as_py()): row for row in rows if row >= 0}


def _others(ids: IdTable, rows: Mapping[str, int]) -> pa.Array:
    is_other = np.ones(len(ids), bool)
    is_other[list(rows.values())] = False
    return ids.where(is_other).values


def _are_integers(ids: pa.Array) -> bool:
    # Nearly every column of text shows in its first ids that it is not one of integers.
    return len(ids) > 0 and all(integers_if_plain(part).type == pa.int64() for part in (ids[:100], ids))


def _leads_by_far(counts: np.ndarray, row: int) -> bool:
    return (
        len(counts) > _PLACEHOLDER_LEAD and np.count_nonzero(counts > counts[row] // _PLACEHOLDER_LEAD) == 1
    )


def _is_spelled_like(marker: str, others: pa.Array) -> bool:
    """As NA is among country codes, and None among titles."""
    if not (marker.isalpha() and (marker.isupper() or marker.istitle())):
        return False
    shape = rf"^[A-Z]{{{len(marker)}}}$" if marker.isupper() else r"^\p{Lu}\p{Ll}*( |$)"
    return bool(pc.mean(pc.match_substring_regex(others, shape)).as_py() >= 0.5)
