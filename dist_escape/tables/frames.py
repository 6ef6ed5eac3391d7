"""Tables of mixed columns as frames: numbers where a column holds only those, and otherwise text."""

import sys
from bisect import bisect_right
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dist_escape.errors import InputError
from dist_escape.tables.cells import (
    Where,
    decimal_mark,
    is_nearly_numbers,
    is_number,
    is_summary_label,
    is_text,
    plain,
    to_numbers,
    with_nulls,
)
from dist_escape.tables.quantities import are_quantities
from dist_escape.tables.table import Part, Rows, Table, find_column, listed, shown
from dist_escape.warning import warn


@dataclass(frozen=True)
class FrameReader:
    """Some columns of files that have the same ones, in any order."""

    tables: Sequence[Table]
    decimal: str | None = None
    dropped: Collection[int] = ()  # positions in the first file
    verbatim: Collection[int] = ()  # those that stay as they are written, as ids must
    remedy: str | None = None  # for a slip in a column of numbers. Without one, that column is text.
    aliases: Mapping[str, str] = field(
        default_factory=dict
    )  # the frames' names for some of the files' columns

    @property
    def all_names(self) -> list[str]:
        return [self.aliases.get(name, name) for name in self.tables[0].names]

    @property
    def positions(self) -> list[int]:
        return [k for k in range(len(self.tables[0].names)) if k not in self.dropped]

    @property
    def names(self) -> list[str]:
        names = self.all_names
        return [names[k] for k in self.positions]

    def position_of(self, column: str | int) -> int:
        first = self.tables[0]
        if (position := find_column(first.names, column)) is None:
            raise InputError(
                f"{first.name} has no single column {shown(column)}. Its columns are {listed(first.names)}. "
                "Give one of these names, or a 0-based position."
            )
        return position

    def require_distinct_names(self) -> None:
        for name, count in Counter(self.names).most_common(1):
            if count > 1:
                places = [k for k in self.positions if self.tables[0].names[k] == name]
                raise InputError(
                    f"{self.tables[0].name}: the column {shown(name)} comes more than once, at positions "
                    f"{listed(places)}. Rename one, or leave it out with --drop {places[-1]}."
                )

    def whole(self) -> pd.DataFrame:
        pieces = [rows for part in self._parts() for rows in part()]
        if not pieces:
            raise InputError(f"{self.tables[0].name} has no rows. Export it again.")
        if doubt := next((rows.doubt for rows in pieces if rows.doubt), None):
            warn(doubt)
        firsts = [0, *accumulate(len(rows.columns[0]) for rows in pieces)]

        def where(row: int) -> str:
            piece = bisect_right(firsts, row) - 1
            return pieces[piece].where(row - firsts[piece])

        columns = [_joined([plain(rows.columns[k]) for rows in pieces]) for k in range(len(self.positions))]
        return self._typing([cells[:1000] for cells in columns]).frame(Rows(columns, where))

    def streams(self) -> list["FrameStream"]:
        """Together they give every row once, in order."""
        first = self.tables[0]
        typing = self._typing([first.sample(k) for k in self.positions] if first.is_untyped else [])
        return [FrameStream(part, typing) for part in self._parts()]

    def _typing(self, samples: Sequence[pa.Array]) -> "_Typing":
        untyped = [self.tables[0].is_untyped and k not in self.verbatim for k in self.positions]
        # Of a wide table, the first columns prove the mark as well as all would.
        decimal = self.decimal or decimal_mark(samples[:500])
        return _Typing(self.names, untyped, decimal, self.remedy)

    def _parts(self) -> list[Part]:
        first, parts = self.tables[0], []
        names = [first.names[k] for k in self.positions]
        left_out = {first.names[k] for k in self.dropped} - set(names)
        for table in self.tables:
            if different := sorted((set(first.names) ^ set(table.names)) - left_out):
                raise InputError(
                    f"{table.name} and {first.name} differ in the columns {listed(different)}. "
                    "Give files with the same columns."
                )
            parts += table.parts(
                self.positions if table.names == first.names else list(map(table.names.index, names))
            )
        return parts

    def with_verbatim(self, names: Collection[str]) -> "FrameReader":
        return replace(self, verbatim={k for k, name in enumerate(self.all_names) if name in names})


