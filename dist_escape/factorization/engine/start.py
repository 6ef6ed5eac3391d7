"""Where a fit starts: random, given or earlier factors."""

import math
from dataclasses import replace

import numpy as np

from dist_escape.factorization.engine.exchange import Factors, FittedSide
from dist_escape.factorization.engine.problem import Factorization, State
from dist_escape.factorization.engine.settings import Beginning
from dist_escape.factorization.kernels.factors import FactorBlock
from dist_escape.factorization.kernels.products import row_noise
from dist_escape.ratings.shard import ITEMS, USERS
from dist_escape.runtime.blocks import Blocks


def random_start(problem: Factorization, beginning: Beginning, seed: int) -> State:
    sizes, spans = beginning.item_sizes, problem.ratings.sides[ITEMS].spans
    items = Blocks.from_calls(
        random_block, [(seed, a, sizes[a:b], problem.rank, problem.dtype) for a, b in spans]
    )
    return start_from(
        problem, items.map(_absolute) if problem.model.nonnegative else items, beginning.item_biases
    )


def warm_start(problem: Factorization, earlier: FittedSide, cold: State) -> State:
    """From the items of an earlier model. New columns start as in `cold`, and so do items, if all are new."""
    rows = earlier.ids.locate(problem.ratings.ids[ITEMS])
    if (rows < 0).all():
        return cold
    # A new item starts at zero, so that it does not disturb its users; the first sweep then solves it.
    table, places = earlier.table(rows)
    known = problem.exchange.distribute(ITEMS, table.take(places))
    return start_from(problem, cold.sides[ITEMS].map(_overlaid, known, problem.model.lam_bias is not None))


def random_block(seed: int, first_row: int, sizes: np.ndarray, rank: int, dtype: np.dtype) -> FactorBlock:
    return FactorBlock.of(row_noise(seed, first_row, len(sizes), rank) * sizes[:, None], 0.0, dtype)


def start_from(problem: Factorization, items: Factors, biases: Factors | None = None) -> State:
    # The first half-step replaces the users whatever they are, so any sweep is an improvement.
    spans = problem.ratings.sides[USERS].spans
    users = Blocks.from_calls(FactorBlock.zeros, [(b - a, problem.rank, problem.dtype) for a, b in spans])
    return State((users, items.map(_with_bias, biases) if biases else items), math.inf)


def _absolute(block: FactorBlock) -> FactorBlock:
    return FactorBlock.of(np.abs(block.factors), 0.0, block.dtype)


def _with_bias(block: FactorBlock, biases: FactorBlock) -> FactorBlock:
    return replace(block, bias=biases.bias)


def _overlaid(cold: FactorBlock, known: FactorBlock, with_biases: bool) -> FactorBlock:
    block = FactorBlock.of(cold.factors, known.bias if with_biases else 0.0, cold.dtype)
    block.factors[:, : known.rank] = known.factors
    return block
