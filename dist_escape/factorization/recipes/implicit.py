"""A fit of events begins by choosing its confidences, its unobserved weight and its lam from the data."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dist_escape.errors import InputError
from dist_escape.factorization.engine.exchange import Exchange, Sides
from dist_escape.factorization.engine.problem import Factorization
from dist_escape.factorization.engine.settings import Beginning, Recipe
from dist_escape.factorization.models.implicit import ImplicitModel
from dist_escape.ratings.shard import ITEMS, USERS, Shard

_LARGEST_CONFIDENCE = 1e12  # for float32


@dataclass(frozen=True)
class ImplicitRecipe(Recipe):
    lam: float | None  # None: automatic
    unobserved_weight: float | None
    confidence: str
    penalty: str
    alpha: float | None
    checkpoint_kind = "checkpoint-implicit"
    largest_sample = 200  # here every sampled user is coupled to every sampled item

    def identity(self) -> dict[str, Any]:
        weights = {"lam": self.lam or "auto", "unobserved_weight": self.unobserved_weight or "auto"}
        return weights | {"confidence": self.confidence, "penalty": self.penalty, "alpha": self.alpha}

    def model(self, exchange: Exchange) -> ImplicitModel:
        ratings, values = exchange.ratings, exchange.ratings.statistics
        largest = values.highest * (self.alpha or 1.0)
        if self.confidence == "linear" and exchange.dtype == np.float32 and largest > _LARGEST_CONFIDENCE:
            raise InputError(f'A confidence of {largest:g} does not suit float32. Use confidence="log".')
        is_uniform = self.confidence == "log" and values.lowest == values.highest
        return ImplicitModel(
            lam=self.lam or 1.0,
            unobserved_weight=self.unobserved_weight or 1.0,
            penalty=self.penalty,
            confidence="binary" if is_uniform else self.confidence,
            typical_strength=1.0,
            alpha=self.alpha,
            shape=(ratings.n_users, ratings.n_items),
        )

    def begin(self, problem: Factorization, given: Sides | None) -> Beginning:
        ratings, counts = problem.ratings, problem.ratings.sides[ITEMS].counts
        typical = math.exp(
            sum(problem.exchange.over_shards(_sum_of_logs, USERS).compute()) / ratings.n_ratings
        )
        chosen = {"typical_strength": typical, "unobserved_weight": self.unobserved_weight, "lam": self.lam}
        import os

        return Beginning(
            chosen,
            float(os.environ.get("SIZE", 0.1))
            * (counts / counts.mean()) ** float(os.environ.get("POW", 0.5))
            / math.sqrt(problem.rank),
        )


def _sum_of_logs(shard: Shard) -> float:
    return float(np.log(shard.values).sum(dtype=np.float64))
