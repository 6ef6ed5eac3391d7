"""Which column is the user, the item, the rating and the time."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from dist_escape.errors import InputError
from dist_escape.tables.cells import is_missing, is_number
from dist_escape.tables.options import option
from dist_escape.tables.table import Table, find_column, is_unnamed, listed, shown

Column = str | int
ROLES = ("user", "item", "rating", "timestamp")
IGNORE_TIME = "timestamp=False (--no-timestamp)"
IGNORE_STRENGTH = "rating=False (--no-rating)"
_FOR_EVENTS = " A log of events needs no rating: fit ImplicitFactorization (--model implicit) to it."
WIDE = "wide=True (--wide)"


_ITEM_NOUNS = "movie|product|book|film|song|track|anime|game|business|article|recipe|joke|beer"
_EVIDENCE_ROWS = 20_000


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
        _ids(_ITEM_NOUNS) + "|asin|isbn|iid",
        "parentasin|sku|(movie|book)?title|(item|product|movie)name|artist(id)?|i|col|column",
        f"({_ITEM_NOUNS})(title|name)",
    ),
    "rating": (
        "ratings?",
        "overall|stars?|score|(book|movie|user|item|product|star|overall)rating|reviewscore",
        "rate|value|r",
        "(?!avg|average|mean|median|num|n|total|count|content|age)[a-z]+rating|ratingvalue",
    ),
    "timestamp": (
        "timestamp|unixreviewtime",
        "time|ts|datetime|unixtime|ratedat|createdat|(rating|review)?date|t",
    ),
}
# In a log of events these take the place of the rating's and the time's.
_EVENT_NAMES = _USUAL_NAMES | {
    "rating": (
        "ratings?|strength|confidence|weight|quantity|qty|count|n|(n|num)?(play|click|view|listen|purchase|event)(s|count)",
        *_USUAL_NAMES["rating"][1:],
    ),
    "timestamp": (
        *_USUAL_NAMES["timestamp"],
        "(invoice|order|event|purchase|transaction|click|view|play)(date|time|datetime|timestamp)|[a-z]+edat",
    ),
}
# From this pattern on, a name says little: a `title` may be a film's or a review's.
_WEAK = 2
_ID_NAME = re.compile(r"(?!(in)?valid$|(un|pre)?paid$|android$|hybrid$).{2,}(id|uuid)s?|.+(code|key|number)")
_ROW_ID = re.compile(
    r"(review|rating|row|record|order|transaction|session|event|comment|response|invoice|zip|post(al)?).*"
)
_NEVER_AN_ID = re.compile(
    r".*(rating|score|stars|votes?|count|price|amount|quantity|age|year|date|time(stamp)?|comment|review|text|summary|notes?)"
)


@dataclass(frozen=True)
class Request:
    """The roles to fill, and the columns that the user named for some of them."""

    roles: tuple[str, ...]
    named: Mapping[str, Column]
    fitted: Mapping[str, str]  # the names that a model's ratings had, which count wherever a table has them
    implicit: bool = False  # a log of events, which needs no rating

    @staticmethod
    def of(
        need_rating: bool, fitted: Mapping[str, str], implicit: bool, **columns: Column | bool | None
    ) -> "Request":
        optional = ("rating", "timestamp") if implicit else ("timestamp",)
        ignored = [role for role in optional if columns[role] is False]
        roles = tuple(role for role in ROLES[: 4 if need_rating else 2] if role not in ignored)
        named = {role: column for role in roles if (column := columns[role]) is not None}
        for role, column in named.items():
            if isinstance(column, bool) or not isinstance(column, str | int | np.integer):
                raise InputError(f"{option(role)} must be a name or 0-based position, not {column!r}.")
        return Request(roles, named, fitted, implicit)

    @property
    def required(self) -> tuple[str, ...]:
        return self.roles[: 2 if self.implicit else 3]

    @property
    def usual_names(self) -> Mapping[str, Sequence[str]]:
        return _EVENT_NAMES if self.implicit else _USUAL_NAMES

    def is_header(self, cells: Sequence[str]) -> bool:
        """Whether the cells have names that one expects in a header."""
        given = {str(name).casefold() for name in self.named.values() if not str(name).isdecimal()}
        if any(cell.casefold() in given for cell in cells) or self.fitted_columns(cells):
            return True
        if any(map(is_number, cells)):
            # A wide table, whose other columns are named after items.
            return re.fullmatch(_USUAL_NAMES["user"][0], _key(cells[0])) is not None
        recognised = sum(
            bool(_candidates(self.usual_names[role], cells, range(len(cells)))[1]) for role in ROLES
        )
        return recognised >= min(2, len(self.roles))

    def fitted_columns(self, names: Sequence[str]) -> dict[str, int]:
        # These two are what this package itself calls the columns, in `to_frame` and in recommendations.
        if "user" in names and "item" in names:
            return {}
        unnamed = (role for role in self.roles if role != "timestamp" and role not in self.named)
        return {r: names.index(name) for r in unnamed if names.count(name := self.fitted.get(r, "\0")) == 1}

    def continues(self, first: Table, other: Table) -> bool:
        """Whether `other`, found beside the ratings `first`, holds ratings too."""
        if not other.has_header:
            has_ratings = len(other.names) >= 3 and sampled_numbers(other, 2) is not None
            return len(other.names) == len(first.names) and (has_ratings or self.implicit)
        everywhere = range(len(other.names))
        return other.names == first.names or all(
            find_column(other.names, self.named[role]) is not None
            if isinstance(self.named.get(role), str) and not str(self.named[role]).isdecimal()
            else _candidates(self.usual_names[role], other.names, everywhere)[1]
            for role in ROLES[: 2 if self.implicit else 3]
        )


@dataclass(frozen=True)
class Roles:
    """Where a table has what."""

    positions: dict[str, int]  # the time is left out where the table has none
    doubts: list[str]  # warnings: another reading is plausible too
    time_problem: str | None = None  # why no column is taken for the time


def assign_roles(table: Table, request: Request) -> Roles:
    found = {role: named_column(table, role, wanted) for role, wanted in request.named.items()}
    if len(set(found.values())) < len(found):
        raise InputError(f"{' and '.join(map(option, found))} must name different columns of {table.name}.")
    if table.has_header:
        fitted = request.fitted_columns(table.names).items()
        roles = _by_name(table, request, found | {r: at for r, at in fitted if at not in found.values()})
    else:
        roles = _by_position(table, request, found)
    return replace(roles, positions={r: roles.positions[r] for r in request.roles if r in roles.positions})


def named_column(table: Table, role: str, wanted: Column) -> int:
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


def _candidates(patterns: Sequence[str], names: Sequence[str], free: Iterable[int]) -> tuple[int, list[int]]:
    """The surest of a role's `patterns` that any of the `free` columns matches, and those columns."""
    keys = {index: _key(names[index]) for index in free}
    for sureness, pattern in enumerate(patterns):
        if matches := [index for index, key in keys.items() if re.fullmatch(pattern, key)]:
            return sureness, matches
    return 0, []


