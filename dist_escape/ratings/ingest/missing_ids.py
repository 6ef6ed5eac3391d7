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
from dist_escape.tables.cells import is_missing
from dist_escape.tables.options import option
from dist_escape.tables.table import listed

_SHEET_ERRORS = ("#n/a", "#ref!", "#value!", "#name?", "#div/0!", "#num!", "#null!")
_NEVER_REAL = ("\\n", "<na>", "(null)", "(not set)", *_SHEET_ERRORS)
_ALSO_MARKERS = ("nil", "undefined", "-", "?", ".")
# A program may give such a name to a real visitor, so these are never dropped unasked.
_PLACEHOLDERS = ("guest", "anonymous", "anon", "unknown", "missing", "0", "-1")
_LONGEST = 12
_FEWEST_ROWS_OF_GIANT = 10


@dataclass(frozen=True)
class IdVerdict:
    """On the ids of one side."""

    missing: list[str] = field(default_factory=list)
    rest_are_integers: bool = False
    markers: Mapping[str, bool] = field(default_factory=dict)  # for `Reading`
    doubts: list[str] = field(default_factory=list)


def is_marker(cell: str) -> bool:
    return is_missing(text := cell.strip().lower()) or text in _NEVER_REAL or text in _ALSO_MARKERS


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
    earlier, given = reading.markers.get(role, {}), reading.options.get(f"missing_{role}")
    suspects = _suspects(ids, given)
    if not suspects:
        return IdVerdict(markers=earlier)
    is_other = np.ones(len(ids), bool)
    is_other[[row for text, row in suspects.items() if given is not None or is_marker(text)]] = False
    others, other_counts = ids.values.filter(is_other), counts[is_other]
    # Nearly every column of text shows in its first ids that it is not one of integers.
    among_integers = len(others) > 0 and all(
        integers_if_plain(part).type == pa.int64() for part in (others[:100], others)
    )
    if given is not None:
        return IdVerdict(list(suspects), among_integers, earlier)

    markers, guessed, doubted = dict(earlier), [], []
    for text, row in suspects.items():
        if text in earlier or not len(others):
            continue
        if not is_marker(text):
            # An id of a long tail may well be twice as frequent as the next.
            is_giant = counts[row] >= _FEWEST_ROWS_OF_GIANT * max(np.delete(counts, row).max(initial=0), 1)
            if is_giant and len(ids) > _FEWEST_ROWS_OF_GIANT:
                markers[text] = False
                doubted.append(text)
            continue
        is_giant = counts[row] >= max(_FEWEST_ROWS_OF_GIANT, 2 * int(other_counts.max()) + 1)
        fits_in = _is_spelled_like(text, others)
        markers[text] = bool(among_integers or text.lower() in _NEVER_REAL or (is_giant and not fits_in))
        if markers[text]:
            guessed.append(text)
        elif is_giant or (counts[row] > 1 and not fits_in):
            doubted.append(text)

    def rows_of(texts: list[str]) -> str:
        count = sum(int(counts[suspects[text]]) for text in texts)
        return f"{count:,} of the {counts.sum(dtype=np.int64):,} rows have the {role} {listed(texts)}"

    remedy = f"list the ids that stand for no {role} in {option(f'missing_{role}')}, or '' if there is none."
    doubts = [f"{rows_of(guessed)}. They are skipped as rows without one. To settle this, {remedy}"] * bool(
        guessed
    )
    doubts += [f"{rows_of(doubted)}, which is read as a real {role}. To settle this, {remedy}"] * bool(
        doubted
    )
    missing = [text for text in suspects if markers.get(text)]
    return IdVerdict(
        missing, among_integers and all(map(markers.get, filter(is_marker, suspects))), markers, doubts
    )


def _suspects(ids: IdTable, given: list[str] | None) -> dict[str, int]:
    """With their rows in `ids`."""
    if given is None and ids.is_text:
        short = ids.values.filter(pc.less_equal(pc.binary_length(ids.values), _LONGEST))
        short = short.filter(pc.match_substring_regex(short, r"^(\D*|0|-1|#.*)$")).to_pylist()
        given = [text for text in short if is_marker(text) or text.lower() in _PLACEHOLDERS]
    rows = ids.find(list(_PLACEHOLDERS) if given is None else given) if given != [] else np.empty(0, int)
    return {str(ids.values[row].as_py()): int(row) for row in rows[rows >= 0]}


def _is_spelled_like(marker: str, others: pa.Array) -> bool:
    """As NA is among country codes, and None among titles."""
    if not (marker.isalpha() and (marker.isupper() or marker.istitle())):
        return False
    shape = rf"^[A-Z]{{{len(marker)}}}$" if marker.isupper() else r"^\p{Lu}\p{Ll}*( |$)"
    return bool(pc.mean(pc.match_substring_regex(others, shape)).as_py() >= 0.5)
