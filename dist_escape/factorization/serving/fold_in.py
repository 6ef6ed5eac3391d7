"""Rows for newcomers: from their ratings, by one half-step against the fitted items; or from their features."""

from dataclasses import replace
from typing import cast

import numpy as np
import pyarrow as pa

from dist_escape.errors import InputError
from dist_escape.factorization.engine.fitted import Fitted, Posterior
from dist_escape.factorization.engine.routes import Opposite
from dist_escape.factorization.engine.sides import FittedSide, HeldSide
from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable
from dist_escape.factorization.models.bayesian import (
    BayesianModel,
    Drawn,
    SidePrior,
    pattern_product,
    row_features,
)
from dist_escape.ratings.ids import IdTable, integers_if_plain, merge_tallies, sorted_tally
from dist_escape.ratings.ingest.features import FeatureTable
from dist_escape.ratings.shard import ITEMS, USERS, Shard, spans_of
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.ratings.subsets import AmongRows, RowSet
from dist_escape.runtime.blocks import Blocks
from dist_escape.runtime.workers import check_worker_versions
from dist_escape.warning import warn

_DRAWS = 32  # for a newcomer's variances


def fold_in(fitted: Fitted, ratings: ShardedRatings, features: FeatureTable | None = None) -> Fitted:
    """`fitted` with the users of `ratings` added, or solved anew. Ratings of unknown items say nothing."""
    known = fitted.ids[ITEMS].locate(ratings.ids[ITEMS]) >= 0
    if not known.any():
        raise InputError("None of the rated items is in the model. Check the item ids, or fit again.")
    if not known.all():
        ratings = ratings.subset(AmongRows([RowSet(np.ones(ratings.n_users, bool)), RowSet(known)]), "")
    if count := int((fitted.ids[USERS].locate(ratings.ids[USERS]) >= 0).sum()):
        warn(
            f"The model knows {count:,} of these users already. fold_in solves them from these ratings alone, "
            "which replaces their history. To add to it, pass their earlier ratings too."
        )
    check_worker_versions()
    item_rows = Blocks.of([fitted.ids[ITEMS].locate(ratings.ids[ITEMS]).astype(np.uint32)])
    newcomers, route = fitted.sides[ITEMS].route_to(ratings.sides[USERS], item_rows)

    def solved(model: Fitted) -> FactorBlock:
        items = Opposite(model.sides[ITEMS].blocks(), bool(model.model.unobserved_weight))
        return FactorBlock.joined(route.map(model.model.solve_shard, items, USERS, False).compute())

    biases = solved(fitted.biases_only) if fitted.biases_only else None
    if not fitted.posterior:
        return _with_rows(fitted, USERS, newcomers.ids.values, solved(fitted), biases)
    users, tables = fitted.posterior.sides[USERS], (fitted.sides[ITEMS], fitted.posterior.pattern)
    own = users.scale.for_rows(features, newcomers.ids)
    arguments = Blocks.of(own[a:b] for a, b in newcomers.spans), *(Opposite(each.blocks()) for each in tables)
    drawn = route.map(_drawn, *arguments, fitted.model, users.prior).compute()
    means, variances = (
        FactorBlock.joined([each.means for each in drawn]),
        FactorBlock.joined([each.variances for each in drawn]),
    )
    return _with_rows(fitted, USERS, newcomers.ids.values, means, biases, variances)


def add_unrated(fitted: Fitted, side: int, table: FeatureTable | None) -> Fitted:
    """`fitted` with those rows of `table` that it does not know, placed by their features alone."""
    if table is None or not (is_new := fitted.ids[side].find(table.ids) < 0).any():
        return fitted
    learned, dtype = cast(Posterior, fitted.posterior).sides[side], fitted.sides[side].dtype
    means = learned.cold_weights[0] + learned.scale.numbers(table.frame[is_new]) @ learned.cold_weights[1:]
    variances = FactorBlock.of_rows(np.broadcast_to(learned.cold_variances, means.shape), dtype)
    return _with_rows(
        fitted, side, table.ids.filter(is_new), FactorBlock.of_rows(means, dtype), None, variances
    )


