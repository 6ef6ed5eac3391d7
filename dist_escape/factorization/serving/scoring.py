"""The error of factors on other ratings, shard by shard."""

import math
from collections.abc import Sequence

import numpy as np

from dist_escape.core.progress import progress
from dist_escape.factorization.engine.exchange import send
from dist_escape.factorization.engine.fitted import Fitted
from dist_escape.factorization.kernels.factors import FactorTable
from dist_escape.factorization.models.base import RowModel
from dist_escape.ratings.ids import IdTable
from dist_escape.ratings.shard import USERS, ShardSource
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.runtime.blocks import Blocks
from dist_escape.runtime.workers import check_worker_versions


class ErrorScorer:
    """Held-out ratings, matched once to a model's ids and left with the workers."""

    def __init__(self, ratings: ShardedRatings, ids: Sequence[IdTable]) -> None:
        check_worker_versions()
        users, items = map(IdTable.locate, ids, ratings.ids)
        self.ratings, side = ratings, ratings.sides[USERS]
        self._shards = side.blocks().persist()
        self._users = Blocks.of(users[start:stop] for start, stop in side.spans).persist()
        self._items = Blocks.of([items]).persist()

    def scores(self, fitted: Fitted) -> dict[str, float]:
        sides, model = (side.blocks() for side in fitted.sides), fitted.model
        tasks = self._shards.map(_error_sums, self._users, self._items.one(), *map(send, sides), model)
        with progress("evaluating", len(tasks)) as bar:
            sums = tasks.compute(bar.advance)
        squares, absolutes, count, unseen = np.sum(sums, axis=0).tolist()
        errors = {"rmse": math.sqrt(squares / count), "mae": absolutes / count}
        return errors | {"n": int(count), "n_unseen": int(unseen)}

    def beside_baseline(self, fitted: Fitted) -> dict[str, float]:
        baseline = self.scores(fitted.biases_only) if fitted.biases_only else {}
        return self.scores(fitted) | {
            f"biases_only_{key}": baseline[key] for key in ("rmse", "mae") if baseline
        }


def _error_sums(
    source: ShardSource,
    user_rows: np.ndarray,
    item_rows: np.ndarray,
    users: FactorTable,
    items: FactorTable,
    model: RowModel,
) -> tuple[float, float, int, int]:
    shard = source.load()
    pairs = np.repeat(user_rows, shard.counts), item_rows[shard.columns]
    errors = shard.values - model.predict(pairs, users, items)
    return errors @ errors, np.abs(errors).sum(), len(errors), int(((pairs[0] < 0) | (pairs[1] < 0)).sum())
