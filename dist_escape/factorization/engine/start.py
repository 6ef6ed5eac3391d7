"""Where a fit starts: at random, or at an earlier model."""

import numpy as np

from dist_escape.factorization.engine.exchange import Exchange
from dist_escape.factorization.engine.routes import Factors
from dist_escape.factorization.engine.sides import FittedSide
from dist_escape.factorization.kernels.factors import FactorBlock
from dist_escape.factorization.kernels.products import row_noise
from dist_escape.ratings.shard import ITEMS, USERS
from dist_escape.runtime.blocks import Blocks, PerTask


def random_factors(exchange: Exchange, sizes: np.ndarray, seed: int) -> Factors:
    """For the items, each with its own spread."""
    spans = exchange.ratings.sides[ITEMS].spans
    return Blocks.from_calls(
        random_block, [(seed, a, sizes[a:b], exchange.rank, exchange.dtype) for a, b in spans]
    )


def random_block(seed: int, first_row: int, sizes: np.ndarray, rank: int, dtype: np.dtype) -> FactorBlock:
    return FactorBlock.of(row_noise(seed, first_row, len(sizes), rank) * sizes[:, None], 0.0, dtype)


def zero_users(exchange: Exchange) -> Factors:
    spans = exchange.ratings.sides[USERS].spans
    return Blocks.from_calls(FactorBlock.zeros, [(b - a, exchange.rank, exchange.dtype) for a, b in spans])


def warm_start(
    exchange: Exchange, side: int, earlier: FittedSide, cold: Factors, with_biases: bool
) -> Factors:
    """One side of an earlier model. New columns start as in `cold`, and so do the rows, if all are new."""
    rows = earlier.ids.locate(exchange.ratings.ids[side])
    if (rows < 0).all():
        return cold
    # A new item starts at zero, so that it does not disturb its users; the first sweep then solves it.
    known = PerTask.of(
        [earlier.rows_for_task(rows[a:b]).one() for a, b in exchange.ratings.sides[side].spans]
    )
    return cold.map(_overlaid, known, with_biases)


def absolute(block: FactorBlock) -> FactorBlock:
    return FactorBlock.of(np.abs(block.factors), block.bias, block.dtype)


def _overlaid(cold: FactorBlock, known: FactorBlock, with_biases: bool) -> FactorBlock:
    block = FactorBlock.of(cold.factors, known.bias if with_biases else 0.0, cold.dtype)
    block.factors[:, : known.rank] = known.factors
    return block