def _with_rows(
    fitted: Fitted,
    side: int,
    new_ids: pa.Array,
    rows: FactorBlock,
    biases: FactorBlock | None,
    variances: FactorBlock | None = None,
) -> Fitted:
    """Everything that has a row for each id of `side` gets those of `new_ids`, or zeros."""
    old = fitted.sides[side]
    # In a model of integer ids, the text "7" is the user 7.
    new_ids = new_ids if old.ids.is_text else integers_if_plain(new_ids)
    ids = IdTable.of(
        merge_tallies(
            [sorted_tally(part, np.ones(len(part), np.uint8))[0] for part in (old.ids.values, new_ids)]
        )
    )
    new_rows, bounds = ids.find(new_ids), np.unique(old.bounds * len(ids) // len(old.ids))

    def merged(earlier: FittedSide, added: FactorBlock | None) -> FittedSide:
        calls = []
        for start, stop in [(0, len(ids))] if earlier.is_at_hand else spans_of(bounds):
            rows = old.ids.locate(IdTable(ids.values[start:stop]))
            inside = np.flatnonzero((start <= new_rows) & (new_rows < stop))
            changes = (
                np.flatnonzero(rows < 0),
                new_rows[inside] - start,
                None if added is None else added.take(inside),
            )
            if earlier.is_at_hand:
                known = (
                    earlier.gathered()
                    if ids.is_text == old.ids.is_text
                    else earlier.gathered().take(rows[rows >= 0])
                )
                return FittedSide.of(ids, bounds, _with_added(known, *changes))
            calls.append((earlier.rows_for_task(rows[rows >= 0]).one(), *changes))
        blocks = Blocks.from_calls(_with_added, calls)
        return HeldSide(ids, bounds, earlier.rank, earlier.dtype, blocks, cast(HeldSide, earlier).sources)

    def with_side(model: Fitted, added: FactorBlock | None) -> Fitted:
        return replace(
            model, sides=[merged(each, added) if k == side else each for k, each in enumerate(model.sides)]
        )

    counts, posterior = fitted.item_counts, fitted.posterior
    if side == ITEMS and counts is not None:
        counts = np.bincount(ids.locate(old.ids), counts, len(ids)).astype(np.int64)
    if posterior:
        sides = [
            replace(each, variances=merged(each.variances, variances)) if k == side else each
            for k, each in enumerate(posterior.sides)
        ]
        posterior = Posterior(sides, merged(posterior.pattern, None) if side == ITEMS else posterior.pattern)
    baseline = fitted.biases_only and with_side(fitted.biases_only, biases)
    return replace(with_side(fitted, rows), item_counts=counts, biases_only=baseline, posterior=posterior)


def _with_added(
    known: FactorBlock, unknown: np.ndarray, places: np.ndarray, added: FactorBlock | None
) -> FactorBlock:
    """`known` with rows of zeros where they are `unknown`, and then with `added` at `places`."""
    block = FactorBlock.zeros(len(known) + len(unknown), known.rank, known.dtype)
    is_known = np.ones(len(block), bool)
    is_known[unknown] = False
    block.padded[is_known], block.bias[is_known] = known.padded, known.bias
    if added is not None:
        block.padded[places], block.bias[places] = added.padded, added.bias
    return block


def _drawn(
    shard: Shard,
    own: np.ndarray,
    items: FactorTable,
    pattern: FactorTable,
    model: BayesianModel,
    prior: SidePrior,
) -> Drawn:
    features = row_features(shard.counts, pattern_product(shard, pattern).factors, own)
    drawn = model.draw_shard(shard, items, USERS, features, prior, 0)
    for count in range(2, _DRAWS + 1):
        drawn = model.draw_shard(
            shard, items, USERS, features, prior, count, 1 / count, drawn.means, drawn.variances
        )
    return drawn
