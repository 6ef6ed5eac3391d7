"""How a source is to be read: as the caller says, and otherwise as the earlier rows were."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from dist_escape.errors import InputError
from dist_escape.ratings.ingest.batches import BatchReader, NotRated
from dist_escape.ratings.ingest.columns.request import ROLES, WIDE, Column, Request, Roles
from dist_escape.ratings.ingest.missing_ids import listed_ids
from dist_escape.ratings.reading import Reading
from dist_escape.storage.parameters import as_json
from dist_escape.tables.options import DETECT, ReadOptions, option
from dist_escape.tables.table import Table, find_column, shown
from dist_escape.warning import warn

_LISTS_OF_MISSING = ("missing", "missing_user", "missing_item")


@dataclass(frozen=True)
class Choices:
    request: Request
    options: Mapping[str, Any]  # the earlier ones and the given ones, as `Reading` keeps them
    layout: ReadOptions  # as given: a new file need not be written as the earlier ones were
    wide: bool
    not_rated: NotRated
    not_rated_in_store: (
        NotRated  # a store has passed the earlier `missing`, and its sums may equal one of those
    )
    pairs_only: bool
    skipping: bool

    @staticmethod
    def of(
        given: Mapping[str, Any],
        model: Reading | None,
        stores: Sequence[Reading],
        need_rating: bool,
        skipping: bool,
    ) -> "Choices":
        earlier = model or next(iter(stores), Reading())
        given = {name: bool(value) if isinstance(value, np.bool_) else value for name, value in given.items()}
        implicit, wide = (_flag(name, given.get(name)) for name in ("implicit", "wide"))
        named = {role: given.get(role) for role in ROLES}
        is_one_column = named["item"] is named["rating"] is None and (
            named["timestamp"] is None or named["timestamp"] is False
        )
        if wide and not is_one_column:
            raise InputError(f"With {WIDE} each column is an item. Only {option('user')} can name one.")
        if implicit is None and len({store.implicit for store in stores}) > 1:
            warn(
                "Some of these stores hold events, which add up, and some hold ratings, which replace each other. "
                "All are read as the first was. Choose with implicit=True or implicit=False."
            )

        implicit = earlier.implicit if implicit is None else implicit
        layout, missing = given.get("options", DETECT), NotRated.of(given.get("missing"), False)
        options = dict(earlier.options if implicit else earlier.without("rating").options)
        options |= {name: value for name, value in asdict(layout).items() if value is not None}
        options["implicit"] = implicit
        options |= {"wide": True, "user": named["user"]} if wide else {}
        options |= {} if given.get("missing") is None else {"missing": missing.listed}
        options |= {
            key: listed_ids(key, given[key]) for key in _LISTS_OF_MISSING[1:] if given.get(key) is not None
        }
        for role in ROLES[2:]:
            if named[role] is None:
                named[role] = options.get(role)
            options[role] = False if named[role] is False else None

        request = Request.of(need_rating, earlier, implicit, model is not None, **named)
        is_log = implicit and (need_rating or skipping)
        return Choices(
            request,
            as_json({name: value for name, value in options.items() if value is not None}),
            layout,
            bool(wide),
            NotRated.of(options.get("missing"), is_log),
            replace(missing, implicit=is_log),
            not need_rating,
            skipping,
        )

    @property
    def may_be_wide(self) -> bool:
        """After a wide table, the next may be wide too, or have a row for each rating."""
        return not self.wide and bool(self.options.get("wide")) and self.request.named.keys() <= {"user"}

    @property
    def wide_user(self) -> Column | None:
        return self.request.named.get("user", self.options.get("user"))

    def batch_reader(self, table: Table, roles: Roles) -> BatchReader:
        decimals = self.layout.decimal, self.request.earlier.layout.decimal
        return BatchReader.of(table, roles.positions, decimals[0], self.not_rated, decimals[1])

    def drops_stored_values(self, store: Reading) -> bool:
        """The values of a store that counted each row once are its numbers of rows, and stay."""
        return self.options.get("rating") is False and not store.counts_once and not self.request.for_model

    def require_columns_of_store(self) -> None:
        """A store has kept no other columns to choose from."""
        for role, wanted in self.request.named.items() if not self.request.for_model else ():
            has = self.request.earlier.columns.get(role, role)
            if (
                isinstance(wanted, str)
                and not wanted.isdecimal()
                and all(find_column([name], wanted) is None for name in (has, role))
            ):
                raise InputError(
                    f"{option(role)} names {shown(wanted)}, but ingested ratings have only the columns that they were "
                    f"made from. Leave it out, or ingest their source again."
                )

    def remembered(self, found: Reading) -> Reading:
        """What the next rows inherit. `found` has the columns of these."""
        request, earlier = self.request, self.request.earlier
        if self.pairs_only:
            return Reading(found.columns, {"implicit": request.implicit})
        options = dict(self.options)
        # To a model of events, ratings that replaced each other in the fit go on doing so.
        if request.for_model and earlier.options.get("implicit") is False and "rating" in found.columns:
            options.setdefault("duplicates", "last")
        if request.for_model or not earlier.columns or request.named:
            return Reading(found.columns, options, found.width, earlier.markers, found.is_matrix)
        columns = {role: name for role, name in earlier.columns.items() if role in request.roles}
        time = {
            role: name for role, name in found.columns.items() if role == "timestamp" and role not in columns
        }
        return Reading(columns | time, options, earlier.width, earlier.markers, earlier.is_matrix)


def changes_store(given: Mapping[str, Any], store: Reading) -> bool:
    """Whether these arguments of `ingest` have to be applied to ratings that are ingested already."""
    names = (given.get(role) for role in ROLES)
    return (
        any(given.get(name) is not None for name in _LISTS_OF_MISSING)
        or (given.get("rating") is False and not store.counts_once)
        or any(
            isinstance(name, str) and not name.isdecimal() and name not in store.columns.values()
            for name in names
        )
    )


def _flag(name: str, value: object) -> bool | None:
    if not (value is None or (isinstance(value, int | np.integer) and value in (0, 1))):
        given = (
            f"a {type(value).__name__}" if np.iterable(value) and not isinstance(value, str) else shown(value)
        )
        raise InputError(f"{name} must be True or False, not {given}.")
    return None if value is None else bool(value)
