"""Rows for newcomers: from their ratings, by one half-step against the other side; or from their features."""

from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np
import pyarrow as pa

from dist_escape.errors import InputError
from dist_escape.factorization.engine.fitted import Fitted, FittedBayesian, FittedRatings, Posterior
from dist_escape.factorization.engine.routes import Opposite, Route
from dist_escape.factorization.engine.sides import FittedSide, HeldSide
from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable
from dist_escape.factorization.models.bayesian import (
    BayesianModel,
    Drawn,
    SidePrior,
    pattern_product,
    row_features,
)
from dist_escape.factorization.serving.embedding import among_known, numbering
from dist_escape.ratings.ids import IdTable, integers_if_plain, merge_tallies, sorted_tally
from dist_escape.ratings.ingest.features import FeatureTable
from dist_escape.ratings.layout import Side
from dist_escape.ratings.shard import ITEMS, SIDE_NAMES, USERS, Shard, spans_of
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.runtime.blocks import Blocks
from dist_escape.runtime.workers import check_worker_versions
from dist_escape.warning import warn

F = TypeVar("F", bound=Fitted)

_DRAWS = 32  # for a newcomer's variances
_NONE_IS_KNOWN = (
    "None of the users of these ratings is in the model. Check their ids, or fold them in first.",
    "None of the rated items is in the model. Check the item ids, or fit again.",
)


def fold_in(fitted: F, given: ShardedRatings, side: int, features: FeatureTable | None = None) -> F:
    """`fitted` with the ids that `given` has on this `side` added, or solved anew.

    A rating says nothing unless the model knows its id on the other side.
    """
    opposite, role = fitted.sides[1 - side], SIDE_NAMES[side]
    if (ratings := among_known(given, 1 - side, opposite.ids)) is None:
        raise InputError(_NONE_IS_KNOWN[1 - side])
    if count := int((fitted.ids[side].locate(ratings.ids[side]) >= 0).sum()):
        warn(
            f"The model knows {count:,} of these {role}s already. fold_in solves them from these ratings alone, "
            f"which replaces their history. To add to it, pass their earlier ratings too; to keep it, only new {role}s."
        )
    check_worker_versions()
    newcomers, route = opposite.route_to(
        ratings.sides[side], numbering(opposite.ids, ratings.sides[1 - side])
    )

    def solved(model: Fitted) -> FactorBlock:
        table = Opposite(model.sides[1 - side].blocks(), bool(model.model.unobserved_weight))
        return FactorBlock.joined(route.map(model.model.solve_shard, table, side, False).compute())

    biases = solved(fitted.biases_only) if isinstance(fitted, FittedRatings) and fitted.biases_only else None
    if isinstance(fitted, FittedBayesian):
        rows, variances = _posterior_rows(fitted, side, newcomers, route, features)
    else:
        rows, variances = solved(fitted), None
    return _with_rows(fitted, side, newcomers.ids.values, rows, biases, variances, newcomers.counts)


def _posterior_rows(
    fitted: FittedBayesian, side: int, newcomers: Side, route: Route, features: FeatureTable | None
) -> tuple[FactorBlock, FactorBlock]:
    """The means and the variances."""
    learned = fitted.posterior.sides[side]
    own = learned.scale.for_rows(features, newcomers.ids)
    prior, pattern = learned.prior, Opposite(fitted.posterior.pattern.blocks())
    # An item's coordinates of who rated it need all that those users have rated, which a model does not keep.
    # So it gets the prior that is left without them.
    if side == ITEMS:
        prior = SidePrior(learned.cold_weights, np.diag(1 / learned.cold_variances), np.empty(0))
    arguments = Blocks.of(own[a:b] for a, b in newcomers.spans), Opposite(fitted.sides[1 - side].blocks())
    drawn = route.map(
        _drawn, *arguments, pattern if side == USERS else None, fitted.model, side, prior
    ).compute()
    return (
        FactorBlock.joined([each.means for each in drawn]),
        FactorBlock.joined([each.variances for each in drawn]),
    )


def _drawn(
    shard: Shard,
    own: np.ndarray,
    opposite: FactorTable,
    pattern: FactorTable | None,
    model: BayesianModel,
    side: int,
    prior: SidePrior,
) -> Drawn:
    if pattern is None:
        features = np.column_stack([np.ones(len(own)), own]).astype(opposite.bias.dtype)
    else:
        features = row_features(shard.counts, pattern_product(shard, pattern).factors, own)
    drawn = model.draw_shard(shard, opposite, side, features, prior, 0)
    for count in range(2, _DRAWS + 1):
        drawn = model.draw_shard(
            shard, opposite, side, features, prior, count, 1 / count, drawn.means, drawn.variances
        )
    return drawn


def add_unrated(fitted: FittedBayesian, side: int, table: FeatureTable | None) -> FittedBayesian:
    """`fitted` with those rows of `table` that it does not know, placed by their features alone."""
    if table is None or not (is_new := fitted.ids[side].find(table.ids) < 0).any():
        return fitted
    learned, dtype = fitted.posterior.sides[side], fitted.sides[side].dtype
    means = learned.cold_weights[0] + learned.scale.numbers(table.frame[is_new]) @ learned.cold_weights[1:]
    variances = FactorBlock.of_rows(np.broadcast_to(learned.cold_variances, means.shape), dtype)
    return _with_rows(
        fitted, side, table.ids.filter(is_new), FactorBlock.of_rows(means, dtype), None, variances
    )


def _with_rows(
    fitted: F,
    side: int,
    new_ids: pa.Array,
    rows: FactorBlock,
    biases: FactorBlock | None,
    variances: FactorBlock | None = None,
    counts: np.ndarray | None = None,
) -> F:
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

    def sides_with(model: Fitted, added: FactorBlock | None) -> list[FittedSide]:
        return [merged(each, added) if k == side else each for k, each in enumerate(model.sides)]

    changes: dict[str, Any] = {"sides": sides_with(fitted, rows)}
    if side == ITEMS and fitted.item_counts is not None:
        changes["item_counts"] = np.bincount(ids.locate(old.ids), fitted.item_counts, len(ids)).astype(
            np.int64
        )
        changes["item_counts"][new_rows] = 0 if counts is None else counts
    if isinstance(fitted, FittedRatings) and fitted.biases_only:
        changes["biases_only"] = replace(fitted.biases_only, sides=sides_with(fitted.biases_only, biases))
    if isinstance(fitted, FittedBayesian):
        learned, pattern = list(fitted.posterior.sides), fitted.posterior.pattern
        learned[side] = replace(learned[side], variances=merged(learned[side].variances, variances))
        changes["posterior"] = Posterior(learned, merged(pattern, None) if side == ITEMS else pattern)
    return replace(fitted, **changes)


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
