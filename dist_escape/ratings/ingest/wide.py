"""Wide tables, with a row for each user and a column for each item, presented as one row for each rating."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dist_escape.errors import InputError
from dist_escape.ratings.ids import as_ids, integers_if_plain
from dist_escape.ratings.ingest.batches import WIDE_TRAIT, summary_doubt
from dist_escape.ratings.ingest.columns.contents import sampled_numbers
from dist_escape.ratings.ingest.columns.names import is_user_name
from dist_escape.ratings.ingest.columns.request import Column, named_column
from dist_escape.ratings.ingest.frames import FrameTable
from dist_escape.tables.cells import is_missing, is_number, is_text, plain, with_nulls
from dist_escape.tables.options import option
from dist_escape.tables.table import Part, Rows, Table, is_unnamed, listed, shown
from dist_escape.warning import warn

_SAMPLED_ITEMS = 50


def is_wide_header(cells: Sequence[str]) -> bool:
    """Items may be numbered, and then only the corner cell tells their row from a user's."""
    names = list(cells[1:])
    while names and not names[-1]:
        names.pop()
    if not names or any(map(is_missing, names[1:])) or is_number(cells[0]):
        return False
    return not all(map(is_number, names)) or is_unnamed(cells[0]) or is_user_name(cells[0])


def wide_frame_table(frame: pd.DataFrame, user: Column | None) -> "WideTable":
    """The users are the index, unless that merely counts the rows and a column holds them."""
    if frame.columns.nlevels > 1 and len(frame.columns.unique(0)) == 1:  # from a pivot on a list of values
        frame = frame.droplevel(0, axis=1)
    if frame.columns.nlevels > 1 or frame.index.nlevels > 1:
        raise InputError("A wide frame has one level of users and one of items. Drop the other levels.")
    table = FrameTable(frame, "the frame", "pandas frame")
    table.has_header = True
    counts_rows = frame.index.name is None and pd.api.types.is_integer_dtype(frame.index)
    first_is_text = bool(table.names) and sampled_numbers(table, 0) is None
    if user is not None and user != frame.index.name:
        return WideTable(table, user)
    if counts_rows and (first_is_text or any(map(is_user_name, table.names))):
        return WideTable(table, None)
    if counts_rows and table.names and _looks_like_ids(table, 0):
        warn(
            f"The frame's index is taken for the users, but they could also be in {shown(table.names[0])}. "
            f"Choose with {option('user')}, or name the index."
        )
    table = FrameTable(frame.reset_index(names="user", allow_duplicates=True), "the frame", "pandas frame")
    return WideTable(table, 0)


