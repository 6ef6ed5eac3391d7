"""The leading singular vectors of a sharded matrix, by block power iteration.

The matrix is diag(d)^-1/2 E diag(e)^-1/2, for any E on the users and items with positive weights d and e.
Vectors are kept multiplied by the weights' inverse roots, which is how factors need them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dist_escape.factorization.engine.exchange import Addend, Exchange, Own, Sides
from dist_escape.factorization.engine.routes import Factors, Opposite
from dist_escape.factorization.engine.start import random_factors
from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable, linear
from dist_escape.factorization.kernels.summary import Summary, products_of
from dist_escape.ratings.shard import ITEMS, USERS, Shard, SummedShard

# From a shard and a table of vectors: those rows of E times the vectors. Any other sum may stand in the bias's place.
Product = Callable[..., FactorBlock]
# From the rows' counts, that other sum and the side.
Weights = Callable[[np.ndarray, np.ndarray, int], np.ndarray]


@dataclass(frozen=True)
class Spectrum:
    lengths: np.ndarray  # in decreasing order
    rotation: np.ndarray  # makes the vectors orthogonal, with those lengths
    total_weight: float


@dataclass(frozen=True)
class PowerIteration:
    exchange: Exchange
    product: Product
    weights: Weights
    factors: Sides | None = None  # if given, `product` also gets a shard's own and the opposite side's
    dense_weight: float = 0.0  # E also has minus this times the product of `factors`

    def through(self, side: int, vectors: Factors, measured: bool = True) -> Factors:
        own, opposite, cross = [], [], None
        if self.factors:
            own, opposite = [self.factors[side]], [Opposite(self.factors[1 - side])]
        if self.factors and self.dense_weight:
            parts = self.factors[1 - side].map(_cross_product, vectors, self.dense_weight)
            cross = parts.reduce(np.add.reduce, width=len(parts)).one()
        addend = Addend(_product_with_sums, self.product, Opposite(vectors), *map(Own, own), *opposite)
        arguments = self.product, self.weights, measured, side, cross, Opposite(vectors), *own, *opposite
        return self.exchange.over_shards(_multiplied, side, *arguments, addend=addend)

    def spectrum(self, vectors: Factors, *keep: Factors) -> Spectrum:
        (summary,) = self.exchange.totals([vectors], keep=[vectors, *keep])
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


def _cross_product(factors: FactorBlock, vectors: FactorBlock, weight: float) -> np.ndarray:
    return weight * (factors.factors.T @ vectors.factors)


def _product_with_sums(shard: Shard, product: Product, *arguments: object) -> np.ndarray:
    return product(shard, *arguments).with_bias()


def _multiplied(
    shard: Shard,
    product: Product,
    weights_of: Weights,
    measured: bool,
    side: int,
    cross: np.ndarray | None,
    vectors: FactorTable,
    *factors: Any,
) -> FactorBlock:
    if isinstance(shard, SummedShard):
        block = FactorBlock.of_rows(shard.sums, shard.sums.dtype)
    else:
        block = product(shard, vectors, *factors)
    if cross is not None:
        block.factors[:] -= factors[0].factors @ cross
    weights = weights_of(shard.counts, block.bias, side)
    block.bias[:] = 0.0
    block.padded[:] *= (1 / weights[:, None]).astype(block.dtype)
    gram = products_of(block.factors * np.sqrt(weights[:, None])) if measured else None
    return replace(block, summary=Summary(float(weights.sum()), 0.0, 0.0, None, gram))
