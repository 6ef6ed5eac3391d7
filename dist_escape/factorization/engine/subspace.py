"""The leading singular vectors of a sharded matrix, by block power iteration.

The matrix is diag(d)^-1/2 E diag(e)^-1/2, for any E on the users and items with positive weights d and e.
Vectors are kept multiplied by the weights' inverse roots, which is how factors need them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dist_escape.factorization.engine.exchange import Exchange, Factors, Sides, send
from dist_escape.factorization.engine.start import random_factors
from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable, linear
from dist_escape.factorization.kernels.summary import Summary, products_of
from dist_escape.ratings.shard import ITEMS, USERS, Shard

# From a shard, a table of vectors and the side: those rows of E times the vectors, and the rows' weights.
Product = Callable[..., tuple[FactorBlock, np.ndarray]]


@dataclass(frozen=True)
class Spectrum:
    lengths: np.ndarray  # in decreasing order
    rotation: np.ndarray  # makes the vectors orthogonal, with those lengths
    total_weight: float


@dataclass(frozen=True)
class PowerIteration:
    exchange: Exchange
    product: Product
    factors: Sides | None = None  # if given, `product` also gets a shard's own and the opposite side's

    def through(self, side: int, vectors: Factors, measured: bool = True) -> Factors:
        more = (self.factors[side], send(self.factors[1 - side])) if self.factors else ()
        return self.exchange.over_shards(
            _multiplied, side, self.product, measured, send(vectors), side, *more
        )

    def spectrum(self, vectors: Factors, *keep: Factors) -> Spectrum:
        (summary,) = self.exchange.totals([vectors], keep=[vectors, *keep], pinned=True)
        assert summary.gram is not None
        values, rotation = np.linalg.eigh(summary.gram)
        return Spectrum(np.sqrt(np.maximum(values[::-1], 0)), rotation[:, ::-1], summary.error)

    def item_vectors(self, count: int, steps: int, seed: int) -> tuple[Factors, Spectrum]:
        """Orthonormal ones. After two steps or more, the lengths approach the squares of the singular values."""
        items = random_factors(
            replace(self.exchange, rank=count), np.broadcast_to(1.0, self.exchange.ratings.n_items), seed
        )
        for _ in range(steps):
            found = self.spectrum(items := self.through(ITEMS, self.through(USERS, items, measured=False)))
            # Directions at the level of rounding are dropped, not blown up.
            solid = found.lengths > 10 * math.sqrt(np.finfo(np.float64).eps) * found.lengths[0]
            items = items.map(
                linear, found.rotation * np.divide(1, found.lengths, out=np.zeros(count), where=solid)
            )
        return items, found


def _multiplied(
    shard: Shard, product: Product, measured: bool, vectors: FactorTable, side: int, *more: object
) -> FactorBlock:
    block, weights = product(shard, vectors, side, *more)
    block.padded[:] *= (1 / weights[:, None]).astype(block.dtype)
    gram = products_of(block.factors * np.sqrt(weights[:, None])) if measured else None
    return replace(block, summary=Summary(float(weights.sum()), 0.0, 0.0, None, gram))