class WideTable:
    has_header = True

    def __init__(self, table: Table, user: Column | None) -> None:
        self._table, self.name, self.is_untyped = table, table.name, table.is_untyped
        self.names = ["user", "item", "rating"]
        self.width = None if table.has_header else len(table.names)
        self.traits = [*table.traits, WIDE_TRAIT]
        self._user = _user_column(table) if user is None else named_column(table, "user", user)
        # Saved row numbers may stand before the users.
        self._columns = [
            index
            for index, name in enumerate(table.names)
            if index != self._user
            and not (is_unnamed(name) and (index < (self._user or 0) or _is_blank(table, index)))
        ]
        self._items = self._item_ids()
        self.estimated_rows = int(table.estimated_rows * len(self._columns) * self._share_filled())

    def _item_ids(self) -> pa.Array:
        if not self._columns:
            raise InputError(f"{self.name} has no column of ratings. A wide table has one for each item.")
        if not self._table.has_header:
            warn(
                f"{self.name} has no header, so its items are numbered from 0. "
                "If it has one, use header=True (--header)."
            )
            return pa.array(range(len(self._columns)))
        names = [self._table.names[index] for index in self._columns]
        name, count = Counter(names).most_common(1)[0]
        if count > 1 or any(map(is_unnamed, names)):
            repeats = name and count > 1
            problem = f"the item {shown(name)} has {count} columns" if repeats else "a column has no name"
            raise InputError(f"{self.name}: {problem}. Give each column of a wide table its own name.")
        return integers_if_plain(as_ids(names))

    def _share_filled(self) -> float:
        cells = self.sample(2)
        return float(pc.sum(_is_filled(cells)).as_py() or 0) / len(cells) if len(cells) else 0.1

    def sample(self, column: int) -> pa.Array:
        if column == 0:
            return pa.array([0]) if self._user is None else self._table.sample(self._user)
        if column == 1:
            return self._items
        step = -(-len(self._columns) // _SAMPLED_ITEMS)
        return _stacked([self._table.sample(index) for index in self._columns[::step]])

    def parts(self, columns: Sequence[int]) -> list[Part]:
        melter = _Melter(self._items, tuple(columns), self._user is not None)
        if self._user is None:  # counting the rows takes them in order
            return [partial(melter.read, self._table.parts(self._columns))]
        return [partial(melter.read, [part]) for part in self._table.parts([*self._columns, self._user])]


def _user_column(table: Table) -> int | None:
    """None if the rows are to be numbered."""
    named = [index for index, name in enumerate(table.names) if table.has_header and is_user_name(name)]
    if len(named) > 1:
        names = listed([table.names[index] for index in named])
        raise InputError(f"{table.name}: the user could be any of {names}. Choose with {option('user')}.")
    if named:
        return named[0]
    first = next((i for i in range(len(table.names)) if not _is_blank(table, i)), 0)
    if is_unnamed(table.names[first]) or sampled_numbers(table, first) is None:
        return first
    is_ids = _looks_like_ids(table, first)
    reading = "the users" if is_ids else "an item, and the users are numbered from 0"
    warn(
        f"{table.name}: the first column is taken for {reading}. Name the users' column with {option('user')}."
    )
    return first if is_ids else None


def _is_blank(table: Table, column: int) -> bool:
    is_nameless = is_unnamed(table.names[column]) and len(table.sample(column))
    return bool(is_nameless and not pc.any(_is_filled(table.sample(column))).as_py())


def _looks_like_ids(table: Table, column: int) -> bool:
    """Whole numbers without gaps, few of which repeat, under a name that is not an item's number."""
    values = sampled_numbers(table, column)
    if values is None or (table.has_header and is_number(table.names[column])):
        return False
    is_full = len(values) == len(table.sample(column))
    return is_full and bool((values == np.round(values)).all()) and len(set(values)) > 0.9 * len(values)


@dataclass(frozen=True)
class _Melter:
    items: pa.Array
    wanted: tuple[int, ...]  # among user, item and rating
    has_users: bool  # in a last column

    def read(self, parts: Sequence[Part]) -> Iterator[Rows]:
        first_row = 0
        for rows in (rows for part in parts for rows in part()):
            count = len(rows.columns[0])
            users = plain(rows.columns[-1]) if self.has_users else pa.array(first_row + np.arange(count))
            first_row += count
            if count:
                yield self._melted(rows, users)

    def _melted(self, rows: Rows, users: pa.Array) -> Rows:
        cells = _stacked(rows.columns[: len(self.items)])
        filled = np.flatnonzero(_is_filled(cells).to_numpy(zero_copy_only=False))
        columns, lines = np.divmod(filled, len(users))
        long = [users.take(lines), self.items.take(columns), cells.take(filled)]
        doubt = rows.doubt or summary_doubt(users, rows.where)

        def where(row: int) -> str:
            return f"{rows.where(int(lines[row]))}, item {shown(self.items[columns[row]].as_py())}"

        return Rows([long[index] for index in self.wanted], where, doubt)


def _stacked(columns: Sequence[pa.Array]) -> pa.Array:
    columns = [plain(cells) for cells in columns]
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_null)
    numeric = all(any(test(cells.type) for test in tests) for cells in columns)
    kind = pa.float64() if numeric else pa.string()
    return pa.concat_arrays([cells.cast(kind, safe=False) for cells in columns])


def _is_filled(cells: pa.Array) -> pa.Array:
    return pc.invert((with_nulls(cells) if is_text(cells) else cells).is_null(nan_is_null=True))
