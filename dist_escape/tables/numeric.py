"""Tables of numbers, for regression."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dist_escape.errors import InputError
from dist_escape.storage.location import PathLike
from dist_escape.tables.cells import decimal_mark, is_missing, is_number, is_text, plain, to_numbers
from dist_escape.tables.opening import open_tables
from dist_escape.tables.options import DETECT, ReadOptions, option
from dist_escape.tables.table import Rows, Table, find_column, is_unnamed, listed, shown

Column = str | int


def read_numeric_table(
    path: PathLike | Sequence[PathLike],
    *,
    options: ReadOptions = DETECT,
    columns: Sequence[Column] | None = None,
    drop: Sequence[Column] = (),
    storage_options: dict[str, Any] | None = None,
) -> pd.DataFrame:
    """Read a table in which every cell is a finite number, as float64 columns.

    `columns` chooses columns, in that order and under those names; `drop` leaves columns out. Both take
    names or 0-based positions. Without a header, the columns are named "0", "1", and so on.
    """
    tables = open_tables(path, options, storage_options)
    names: list[str] = []
    blocks = []
    for table in tables:
        chosen = _choose(table, columns, drop)
        if not names:
            names = list(chosen)
        elif different := sorted(set(names) ^ set(chosen)):
            raise InputError(
                f"{table.name} and {tables[0].name} differ in the columns {listed(different)}. "
                "Give files with the same columns."
            )
        positions = [chosen[name] for name in names]
        samples = [table.sample(position) for position in positions]
        _refuse_text(table, positions, samples)
        decimal = options.decimal or decimal_mark(samples)
        blocks += [_numbers(rows, names, decimal) for part in table.parts(positions) for rows in part()]
    values = np.concatenate(blocks)
    if not len(values):
        raise InputError(f"{tables[0].name} has no rows. Export it again.")
    if not tables[0].has_header and columns is None:
        _refuse_row_numbers(tables[0], names[0], values[:, 0])
    return pd.DataFrame(values, columns=names, copy=False)


def _choose(table: Table, columns: Sequence[Column] | None, drop: Sequence[Column]) -> dict[str, int]:
    """The position of each column to read, by its name in the result."""
    unique = {name: index for index, name in enumerate(table.names)}
    is_unique = len(unique) == len(table.names)

    def position(wanted: Column) -> int:
        found = unique.get(wanted) if is_unique and isinstance(wanted, str) else None
        found = find_column(table.names, wanted) if found is None else found
        if found is None:
            raise InputError(
                f"{table.name} has no single column {shown(wanted)}. Its columns are {listed(table.names)}. "
                "Give one of these names, or a 0-based position."
            )
        return found

    dropped = {position(wanted) for wanted in _as_list(drop)}
    if columns is None:
        kept = [(name, index) for index, name in enumerate(table.names) if index not in dropped]
        _refuse_unnamed(table, kept)
    else:
        found = [(wanted, position(wanted)) for wanted in _as_list(columns)]
        kept = [(_label(table, wanted, index), index) for wanted, index in found if index not in dropped]
    if not kept:
        raise InputError(f"No column of {table.name} is left to read. Drop fewer columns.")
    name, count = Counter(name for name, _ in kept).most_common(1)[0]
    if count > 1 or len({index for _, index in kept}) < len(kept):
        places = [index for other, index in kept if other == name]
        raise InputError(
            f"{table.name}: the column {shown(name)} comes more than once, at positions {listed(places)}. "
            f"Rename one, or leave it out with --drop {places[-1]}."
        )
    return dict(kept)


def _label(table: Table, wanted: Column, index: int) -> str:
    """The caller's own spelling of a name, so that the result has the columns that were asked for."""
    name = table.names[index]
    return wanted if isinstance(wanted, str) and wanted.casefold() == name.casefold() else name


def _as_list(columns: Sequence[Column]) -> list[Column]:
    return [columns] if isinstance(columns, str | int) else list(columns)


def _refuse_unnamed(table: Table, kept: list[tuple[str, int]]) -> None:
    for name, index in kept:
        if is_unnamed(name):
            raise InputError(
                f"{table.name}: column {index} is unnamed ({shown(name)}), as saved row numbers are. "
                f"Leave it out with --drop {index}, or give it a name."
            )


def _refuse_row_numbers(table: Table, name: str, values: np.ndarray) -> None:
    if len(values) >= 5 and values[0] in (0, 1) and (np.diff(values) == 1).all():
        raise InputError(
            f"{table.name}: the unnamed column {name} counts the rows. "
            f"Leave it out with --drop {name}, or add a header to keep it."
        )


def _refuse_text(table: Table, positions: list[int], samples: list[pa.Array]) -> None:
    def holds_words(sample: pa.Array) -> bool:
        if not is_text(sample) or (len(sample) and is_number(sample[0].as_py() or "")):
            return False
        cells = [cell for cell in sample.drop_null().to_pylist() if not is_missing(cell)]
        return len(cells) > 1 and not any(is_number(cell.replace(" ", "")) for cell in cells)

    words = [(index, sample) for index, sample in zip(positions, samples, strict=True) if holds_words(sample)]
    if words:
        names = [table.names[index] for index, _ in words]
        raise InputError(
            f"{table.name}: the column{'s' * (len(names) > 1)} {listed(names)} "
            f"hold{'s' * (len(names) == 1)} text, such as {shown(words[0][1].drop_null()[-1].as_py())}. "
            f"Code it as numbers, or leave it out with --drop {shown(names[0])}. "
            f"If the columns are misread, set {option('delimiter')}."
        )


def _numbers(rows: Rows, names: list[str], decimal: str | None) -> np.ndarray:
    values = np.empty((len(rows.columns[0]), len(names)), order="F")
    for index, (name, cells) in enumerate(zip(names, map(plain, rows.columns), strict=True)):
        remedy = f"Correct it, remove the row, or leave the column out with --drop {shown(name)}."

        def where(row: int, name: str = name) -> str:
            return f"{rows.where(row)}, column {shown(name)}"

        values[:, index] = to_numbers(cells, decimal, where, remedy)
        missing = np.isnan(values[:, index])
        if missing.any():
            row = int(missing.argmax())
            raise InputError(f"{where(row)}: the value is missing ({shown(cells[row].as_py())}). {remedy}")
    return values
