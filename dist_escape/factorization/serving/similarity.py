"""The items whose factors have the largest cosines with a given item's."""

from functools import partial

import numpy as np
import pandas as pd

from dist_escape.errors import InputError
from dist_escape.factorization.engine.fitted import Fitted
from dist_escape.factorization.kernels.factors import FactorBlock
from dist_escape.factorization.kernels.top_n import Catalog, top_n
from dist_escape.factorization.serving.ranking import Catalogs, listing
from dist_escape.ratings.ids import IdTable
from dist_escape.ratings.shard import ITEMS, Shard
from dist_escape.runtime.blocks import Blocks

# A cosine between factors that few ratings have shaped is mostly chance.
_ENOUGH_RATINGS, _SHARE_WITH_ENOUGH = 10, 0.25


def similar_items(fitted: Fitted, items: IdTable, n: int, min_ratings: int | None) -> pd.DataFrame:
    side, counts = fitted.sides[ITEMS], fitted.item_counts
    rows, is_listed = side.ids.find(items.values), np.ones(len(side.ids), bool)
    if (rows < 0).any():
        unknown = items.values[int(np.argmin(rows))].as_py()
        raise InputError(f"The model has no item {unknown!r}. Give one of the items that it was fitted to.")
    if counts is not None:
        # Fewer will do where most items have fewer, and the lists must be full.
        enough = np.sort(counts)[-min(len(counts), max(n + 1, int(_SHARE_WITH_ENOUGH * len(counts))))]
        is_listed = counts >= (min(enough, _ENOUGH_RATINGS) if min_ratings is None else min_ratings)
    elif min_ratings:
        raise InputError("This model was saved without its items' counts. Fit it again to use min_ratings.")
    themselves, n = (
        Shard(0, np.arange(len(rows) + 1), rows.astype(np.uint32), np.zeros(len(rows))),
        min(n, len(side.ids)),
    )
    if side.is_at_hand:
        whole = side.gathered()
        lists = top_n(_directions(whole.take(rows)), _catalog(is_listed, whole), n, themselves)
    else:
        queries = side.rows_for_task(rows).map(_directions)
        catalogs = Catalogs(side, lambda start, stop: partial(_catalog, is_listed[start:stop]), queries)
        lists = catalogs.lists(queries, n, Blocks.of([themselves])).result()
    return listing(("item", items), 0, ("similar_item", side.ids), lists)


def _directions(block: FactorBlock) -> np.ndarray:
    lengths = np.linalg.norm(block.factors, axis=1, keepdims=True)
    return np.divide(block.factors, lengths, out=np.zeros_like(block.factors), where=lengths > 0)


def _catalog(is_listed: np.ndarray, items: FactorBlock, first: int = 0, _: object = None) -> Catalog:
    """Not sorted: all directions are equally long, so no bound would rule any out."""
    return Catalog.of(_directions(items), np.where(is_listed, 0, -np.inf).astype(items.dtype), first, None)
