"""The model of what users pick (Hu, Koren and Volinsky 2008, in the form of Rendle et al. 2022).

With S the observed pairs, c their confidences and a0 the unobserved weight,

    L = sum_S c_ui (1 - p_u . q_i)^2 + a0 sum_all (p_u . q_i)^2 + sum lam_u |p_u|^2 + sum lam_i |q_i|^2.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dist_escape.factorization.models.base import RowModel

CONFIDENCES = ("log", "linear", "binary")
PENALTIES = ("frequency", "count", "constant")


@dataclass(frozen=True, kw_only=True)
class ImplicitModel(RowModel):
    penalty: str
    confidence: str
    typical_strength: float  # the one whose logarithmic confidence is 1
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
            confidences = np.log2(1 + confidences / dtype.type(self.typical_strength))
        weights = confidences
        if self.alpha is not None:
            confidences = 1 + dtype.type(self.alpha) * confidences
            weights = confidences - dtype.type(self.unobserved_weight)
        wide = confidences.astype(np.float64)
        return confidences, weights, float(wide.sum() - wide @ wide)

    def stranger_scores(self, item_biases: np.ndarray, popularity: np.ndarray | None) -> np.ndarray:
        assert popularity is not None
        return popularity
