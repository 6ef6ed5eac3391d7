"""How good top-n lists are, by the held-out ratings that they find."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from dist_escape.core.progress import progress
from dist_escape.errors import InputError
from dist_escape.factorization.engine.fitted import Fitted
from dist_escape.factorization.kernels.top_n import Lists
from dist_escape.factorization.serving.embedding import Embedding
from dist_escape.factorization.serving.encoders import embedding_of
from dist_escape.factorization.serving.histories import ShardedHistories
from dist_escape.factorization.serving.id_lists import AskedIds
from dist_escape.factorization.serving.list_tasks import ListTasks, batches_of
from dist_escape.factorization.serving.ranking import Audience
from dist_escape.ratings.ids import IdTable
from dist_escape.ratings.shard import ITEMS, USERS, Shard
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.runtime.blocks import Blocks, evaluate
from dist_escape.runtime.workers import check_worker_versions
from dist_escape.warning import warn

METRICS = ("precision", "recall", "ndcg", "hit_rate", "map", "mrr")


class _Relevant(NamedTuple):
    """The test pairs of a batch that a list may hold."""

    pairs: Shard
    n_excluded: int


class _UserScores(NamedTuple):
    """Of those users of a batch who have a relevant item."""

    positions: np.ndarray
    scores: np.ndarray  # a column for each of the metrics
    n_relevant: np.ndarray
    listed: np.ndarray  # the distinct items
    n_excluded: int


class _Tally(NamedTuple):
    sums: np.ndarray  # three rows: of the scores, of their squares, and of the known users' scores
    n_users: int
    n_known: int
    n_excluded: int
    listed: np.ndarray

    @staticmethod
    def of(own: _UserScores, is_known: np.ndarray) -> "_Tally":
        known = own.scores[is_known[own.positions]]
        sums = np.array([each.sum(axis=0) for each in (own.scores, own.scores**2, known)])
        return _Tally(sums, len(own.scores), len(known), own.n_excluded, own.listed)

    @staticmethod
    def joined(tallies: Sequence["_Tally"]) -> "_Tally":
        *counted, listed = zip(*tallies, strict=True)
        return _Tally(*map(sum, counted), np.unique(np.concatenate(listed)))  # type: ignore[arg-type, call-arg]

    def means(self, level: float | None) -> dict[str, float]:
        """With a `level`, each is followed by the ends of Student's interval."""
        size, result = max(self.n_users, 1), {}
        means = self.sums[0] / size
        errors = np.sqrt(np.maximum(self.sums[1] / size - means**2, 0) / max(size - 1, 1))
        for name, mean, error in zip(METRICS, means.tolist(), errors, strict=True):
            result[name] = mean
            if level:
                half = float(stdtrit(size - 1, (1 + level) / 2) * error) if size > 1 else 1.0
                result |= {f"{name}_low": max(mean - half, 0.0), f"{name}_high": min(mean + half, 1.0)}
        return result


