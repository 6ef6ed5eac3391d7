"""The error of factors on other ratings, shard by shard."""

import math
from collections.abc import Sequence

import numpy as np

from dist_escape.core.progress import progress
from dist_escape.factorization.engine.fitted import Fitted, FittedRatings
from dist_escape.factorization.engine.routes import Opposite, Route
from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable
from dist_escape.factorization.models.base import RowModel
from dist_escape.ratings.ids import IdTable
from dist_escape.ratings.layout import Side
from dist_escape.ratings.shard import USERS, Shard
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.runtime.blocks import Blocks, PerTask, evaluate
from dist_escape.runtime.workers import check_worker_versions


class ErrorScorer:
    """Held-out ratings, matched once to a model's ids and left with the workers."""

    def __init__(self, ratings: ShardedRatings, ids: Sequence[IdTable]) -> None:
        check_worker_versions()
        users, items = map(IdTable.locate, ids, ratings.ids)
        self.ratings, self._users, self._items = (
            ratings,
            users.astype(np.int32),
            Blocks.of([items.astype(np.int32)]).persist(),
        )
        self._routes: dict[bytes, tuple[Side, Route]] = {}

    def scores(self, fitted: Fitted) -> dict[str, float]:
        users, items = fitted.sides
        if (key := items.bounds.tobytes() * items.stays_in_parts) not in self._routes:
            self._routes[key] = items.route_to(self.ratings.sides[USERS], self._items)
        layout, route = self._routes[key]
        rows = [self._users[start:stop] for start, stop in layout.spans]
        own, is_known = (
            PerTask.of([users.rows_for_task(each).one() for each in rows]),
            Blocks.of(each >= 0 for each in rows),
        )
        tasks = route.map(_error_sums, own, is_known, Opposite(items.blocks()), fitted.model)
        with progress("evaluating", len(tasks)) as bar:
            (sums,) = evaluate([tasks], on_block=bar.advance, pinned=True)
        squares, absolutes, count, unseen = np.sum(sums, axis=0).tolist()
        errors = {"rmse": math.sqrt(squares / count), "mae": absolutes / count}
        return errors | {"n": int(count), "n_unseen": int(unseen)}

    def beside_baseline(self, fitted: Fitted) -> dict[str, float]:
        biases_only = fitted.biases_only if isinstance(fitted, FittedRatings) else None
        baseline = self.scores(biases_only) if biases_only else {}
        return self.scores(fitted) | {
            f"biases_only_{key}": baseline[key] for key in ("rmse", "mae") if baseline
        }


def _error_sums(
    shard: Shard, users: FactorBlock, is_known: np.ndarray, items: FactorTable, model: RowModel
) -> tuple[float, float, int, int]:
    pairs = np.repeat(np.where(is_known, np.arange(shard.n_rows), -1), shard.counts), shard.columns
    errors = shard.values - model.predict(pairs, FactorTable([users]), items)
    return errors @ errors, np.abs(errors).sum(), len(errors), int(((pairs[0] < 0) | (pairs[1] < 0)).sum())
