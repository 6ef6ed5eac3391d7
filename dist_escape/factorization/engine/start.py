"""Where a fit starts: biases first, then random, given or earlier factors."""

import math
from dataclasses import replace

import numpy as np

from dist_escape.factorization.engine.exchange import Factors, FittedSide, Sides, send
from dist_escape.factorization.engine.problem import Factorization, State
from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable
from dist_escape.factorization.kernels.products import residuals, row_noise
from dist_escape.ratings.shard import ITEMS, USERS, Shard
from dist_escape.runtime.blocks import Blocks

_FIRST_SIZE = 0.2  # of a typical item's first factors, for ratings of unit spread


def fit_biases(problem: Factorization, lam_bias: float, given: Sides | None = None) -> tuple[Factors, float]:
    """Item biases for what `given` factors leave of the ratings, as blocks of rank 0; and the RMS error left."""
    exchange, statistics = problem.exchange, problem.ratings.statistics
    model = replace(problem.model, lam=1.0, lam_bias=lam_bias, mean=statistics.mean)
    if given:
        shards = [exchange.over_shards(_unexplained, k, given[k], send(given[1 - k])) for k in (USERS, ITEMS)]
        exchange = replace(exchange, shards=shards)
    # Items first: their means say more than the users' do.
    blocks = Blocks.of([FactorBlock.zeros(problem.ratings.n_users, 0, problem.dtype)])
    for side in (ITEMS, USERS, ITEMS):
        blocks = exchange.over_shards(model.solve_shard, side, send(blocks), side, False)
    (summary,) = exchange.totals([blocks], keep=[blocks], pinned=True)
    return blocks, math.sqrt(max(summary.error, 0.0) / statistics.count)


def random_start(problem: Factorization, biases: Factors | None, seed: int) -> State:
    statistics, side = problem.ratings.statistics, problem.ratings.sides[ITEMS]
    spread = math.sqrt(statistics.variance + (statistics.mean - problem.model.mean) ** 2)
    # Larger for much-rated items, as the fitted factors will be: that saves part of a sweep.
    sizes = _FIRST_SIZE * np.sqrt(spread * side.counts / side.counts.mean())
    calls = [(seed, start, sizes[start:stop], problem.rank, problem.dtype) for start, stop in side.spans]
    items = Blocks.from_calls(random_block, calls)
    return _start(problem, items, biases)


def given_start(problem: Factorization, given: Sides) -> State:
    """From factors alone. The biases that go with them are fitted first."""
    items, lam_bias = given[ITEMS], problem.model.lam_bias
    biases = fit_biases(problem, lam_bias, given)[0] if lam_bias else None
    return _start(problem, items, biases)


def warm_start(problem: Factorization, earlier: FittedSide, cold: State) -> State:
    """From the items of an earlier model. New columns start as in `cold`, and so do items, if all are new."""
    rows = earlier.ids.locate(problem.ratings.ids[ITEMS])
    if (rows < 0).all():
        return cold
    # A new item starts at zero, so that it does not disturb its users; the first sweep then solves it.
    table, places = earlier.table(rows)
    known = problem.exchange.distribute(ITEMS, table.take(places))
    return _start(problem, cold.sides[ITEMS].map(_overlaid, known, problem.model.lam_bias is not None))


def random_block(seed: int, first_row: int, sizes: np.ndarray, rank: int, dtype: np.dtype) -> FactorBlock:
    return FactorBlock.of(row_noise(seed, first_row, len(sizes), rank) * sizes[:, None], 0.0, dtype)


def _start(problem: Factorization, items: Factors, biases: Factors | None = None) -> State:
    # The first half-step replaces the users whatever they are, so any sweep is an improvement.
    spans = problem.ratings.sides[USERS].spans
    users = Blocks.from_calls(FactorBlock.zeros, [(b - a, problem.rank, problem.dtype) for a, b in spans])
    return State((users, items.map(_with_bias, biases) if biases else items), math.inf)


def _unexplained(shard: Shard, own: FactorBlock, opposite: FactorTable) -> Shard:
    return replace(shard, values=residuals(shard, own, opposite, 0.0))


def _with_bias(block: FactorBlock, biases: FactorBlock) -> FactorBlock:
    return replace(block, bias=biases.bias)


def _overlaid(cold: FactorBlock, known: FactorBlock, with_biases: bool) -> FactorBlock:
    block = FactorBlock.of(cold.factors, known.bias if with_biases else 0.0, cold.dtype)
    block.factors[:, : known.rank] = known.factors
    return block
