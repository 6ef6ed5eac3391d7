"""A sampler begins as a fit of rating values does, and then puts each row's features on its shard."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, cast

import numpy as np

from dist_escape.factorization.engine.exchange import Exchange
from dist_escape.factorization.engine.fitted import Fitted, FittedBayesian, Posterior, SidePosterior
from dist_escape.factorization.engine.problem import Factorization, State
from dist_escape.factorization.engine.sampling import Chain, Sampling, SideFeatures
from dist_escape.factorization.engine.settings import Beginning
from dist_escape.factorization.engine.subspace import PowerIteration
from dist_escape.factorization.kernels.factors import FactorBlock, linear
from dist_escape.factorization.models.bayesian import (
    BayesianModel,
    SidePrior,
    cross_products,
    pattern_product,
    pattern_weights,
    row_features,
)
from dist_escape.factorization.recipes.explicit import ExplicitRecipe
from dist_escape.ratings.ingest.features import NO_FEATURES, FeatureScale
from dist_escape.ratings.shard import ITEMS, USERS, Shard
from dist_escape.runtime.blocks import Blocks, evaluate
from dist_escape.storage.arrays import checksum

_PATTERN_RANK, _POWER_STEPS = 32, 6
_FIRST_SIGNAL = 0.15  # the variance of p . q at the start, as a share of the noise's
_COLD_RIDGE = 10.0  # in rows


@dataclass(frozen=True)
class BayesianRecipe(ExplicitRecipe):
    lam: float | None = 1.0
    penalty: str = "sqrt"
    biases: bool = True
    lam_bias: float = 3.0
    # Of each side: the users' own features, with a row for each id of the ratings.
    features: Sequence[np.ndarray] = ()
    scales: Sequence[FeatureScale] = (NO_FEATURES, NO_FEATURES)
    checkpoint_kind = "checkpoint-bayesian"

    def identity(self) -> dict[str, Any]:
        return {"features": [checksum(each) if each.size else None for each in self.features]}

    def model(self, exchange: Exchange) -> BayesianModel:
        plain = super().model(exchange)
        return BayesianModel(**{field.name: getattr(plain, field.name) for field in fields(plain)})

    def problem(self, plain: Factorization, seed: int) -> Sampling:
        exchange, model = plain.exchange, cast(BayesianModel, plain.model)
        iteration = PowerIteration(exchange, pattern_product, pattern_weights)
        vectors, found = iteration.item_vectors(_PATTERN_RANK, _POWER_STEPS, seed)
        patterns = (
            iteration.through(USERS, vectors, measured=False),
            vectors.map(linear, np.diag(found.lengths**0.5)),
        )
        blocks = [
            exchange.over_shards(_features, side, patterns[side], self._own(exchange, side))
            for side in (USERS, ITEMS)
        ]
        grams = evaluate([each.map(_gram) for each in blocks], keep=[*blocks, vectors], pinned=True)
        of_factor = math.sqrt(_FIRST_SIGNAL * model.noise_variance / plain.rank)
        precision = np.diag(1 / np.array([of_factor] * plain.rank + [model.noise_variance / self.lam_bias]))
        features = []
        for side, own in enumerate(self.features):
            groups = np.repeat(np.arange(4), [1, 1, _PATTERN_RANK, own.shape[1]])
            first = SidePrior(np.zeros((len(groups), plain.rank + 1)), precision, np.ones(len(groups)))
            features.append(SideFeatures(blocks[side], np.add.reduce(grams[side]), groups, first))
        return Sampling(exchange, model=model, features=features, pattern=vectors, seed=seed)

    def completed(
        self, fitted: Fitted, problem: Factorization, state: State, beginning: Beginning | None
    ) -> FittedBayesian:
        chain, exchange, sides, typical = cast(Chain, state), problem.exchange, [], []
        for side in (USERS, ITEMS):
            tasks = exchange.over_shards(
                _cold_sums, side, self._own(exchange, side), chain.sides[side], chain.variances[side]
            )
            gram, sums, within = map(np.add.reduce, zip(*tasks.compute(), strict=True))
            total, cross, squares = gram[0, 0], sums[: len(gram)], np.diag(sums[len(gram) :])
            ridge = _COLD_RIDGE * total / len(fitted.ids[side]) * np.diag(np.arange(len(gram)) > 0)
            weights = np.linalg.solve(gram + ridge, cross)
            typical.append((cross[0] / total).tolist())
            left = (
                np.maximum(squares - explained, 0) + within
                for explained in ((weights * cross).sum(axis=0), cross[0] ** 2 / total)
            )
            variances = exchange.collect(side, chain.variances[side], None)
            sides.append(
                SidePosterior(
                    variances,
                    chain.mean_priors[side],
                    self.scales[side],
                    weights,
                    *(each / total for each in left),
                )
            )
        pattern = replace(exchange, rank=_PATTERN_RANK).collect(ITEMS, cast(Sampling, problem).pattern, None)
        model = replace(
            cast(BayesianModel, fitted.model), noise_variance=chain.mean_noise_variance, typical_rows=typical
        )
        baseline = super().completed(fitted, problem, state, beginning).biases_only
        return FittedBayesian(
            fitted.sides, model, fitted.item_counts, baseline, posterior=Posterior(sides, pattern)
        )

    def _chosen(self, problem: Factorization, noise: float) -> dict[str, Any]:
        values = problem.ratings.statistics
        # Where the biases explain everything, there must still be some noise.
        return {"noise_variance": max(noise**2, 1e-4 * (values.variance or values.mean**2)) or 1.0}

    def _own(self, exchange: Exchange, side: int) -> Blocks[np.ndarray]:
        return Blocks.of(
            (self.features[side][a:b] for a, b in exchange.ratings.sides[side].spans), "features"
        )


def _features(shard: Shard, pattern: FactorBlock, own: np.ndarray) -> np.ndarray:
    return row_features(shard.counts, pattern.factors, own)


def _gram(features: np.ndarray) -> np.ndarray:
    return cross_products(features[:, :0], features)


def _cold_sums(
    shard: Shard, own: np.ndarray, means: FactorBlock, variances: FactorBlock
) -> tuple[np.ndarray, ...]:
    """For the regression of x on the users' own features alone. A row counts as the root of its number of ratings."""
    roots = shard.counts[:, None] ** 0.25
    features = roots * np.column_stack([np.ones(len(own)), own])
    return (
        features.T @ features,
        cross_products(features, roots * means.with_bias()),
        (roots**2 * variances.with_bias()).sum(axis=0),
    )
