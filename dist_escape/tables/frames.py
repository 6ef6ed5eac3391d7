"""Whole tables of mixed columns as frames: numbers where a column holds only those, and otherwise text."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dist_escape.errors import InputError
from dist_escape.tables.cells import decimal_mark, is_text, plain, to_numbers, with_nulls
from dist_escape.tables.table import Table, listed
from dist_escape.warning import warn


def frame_of(tables: Sequence[Table], decimal: str | None, verbatim: Collection[int] = ()) -> pd.DataFrame:
    """All rows of `tables`. The columns at the positions `verbatim` stay as they are written, as ids must."""
    first, pieces = tables[0], []
    for table in tables:
        if different := sorted(set(first.names) ^ set(table.names)):
            raise InputError(
                f"{table.name} and {first.name} differ in the columns {listed(different)}. "
                "Give files with the same columns."
            )
        order = range(len(first.names)) if table.names == first.names else map(table.names.index, first.names)
        pieces += [rows for part in table.parts(list(order)) for rows in part()]
    if doubt := next((rows.doubt for rows in pieces if rows.doubt), None):
        warn(doubt)
    columns = [_joined([plain(rows.columns[k]) for rows in pieces]) for k in range(len(first.names))]
    decimal = decimal or decimal_mark([cells[:1000] for cells in columns])
    typed = (
        _typed(cells, decimal) if first.is_untyped and k not in verbatim else cells.to_pandas()
        for k, cells in enumerate(columns)
    )
    return pd.DataFrame(dict(enumerate(typed))).set_axis(first.names, axis=1)


def _joined(pieces: list[pa.Array]) -> pa.Array:
    filled = [cells for cells in pieces if cells.null_count < len(cells)] or pieces
    kinds = {cells.type for cells in filled}
    is_numeric = all(pa.types.is_integer(kind) or pa.types.is_floating(kind) for kind in kinds)
    common = filled[0].type if len(kinds) == 1 else pa.float64() if is_numeric else pa.large_string()
    return pa.concat_arrays([cells.cast(common) for cells in pieces])


def _typed(cells: pa.Array, decimal: str | None) -> Any:
    if not is_text(cells):
        return cells.to_pandas()
    text = with_nulls(cells)
    # A question mark is how many data sets write a missing number. "None" is often a level among other words.
    with suppress(InputError):
        return to_numbers(pc.if_else(pc.equal(text, "?"), None, text), decimal, str, "")
    trimmed = pc.utf8_trim_whitespace(cells)
    return pc.if_else(pc.equal(pc.ascii_lower(trimmed), "none"), trimmed, text).to_pandas()
