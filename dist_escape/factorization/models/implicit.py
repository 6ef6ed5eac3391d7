"""The model of what users pick (Hu, Koren and Volinsky 2008, in the form of Rendle et al. 2022).

With S the observed pairs, c their confidences and a0 the unobserved weight,

    L = sum_S c_ui (1 - p_u . q_i)^2 + a0 sum_all (p_u . q_i)^2 + sum lam_u |p_u|^2 + sum lam_i |q_i|^2.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable
from dist_escape.factorization.kernels.products import sparse_product
from dist_escape.factorization.models.base import RowModel
from dist_escape.ratings.shard import Shard

CONFIDENCES = ("log", "linear", "binary")
PENALTIES = ("frequency", "count", "constant")


@dataclass(frozen=True, kw_only=True)
class ImplicitModel(RowModel):
    penalty: str
    confidence: str
    # The logarithmic confidence of a strength r is log2(1 + (r / typical_strength) ^ strength_power).
    typical_strength: float = 1.0
    strength_power: float = 1.0
    # If given, c is 1 + alpha c, and the sum over all pairs leaves the observed ones out, as in Spark.
    alpha: float | None
    shape: Sequence[int]

    def row_lam(self, counts: np.ndarray, side: int) -> np.ndarray:
        if self.penalty == "constant":
            return np.full(len(counts), self.lam)
        unobserved = self.unobserved_weight * self.shape[1 - side] if self.penalty == "frequency" else 0.0
        return self.lam * (np.maximum(counts, 1.0) + unobserved)

    def rating_terms(
        self, values: np.ndarray, dtype: np.dtype
    ) -> tuple[np.ndarray, np.ndarray | None, float]:
        if self.confidence == "binary" and self.alpha is None:
            return np.ones(len(values), dtype), None, 0.0
        confidences = values.astype(dtype) if self.confidence != "binary" else np.ones(len(values), dtype)
        if self.confidence == "log":
            confidences = np.log2(
                1
                + np.exp(
                    self.strength_power * (np.log(values) - math.log(self.typical_strength)), dtype=dtype
                )
            )
        weights = confidences
        if self.alpha is not None:
            confidences = 1 + dtype.type(self.alpha) * confidences
            weights = confidences - dtype.type(self.unobserved_weight)
        wide = confidences.astype(np.float64)
        return confidences, weights, float(wide.sum() - wide @ wide)

    def confidence_product(self, shard: Shard, vectors: FactorTable) -> FactorBlock:
        """These rows of C V, where C holds the confidences. In the place of the bias is each row's observed weight."""
        confidences, weights, _ = self.rating_terms(shard.values, vectors.bias.dtype)
        product, counts = sparse_product(shard, confidences, vectors), shard.counts
        starts = shard.indptr[:-1][counts > 0]
        product.bias[counts > 0] = (
            counts[counts > 0] if weights is None else np.add.reduceat(weights, starts, dtype=float)
        )
        return product

    def total_weights(self, _: np.ndarray, observed: np.ndarray, side: int) -> np.ndarray:
        """Of each row's squared errors."""
        return observed.astype(np.float64) + self.unobserved_weight * self.shape[1 - side]

    def stranger_scores(self, items: FactorBlock, popularity: np.ndarray | None) -> np.ndarray:
        assert popularity is not None
        return popularity
