"""The error of factors on other ratings, shard by shard."""

import math
from collections.abc import Sequence

import numpy as np

from dist_escape.core.progress import progress
from dist_escape.factorization.engine.fitted import Output
from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable
from dist_escape.ratings.dataset import Ratings
from dist_escape.ratings.ids import IdTable
from dist_escape.ratings.layout import ITEMS, USERS, ShardSource
from dist_escape.runtime.blocks import Blocks
from dist_escape.runtime.workers import check_worker_versions


class Scorer:
    """Held-out ratings, matched once to a model's ids and left with the workers."""

    def __init__(self, ratings: Ratings, ids: Sequence[IdTable], output: Output) -> None:
        check_worker_versions()
        users, items = (table.locate(side.ids) for table, side in zip(ids, ratings._sides, strict=True))
        side = ratings._sides[USERS]
        self._shards = Blocks.of(
            [
                (source, users[start:stop])
                for source, (start, stop) in zip(side.sources, side.spans, strict=True)
            ]
        ).persist()
        self._items = Blocks.of([items]).persist()
        self._output = output

    def __call__(self, sides: Sequence[Blocks[FactorBlock]]) -> dict[str, float]:
        factors = sides[USERS].whole(), sides[ITEMS].whole()
        with progress("evaluating", len(self._shards)) as bar:
            sums = self._shards.map(_error_sums, self._items.one(), *factors, self._output).compute(
                bar.advance
            )
        squares, absolutes, count, unseen = np.sum(sums, axis=0).tolist()
        return {
            "rmse": math.sqrt(squares / count),
            "mae": absolutes / count,
            "n": int(count),
            "n_unseen": int(unseen),
        }


def _error_sums(
    held_out: tuple[ShardSource, np.ndarray],
    item_rows: np.ndarray,
    users: Sequence[FactorBlock],
    items: Sequence[FactorBlock],
    output: Output,
) -> tuple[float, float, int, int]:
    source, user_rows = held_out
    shard = source.load()
    pairs = np.repeat(user_rows, shard.counts), item_rows[shard.columns]
    errors = shard.values - output.predict(pairs, [FactorTable(users), FactorTable(items)])
    return errors @ errors, np.abs(errors).sum(), len(errors), int(((pairs[0] < 0) | (pairs[1] < 0)).sum())
