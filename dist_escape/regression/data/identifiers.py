"""Columns of whole numbers that name the rows, and measure nothing. They leak the outcome if rows are ordered by it."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dist_escape.tables.survey import Survey, holds_plain_numbers, numbers, plain_numbers
from dist_escape.tables.table import is_unnamed, shown

_ID_NAME = re.compile(r"(?i:row[_ .]?(names?|ids?|numbers?|num|no|index)?|id|.*[_ .]id)|.*[a-z]I[dD]")
_COUNTER_NAME = re.compile(
    r"(?i:#|index|idx|level_0|no\.?|nr\.?|number|obs|observation|case|record|serial|order)"
)
# These take a name in lower case, with spaces between its words.
_NAMES_A_THING = re.compile(
    r"id .*|(?!.*\b(per|of)\b)(.* )?(#|no|nr|num|number|numero|\w*nummer|key|code|ref|identifier|mrn|ssn|seqn"
    r"|patient|subject|subj|participant|respondent|person|customer|client|member|employee|student|user|account"
    r"|case|record|sample|specimen|serial|invoice|ticket)"
)
_ENDS_LIKE_AN_ID = re.compile(
    r"(?!(.* )?((un|pre|re)?paid|aid|bid|(in)?valid|acid|lipid|fluid|liquid|solid|humid|covid|grid|idle|ideal)$)"
    r"(.*(id|no|nr|num|key)|id\w+)"
)
_NAMES_A_SCALE = re.compile(
    r".*(year|month|week|day|date|time|hour|minute|second|quarter|period|trend|rank|epoch|step).*|(.* )?(age|yr)|[tx]"
)
_LEAST_TELLING_ROWS, _FIRST_ROWS = 5, 40
_BEYOND_CHANCE = (
    8.0  # repeats that measurements would have had; to have none then happens once in 3,000 columns
)
_LEAST_DIGITS, _LEAST_GROUPS = 5, 20


@dataclass(frozen=True)
class Numbering:
    """Of a column whose whole numbers are distinct within each piece of the table."""

    least: float
    most: float
    is_counting: bool  # each is 1 above the one before
    expected_repeats: float

    @staticmethod
    def of(values: np.ndarray) -> "Numbering | None":
        values = values[~np.isnan(values)]
        if not (len(values) and np.isfinite(values).all() and _are_distinct_and_whole(values[:, None])[0]):
            return None
        # The birthday problem, for numbers that are as dense as the middle half of these.
        span = 2 * np.ptp(np.quantile(values, [0.25, 0.75])) + 1
        repeats = len(values) * (len(values) - 1) / (2 * span)
        return Numbering(values.min(), values.max(), bool((np.diff(values) == 1).all()), repeats)

    def __add__(self, other: "Numbering") -> "Numbering":
        return Numbering(
            min(self.least, other.least),
            max(self.most, other.most),
            self.is_counting and other.is_counting,
            self.expected_repeats + other.expected_repeats,
        )


def numberings(frame: pd.DataFrame, columns: list[Survey]) -> dict[str, Numbering]:
    # A look at the first rows rules out nearly all of a table's many thousand columns in one step.
    plain, may_be = (
        np.flatnonzero(holds_plain_numbers(frame)),
        np.array([x.kind == "number" for x in columns]),
    )
    may_be[plain] &= _are_distinct_and_whole(plain_numbers(frame.iloc[:_FIRST_ROWS], plain))
    found = {
        columns[k].name: Numbering.of(numbers(frame.iloc[:, k], columns[k].name))
        for k in np.flatnonzero(may_be)
        if not columns[k].notation.unit
    }
    return {name: each for name, each in found.items() if each}


def why_no_variable(column: Survey, numbering: Numbering | None, has_header: bool) -> str | None:
    """Where both the name and the numbers say so."""
    name, count = column.name, column.n_rows - column.n_missing
    if is_unnamed(name.strip()):
        return "unnamed, as row numbers are"
    if not numbering or count < _LEAST_TELLING_ROWS:
        return None
    if _ID_NAME.fullmatch(name):
        return "ids or row numbers"
    is_counter = _COUNTER_NAME.fullmatch(name) or (name == "0" and not has_header and column.typical <= count)
    if numbering.is_counting and is_counter:
        return "row numbers"
    words = _words(name)
    digits = {len(f"{end:.0f}") for end in (numbering.least, numbering.most)}
    is_serial = len(digits) == 1 and min(digits) >= _LEAST_DIGITS and count >= 2 * _LEAST_TELLING_ROWS
    is_dense = _never_repeats(numbering, count, _BEYOND_CHANCE / 2)
    if (_NAMES_A_THING.fullmatch(words) and (is_dense or is_serial)) or (
        _ENDS_LIKE_AN_ID.fullmatch(words) and is_dense
    ):
        return "ids or row numbers"
    return None


def doubt_about(column: Survey, numbering: Numbering | None, is_first: bool, n_distinct: int) -> str | None:
    """Where only the name or only the numbers say so. Years and the doses of an experiment are distinct too."""
    name, count = shown(column.name), column.n_rows - column.n_missing
    if numbering is None:
        if n_distinct >= _LEAST_GROUPS:
            return (
                f"The column {name} is named like an id, and is used as a quantity. Drop it, or make it text "
                "to give each id a level."
            )
        return None
    if (
        is_first
        and numbering.is_counting
        and count >= 4 * _LEAST_TELLING_ROWS
        and column.typical == (count + 1) / 2
    ):
        return f"The column {name} counts the rows, and is used as a variable. If it is no trend, drop it."
    if _never_repeats(numbering, count, _BEYOND_CHANCE) and not _NAMES_A_SCALE.fullmatch(_words(column.name)):
        return (
            f"The column {name} has another whole number in each row, as ids do, and is used as a variable. "
            "If it only names the rows, drop it."
        )
    return None


def is_named_as_ids(name: str) -> bool:
    return name[-2:].lower() == "id" and _ID_NAME.fullmatch(name) is not None


def _never_repeats(numbering: Numbering, count: int, least_expected: float) -> bool:
    """Pieces that are each distinct may still share their numbers, and must if these are too few."""
    return numbering.expected_repeats >= least_expected and numbering.most - numbering.least + 1 >= count


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+|#", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))).lower()


def _are_distinct_and_whole(columns: np.ndarray) -> np.ndarray:
    """NaN does no harm."""
    with np.errstate(invalid="ignore"):
        return ~(columns % 1 > 0).any(axis=0) & (np.diff(np.sort(columns, axis=0), axis=0) != 0).all(axis=0)
