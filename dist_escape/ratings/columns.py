"""Which column is the user, the item, the rating and the time."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dist_escape.errors import InputError
from dist_escape.tables.cells import is_missing, is_number
from dist_escape.tables.options import option
from dist_escape.tables.table import Table, find_column, is_unnamed, listed, shown

Column = str | int
ROLES = ("user", "item", "rating", "timestamp")
IGNORE_TIME = "timestamp=False (--no-timestamp)"


def _ids(nouns: str) -> str:
    return rf"({nouns})s?(id|ids|idx|index|key|no|number)?|id({nouns})"


# For each role, patterns from the surest to the least sure, over names in lower case without punctuation.
_USUAL_NAMES = {
    "user": (
        _ids("user"),
        _ids("reviewer|customer|cust|member|visitor|rater|reader|listener|viewer|account|client") + "|uid",
        "username|profilename|u|row",
    ),
    "item": (
        _ids("item"),
        _ids("movie|product|book|film|song|track|anime|game|business|article|recipe|joke|beer")
        + "|asin|isbn|iid",
        "parentasin|sku|(movie|book)?title|(item|product|movie)name|artist(id)?|i|col|column",
    ),
    "rating": (
        "ratings?",
        "overall|stars?|score|(book|movie|user|item|product|star|overall)rating|reviewscore",
        "rate|value|r",
    ),
    "timestamp": (
        "timestamp|unixreviewtime",
        "time|ts|datetime|unixtime|ratedat|createdat|(rating|review)?date|t",
    ),
}


@dataclass(frozen=True)
class Request:
    """The roles to fill, and the columns that the user named for some of them."""

    roles: tuple[str, ...]
    named: Mapping[str, Column]

    @staticmethod
    def of(need_rating: bool, **columns: Column | bool | None) -> "Request":
        roles = ROLES[: 2 if not need_rating else 3 if columns["timestamp"] is False else 4]
        named = {role: column for role in roles if (column := columns[role]) is not None}
        for role, column in named.items():
            if isinstance(column, bool) or not isinstance(column, str | int | np.integer):
                raise InputError(
                    f"{option(role)} must be a column's name or 0-based position, not {column!r}."
                )
        return Request(roles, named)

    @property
    def required(self) -> tuple[str, ...]:
        return self.roles[:3]

    def is_header(self, cells: Sequence[str]) -> bool:
        """Whether the cells have names that one expects in a header."""
        given = {str(name).casefold() for name in self.named.values() if not str(name).isdecimal()}
        if any(cell.casefold() in given for cell in cells):
            return True
        if any(map(is_number, cells)):
            # A wide table, whose other columns are named after items.
            return re.fullmatch(_USUAL_NAMES["user"][0], _key(cells[0])) is not None
        return sum(bool(_candidates(role, cells, range(len(cells)))) for role in ROLES) >= 2


def assign_roles(table: Table, request: Request) -> dict[str, int]:
    """The position of each role's column. The time is left out where the table has none."""
    found = {role: _named_column(table, role, wanted) for role, wanted in request.named.items()}
    if len(set(found.values())) < len(found):
        raise InputError(f"{' and '.join(map(option, found))} must name different columns of {table.name}.")
    found = _by_name(table, request, found) if table.has_header else _by_position(table, request, found)
    return {role: found[role] for role in request.roles if role in found}


def _named_column(table: Table, role: str, wanted: Column) -> int:
    position = find_column(table.names, wanted)
    if position is None:
        raise InputError(
            f"{table.name} has no single column {shown(wanted)} for {option(role)}. {_columns_of(table)} "
            "Give a name or a 0-based position."
        )
    return position


def _key(name: str) -> str:
    # RecBole appends a type, as in "user_id:token".
    return re.sub(r":(token|float)$|[\W_]", "", name.casefold())


def _candidates(role: str, names: Sequence[str], free: Sequence[int]) -> list[int]:
    keys = {index: _key(names[index]) for index in free}
    for pattern in _USUAL_NAMES[role]:
        if matches := [index for index, key in keys.items() if re.fullmatch(pattern, key)]:
            return matches
    return []


