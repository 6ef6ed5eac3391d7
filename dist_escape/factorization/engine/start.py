"""Where a fit starts: biases first, then random, given or earlier factors."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dist_escape.factorization.engine.fitted import FittedSide
from dist_escape.factorization.engine.problem import Factorization, Sides, State
from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable
from dist_escape.factorization.kernels.products import residuals, row_noise
from dist_escape.factorization.models.explicit import Objective, solve_shard, total
from dist_escape.ratings.layout import ITEMS, USERS, ShardSource
from dist_escape.runtime.blocks import Blocks, call, evaluate

_FIRST_SIZE = 0.2  # of a typical item's first factors, for ratings of unit spread


def fit_biases(
    problem: Factorization, lam_bias: float, given: Sides | None = None
) -> tuple[Blocks[FactorBlock], float]:
    """Item biases for what `given` factors leave of the ratings, as blocks of rank 0; and the RMS error left."""
    statistics = problem.ratings._statistics
    terms = replace(problem.terms, lam=1.0, lam_bias=lam_bias, mean=statistics.mean)
    shards = problem.shards
    if given:
        shards = [
            shards[side].map(_unexplained, given[side], given[1 - side].whole()) for side in (USERS, ITEMS)
        ]
    # Items first: their means say more than the users' do.
    blocks = Blocks.of([FactorBlock.zeros(problem.ratings.n_users, 0, problem.dtype)])
    for side in (ITEMS, USERS, ITEMS):
        blocks = shards[side].map(solve_shard, blocks.whole(), side, terms, False)
    (blocks,), ([summary],) = evaluate([blocks], [call(total, blocks.whole())], pinned=True)
    return blocks, math.sqrt(max(summary.error, 0.0) / statistics.count)


def random_start(problem: Factorization, biases: Blocks[FactorBlock] | None, seed: int) -> State:
    statistics, side = problem.ratings._statistics, problem.ratings._sides[ITEMS]
    spread = math.sqrt(statistics.variance + (statistics.mean - problem.terms.mean) ** 2)
    # Larger for much-rated items, as the fitted factors will be: that saves part of a sweep.
    sizes = _FIRST_SIZE * np.sqrt(spread * side.counts / side.counts.mean())
    items = Blocks.from_calls(
        _random_block,
        [(seed, start, sizes[start:stop], problem.rank, problem.dtype) for start, stop in side.spans],
    )
    return _start(problem, items.map(_with_bias, biases) if biases else items)


def given_start(problem: Factorization, users: FactorBlock, items: FactorBlock) -> State:
    """From factors alone. The biases that go with them are fitted first."""
    given = problem.distribute(USERS, users), problem.distribute(ITEMS, items)
    if problem.terms.lam_bias is None:
        return _start(problem, given[ITEMS])
    return _start(
        problem, given[ITEMS].map(_with_bias, fit_biases(problem, problem.terms.lam_bias, given)[0])
    )


def warm_start(problem: Factorization, earlier: FittedSide, cold: State) -> State:
    """From the items of an earlier model. New columns start as in `cold`, and so do items, if all are new."""
    side = problem.ratings._sides[ITEMS]
    rows = earlier.ids.locate(side.ids)
    if (rows < 0).all():
        return cold
    # A new item starts at zero, so that it does not disturb its users; the first sweep then solves it.
    known = problem.distribute(ITEMS, earlier.take(rows))
    return _start(problem, cold.sides[ITEMS].map(_overlaid, known, problem.terms))


def _start(problem: Factorization, items: Blocks[FactorBlock]) -> State:
    # The first half-step replaces the users whatever they are, so any sweep is an improvement.
    spans = problem.ratings._sides[USERS].spans
    users = Blocks.from_calls(FactorBlock.zeros, [(b - a, problem.rank, problem.dtype) for a, b in spans])
    return State((users, items), math.inf)


def _unexplained(source: ShardSource, own: FactorBlock, opposite: Sequence[FactorBlock]) -> ShardSource:
    shard = source.load()
    return replace(shard, values=residuals(shard, own, FactorTable(opposite), 0.0))


def _random_block(seed: int, first_row: int, sizes: np.ndarray, rank: int, dtype: np.dtype) -> FactorBlock:
    return FactorBlock.of(row_noise(seed, first_row, len(sizes), rank) * sizes[:, None], 0.0, dtype)


def _with_bias(block: FactorBlock, biases: FactorBlock) -> FactorBlock:
    return replace(block, bias=biases.bias)


def _overlaid(cold: FactorBlock, known: FactorBlock, terms: Objective) -> FactorBlock:
    block = FactorBlock.of(cold.factors, 0.0 if terms.lam_bias is None else known.bias, cold.dtype)
    block.factors[:, : known.rank] = known.factors
    return block
