"""Lists as the frames that users get."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dist_escape.factorization.kernels.top_n import Lists
from dist_escape.factorization.serving.id_lists import AskedIds, ids_at
from dist_escape.ratings.ids import IdTable

try:
    from pandas.api.internals import create_dataframe_from_blocks
except ImportError:  # before pandas 3
    create_dataframe_from_blocks = None

_PLACES = [np.array([place]) for place in range(4)]
_PLACES_OF_INTEGERS = np.array([0, 1, 3])


def listing(
    names: tuple[str, str], asked: AskedIds, first: int, found: IdTable, lists: Lists
) -> pd.DataFrame:
    """Of the lists of the `asked` ids from the `first` on. `names` are those of the two columns of ids."""
    is_listed = lists.columns >= 0
    positions, places = is_listed.nonzero()
    owners, others = (
        asked.take(positions + first if first else positions),
        ids_at(found, lists.columns[is_listed]),
    )
    scores, ranks = lists.scores[is_listed].astype(np.float64, copy=False), places + 1
    columns, labels = (owners, others, scores, ranks), _labels(*names)
    if create_dataframe_from_blocks is None:
        arrays = (each.to_pandas().array if isinstance(each, pa.Array) else each for each in columns)
        return pd.DataFrame(dict(zip(labels, arrays, strict=True)), copy=False)
    # The frame's own constructor takes as long as all the rest of a request.
    if isinstance(owners, np.ndarray) and isinstance(others, np.ndarray):
        blocks = [(np.array([owners, others, ranks]), _PLACES_OF_INTEGERS), (scores[None], _PLACES[2])]
    else:
        blocks = [(_block(each), place) for each, place in zip(columns, _PLACES, strict=True)]
    return create_dataframe_from_blocks(blocks, pd.RangeIndex.from_range(range(len(ranks))), labels.view())


@cache
def _labels(asked: str, found: str) -> pd.Index:
    return pd.Index([asked, found, "score", "rank"])


@cache
def _text_dtype() -> pd.StringDtype:
    return pd.StringDtype("pyarrow", np.nan)


def _block(column: np.ndarray | pa.Array) -> Any:
    if isinstance(column, np.ndarray):
        return column[None]
    return pd.arrays.ArrowStringArray(pa.chunked_array([column]), dtype=_text_dtype())
