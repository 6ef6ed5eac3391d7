"""The roles to fill, what is known of their columns beforehand, and how to ask for the rest."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from dist_escape.errors import InputError
from dist_escape.ratings.ingest.columns.contents import sampled_numbers
from dist_escape.ratings.ingest.columns.names import EVENT_NAMES, USUAL_NAMES, candidates, name_key
from dist_escape.ratings.reading import Reading
from dist_escape.tables.cells import is_number
from dist_escape.tables.options import option
from dist_escape.tables.table import Table, find_column, listed, shown

Column = str | int
ROLES = ("user", "item", "rating", "timestamp")
IGNORE_TIME = "timestamp=False (--no-timestamp)"
IGNORE_STRENGTH = "rating=False (--no-rating)"
WIDE = "wide=True (--wide)"
_FOR_EVENTS = " A log of events needs no rating: fit ImplicitFactorization (--model implicit) to it."


@dataclass(frozen=True)
class Request:
    """The roles to fill, and the columns that the user named for some of them."""

    roles: tuple[str, ...]
    named: Mapping[str, Column]
    earlier: Reading = field(default_factory=Reading)  # its columns count wherever a table has them
    implicit: bool = False  # a log of events, which needs no rating
    for_model: bool = False  # the table may then be one that this package wrote, or that a program made up

    @staticmethod
    def of(
        need_rating: bool, earlier: Reading, implicit: bool, for_model: bool, **columns: Column | bool | None
    ) -> "Request":
        if columns["rating"] is False and not implicit:
            raise InputError(f"{IGNORE_STRENGTH} is for a log of events. Add implicit=True (--implicit).")
        ignored = [role for role in ROLES[2:] if columns[role] is False]
        roles = tuple(role for role in ROLES[: 4 if need_rating else 2] if role not in ignored)
        named = {role: column for role in roles if (column := columns[role]) is not None}
        for role, column in named.items():
            if isinstance(column, bool) or not isinstance(column, str | int | np.integer):
                given = f"a {type(column).__name__}" if np.iterable(column) else repr(column)
                raise InputError(
                    f"{option(role)} must be a name or 0-based position of one column, not {given}."
                )
        return Request(roles, named, earlier, implicit, for_model)

    @property
    def required(self) -> tuple[str, ...]:
        return self.roles[: 2 if self.implicit else 3]

    @property
    def usual_names(self) -> Mapping[str, Sequence[str]]:
        return EVENT_NAMES if self.implicit else USUAL_NAMES

    def is_header(self, cells: Sequence[str]) -> bool:
        """Whether the cells have names that one expects in a header."""
        given = {str(name).casefold() for name in self.named.values() if not str(name).isdecimal()}
        earlier = {self.earlier.columns.get(role) for role in self.roles[:3]}
        if any(cell.casefold() in given or cell in earlier for cell in cells):
            return True
        if any(map(is_number, cells)):
            # A wide table, whose other columns are named after items.
            return re.fullmatch(USUAL_NAMES["user"][0], name_key(cells[0])) is not None
        recognised = sum(
            bool(candidates(self.usual_names[role], cells, range(len(cells)))[1]) for role in ROLES
        )
        return recognised >= min(2, len(self.roles))

    def earlier_columns(self, table: Table) -> dict[str, int]:
        """The roles that are not named, and whose columns `table` has as the earlier rows had them."""
        if table.has_header:
            return self._earlier_names(table.names)
        positions = self.earlier.positions
        # Up to 0.2.0 the width was not kept.
        width = self.earlier.width or max(positions.values(), default=0) + 1
        is_alike = len(table.names) == width and not self.named
        return {role: at for role, at in positions.items() if role in self.roles and is_alike}

    def _earlier_names(self, names: Sequence[str]) -> dict[str, int]:
        wanted = {
            r: name for r, name in self.earlier.columns.items() if r in self.roles and r not in self.named
        }
        # These two are what this package itself calls the columns, in `to_frame` and in recommendations.
        own = {"user", "item"}
        if own <= set(names) and (
            not self._earlier_ids <= set(names) or (self.for_model and self._earlier_ids == own)
        ):
            wanted = {role: name for role, name in wanted.items() if role not in ROLES[:2]}
        found = {role: find_column(names, name) for role, name in wanted.items() if not name.isdecimal()}
        found |= {role: names.index(name) for role, name in wanted.items() if names.count(name) == 1}
        return {role: at for role, at in found.items() if at is not None}

    @property
    def _earlier_ids(self) -> set[str | None]:
        return {self.earlier.columns.get(role) for role in ROLES[:2]}

    def is_as_earlier(self, table: Table) -> bool:
        """Whether a file that was opened as the earlier ones were shows their columns."""
        if self.earlier.options.get("wide") or not self.earlier.columns:
            return len(table.names) > 1 and self.earlier.width in (None, len(table.names))
        if table.has_header:
            return self._earlier_ids <= set(table.names)
        return len(table.names) == self.earlier.width

    def continues(self, first: Table, other: Table) -> bool:
        """Whether `other`, found beside the ratings `first`, holds ratings too."""
        if not other.has_header:
            has_ratings = len(other.names) >= 3 and sampled_numbers(other, 2) is not None
            return len(other.names) == len(first.names) and (has_ratings or self.implicit)
        everywhere = range(len(other.names))
        return other.names == first.names or all(
            find_column(other.names, self.named[role]) is not None
            if isinstance(self.named.get(role), str) and not str(self.named[role]).isdecimal()
            else candidates(self.usual_names[role], other.names, everywhere)[1]
            for role in ROLES[: 2 if self.implicit else 3]
        )


@dataclass(frozen=True)
class Roles:
    """Where a table has what."""

    positions: dict[str, int]  # the time is left out where the table has none
    doubts: list[str]  # warnings: another reading is plausible too
    time_problem: str | None = None  # why no column is taken for the time


def named_column(table: Table, role: str, wanted: Column) -> int:
    position = find_column(table.names, wanted)
    if position is None:
        raise InputError(
            f"{table.name} has no single column {shown(wanted)} for {option(role)}. {_columns_of(table)} "
            "Give a name or a 0-based position."
        )
    return position


def _columns_of(table: Table) -> str:
    if table.has_header:
        return f"Its columns are {listed(table.names)}."
    count = len(table.names)
    first = [cell for column in range(min(count, 6)) for cell in table.sample(column)[:1].to_pylist()]
    return f"It has {count:,} column{'s' * (count > 1)} and no header, and starts with {listed(first)}."


def unclear(table: Table, missing: list[str]) -> InputError:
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