def _by_name(table: Table, request: Request, found: dict[str, int]) -> dict[str, int]:
    free = [index for index in range(len(table.names)) if index not in found.values()]
    for role in (role for role in ROLES if role not in found):
        matches = _candidates(role, table.names, free)
        if len(matches) > 1 and role in request.roles:
            raise InputError(
                f"{table.name}: the {role} could be any of {listed([table.names[index] for index in matches])}. "
                f"Choose with {option(role)}."
            )
        if matches:
            found[role] = matches[0]
            free.remove(matches[0])
    missing = [role for role in request.required if role not in found]
    # An id in its usual place can be found by elimination. A rating cannot: it might be a price or a year.
    if (missing, free) in ((["user"], [0]), (["item"], [1])) and _may_be_ids(table, free[0]):
        return found | {missing[0]: free[0]}
    if missing:
        raise _unclear(table, missing)
    return found


def _by_position(table: Table, request: Request, found: dict[str, int]) -> dict[str, int]:
    missing = [role for role in request.required if role not in found]
    if not missing:
        return found
    free = [index for index in range(len(table.names)) if index not in found.values()]
    if len(table.names) > len(ROLES) or len(free) < len(missing):
        raise _unclear(table, missing)
    guessed = dict(zip((role for role in ROLES if role not in found), free, strict=False))
    # Nothing but the values can show that the order is not the usual one.
    ids_fit = all(_may_be_ids(table, guessed[role]) for role in ("user", "item") if role in guessed)
    if not ids_fit or ("rating" in missing and not _rating_fits(table, guessed)):
        raise _unclear(table, missing)
    return found | guessed


def _sampled_numbers(table: Table, column: int) -> np.ndarray | None:
    """The first values of a column, or None if they are not all numbers."""
    cells = table.sample(column).drop_null().cast(pa.string()).to_pylist()
    try:
        return np.array([float(cell.replace(",", ".")) for cell in cells if not is_missing(cell)])
    except ValueError:
        return None


def _may_be_ids(table: Table, column: int) -> bool:
    values = _sampled_numbers(table, column)
    has_fractions = values is not None and (values != np.round(values)).any()
    return not is_unnamed(table.names[column]) and not has_fractions


def _rating_fits(table: Table, guessed: dict[str, int]) -> bool:
    """Whether the ratings are smaller than times are, and than the column that is taken for the time."""
    ratings = _sampled_numbers(table, guessed["rating"])
    if ratings is None or not ratings.size:
        return True
    times = _sampled_numbers(table, guessed["timestamp"]) if "timestamp" in guessed else None
    return bool(ratings.min() < 1e8 and (times is None or not times.size or times.max() > np.median(ratings)))


def _columns_of(table: Table) -> str:
    if table.has_header:
        return f"Its columns are {listed(table.names)}."
    count = len(table.names)
    first = [cell for column in range(min(count, 6)) for cell in table.sample(column)[:1].to_pylist()]
    return f"It has {count:,} column{'s' * (count > 1)} and no header, and starts with {listed(first)}."


def _unclear(table: Table, missing: list[str]) -> InputError:
    advice = f"Give the name or 0-based position with {', '.join(map(option, missing))}."
    if len(table.names) == 1:
        advice = f"Set {option('delimiter')} if its cells are separated in an unusual way."
    elif len(table.names) < 3 and "rating" in missing:
        advice = f"Ratings need three: user, item and rating. If it has more, set {option('delimiter')}."
    elif len(table.names) > 3 and {"item", "rating"} <= set(missing):
        advice += (
            " If it is a wide table with a column for each item, reshape it to one row for each rating,"
            " as pandas.melt does."
        )
    elif table.has_header and len(missing) == 3 and "CSV" in table.traits:
        advice += " If line 1 is a rating and not a header, use header=False (--no-header)."
    return InputError(
        f"Cannot tell the {' or the '.join(missing)} in {table.name}. {_columns_of(table)} {advice}"
    )
