"""Factors for new users from their ratings: one half-step against the fitted items."""

from dataclasses import replace

import numpy as np

from dist_escape.errors import InputError
from dist_escape.factorization.engine.exchange import FittedSide, send
from dist_escape.factorization.engine.fitted import Fitted
from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable
from dist_escape.factorization.models.base import RowModel
from dist_escape.ratings.ids import IdTable, integers_if_plain, merge_tallies, sorted_tally
from dist_escape.ratings.shard import ITEMS, USERS, ShardSource
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.ratings.subsets import AmongRows, RowSet
from dist_escape.runtime.blocks import Blocks
from dist_escape.runtime.workers import check_worker_versions
from dist_escape.warning import warn


def fold_in(fitted: Fitted, ratings: ShardedRatings) -> Fitted:
    """`fitted` with the users of `ratings` added, or solved anew. Ratings of unknown items say nothing."""
    if known := int((fitted.ids[USERS].locate(ratings.ids[USERS]) >= 0).sum()):
        warn(
            f"The model knows {known:,} of these users already. fold_in solves them from these ratings alone, "
            "which replaces their history. To add to it, pass their earlier ratings too."
        )
    return _folded_in(fitted, ratings)


def _folded_in(fitted: Fitted, ratings: ShardedRatings) -> Fitted:
    users, items = fitted.sides
    known = items.ids.find(ratings.sides[ITEMS].ids.values) >= 0
    if not known.any():
        raise InputError("None of the rated items is in the model. Check the item ids, or fit again.")
    if not known.all():
        ratings = ratings.subset(AmongRows([RowSet(np.ones(ratings.n_users, bool)), RowSet(known)]), "")
    check_worker_versions()
    item_rows = Blocks.of([items.ids.find(ratings.sides[ITEMS].ids.values).astype(np.uint32)])
    newcomers = ratings.sides[USERS]
    solved = newcomers.blocks().map(_solve, item_rows.one(), send(items.blocks()), fitted.model).compute()

    # In a model of integer ids, the text "7" is the user 7.
    new_ids = newcomers.ids.values if users.ids.is_text else integers_if_plain(newcomers.ids.values)
    tallies = [sorted_tally(part, np.ones(len(part), int))[0] for part in (users.ids.values, new_ids)]
    ids = IdTable.of(merge_tallies(tallies))
    merged = FactorBlock.zeros(len(ids), users.rank, users.dtype)
    for part_ids, part in ((users.ids.values, users.gathered()), (new_ids, FactorBlock.joined(solved))):
        rows = ids.find(part_ids)
        merged.padded[rows], merged.bias[rows] = part.padded, part.bias
    bounds = np.append(users.bounds[:-1], len(ids))
    baseline = fitted.biases_only and _folded_in(fitted.biases_only, ratings)
    return replace(fitted, sides=[FittedSide.of(ids, bounds, merged), items], biases_only=baseline)


def _solve(source: ShardSource, item_rows: np.ndarray, items: FactorTable, model: RowModel) -> FactorBlock:
    shard = source.load()
    return model.solve_shard(replace(shard, columns=item_rows[shard.columns]), items, USERS, False)
