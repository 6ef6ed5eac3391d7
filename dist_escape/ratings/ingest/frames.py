"""Frames, arrays and sparse matrices, presented as tables."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.sparse import sparray

from dist_escape.errors import InputError
from dist_escape.ratings.ingest.columns.names import is_user_name
from dist_escape.ratings.ingest.columns.request import WIDE
from dist_escape.runtime.outages import computed
from dist_escape.tables.cells import from_pandas, plain
from dist_escape.tables.pairing import paired
from dist_escape.tables.table import SAMPLE_ROWS, Part, Rows

if TYPE_CHECKING:
    pass

MATRIX_TRAIT = "dense matrix"
BATCH_ROWS = 2_000_000
_MOST_COLUMNS = 100  # a larger dict maps users to their items
_WORTH_SPLITTING = 250_000


class FrameTable:
    """A pandas frame. Rows are counted from 0, as `iloc` counts them."""

    is_untyped = False

    def __init__(self, frame: pd.DataFrame, name: str, kind: str) -> None:
        self._frame = frame
        self.name = name
        self.names = list(map(str, frame.columns))
        self.has_header = self.names != list(map(str, range(len(self.names))))
        self.traits = [kind]
        self.estimated_rows = len(frame)

    def sample(self, column: int) -> pa.Array:
        return plain(from_pandas(self._frame.iloc[:SAMPLE_ROWS, column]))

    def parts(self, columns: Sequence[int]) -> list[Part]:
        rows = len(self._frame)
        count = 1 if rows < _WORTH_SPLITTING else 2 * math.ceil(rows / (2 * BATCH_ROWS))
        edges = [rows * index // count for index in range(count + 1)]
        chosen = self._frame.iloc[:, list(columns)]
        return [partial(frame_rows, chosen.iloc[a:b], self.name, a) for a, b in pairwise(edges)]


def frame_rows(frame: pd.DataFrame, name: str, first_row: int = 0) -> Iterator[Rows]:
    for start in range(0, len(frame), BATCH_ROWS):
        columns = [from_pandas(cells) for _, cells in frame.iloc[start : start + BATCH_ROWS].items()]
        yield Rows(columns, partial(_where, name, first_row + start))


def _where(name: str, first_row: int, row: int) -> str:
    return f"{name}, row {first_row + row}"


def with_index_as_columns(frame: pd.DataFrame, index_names: Sequence[object]) -> pd.DataFrame:
    """A named index holds data, such as the user. It goes last, so that positions stay as they look."""
    if any(name is None or name in frame.columns for name in index_names):
        return frame
    return frame.reset_index()[[*frame.columns, *index_names]]


def side_by_side(source: Any) -> Any:
    """Columns that come apart, as (users, items) or in a dict, as a frame in which each stays with its row."""
    if isinstance(source, tuple) and len(source) in (2, 3):
        columns = dict(zip(("user", "item", "rating"), source, strict=False))
        has_labels = any(isinstance(each, pd.Series) for each in source)
    elif isinstance(source, Mapping) and len(source) <= _MOST_COLUMNS:
        columns, has_labels = dict(source), False  # pandas aligns these by itself
    else:
        return source
    is_lazy = any(map(dask.is_dask_collection, columns.values()))
    if not (has_labels or is_lazy) or any(getattr(each, "ndim", 0) != 1 for each in columns.values()):
        return source
    name, *others = columns
    first, rest = paired(columns[name], {other: columns[other] for other in others})
    first, *values = computed(first, *rest.values())
    if len(lengths := {len(first), *map(len, values)}) > 1:
        raise InputError(
            f"The columns have {min(lengths):,} and {max(lengths):,} rows. Give each one value a row."
        )
    first = first.squeeze(axis=1) if isinstance(first, pd.DataFrame) else pd.Series(first)
    arrays = {key: pd.Series(each).array for key, each in zip(columns, [first, *values], strict=True)}
    return pd.DataFrame(arrays, first.index.set_names([None] * first.index.nlevels))


def sparse_frame(matrix: sparray) -> pd.DataFrame:
    """The stored entries of a sparse matrix: zeros are kept, and repeats are not added up."""
    if matrix.ndim != 2:
        raise InputError(f"A sparse matrix has users as rows and items as columns, not {matrix.shape}.")
    entries = matrix.tocoo(copy=False)
    return pd.DataFrame({"row": entries.row, "column": entries.col, "value": entries.data}, copy=False)


def series_frame(series: pd.Series) -> pd.DataFrame | list[Any]:
    """Ratings indexed by user and item, items indexed by user, or rows."""
    if series.index.nlevels == 2:
        names = [name or default for name, default in zip(series.index.names, ("user", "item"), strict=True)]
        return series.rename_axis(names).reset_index(name="rating")
    if series.name is not None and series.index.name is not None:
        return series.explode().dropna().reset_index()
    return series.tolist()


def mapping_frame(mapping: Mapping[Any, Any], user: object = None) -> pd.DataFrame:
    """Columns by their names, each user's items, or each user's ratings by item. `user` may name a column."""
    values = list(mapping.values())
    if all(isinstance(own, Mapping) for own in values):
        rows = [(user, item, rating) for user, own in mapping.items() for item, rating in own.items()]
        return _rows_frame(np.asarray(rows, object), need_rating=True)
    if not all(np.iterable(own) and not isinstance(own, str) for own in values):
        raise InputError(
            "Cannot read ratings from a dict of single values. Map each user to items, or give a frame."
        )
    if (
        any(isinstance(name, str) and (name == user or is_user_name(name)) for name in mapping)
        and len(set(map(len, values))) == 1
    ):
        return pd.DataFrame(mapping)
    pairs = [(user, item) for user, own in mapping.items() for item in own]
    return _rows_frame(np.asarray(pairs, object), need_rating=False)


def array_table(source: Any, need_rating: bool, wide: bool) -> FrameTable:
    """An array or a list of rows. Each column of a list keeps its own type."""
    source = computed(source)[0] if dask.is_dask_collection(source) else source
    if isinstance(source, np.ndarray) and source.dtype.names:
        return FrameTable(pd.DataFrame(source), "the array", "array")
    if isinstance(source, list | tuple) and source and all(isinstance(row, Mapping) for row in source):
        return FrameTable(pd.DataFrame(list(source), dtype=object), "the array", "array")
    if isinstance(source, tuple) and len(source) in (2, 3) and all(map(_is_column, source)):
        source = list(zip(*source, strict=True))
    if isinstance(source, np.ma.MaskedArray):
        source = np.ma.filled(source.astype(float), np.nan)
    array = np.asarray(source, dtype=object if isinstance(source, list | tuple) else None)
    if array.ndim == 2 and array.size and (wide or _has_gaps_where_ids_would_be(array)):
        users, items = np.nonzero(pd.notna(array))
        entries = pd.DataFrame({"user": users, "item": items, "rating": array[users, items]}, copy=False)
        return FrameTable(entries, "the array", MATRIX_TRAIT)
    return FrameTable(_rows_frame(array, need_rating), "the array", "array")


def _rows_frame(array: np.ndarray, need_rating: bool) -> pd.DataFrame:
    if not array.size:
        array = array.reshape(0, 3)
    if array.ndim != 2 or array.shape[1] not in ((3,) if need_rating else (2, 3, 4)):
        expected = "(n, 3): user, item, rating" if need_rating else "(n, 2): user, item"
        matrix = f"For a user-by-item matrix use {WIDE}. " * need_rating
        raise InputError(
            f"An array must have the shape {expected}, not {array.shape}. {matrix}"
            "Give other columns in a frame with names."
        )
    return pd.DataFrame(array[:, :3], columns=["user", "item", "rating"][: array.shape[1]], copy=False)


def _is_column(values: Any) -> bool:
    """In a tuple such as (users, items). Arrays as short as a row are rows."""
    return isinstance(values, pd.Series | pd.Index) or (
        isinstance(values, np.ndarray) and values.ndim == 1 and len(values) not in (2, 3, 4)
    )


def _has_gaps_where_ids_would_be(array: np.ndarray) -> bool:
    """Then it can only be a user-by-item matrix. With three or four columns it could also be damaged rows."""
    return array.shape[1] > 4 and array.dtype.kind == "f" and bool(np.isnan(array[:, :2]).any())
