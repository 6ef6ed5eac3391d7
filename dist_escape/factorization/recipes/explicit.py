"""A fit of rating values begins with the biases alone, which give its start, its lam and its baseline."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dist_escape.errors import InputError
from dist_escape.factorization.engine.exchange import Addend, Exchange, Sides
from dist_escape.factorization.engine.fitted import Fitted, FittedRatings
from dist_escape.factorization.engine.problem import Factorization, State
from dist_escape.factorization.engine.routes import Opposite
from dist_escape.factorization.engine.settings import Beginning, Recipe
from dist_escape.factorization.engine.start import random_factors, zero_users
from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable
from dist_escape.factorization.kernels.products import predict_shard
from dist_escape.factorization.models.explicit import ExplicitModel
from dist_escape.factorization.recipes.auto_lam import automatic_lam
from dist_escape.ratings.shard import ITEMS, USERS, Shard

_FIRST_SIZE = 0.2  # of a typical item's first factors, for ratings of unit spread
# Squares of the ratings, added up, must stay well inside float32.
_FLOAT32_RANGE = (1e-12, 1e12)


@dataclass(frozen=True)
class ExplicitRecipe(Recipe):
    lam: float | None  # None: automatic
    penalty: str
    biases: bool
    lam_bias: float
    checkpoint_kind = "checkpoint-factorization"

    def identity(self) -> dict[str, Any]:
        return {
            "penalty": self.penalty,
            "biases": self.biases,
            "lam_bias": self.lam_bias,
            "lam": self.lam or "auto",
        }

    def model(self, exchange: Exchange) -> ExplicitModel:
        ratings, values = exchange.ratings, exchange.ratings.statistics
        size = max(abs(values.lowest), abs(values.highest))
        if exchange.dtype == np.float32 and size and not _FLOAT32_RANGE[0] < size < _FLOAT32_RANGE[1]:
            raise InputError(
                f'Ratings of {size:g} do not suit float32. Rescale them, or use dtype="float64".'
            )
        return ExplicitModel(
            penalty=self.penalty,
            lam=self.lam or 1.0,
            lam_bias=self.lam_bias if self.biases else None,
            # Rounded as the kernel will round it, so that every pass sees the same objective.
            mean=float(exchange.dtype.type(values.mean)) if self.biases else 0.0,
            users_per_item=ratings.n_users / ratings.n_items,
            rating_mean=values.mean,
            rating_range=(values.lowest, values.highest),
        )

    def begin(self, problem: Factorization, given: Sides | None, seed: int) -> Beginning:
        values, counts = problem.ratings.statistics, problem.ratings.sides[ITEMS].counts
        alone, noise = self.fit_biases(problem.exchange)
        biases = self.fit_biases(problem.exchange, given)[0] if given and self.biases else alone
        spread = math.sqrt(values.variance + (values.mean - problem.model.mean) ** 2)
        # Larger for much-rated items, as the fitted factors will be: that saves part of a sweep.
        sizes = _FIRST_SIZE * np.sqrt(spread * counts.astype(np.float64) / counts.mean())
        users, items = given or (zero_users(problem.exchange), random_factors(problem.exchange, sizes, seed))
        if self.biases:
            users, items = users.map(_with_bias, biases[USERS]), items.map(_with_bias, biases[ITEMS])
        return Beginning(self._chosen(problem, noise), (users, items), alone)

    def completed(
        self, fitted: Fitted, problem: Factorization, state: State, beginning: Beginning | None
    ) -> FittedRatings:
        exchange = replace(problem.exchange, rank=0)
        biases = (beginning and beginning.biases_only) or self.fit_biases(exchange)[0]
        sides = [exchange.collect(side, biases[side], None) for side in (USERS, ITEMS)]
        return FittedRatings(
            fitted.sides, fitted.model, fitted.item_counts, Fitted(sides, self._alone(exchange))
        )

    def fit_biases(self, exchange: Exchange, given: Sides | None = None) -> tuple[Sides, float]:
        """Biases for what `given` factors leave of the ratings, as blocks of rank 0; and the RMS error left."""
        ratings, model, exchange = exchange.ratings, self._alone(exchange), replace(exchange, rank=0)
        if given:
            whole = exchange.broadcasting()
            exchange = whole.broadcasting(
                [whole.over_shards(_unexplained, k, given[k], Opposite(given[1 - k])) for k in (USERS, ITEMS)]
            )
        # Items first: their means say more than the users' do.
        sides = [zero_users(exchange)] * 2
        for side in (ITEMS, USERS, ITEMS):
            sent = Opposite(sides[1 - side])
            sides[side] = exchange.over_shards(
                model.solve_shard, side, sent, side, False, addend=Addend(model.equations, sent)
            )
        (summary,) = exchange.totals([sides[ITEMS]], keep=sides)
        return (sides[USERS], sides[ITEMS]), math.sqrt(max(summary.error, 0.0) / ratings.n_ratings)

    def _chosen(self, problem: Factorization, noise: float) -> dict[str, Any]:
        return {"lam": self.lam or automatic_lam(problem, noise)}

    def _alone(self, exchange: Exchange) -> ExplicitModel:
        return replace(
            ExplicitRecipe.model(self, exchange),
            lam=1.0,
            lam_bias=self.lam_bias,
            mean=exchange.ratings.statistics.mean,
        )


def _unexplained(shard: Shard, own: FactorBlock, opposite: FactorTable) -> Shard:
    return replace(shard, values=shard.values - predict_shard(shard, own, opposite, 0.0))


def _with_bias(block: FactorBlock, biases: FactorBlock) -> FactorBlock:
    return replace(block, bias=biases.bias)
