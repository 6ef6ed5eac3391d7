"""What the estimator's methods accept, as ratings, pairs or ids."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from dask.delayed import Delayed

from dist_escape.errors import InputError
from dist_escape.ratings.dataset import Ratings
from dist_escape.ratings.ids import IdTable, as_ids
from dist_escape.ratings.ingest import as_ratings, ingest
from dist_escape.ratings.sources import open_source


def ratings_from(X: Any, y: Any = None, storage_options: dict[str, Any] | None = None) -> Ratings:
    """Ratings from anything that `ingest` takes, from the path of a store, or from pairs with `y`."""
    if y is None:
        return as_ratings(X, storage_options=storage_options)
    if isinstance(X, Ratings):
        raise InputError("X holds its ratings already. Leave y out.")
    users, items = pairs_from(X, storage_options)
    values = np.asarray(y).reshape(-1) if np.ndim(y) == 2 and np.shape(y)[1] == 1 else np.asarray(y)
    if values.shape != (len(users),):
        raise InputError(
            f"X has {len(users):,} pairs, but y has shape {values.shape}. Give one rating a pair."
        )
    return ingest(pd.DataFrame({"user": users.to_pandas(), "item": items.to_pandas(), "rating": values}))


def pairs_from(pairs: Any, storage_options: dict[str, Any] | None = None) -> tuple[pa.Array, pa.Array]:
    """The user ids and the item ids of all pairs, in order."""
    batches = list(pair_batches(pairs, storage_options=storage_options))
    users, items = (_joined([batch[side] for batch in batches]) for side in range(2))
    return users, items


def pair_batches(pairs: Any, **reading: Any) -> Iterator[tuple[pa.Array, pa.Array]]:
    if isinstance(pairs, Ratings):
        pairs = pairs.to_frame()
    if (
        hasattr(pairs, "__len__")
        and not hasattr(pairs, "dask")
        and not hasattr(pairs, "nnz")
        and not len(pairs)
    ):
        return
    for piece in open_source(pairs, need_rating=False, timestamp=False, **reading).pieces:
        for batch in (piece.compute() if isinstance(piece, Delayed) else piece)():
            yield as_ids(batch.user), as_ids(batch.item)


def ids_from(ids: Any) -> IdTable:
    """One id or several, in the order given. This table is only read by position."""
    return IdTable(as_ids([ids] if np.isscalar(ids) else ids if hasattr(ids, "__array__") else list(ids)))


def _joined(parts: list[pa.Array]) -> pa.Array:
    common = pa.int64() if all(part.type == pa.int64() for part in parts) else pa.large_string()
    return pa.chunked_array([part.cast(common) for part in parts], common).combine_chunks()
