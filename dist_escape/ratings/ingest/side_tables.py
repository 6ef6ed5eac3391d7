"""Tables that say something of each user or item: their titles, or their features."""

import re
from dataclasses import replace
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dist_escape.errors import InputError
from dist_escape.ratings.ids import IdTable, as_ids, integers_if_plain
from dist_escape.storage.location import PathLike
from dist_escape.tables.cells import from_pandas, is_number
from dist_escape.tables.frames import FrameReader
from dist_escape.tables.opening import open_tables
from dist_escape.tables.options import ReadOptions
from dist_escape.tables.table import listed
from dist_escape.warning import warn

_TITLE_NAMES = ("(item|movie|book|product)?_?(title|label)", "(item|product)?_?name", "description")


def read_side_table(
    path: PathLike,
    known: IdTable,
    storage_options: dict[str, Any] | None,
    id_name: str | None = None,
    remedy: str | None = None,
) -> tuple[pa.Array, pd.DataFrame]:
    """The ids, from the column `id_name` or else the first, and the other columns. Rows without an id are left out."""
    options = ReadOptions()
    tables = open_tables(path, options, storage_options)
    # Among columns of text, only an id tells the first row from a header.
    start = tables[0].names[0] if tables[0].has_header else str(tables[0].sample(0)[0].as_py())
    is_header = not (known.find([start])[0] >= 0 or is_number(start))
    if (
        tables[0].is_untyped
        and is_header != tables[0].has_header
        and (tables[0].has_header or not known.is_text)
    ):
        tables = open_tables(path, replace(options, header=is_header), storage_options)
    position = tables[0].names.index(id_name) if id_name in tables[0].names else 0
    frame = FrameReader(tables, verbatim=[position], remedy=remedy).whole()
    if frame.shape[1] < 2:
        raise InputError(
            f"{tables[0].name} has a single column. Give the ids, and at least one column beside them."
        )
    frame = frame[frame.iloc[:, position].notna() & (frame.iloc[:, position] != "")]
    ids = as_ids(from_pandas(frame.iloc[:, position]))
    others = frame.iloc[:, [k for k in range(frame.shape[1]) if k != position]].reset_index(drop=True)
    return integers_if_plain(ids) if tables[0].is_untyped and not known.is_text else ids, others


def read_titles(path: PathLike, items: IdTable, id_name: str | None) -> pa.Array:
    """The title of each of `items`, or null. It is in the column of that name, or else in the first one of text."""
    ids, frame = read_side_table(path, items, None, id_name)
    named = (
        k
        for pattern in _TITLE_NAMES
        for k, name in enumerate(frame)
        if re.fullmatch(pattern, name.casefold())
    )
    texts = (k for k, dtype in enumerate(frame.dtypes) if not pd.api.types.is_numeric_dtype(dtype))
    if (column := next(named, next(texts, None))) is None:
        raise InputError(f"{path} has no column of titles among {listed(list(frame))}. Name one title.")
    titles = from_pandas(frame.iloc[:, column]).cast(pa.large_string())
    rows = pa.array(items.find(ids)).filter(titles.is_valid())
    if not len(rows) or pc.max(rows).as_py() < 0:
        warn(f"None of the ids in {path} is an item of the model. They must be in its first column.")
    return titles.drop_null().take(pc.index_in(pa.array(range(len(items)), pa.int64()), value_set=rows))
