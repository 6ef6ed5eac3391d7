"""Frames, arrays and sparse matrices, presented as tables."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dist_escape.errors import InputError
from dist_escape.tables.cells import from_pandas, plain
from dist_escape.tables.table import SAMPLE_ROWS, Part, Rows

BATCH_ROWS = 2_000_000
_WORTH_SPLITTING = 250_000


class FrameTable:
    """A pandas frame. Rows are counted from 0, as `iloc` counts them."""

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
        return [
            partial(frame_rows, chosen.iloc[start:stop], self.name, start) for start, stop in pairwise(edges)
        ]


def frame_rows(frame: pd.DataFrame, name: str, first_row: int = 0) -> Iterator[Rows]:
    for start in range(0, len(frame), BATCH_ROWS):
        columns = [from_pandas(cells) for _, cells in frame.iloc[start : start + BATCH_ROWS].items()]
        yield Rows(columns, partial(_where, name, first_row + start))


def _where(name: str, first_row: int, row: int) -> str:
    return f"{name}, row {first_row + row}"


def with_index_as_columns(frame: Any, index_names: Sequence[object]) -> Any:
    """A named index holds data, such as the user. It goes last, so that positions stay as they look."""
    if any(name is None or name in frame.columns for name in index_names):
        return frame
    return frame.reset_index()[[*frame.columns, *index_names]]


def sparse_frame(matrix: Any) -> pd.DataFrame:
    """The stored entries of a sparse matrix: zeros are kept, and repeats are not added up."""
    if matrix.ndim != 2:
        raise InputError(
            f"A sparse matrix of ratings has users as rows and items as columns, not {matrix.shape}."
        )
    entries = matrix.tocoo(copy=False)
    return pd.DataFrame({"row": entries.row, "column": entries.col, "value": entries.data}, copy=False)


def array_frame(source: Any, need_rating: bool) -> pd.DataFrame:
    """An array or a list of rows. Each column of a list keeps its own type."""
    expected = "(n, 3): user, item, rating" if need_rating else "(n, 2): user, item"
    if isinstance(source, np.ndarray) and source.dtype.names:
        return pd.DataFrame(source)
    array = np.asarray(source, dtype=object if isinstance(source, list | tuple) else None)
    if array.shape == (0,):
        array = array.reshape(0, 3)
    if array.ndim != 2 or array.shape[1] not in ((3,) if need_rating else (2, 3)):
        raise InputError(
            f"An array must have the shape {expected}, not {array.shape}. "
            "Give a user-by-item matrix as a scipy.sparse matrix, and other columns in a frame with names."
        )
    return pd.DataFrame(array, columns=["user", "item", "rating"][: array.shape[1]], copy=False)