class RankingScorer:
    """Held-out ratings, matched to a model's `items`.

    With `most_users`, an even sample of the users is scored, and their ratings stay with the workers.
    """

    def __init__(
        self,
        ratings: ShardedRatings,
        items: IdTable,
        n: int,
        exclude: ShardedRatings | None,
        threshold: float | None = None,
        most_users: int | None = None,
    ) -> None:
        check_worker_versions()
        self._n, self._threshold, self._exclude, users = n, threshold, exclude, ratings.ids[USERS]
        if most_users and len(users) > most_users:
            users = IdTable(users.values.take(np.arange(most_users) * len(users) // most_users))
        self._users, self._batches = users, batches_of(len(users), min(n, len(items)))

        def histories(pairs: ShardedRatings) -> list[Blocks[Shard]]:
            columns = _numbered(pairs.ids[ITEMS], items, ratings.ids[ITEMS])
            return list(map(ShardedHistories(pairs, users, columns).in_a_task, self._batches))

        self._seen: Sequence[Blocks[Shard] | None] = (
            histories(exclude) if exclude else [None] * len(self._batches)
        )
        self._relevant = [
            tested.map(_relevant, seen, threshold)
            for tested, seen in zip(histories(ratings), self._seen, strict=True)
        ]
        if most_users:
            evaluate(keep=[*self._relevant, *filter(None, self._seen)])

    def means(self, embedding: Embedding, baseline: bool, level: float | None = None) -> dict[str, float]:
        """Over the users with a relevant rating. With `baseline`, also the coverage and the popular items' scores."""
        rows, lists = self._lists(embedding, baseline)
        results = []
        for own in lists.values():
            tasks = [each.map(_Tally.of, known >= 0) for each, known in zip(own, rows, strict=True)]
            tally = _Tally.joined(_computed(tasks))
            coverage = {"coverage": len(tally.listed) / len(embedding.items.ids)} if baseline else {}
            results.append((tally, tally.means(level), coverage))
        (tally, means, coverage), *popular = results
        result = means | {"n_users": tally.n_users, "n_unknown_users": tally.n_users - tally.n_known}
        result |= {"n_excluded": tally.n_excluded} | coverage
        if 0 < tally.n_known < tally.n_users:
            known = (tally.sums[2] / tally.n_known).tolist()
            result |= {f"known_{name}": mean for name, mean in zip(METRICS, known, strict=True)}
        for _, means, coverage in popular:
            result |= {f"popular_{name}": value for name, value in (means | coverage).items()}
        return result

    def per_user(self, embedding: Embedding, baseline: bool) -> pd.DataFrame:
        rows, lists = self._lists(embedding, baseline)
        columns: dict[str, object] = {}
        for prefix, own in lists.items():
            parts = _computed(own)
            if not columns:
                starts = (batch.start for batch in self._batches)
                positions = np.concatenate(
                    [k + part.positions for k, part in zip(starts, parts, strict=True)]
                )
                if not len(positions):
                    raise InputError(self.why_nobody(sum(part.n_excluded for part in parts)))
                columns = {
                    "user": self._users.take(positions),
                    "known": np.concatenate(rows)[positions] >= 0,
                    "n_relevant": np.concatenate([part.n_relevant for part in parts]),
                }
            scores = np.concatenate([part.scores for part in parts])
            columns |= {prefix + name: scores[:, k] for k, name in enumerate(METRICS)}
        return pd.DataFrame(columns)

    def why_nobody(self, n_excluded: float) -> str:
        if n_excluded:
            return (
                f"All {n_excluded:,} relevant test pairs are among those that are left out of the lists, so there "
                "is nothing to find. Give test pairs that are not among the training pairs."
            )
        return f"No test rating reaches the threshold {self._threshold}. Lower it."

    def _lists(
        self, embedding: Embedding, baseline: bool
    ) -> tuple[list[np.ndarray], dict[str, list[Blocks[_UserScores]]]]:
        """The rows of each batch's users, and the tasks that score it, by the prefix of the scores' names."""
        if embedding.users is None:
            audience = Audience.of_sharded(embedding, AskedIds(self._users), self._exclude)
            users, all_rows = audience.side, audience.rows(slice(0, len(self._users)))
        else:
            users, all_rows = embedding.users, embedding.users.ids.remembered(self._users)
        tasks = ListTasks(embedding, users, min(self._n, len(embedding.items.ids)))
        rows = [all_rows[batch] for batch in self._batches]
        lists = {"": list(map(tasks.of, rows, self._seen))}
        if baseline and embedding.popularity is not None:
            lists["popular_"] = list(map(tasks.most_popular, map(len, rows), self._seen))
        return rows, {
            prefix: [
                each.map(_scored, relevant, self._n)
                for each, relevant in zip(own, self._relevant, strict=True)
            ]
            for prefix, own in lists.items()
        }


class ListValidation:
    """Held-out events, on which a fit scores its lists again and again."""

    def __init__(self, ratings: ShardedRatings, train: ShardedRatings, n: int, most_users: int) -> None:
        self.ratings = ratings
        self._scorer = RankingScorer(ratings, train.ids[ITEMS], n, train, most_users=most_users)

    def scores(self, fitted: Fitted) -> dict[str, float]:
        return self._scorer.means(embedding_of(fitted), baseline=False)

    def beside_baseline(self, fitted: Fitted) -> dict[str, float]:
        if not (scores := self._scorer.means(embedding_of(fitted), baseline=True))["n_users"]:
            warn(f"The validation scores are 0. {self._scorer.why_nobody(scores['n_excluded'])}")
        return scores


def _computed(tasks: Sequence[Blocks]) -> list:
    with progress("ranking batches of users", len(tasks)) as bar:
        return [result for (result,) in evaluate(tasks, on_block=bar.advance)]


def _numbered(ids: IdTable, known: IdTable, tested: IdTable) -> np.ndarray:
    """Each item's row in the model. Test items that it lacks come after its own, as they too may be excluded."""
    columns = known.remembered(ids)
    if columns.min() >= 0:
        return columns
    in_test = tested.locate(ids)
    return np.where((columns < 0) & (in_test >= 0), len(known) + in_test, columns).astype(np.uint32)


def _pair_keys(shard: Shard) -> np.ndarray:
    return (np.arange(shard.n_rows).repeat(shard.counts) << 32) + shard.columns


def _relevant(tested: Shard, seen: Shard | None, threshold: float | None) -> _Relevant:
    tested = tested if threshold is None else tested.where(tested.values >= threshold)
    if seen is None or not len(seen.columns):
        return _Relevant(tested, 0)
    # They are nearly in order already, which a stable sort makes use of.
    keys, seen_keys = _pair_keys(tested), np.sort(_pair_keys(seen), kind="stable")
    is_seen = seen_keys.take(seen_keys.searchsorted(keys), mode="clip") == keys
    return _Relevant(tested.where(~is_seen), int(is_seen.sum()))


def _scored(lists: Lists, relevant: _Relevant, n: int) -> _UserScores:
    # A relevant item that the model does not know counts as missed.
    users = np.flatnonzero(relevant.pairs.counts)
    columns, counts = lists.columns[users], relevant.pairs.counts[users]
    hits = np.isin((users[:, None] << 32) + columns, _pair_keys(relevant.pairs)) & (columns >= 0)
    ranks, found = np.arange(1, columns.shape[1] + 1), hits.sum(axis=1)
    most_hits = min(n, int(counts.max(initial=0)))
    discounts = 1 / np.log2(np.arange(max(len(ranks), most_hits)) + 2)
    scores = {
        "precision": found / float(n),
        "recall": found / counts,
        "ndcg": hits @ discounts[: len(ranks)] / np.cumsum(discounts)[np.minimum(counts, most_hits) - 1],
        "hit_rate": found > 0,
        "map": (hits * hits.cumsum(axis=1)) @ (1 / ranks) / counts,
        "mrr": (found > 0) / (hits.argmax(axis=1) + 1),
    }
    table = np.column_stack([scores[name] for name in METRICS])
    return _UserScores(users, table, counts, np.unique(columns[columns >= 0]), relevant.n_excluded)
