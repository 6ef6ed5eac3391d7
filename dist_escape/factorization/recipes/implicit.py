"""A fit of events begins with a simpler problem, which gives both its start and its lam.

Let d_u and e_i be the rows' total weights, and T the sum of either. If the pair (u, i) had the weight
d_u e_i / T, the minimum would be the singular value decomposition of diag(d)^-1/2 C diag(e)^-1/2, with lam
taken off each singular value. Starting there saves about three sweeps. Pairs placed at random would give
singular values up to |C| (sqrt(n_users) + sqrt(n_items)) / T, and the best lam is a steady share of that.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dist_escape.errors import InputError
from dist_escape.factorization.engine.exchange import Exchange, Sides
from dist_escape.factorization.engine.problem import Factorization
from dist_escape.factorization.engine.settings import Beginning, Recipe
from dist_escape.factorization.engine.subspace import PowerIteration
from dist_escape.factorization.kernels.factors import linear
from dist_escape.factorization.models.implicit import ImplicitModel
from dist_escape.ratings.shard import USERS, Shard
from dist_escape.ratings.sharded import ShardedRatings

_LARGEST_CONFIDENCE = 1e12  # for float32
_UNOBSERVED_RATIO = 15.0  # all pairs together weigh this many times the observed ones
_LEAST_RATIO_FOR_CG = 3.0  # below it, a fit with a small lam can need more sweeps than it saves
# Of the logarithms of the strengths. Counts vary far more than the liking behind them does.
_LARGEST_SPREAD = 0.3
_MOST_OF_THE_FIRST = 0.25  # singular value, for lam. Tiny data would otherwise be all noise.
_POWER_STEPS = 3
# The simpler problem has too little weight on the observed pairs, so its minimum is too large.
_FIRST_SHARE = 0.1
_LEAST_SHARE = 0.1  # of a singular value that the start keeps: sweeps cannot revive a column of zeros


@dataclass(frozen=True)
class ImplicitRecipe(Recipe):
    lam: float | None  # None: automatic
    unobserved_weight: float | None
    confidence: str
    penalty: str
    alpha: float | None
    checkpoint_kind = "checkpoint-implicit"
    largest_sample = 200  # here every sampled user is coupled to every sampled item
    solvers = (*Recipe.solvers, "cg")

    def is_well_conditioned(self, ratings: ShardedRatings) -> bool:
        """It is where the sum over all pairs, which every row shares, outweighs the row's own few events."""
        if self.confidence == "linear" or self.alpha is not None:
            return False
        pairs = ratings.n_users * ratings.n_items
        return (self.unobserved_weight or math.inf) * pairs >= _LEAST_RATIO_FOR_CG * ratings.n_ratings

    def identity(self) -> dict[str, Any]:
        weights = {"lam": self.lam or "auto", "unobserved_weight": self.unobserved_weight or "auto"}
        return weights | {"confidence": self.confidence, "penalty": self.penalty, "alpha": self.alpha}

    def model(self, exchange: Exchange) -> ImplicitModel:
        ratings, values = exchange.ratings, exchange.ratings.statistics
        largest = values.highest * (self.alpha or 1.0)
        if self.confidence == "linear" and exchange.dtype == np.float32 and largest > _LARGEST_CONFIDENCE:
            raise InputError(f'A confidence of {largest:g} does not suit float32. Use confidence="log".')
        is_logarithmic = self.confidence in ("auto", "log")
        confidence = "binary" if values.lowest == values.highest else "log"
        return ImplicitModel(
            lam=self.lam or 1.0,
            unobserved_weight=self.unobserved_weight or 1.0,
            penalty=self.penalty,
            confidence=confidence if is_logarithmic else self.confidence,
            alpha=self.alpha,
            shape=(ratings.n_users, ratings.n_items),
        )

    def begin(self, problem: Factorization, given: Sides | None, seed: int) -> Beginning:
        exchange, model = problem.exchange, self.model(problem.exchange)
        ratings, count = exchange.ratings, exchange.ratings.n_ratings
        if model.confidence == "log":
            mean, mean_square = np.sum(exchange.over_ratings(_log_sums), axis=0) / count
            spread = math.sqrt(max(mean_square - mean**2, _LARGEST_SPREAD**2))
            power = _LARGEST_SPREAD / spread if self.confidence == "auto" else 1.0
            model = replace(model, typical_strength=math.exp(mean), strength_power=power)
        total = squares = float(count)
        if model.confidence != "binary" or model.alpha:
            total, squares = np.sum(exchange.over_ratings(_confidence_sums, model), axis=0).tolist()
        automatic = _UNOBSERVED_RATIO * total / (ratings.n_users * ratings.n_items)
        model = replace(model, unobserved_weight=self.unobserved_weight or automatic)

        iteration = PowerIteration(exchange, model.confidence_product, model.total_weights)
        items, found = iteration.item_vectors(problem.rank, _POWER_STEPS, seed)
        singular, whole = np.sqrt(found.lengths), found.total_weight
        # Any penalty counts as the frequency penalty that has the same sum over each side.
        unit = replace(model, lam=1.0)
        frequencies = (each.count_frequencies() for each in ratings.sides)
        sums = (rows @ unit.row_lam(counts, side) for side, (counts, rows) in enumerate(frequencies))
        per_lam = math.sqrt(math.prod(sums)) / whole
        noise = math.sqrt(squares) * (math.sqrt(ratings.n_users) + math.sqrt(ratings.n_items)) / whole
        per_row = max(count / (ratings.n_users + ratings.n_items), 2)
        # A rank that reaches down into the noise needs more lam, and so do short rows.
        share = np.clip(0.45 * noise / max(singular[-1], noise / 2), 0.35, 0.6) + 4 / per_row**2
        lam = self.lam or float(min(share * noise, _MOST_OF_THE_FIRST * singular[0])) / per_lam

        sizes = np.sqrt(_FIRST_SHARE * whole * np.maximum(singular - lam * per_lam, _LEAST_SHARE * singular))
        to_users = np.divide(sizes, singular, out=np.zeros(len(sizes)), where=singular > 0)
        users = iteration.through(USERS, items, measured=False).map(linear, np.diag(to_users))
        chosen = {
            "typical_strength": model.typical_strength,
            "strength_power": model.strength_power,
            "unobserved_weight": model.unobserved_weight,
            "lam": lam,
        }
        return Beginning(chosen, given or (users, items.map(linear, np.diag(sizes))))


def _log_sums(shard: Shard) -> tuple[float, float]:
    logs = np.log(shard.values).astype(np.float64)
    return logs.sum(), logs @ logs


def _confidence_sums(shard: Shard, model: ImplicitModel) -> tuple[float, float]:
    confidences = model.rating_terms(shard.values, np.dtype(np.float64))[0]
    return confidences.sum(), confidences @ confidences
