"""How good top-n lists are, by the held-out ratings that they find."""

from typing import NamedTuple

import numpy as np

from dist_escape.core.progress import progress
from dist_escape.errors import InputError
from dist_escape.factorization.engine.fitted import Fitted
from dist_escape.factorization.kernels.top_n import Lists
from dist_escape.factorization.serving.histories import Histories
from dist_escape.factorization.serving.ranking import ListTasks, Ranker, batches_of
from dist_escape.ratings.ids import IdTable
from dist_escape.ratings.shard import ITEMS, USERS, Shard
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.runtime.blocks import Blocks, evaluate
from dist_escape.runtime.workers import check_worker_versions


class _Tally(NamedTuple):
    sums: np.ndarray  # of precision, recall and NDCG
    n_users: int
    listed: np.ndarray  # the distinct items


class RankingScorer:
    """Held-out ratings, matched to a model's ids.

    With `most_users`, an even sample of the users is scored, and their ratings stay with the workers.
    """

    def __init__(
        self,
        ratings: ShardedRatings,
        ids: list[IdTable],
        n: int,
        exclude: ShardedRatings | None,
        threshold: float | None = None,
        most_users: int | None = None,
    ) -> None:
        check_worker_versions()
        self.ratings, self._n, self._threshold, users = ratings, n, threshold, ratings.ids[USERS]
        if most_users and len(users) > most_users:
            users = IdTable(users.values.take(np.arange(most_users) * len(users) // most_users))
        self._rows, self._batches = ids[USERS].locate(users), batches_of(len(users), min(n, len(ids[ITEMS])))
        self._tested = list(map(Histories(ratings, users, ids[ITEMS]).in_a_task, self._batches))
        histories = Histories(exclude, users, ids[ITEMS]) if exclude else None
        self._seen = [histories.in_a_task(batch) if histories else None for batch in self._batches]
        if most_users:
            evaluate(keep=[*self._tested, *filter(None, self._seen)])

    def scores(self, fitted: Fitted) -> dict[str, float]:
        """Precision, recall and NDCG, averaged over the users with a relevant rating; and the share of items listed."""
        tasks, rows = self._tasks(fitted), (self._rows[batch] for batch in self._batches)
        return self._averaged(list(map(tasks.of, rows, self._seen)), fitted)

    def beside_baseline(self, fitted: Fitted) -> dict[str, float]:
        scores = self.scores(fitted)
        if fitted.popularity is None:
            return scores
        sizes = (batch.stop - batch.start for batch in self._batches)
        popular = self._averaged(list(map(self._tasks(fitted).most_popular, sizes, self._seen)), fitted)
        return scores | {f"popular_{name}": value for name, value in popular.items() if name != "n_users"}

    def _tasks(self, fitted: Fitted) -> ListTasks:
        return ListTasks(
            fitted, Ranker(fitted.model, fitted.popularity, min(self._n, len(fitted.ids[ITEMS])))
        )

    def _averaged(self, lists: list[Blocks[Lists]], fitted: Fitted) -> dict[str, float]:
        tasks = [
            own.map(_tally, tested, self._n, self._threshold)
            for own, tested in zip(lists, self._tested, strict=True)
        ]
        with progress("ranking batches of users", len(tasks)) as bar:
            tallies = [tally for (tally,) in evaluate(tasks, on_block=bar.advance)]
        if not (n_users := sum(tally.n_users for tally in tallies)):
            raise InputError(f"No test rating reaches the threshold {self._threshold}. Lower it.")
        precision, recall, ndcg = (np.sum([tally.sums for tally in tallies], axis=0) / n_users).tolist()
        coverage = len(np.unique(np.concatenate([tally.listed for tally in tallies]))) / len(
            fitted.ids[ITEMS]
        )
        return {
            "precision": precision,
            "recall": recall,
            "ndcg": ndcg,
            "n_users": n_users,
            "coverage": coverage,
        }


def _tally(lists: Lists, tested: Shard, n: int, threshold: float | None) -> _Tally:
    tested = tested if threshold is None else tested.where(tested.values >= threshold)
    # A relevant item that the model does not know counts as missed.
    users = np.flatnonzero(tested.counts)
    columns, relevant = lists.columns[users], tested.counts[users]
    pairs = (tested.rows().astype(np.int64) << 32) + tested.columns
    hits = np.isin((users[:, None] << 32) + columns, pairs) & (columns >= 0)
    discounts = 1 / np.log2(np.arange(max(columns.shape[1], min(n, relevant.max(initial=0)))) + 2)
    gains = hits @ discounts[: columns.shape[1]] / np.cumsum(discounts)[np.minimum(relevant, n) - 1]
    sums = [hits.sum() / n, (hits.sum(axis=1) / relevant).sum(), gains.sum()]
    return _Tally(np.array(sums), len(users), np.unique(columns[columns >= 0]))
