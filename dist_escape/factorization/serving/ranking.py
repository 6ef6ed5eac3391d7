"""Top-n lists and their metrics, for batches of users on the workers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dist_escape.core.progress import progress
from dist_escape.errors import InputError
from dist_escape.factorization.engine.exchange import send
from dist_escape.factorization.engine.fitted import Fitted
from dist_escape.factorization.kernels.factors import FactorBlock
from dist_escape.factorization.kernels.top_n import top_n
from dist_escape.ratings.ids import IdTable
from dist_escape.ratings.shard import ITEMS, USERS, Shard, ShardSource, offsets_of
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.runtime.blocks import Blocks, Broadcast, call
from dist_escape.runtime.workers import capacity, check_worker_versions

_MOST_USERS_A_TASK = 20_000
_MOST_RESULTS_A_TASK = 1_000_000


def recommendations(
    fitted: Fitted, users: IdTable | None, n: int, exclude: ShardedRatings | None
) -> Iterator[pd.DataFrame]:
    """Frames of user, item, score and rank, in the order of `users`, a batch at a time."""
    users = fitted.ids[USERS] if users is None else users
    is_unseen = fitted.sides[USERS].ids.find(users.values) < 0
    for rows, (columns, scores) in _in_batches(fitted, users, n, exclude, None, _as_they_are):
        scores = scores + is_unseen[rows, None] * fitted.model.stranger_offset
        yield _listing(("user", users), rows, ("item", fitted.sides[ITEMS].ids), columns, scores)


def metrics(
    fitted: Fitted, test: ShardedRatings, n: int, exclude: ShardedRatings | None, threshold: float | None
) -> dict[str, float]:
    """Precision, recall and NDCG at `n`, averaged over the users who have a relevant test rating."""
    batches = _in_batches(fitted, test.sides[USERS].ids, n, exclude, test, _metric_sums, n, threshold)
    *sums, users = np.sum([sums for _, sums in batches], axis=0).tolist()
    if not users:
        raise InputError(f"No test rating reaches the threshold {threshold}. Lower it.")
    means = {name: total / users for name, total in zip(("precision", "recall", "ndcg"), sums, strict=True)}
    return {**means, "n_users": int(users)}


def similar_items(fitted: Fitted, items: IdTable, n: int) -> pd.DataFrame:
    """For each of `items`, the others whose factors have the largest cosine with its own."""
    side = fitted.sides[ITEMS]
    rows = side.ids.find(items.values)
    if (rows < 0).any():
        unknown = items.values[int(np.argmin(rows))].as_py()
        raise InputError(f"The model has no item {unknown!r}. Give one of the items that it was fitted to.")
    factors = side.gathered().factors
    lengths = np.linalg.norm(factors, axis=1, keepdims=True)
    directions = np.divide(factors, lengths, out=np.zeros_like(factors), where=lengths > 0)
    themselves = Shard(0, np.arange(len(rows) + 1), rows.astype(np.uint32), np.zeros(len(rows)))
    columns, scores = top_n(directions[rows], directions, min(n, len(factors)), themselves)
    return _listing(("item", items), np.arange(len(rows)), ("similar_item", side.ids), columns, scores)


def _listing(
    asked: tuple[str, IdTable],
    rows: np.ndarray,
    found: tuple[str, IdTable],
    columns: np.ndarray,
    scores: np.ndarray,
) -> pd.DataFrame:
    positions, ranks = np.nonzero(columns >= 0)
    return pd.DataFrame(
        {
            asked[0]: asked[1].take(rows[positions]),
            found[0]: found[1].take(columns[positions, ranks]),
            "score": scores[positions, ranks].astype(np.float64),
            "rank": ranks + 1,
        }
    )


@dataclass(frozen=True)
class _Rated:
    """What some users have rated, as the shards that hold it. Item numbers are the model's, -1 if unknown."""

    sources: Sequence[ShardSource]
    rows: np.ndarray  # each user's row in those ratings, or -1
    item_rows: np.ndarray

    def load(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The user's position in the batch, the item and the value of each rating, sorted by user."""
        found = [(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))]
        for source in self.sources:
            shard = source.load()
            users = np.flatnonzero((self.rows - shard.first_row) // shard.n_rows == 0)
            rows = self.rows[users] - shard.first_row
            counts = shard.counts[rows]
            picks = np.repeat(shard.indptr[rows] - offsets_of(counts)[:-1], counts) + np.arange(counts.sum())
            items = self.item_rows[shard.columns[picks]]
            found.append((np.repeat(users, counts), items, shard.values[picks]))
        users, items, values = (np.concatenate(parts) for parts in zip(*found, strict=True))
        order = np.argsort(users, kind="stable")
        return users[order], items[order], values[order]


def _rated_by(
    fitted: Fitted, users: IdTable, ratings: ShardedRatings | None
) -> Callable[[np.ndarray], Broadcast | None]:
    """A function from a batch of `users` to the task argument that says what they rated."""
    if ratings is None:
        return lambda batch: None
    side = ratings.sides[USERS]
    rows, shards = side.ids.find(users.values), side.blocks().persist()
    item_rows = Blocks.of([fitted.sides[ITEMS].ids.find(ratings.sides[ITEMS].ids.values)]).persist()

    def argument(batch: np.ndarray) -> Broadcast:
        needed = np.unique(np.searchsorted(side.bounds, rows[batch][rows[batch] >= 0], "right") - 1)
        return call(_Rated, shards.some(needed), rows[batch], item_rows.one()).one()

    return argument


def _in_batches(
    fitted: Fitted,
    users: IdTable,
    n: int,
    exclude: ShardedRatings | None,
    test: ShardedRatings | None,
    finish: Callable[..., Any],
    *arguments: object,
) -> Iterator[tuple[np.ndarray, Any]]:
    """Each batch's positions in `users`, with `finish(columns, scores, test ratings, *arguments)`."""
    check_worker_versions()
    user_side, item_side = fitted.sides
    n, slots = min(n, len(item_side.ids)), capacity().slots
    size = max(1, min(_MOST_USERS_A_TASK, _MOST_RESULTS_A_TASK // n, max(1000, -(-len(users) // slots))))
    batches = np.split(np.arange(len(users)), range(size, len(users), size))
    rows, items = user_side.ids.find(users.values), item_side.blocks().persist()
    excluded, tested = _rated_by(fitted, users, exclude), _rated_by(fitted, users, test)

    with progress("ranking users", len(users)) as bar:
        # In waves, so that the driver holds only a few batches of results at a time.
        for first in range(0, len(batches), 2 * slots):
            wave = batches[first : first + 2 * slots]
            shared = (send(items, FactorBlock.joined), n, fitted.model.mean, finish, arguments)
            calls = [(user_side.rows_for_task(rows[b]).one(), excluded(b), tested(b), *shared) for b in wave]
            yield from zip(wave, Blocks.from_calls(_rank, calls).compute(), strict=True)
            bar.advance(sum(map(len, wave)))


def _rank(
    users: FactorBlock,
    excluded: _Rated | None,
    tested: _Rated | None,
    items: FactorBlock,
    n: int,
    mean: float,
    finish: Callable[..., Any],
    arguments: Sequence[Any],
) -> Any:
    who, what, _ = (excluded or _Rated([], np.empty(0), np.empty(0))).load()
    counts = np.bincount(who[what >= 0], minlength=len(users))
    seen = Shard(0, offsets_of(counts), what[what >= 0].astype(np.uint32), np.empty(0))
    queries = np.column_stack([users.factors, np.ones_like(users.bias)])
    columns, scores = top_n(queries, np.column_stack([items.factors, items.bias]), n, seen)
    return finish(columns, scores + (users.bias[:, None].astype(np.float64) + mean), tested, *arguments)


def _as_they_are(columns: np.ndarray, scores: np.ndarray, _tested: None) -> tuple[np.ndarray, np.ndarray]:
    return columns, scores


def _metric_sums(
    columns: np.ndarray, _scores: np.ndarray, tested: _Rated, n: int, threshold: float | None
) -> list[float]:
    users, items, values = tested.load()
    if threshold is not None:
        users, items = users[values >= threshold], items[values >= threshold]
    # A relevant item that the model does not know counts as missed.
    relevant = np.bincount(users, minlength=len(columns))
    listed = (np.arange(len(columns))[:, None] << 32) + columns
    hits = (np.isin(listed, (users[items >= 0] << 32) + items[items >= 0]) & (columns >= 0))[relevant > 0]
    relevant = relevant[relevant > 0]
    discounts = 1 / np.log2(np.arange(max(columns.shape[1], min(n, relevant.max(initial=0)))) + 2)
    ideal = np.cumsum(discounts)[np.minimum(relevant, n) - 1]
    gains = hits @ discounts[: columns.shape[1]]
    return [hits.sum() / n, (hits.sum(axis=1) / relevant).sum(), (gains / ideal).sum(), len(relevant)]