def is_user_name(name: str) -> bool:
    sureness, matches = _candidates(_USUAL_NAMES["user"], [name], [0])
    return bool(matches) and (sureness < _WEAK or _key(name) == "username")


def _by_name(table: Table, request: Request, found: dict[str, int]) -> Roles:
    free = [index for index in range(len(table.names)) if index not in found.values()]
    sureness, time_problem = {}, None
    for role in (role for role in ROLES if role not in found):
        sureness[role], matches = _candidates(request.usual_names[role], table.names, free)
        if len(matches) > 1 and role in request.roles:
            if role != "timestamp":
                raise InputError(_any_of(table, role, matches))
            time_problem = _any_of(table, role, matches)
        elif matches:
            found[role] = matches[0]
        free = [index for index in free if index not in matches]
    missing = [role for role in request.required if role not in found]
    # An id can be found by elimination. A rating cannot: it might be a price or a year.
    if missing in (["user"], ["item"]) and len(rest := _possible_ids(table, missing[0], free, found)) == 1:
        found[missing.pop()] = rest[0]
        free.remove(rest[0])
    if missing:
        raise _unclear(table, missing)
    doubts = [_doubt(table, role, found[role], sureness.get(role, 0), free) for role in request.required]
    if request.implicit and "rating" in request.roles and "rating" not in found and len(free) == 1:
        doubts.append(_unused_numbers(table, free[0]))
    return Roles(found, list(filter(None, doubts)), time_problem)