@dataclass(frozen=True)
class FrameStream:
    """Consecutive frames of bounded size. It can be sent to a worker, and read again."""

    part: Part
    typing: "_Typing"

    def __iter__(self) -> Iterator[pd.DataFrame]:
        return map(self.typing.frame, self.part())


@dataclass(frozen=True)
class _Typing:
    names: Sequence[str]
    untyped: Sequence[bool]
    decimal: str | None
    remedy: str | None

    def frame(self, rows: Rows) -> pd.DataFrame:
        def column(k: int) -> Any:
            cells = plain(rows.columns[k])
            if self.untyped[k] and is_text(cells):
                return self._typed(cells, lambda row: f"{rows.where(row)}, column {shown(self.names[k])}")
            is_plain = pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type)
            return cells.to_numpy(zero_copy_only=False) if is_plain else cells.to_pandas()

        frame = pd.DataFrame({k: column(k) for k in range(len(self.names))}).set_axis(
            list(self.names), axis=1
        )
        # For the numbers that are still text, as they are if they have a unit.
        frame.attrs = {"decimal": self.decimal} if self.decimal else {}
        return frame

    def _typed(self, cells: pa.Array, where: Where) -> Any:
        try:
            return to_numbers(cells, self.decimal, where, "")
        except InputError:
            text = with_nulls(cells)
        # A question mark is how many data sets write a missing number. "None" is often a level among other words.
        numbers = pc.if_else(pc.equal(text, "?"), None, text)
        try:
            return to_numbers(numbers, self.decimal, where, self.remedy or "")
        except InputError:
            if self.remedy:
                self._refuse_slips(numbers, where)
        trimmed = pc.utf8_trim_whitespace(cells)
        return pc.if_else(pc.equal(pc.ascii_lower(trimmed), "none"), trimmed, text).to_pandas()

    def _refuse_slips(self, cells: pa.Array, where: Where) -> None:
        """Here, where their line is known. A row's label, such as "Total", is none, and nor is a unit."""
        distinct = cells.drop_null().unique().to_pylist()
        labels = set(filter(is_summary_label, distinct))
        others = [text for text in distinct if text not in labels]
        is_plain = all(map(is_number, others))
        if is_nearly_numbers(others) and (is_plain or not are_quantities(others, allows_slips=False)):
            is_label = pc.is_in(cells, pa.array(labels, cells.type))
            to_numbers(pc.if_else(is_label, None, cells), self.decimal, where, self.remedy or "")


def _joined(pieces: list[pa.Array]) -> pa.Array:
    if len(pieces) == 1:
        return pieces[0]
    filled = [cells for cells in pieces if cells.null_count < len(cells)] or pieces
    kinds = {cells.type for cells in filled}
    is_numeric = all(pa.types.is_integer(kind) or pa.types.is_floating(kind) for kind in kinds)
    common = filled[0].type if len(kinds) == 1 else pa.float64() if is_numeric else pa.large_string()
    return pa.concat_arrays([cells.cast(common) for cells in pieces])


def collected_together(sources: Sequence[Any]) -> list[Any]:
    """With polars' lazy frames collected in one step, so that a join which they share orders its rows once."""
    lazy = {k: each for k, each in enumerate(sources) if is_lazy_frame(each)}
    collected = dict(zip(lazy, sys.modules["polars"].collect_all(lazy.values()), strict=True)) if lazy else {}
    return [collected.get(k, each) for k, each in enumerate(sources)]


def is_lazy_frame(source: object) -> bool:
    return type(source).__module__.startswith("polars.") and type(source).__name__ == "LazyFrame"


def as_pandas(source: Any) -> Any:
    """The frames and series of other libraries as pandas', and anything else as it is."""
    if is_lazy_frame(source):
        return source.collect().to_pandas()
    is_foreign = type(source).__module__.startswith(("polars.", "pyarrow.")) and hasattr(source, "to_pandas")
    return source.to_pandas() if is_foreign else source
