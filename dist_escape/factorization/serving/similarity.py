"""The items, or the users, whose vectors have the largest cosines with a given one's."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from dist_escape.errors import InputError
from dist_escape.factorization.kernels.factors import FactorBlock
from dist_escape.factorization.kernels.scan import ruled_out, scan
from dist_escape.factorization.kernels.top_n import Catalog, Lists
from dist_escape.factorization.serving.embedding import Embedding, rows_of
from dist_escape.factorization.serving.id_lists import AskedIds
from dist_escape.factorization.serving.list_tasks import Catalogs, in_waves, is_worth_tasks, no_factors
from dist_escape.factorization.serving.listing import listing
from dist_escape.ratings.ids import IdTable
from dist_escape.ratings.shard import ITEMS, SIDE_NAMES, Shard
from dist_escape.runtime.blocks import Blocks, call
from dist_escape.runtime.workers import check_worker_versions
from dist_escape.tables.table import shown
from dist_escape.warning import warn

# A cosine between factors that few ratings have shaped is mostly chance.
_ENOUGH_RATINGS, _SHARE_WITH_ENOUGH = 10, 0.25


def well_rated(
    counts: np.ndarray | None, allowed: np.ndarray | None, n: int, min_ratings: int | None
) -> np.ndarray | None:
    """Those of the `allowed` items that have enough ratings to be listed as similar."""
    if counts is None:
        if min_ratings:
            raise InputError(
                "This model was saved without its items' counts. Fit it again to use min_ratings."
            )
        return allowed
    if min_ratings is None:
        # Fewer will do where most items have fewer, and the lists must be full.
        own = counts if allowed is None else counts[allowed]
        wanted, min_ratings = max(n + 1, int(_SHARE_WITH_ENOUGH * len(own))), _ENOUGH_RATINGS
        while min_ratings and np.count_nonzero(own >= min_ratings) < wanted:
            min_ratings -= 1
    return counts >= min_ratings if allowed is None else allowed & (counts >= min_ratings)


def similarities(
    embedding: Embedding, which: int, asked: AskedIds, n: int, allowed: np.ndarray | None
) -> Iterator[pd.DataFrame]:
    """Frames of the nearest others on the side `which`, a batch at a time."""
    side, finder = (
        (embedding.items, embedding.item_finder)
        if which == ITEMS
        else (embedding.users, embedding.user_finder)
    )
    assert side is not None and finder is not None
    asked, rows = _known(asked, asked.rows_in(finder), SIDE_NAMES[which])
    names, n = (SIDE_NAMES[which], f"similar_{SIDE_NAMES[which]}"), min(n, len(side.ids))
    offsets = ruled_out(np.zeros(len(side.ids), side.dtype), allowed)
    if not is_worth_tasks(len(rows), side):
        table = (embedding.scannable_items if which == ITEMS else embedding.scannable_users)._replace(
            offsets=offsets
        )
        lists = scan(_unit(rows_of(side, rows).padded), table, n, _themselves(rows), by_cosine=True)
        yield listing(names, asked, 0, side.ids, lists)
        return
    check_worker_versions()
    catalogs = Catalogs(side, lambda start, stop: partial(_catalog, offsets[start:stop]), call(no_factors, 1))

    def lists_of(batch: slice) -> Blocks[Lists]:
        queries = side.rows_for_task(rows[batch]).map(_directions)
        return catalogs.lists(queries, n, Blocks.of([_themselves(rows[batch])]))

    for batch, lists in in_waves(f"comparing {names[0]}s", len(rows), n, lists_of):
        yield listing(names, asked, batch.start, side.ids, lists)


def _known(asked: AskedIds, rows: np.ndarray, role: str) -> tuple[AskedIds, np.ndarray]:
    if (is_known := rows >= 0).all():
        return asked, rows
    first, count = shown(asked.table.values[int(is_known.argmin())].as_py()), int((~is_known).sum())
    if not is_known.any():
        raise InputError(f"The model has no {role} {first}. Give one of the {role}s that it was fitted to.")
    warn(f"The model does not know {count:,} of these {role}s, such as {first}. They get no list.")
    return AskedIds(IdTable(asked.table.values.filter(is_known))), rows[is_known]


def _themselves(rows: np.ndarray) -> Shard:
    return Shard(0, np.arange(len(rows) + 1), rows.astype(np.uint32), np.zeros(len(rows)))


def _unit(vectors: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.divide(vectors, lengths, out=np.zeros_like(vectors), where=lengths > 0)


def _directions(block: FactorBlock) -> np.ndarray:
    return _unit(block.factors)


def _catalog(offsets: np.ndarray, block: FactorBlock, first: int, _: object) -> Catalog:
    """Not sorted: all directions are equally long, so no bound would rule any out."""
    return Catalog.of(_directions(block), offsets, first, None)
