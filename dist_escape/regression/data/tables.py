"""Tables with named columns, wherever they are: a frame in memory, a Dask frame, or files."""

import os
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from dist_escape.errors import InputError
from dist_escape.runtime.blocks import Blocks
from dist_escape.storage.location import PathLike
from dist_escape.tables.frames import FrameReader, as_pandas
from dist_escape.tables.opening import open_tables
from dist_escape.tables.options import DETECT, ReadOptions
from dist_escape.tables.reshaped import TransposedTable
from dist_escape.tables.row_order import is_dask_frame
from dist_escape.tables.spellings import places_among
from dist_escape.tables.table import find_column, listed, shown

# Files with more cells than this are read by tasks, piece by piece.
_MOST_CELLS_IN_MEMORY = 2**24
_SLIP_REMEDY = "Correct it, leave it empty, or leave the column out with --drop."


class NamedTable(ABC):
    has_header = True

    @property
    @abstractmethod
    def columns(self) -> list[str]: ...

    @abstractmethod
    def read(self) -> pd.DataFrame | Blocks[Iterable[pd.DataFrame]]:
        """A frame, or consecutive pieces of one."""

    @abstractmethod
    def renamed(self, names: Mapping[str, str]) -> "NamedTable": ...

    def spelled_as(self, wanted: Collection[str]) -> "NamedTable":
        """With the `wanted` names for the columns that have them in another case or spacing."""
        present, known = set(self.columns), set(wanted)
        if not (lacking := [name for name in wanted if name not in present]):
            return self
        others = [name for name in self.columns if name not in known]
        places = places_among([x.replace("_", " ") for x in others], [x.replace("_", " ") for x in lacking])
        return self.renamed({others[k]: name for k, name in zip(places, lacking, strict=True) if k >= 0})

    def name_of(self, column: str) -> str:
        if (position := find_column(self.columns, column)) is None:
            raise InputError(
                f"X has no single column {shown(column)}. Its columns are {listed(self.columns)}."
            )
        return self.columns[position]


@dataclass(frozen=True, eq=False)
class DataFrameTable(NamedTable):
    frame: Any  # of pandas or of Dask

    @property
    def columns(self) -> list[str]:
        return list(map(str, self.frame.columns.tolist()))

    def renamed(self, names: Mapping[str, str]) -> NamedTable:
        return DataFrameTable(self.frame.rename(columns=names)) if names else self

    def read(self) -> pd.DataFrame | Blocks[Iterable[pd.DataFrame]]:
        return Blocks.of_collection(self.frame).map(_alone) if is_dask_frame(self.frame) else self.frame


@dataclass(frozen=True, eq=False)
class FileTable(NamedTable):
    reader: FrameReader

    @staticmethod
    def open(
        path: PathLike,
        options: ReadOptions = DETECT,
        drop: Sequence[str] = (),
        transpose: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> "FileTable":
        tables = open_tables(path, options, storage_options)
        reader = FrameReader(
            [TransposedTable.of(tables)] if transpose else tables, options.decimal, remedy=_SLIP_REMEDY
        )
        reader = replace(reader, dropped=set(map(reader.position_of, drop)))
        reader.require_distinct_names()
        return FileTable(reader)

    @property
    def has_header(self) -> bool:  # type: ignore[override]
        return self.reader.tables[0].has_header

    @property
    def columns(self) -> list[str]:
        return self.reader.names

    def renamed(self, names: Mapping[str, str]) -> NamedTable:
        return FileTable(replace(self.reader, aliases={**self.reader.aliases, **names}))

    def name_of(self, column: str) -> str:
        """Positions count the columns of the file, dropped ones too."""
        name = self.reader.all_names[position := self.reader.position_of(column)]
        if position in self.reader.dropped:
            raise InputError(f"The column {name!r} is needed, but --drop leaves it out. Keep it.")
        return name

    def read(self) -> pd.DataFrame | Blocks[Iterable[pd.DataFrame]]:
        is_large = (
            sum(table.estimated_rows for table in self.reader.tables) * len(self.columns)
            > _MOST_CELLS_IN_MEMORY
        )
        is_in_memory = isinstance(self.reader.tables[0], TransposedTable)
        return (
            Blocks.of(self.reader.streams(), "table")
            if is_large and not is_in_memory
            else self.reader.whole()
        )

    def frames(
        self, wanted: Collection[str], verbatim: Collection[str], is_strict: bool = True
    ) -> Iterator[pd.DataFrame]:
        """The `wanted` columns, a few rows at a time. Those that are `verbatim` stay as they are written.

        Unless it `is_strict`, a word among numbers makes their column text.
        """
        names = self.reader.all_names
        if lacking := [name for name in wanted if name not in set(names)]:
            raise InputError(f"{self.reader.tables[0].name} lacks {listed(lacking)}, which the fit had.")
        # Any one column tells the number of rows.
        dropped = {k for k, name in enumerate(names) if name not in (wanted or names[:1])}
        reader = replace(self.reader, dropped=dropped, remedy=self.reader.remedy if is_strict else None)
        for stream in reader.with_verbatim(verbatim).streams():
            yield from stream


def as_table(X: object, storage_options: dict[str, Any] | None = None) -> NamedTable | None:
    """None for an array."""
    if isinstance(X, str | os.PathLike):
        return FileTable.open(X, storage_options=storage_options)
    X = as_pandas(X)
    is_frame = isinstance(X, pd.DataFrame) or (is_dask_frame(X) and hasattr(X, "columns") and X.ndim == 2)
    return DataFrameTable(X) if is_frame else X if isinstance(X, NamedTable) else None


def _alone(partition: pd.DataFrame) -> Iterable[pd.DataFrame]:
    return [partition]
