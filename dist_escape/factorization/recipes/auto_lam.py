"""`lam="auto"`: a rule from the noise in the ratings, which small data sets can afford to test.

With the sqrt penalty, pure noise of spread s starts to be fitted at a lam of about s (r + 1 / r),
where r^4 is the users per item, whatever the size of the data. The best lam lies a little below that where
rows are long, and above it where they are short.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dist_escape.factorization.engine.problem import Factorization
from dist_escape.factorization.engine.start import random_block
from dist_escape.factorization.kernels.factors import FactorTable
from dist_escape.factorization.kernels.products import predict_shard
from dist_escape.factorization.models.base import RowModel
from dist_escape.ratings.shard import ITEMS, USERS, Shard, ShardSource, concatenate
from dist_escape.ratings.subsets import RandomShare

_NEARLY_SQUARE = 2.1  # r + 1 / r of the data from which the constants of the rule come
_TESTED_RATINGS = range(200, 20_001)
_FOLDS, _ENOUGH_HELD_OUT, _TRIAL_SWEEPS = 10, 5_000, 10
# Multiples of the rule, tried outwards from 1 until the error is clearly worse than the best so far.
_LADDERS = ((0.6, 0.35, 0.2, 0.1, 0.05, 0.02), (1.6, 2.5))
_CLEARLY_WORSE, _CLEARLY_BETTER = 1.015, 0.997


def automatic_lam(problem: Factorization, noise: float) -> float:
    """`noise` is the RMS error that the biases alone leave."""
    model = replace(problem.model, lam=_by_rule(problem, noise))
    if problem.ratings.n_ratings not in _TESTED_RATINGS:
        return model.lam
    users, items = (shards.reduce(_joined) for shards in problem.exchange.shards)
    return model.lam * users.map(_best_multiple, items, model, problem.rank, problem.dtype).result()


def _by_rule(problem: Factorization, noise: float) -> float:
    ratings, values = problem.ratings, problem.ratings.statistics
    # Where the biases explain everything, lam must still be above 0.
    noise = max(noise, 1e-3 * math.sqrt(values.variance or values.mean**2)) or 1.0
    ratings_per_row = ratings.n_ratings / (ratings.n_users + ratings.n_items)
    ratio = (ratings.n_users / ratings.n_items) ** 0.25
    lam = noise * (1.3 + 2 / max(ratings_per_row, 2)) * max((ratio + 1 / ratio) / _NEARLY_SQUARE, 1)
    # Another penalty gets the same geometric mean of lam_u lam_i over the ratings.
    unit = replace(problem.model, lam=1.0)
    for side in (USERS, ITEMS):
        counts, rows = ratings.sides[side].count_frequencies()
        logs = np.log(np.sqrt(counts) / unit.row_lam(counts, side))
        lam *= math.exp((rows * counts) @ logs / (2 * ratings.n_ratings))
    return lam


def _joined(sources: Sequence[ShardSource]) -> Shard:
    return concatenate(0, [source.load() for source in sources])


def _best_multiple(by_user: Shard, by_item: Shard, model: RowModel, rank: int, dtype: np.dtype) -> float:
    """Short fits on folds, all inside one task: at this size a graph per sweep would cost more than the sweep."""
    n_folds = min(_FOLDS, math.ceil(_FOLDS * _ENOUGH_HELD_OUT / len(by_user.values)))
    folds = []
    for fold in range(n_folds):
        train, test = (RandomShare(0, fold / _FOLDS, (fold + 1) / _FOLDS, inside) for inside in (False, True))
        training = [_kept(by_user, train, USERS), _kept(by_item, train, ITEMS)]
        folds.append((training, _kept(by_user, test, USERS)))

    def error(multiple: float) -> float:
        trial = replace(model, lam=model.lam * multiple)
        return math.sqrt(sum(_held_out_error(train, test, trial, rank, dtype) for train, test in folds))

    errors = {1.0: error(1.0) * _CLEARLY_BETTER}
    for ladder in _LADDERS:
        for multiple in ladder:
            errors[multiple] = error(multiple)
            if errors[multiple] > _CLEARLY_WORSE * min(errors.values()):
                break
    return min(errors, key=errors.__getitem__)


def _kept(shard: Shard, rule: RandomShare, side: int) -> Shard:
    return shard.where(rule.keep(shard, side))


def _held_out_error(
    train: Sequence[Shard], test: Shard, model: RowModel, rank: int, dtype: np.dtype
) -> float:
    size = 0.2 * float(np.mean((train[USERS].values - model.mean) ** 2)) ** 0.25
    blocks = [random_block(0, 0, np.full(shard.n_rows, size), rank, dtype) for shard in train]
    for side in (USERS, ITEMS) * _TRIAL_SWEEPS:
        blocks[side] = model.solve_shard(train[side], FactorTable([blocks[1 - side]]), side, False)
    predictions = predict_shard(test, blocks[USERS], FactorTable([blocks[ITEMS]]), model.mean)
    errors = test.values - np.clip(predictions, train[USERS].values.min(), train[USERS].values.max())
    return float(errors @ errors)