def _unused_numbers(table: Table, column: int) -> str | None:
    name, numbers = table.names[column], sampled_numbers(table, column)
    if numbers is None or not numbers.size or is_unnamed(name) or re.search("(id|index|no)$", _key(name)):
        return None
    return (
        f"{table.name}: each row counts once, and {shown(name)} is not used. If it is the strength of an event, "
        f"name it with {option('rating')}. If not, say so with {IGNORE_STRENGTH}."
    )


def _any_of(table: Table, role: str, columns: Sequence[int]) -> str:
    names = listed([table.names[index] for index in columns])
    return f"{table.name}: the {role} could be any of {names}. Choose with {option(role)}."


def _id_columns(table: Table, free: Sequence[int]) -> list[int]:
    """Those whose names say that they hold the ids of something, and not of the rows themselves."""
    keys = {index: _key(table.names[index]) for index in free}
    return [index for index, key in keys.items() if _ID_NAME.fullmatch(key) and not _ROW_ID.fullmatch(key)]


def _possible_ids(table: Table, role: str, free: Sequence[int], found: dict[str, int]) -> list[int]:
    if list(free) != [ROLES.index(role)]:
        keys = {index: _key(table.names[index]) for index in free}
        others = [i for i, key in keys.items() if not (_NEVER_AN_ID.fullmatch(key) or _ROW_ID.fullmatch(key))]
        free = _id_columns(table, free) or [index for index in others if keys[index] not in ("id", "index")]
        if (
            len(free) == 1
            and not _id_columns(table, free)
            and free[0] > found.get("rating", len(table.names))
        ):
            return []  # what follows the rating is usually a remark on it
    return [index for index in free if _may_be_ids(table, index)]


def _doubt(table: Table, role: str, chosen: int, sureness: int, free: Sequence[int]) -> str | None:
    """A warning if another column is about as plausible for `role` as the chosen one."""
    if role == "rating":
        patterns = "|".join(_USUAL_NAMES[role])
        rivals = [index for index in free if sureness and re.fullmatch(patterns, _key(table.names[index]))]
    else:
        is_weak = sureness >= _WEAK and not is_user_name(table.names[chosen])
        rivals = _id_columns(table, free) if is_weak else []
    if not rivals:
        return None
    if _key(table.names[chosen]) == "title" and not all(_titles_are_items(table, chosen, r) for r in rivals):
        raise InputError(_any_of(table, role, sorted([chosen, *rivals])))
    return (
        f"{table.name}: {shown(table.names[chosen])} is taken for the {role}, but it could also be "
        f"{listed([table.names[index] for index in rivals])}. Choose with {option(role)}."
    )


def _titles_are_items(table: Table, title: int, rival: int) -> bool:
    """Whether titles recur, and go with the rival's values as those of films would, and headlines would not."""
    rows = next((rows for part in table.parts([title, rival])[:1] for rows in part()), None)
    if rows is None:
        return False
    titles, ids = (cells[:_EVIDENCE_ROWS].to_pylist() for cells in rows.columns)
    n_titles, n_ids, n_pairs = len(set(titles)), len(set(ids)), len(set(zip(titles, ids, strict=True)))
    numbers_the_rows = n_ids == len(ids) >= 50
    go_together = n_pairs == n_titles or n_pairs == n_ids < len(ids)
    return n_titles < 0.9 * len(titles) and (go_together or numbers_the_rows)


def _by_position(table: Table, request: Request, found: dict[str, int]) -> Roles:
    missing = [role for role in request.required if role not in found]
    if not missing:
        return Roles(found, [])
    free = [index for index in range(len(table.names)) if index not in found.values()]
    if len(table.names) > len(ROLES) or len(free) < len(missing):
        raise _unclear(table, missing)
    guessed = dict(zip((role for role in ROLES if role not in found), free, strict=False))
    if request.implicit and "rating" in guessed and not _rating_fits(table, guessed, numbers_only=True):
        guessed.pop("timestamp", None)
        guessed |= {} if "timestamp" in found else {"timestamp": guessed["rating"]}
        del guessed["rating"]
    # Nothing but the values can show that the order is not the usual one.
    ids_fit = all(_may_be_ids(table, guessed[role]) for role in ("user", "item") if role in guessed)
    if not ids_fit or ("rating" in missing and not _rating_fits(table, guessed)):
        raise _unclear(table, missing)
    if len(missing) == 1 and len(free) == 1:
        return Roles(found | guessed, [])
    order = ", ".join(sorted(found | guessed, key=(found | guessed).__getitem__))
    doubt = (
        f"{table.name} has no header, so the order of its columns was assumed: {order}. "
        f"Give their 0-based positions with {', '.join(map(option, missing))}."
    )
    return Roles(found | guessed, [doubt])


def sampled_numbers(table: Table, column: int) -> np.ndarray | None:
    """The first values of a column, or None if they are not all numbers."""
    cells = table.sample(column).drop_null().cast(pa.string()).to_pylist()
    try:
        return np.array([float(cell.replace(",", ".")) for cell in cells if not is_missing(cell)])
    except ValueError:
        return None


def _may_be_ids(table: Table, column: int) -> bool:
    values = sampled_numbers(table, column)
    has_fractions = values is not None and (values != np.round(values)).any()
    return not is_unnamed(table.names[column]) and not has_fractions


def _rating_fits(table: Table, guessed: dict[str, int], numbers_only: bool = False) -> bool:
    """Whether the ratings are smaller than times are, and than the column that is taken for the time."""
    ratings = sampled_numbers(table, guessed["rating"])
    if ratings is None or not ratings.size:
        return not (numbers_only and ratings is None)
    times = sampled_numbers(table, guessed["timestamp"]) if "timestamp" in guessed else None
    return bool(ratings.min() < 1e8 and (times is None or not times.size or times.max() > np.median(ratings)))


def _columns_of(table: Table) -> str:
    if table.has_header:
        return f"Its columns are {listed(table.names)}."
    count = len(table.names)
    first = [cell for column in range(min(count, 6)) for cell in table.sample(column)[:1].to_pylist()]
    return f"It has {count:,} column{'s' * (count > 1)} and no header, and starts with {listed(first)}."


def _unclear(table: Table, missing: list[str]) -> InputError:
    advice = f"Give the name or 0-based position with {', '.join(map(option, missing))}."
    is_text = "CSV" in table.traits
    if len(table.names) == 1 and is_text:
        advice = f"Set {option('delimiter')} if its cells are separated in an unusual way."
    elif len(table.names) < 3 and "rating" in missing:
        advice = "Ratings need three: user, item and rating."
        advice += f" If it has more, set {option('delimiter')}." * is_text + _FOR_EVENTS
    elif len(table.names) == 1:
        advice = "Pairs need two: user and item."
    elif {"item", "rating"} <= set(missing) and (len(table.names) > 3 or "user" not in missing):
        advice += f" If it is a wide table, with a column for each item, use {WIDE}."
    elif table.has_header and len(missing) == 3 and is_text:
        advice += " If line 1 is a rating and not a header, use header=False (--no-header)."
    advice += _FOR_EVENTS * (missing == ["rating"] and len(table.names) >= 3)
    roles = " or the ".join(missing)
    return InputError(f"Cannot tell the {roles} in {table.name}. {_columns_of(table)} {advice}")
