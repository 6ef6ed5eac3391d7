"""Top-n lists: for a few users right here, and for many in batches on the workers."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from dist_escape.core.progress import progress
from dist_escape.errors import InputError
from dist_escape.factorization.engine.exchange import send
from dist_escape.factorization.engine.fitted import Fitted
from dist_escape.factorization.kernels.factors import FactorBlock
from dist_escape.factorization.kernels.top_n import top_n
from dist_escape.factorization.models.base import RowModel
from dist_escape.factorization.serving.histories import Histories, no_history
from dist_escape.ratings.ids import IdTable
from dist_escape.ratings.shard import ITEMS, USERS, Shard
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.runtime.blocks import Blocks, evaluate
from dist_escape.runtime.workers import capacity, check_worker_versions
from dist_escape.warning import warn

_MOST_USERS_A_TASK = 20_000
_MOST_RESULTS_A_TASK = 1_000_000
_MOST_SCORES_HERE = 1_000_000  # about a millisecond of work, which is less than a graph takes
# A cosine between factors that few ratings have shaped is mostly chance.
_ENOUGH_RATINGS, _SHARE_WITH_ENOUGH = 10, 0.25


class Lists(NamedTuple):
    """A row for each user. Where too few items are left, the columns end in -1."""

    columns: np.ndarray
    scores: np.ndarray


@dataclass(frozen=True, eq=False)
class Ranker:
    """All that a task needs besides factors and histories."""

    model: RowModel
    popularity: np.ndarray | None
    n: int
    allowed: np.ndarray | None = None  # of each item

    def lists(
        self, users: FactorBlock, is_stranger: np.ndarray, items: FactorBlock, seen: Shard | None
    ) -> Lists:
        seen = seen or no_history(len(users))
        columns, scores = self._top(users.factors, items.factors, items.bias, seen)
        lists = Lists(columns, scores + (users.bias[:, None].astype(np.float64) + self.model.mean))
        if (strangers := np.flatnonzero(is_stranger)).size:
            alike = self.by_scores(self.model.stranger_scores(items, self.popularity), seen.take(strangers))
            lists.columns[strangers], lists.scores[strangers] = alike
        return lists

    def by_scores(self, scores: np.ndarray, seen: Shard) -> Lists:
        """From scores that are the same for all users."""
        return self._top(np.zeros((seen.n_rows, 1)), np.zeros((len(scores), 1)), scores, seen)

    def _top(self, queries: np.ndarray, candidates: np.ndarray, offsets: np.ndarray, seen: Shard) -> Lists:
        if self.allowed is not None:
            offsets = np.where(self.allowed, offsets, offsets.dtype.type(-np.inf))
        return Lists(*top_n(queries, candidates, offsets, min(self.n, len(offsets)), seen))


def batches_of(n_users: int, n: int) -> list[np.ndarray]:
    even = max(1000, -(-n_users // capacity().slots))
    size = max(1, min(_MOST_USERS_A_TASK, _MOST_RESULTS_A_TASK // n, even))
    return np.split(np.arange(n_users), range(size, n_users, size))


class ListTasks:
    """Makes the task that ranks a batch of `rows`, which are -1 for strangers."""

    def __init__(self, fitted: Fitted, ranker: Ranker, rows: np.ndarray) -> None:
        self._users, self._rows, self.ranker = fitted.sides[USERS], rows, Blocks.of([ranker]).persist()
        self._items = send(fitted.sides[ITEMS].blocks().persist(), FactorBlock.joined)

    def of(self, batch: np.ndarray, seen: Blocks[Shard] | None) -> Blocks[Lists]:
        rows = self._rows[batch]
        return self.ranker.map(Ranker.lists, self._users.rows_for_task(rows), rows < 0, self._items, seen)


def recommendations(
    fitted: Fitted, users: IdTable | None, n: int, exclude: ShardedRatings | None, allowed: np.ndarray | None
) -> Iterator[pd.DataFrame]:
    """Frames of user, item, score and rank, in the order of `users`, a batch at a time."""
    (user_side, item_side), items = fitted.sides, fitted.ids[ITEMS]
    users = user_side.ids if users is None else users
    rows, ranker = (
        user_side.ids.find(users.values),
        Ranker(fitted.model, fitted.popularity, min(n, len(items)), allowed),
    )
    histories = Histories(exclude, users, items) if exclude else None
    is_small = len(users) <= max(1, _MOST_SCORES_HERE // len(items)) and len(users) <= _MOST_USERS_A_TASK
    if is_small and user_side.is_at_hand and item_side.is_at_hand:
        batch, (table, _) = np.arange(len(users)), user_side.table(rows)
        lists = ranker.lists(
            table.take(rows), rows < 0, item_side.gathered(), histories.here(batch) if histories else None
        )
        yield _listing(("user", users), batch, ("item", items), lists)
        return
    check_worker_versions()
    batches, at_once = batches_of(len(users), ranker.n), 2 * capacity().slots
    tasks = ListTasks(fitted, ranker, rows)
    with progress("ranking users", len(users)) as bar:
        # In waves, so that the driver holds only a few batches of results at a time.
        for wave in (batches[first : first + at_once] for first in range(0, len(batches), at_once)):
            results = evaluate(
                [tasks.of(batch, histories.in_a_task(batch) if histories else None) for batch in wave]
            )
            for batch, (lists,) in zip(wave, results, strict=True):
                yield _listing(("user", users), batch, ("item", items), lists)
                bar.advance(len(batch))


def allowed_items(known: IdTable, candidates: IdTable | None, blocked: IdTable | None) -> np.ndarray | None:
    """Ids that the model does not know are passed over."""
    if candidates is None and blocked is None:
        return None
    allowed = np.full(len(known), candidates is None)
    for ids, value, name in ((candidates, True, "candidate"), (blocked, False, "blocked")):
        if ids is not None and len(ids):
            rows = known.find(ids.values)
            allowed[rows[rows >= 0]] = value
            if (rows < 0).all():
                warn(f"None of the {name} items is in the model. Check their ids.")
    return allowed


def similar_items(fitted: Fitted, items: IdTable, n: int, min_ratings: int | None) -> pd.DataFrame:
    """For each of `items`, the others whose factors have the largest cosine with its own."""
    side, counts = fitted.sides[ITEMS], fitted.item_counts
    rows = side.ids.find(items.values)
    if (rows < 0).any():
        unknown = items.values[int(np.argmin(rows))].as_py()
        raise InputError(f"The model has no item {unknown!r}. Give one of the items that it was fitted to.")
    factors = side.gathered().factors
    lengths, offsets = np.linalg.norm(factors, axis=1, keepdims=True), np.zeros(len(factors), factors.dtype)
    directions = np.divide(factors, lengths, out=np.zeros_like(factors), where=lengths > 0)
    if counts is not None:
        # Fewer will do where most items have fewer, and the lists must be full.
        enough = np.sort(counts)[-min(len(counts), max(n + 1, int(_SHARE_WITH_ENOUGH * len(counts))))]
        offsets[counts < (min(enough, _ENOUGH_RATINGS) if min_ratings is None else min_ratings)] = -np.inf
    elif min_ratings:
        raise InputError("This model was saved without its items' counts. Fit it again to use min_ratings.")
    themselves = Shard(0, np.arange(len(rows) + 1), rows.astype(np.uint32), np.zeros(len(rows)))
    lists = Lists(*top_n(directions[rows], directions, offsets, min(n, len(factors)), themselves))
    return _listing(("item", items), np.arange(len(rows)), ("similar_item", side.ids), lists)


def _listing(
    asked: tuple[str, IdTable], rows: np.ndarray, found: tuple[str, IdTable], lists: Lists
) -> pd.DataFrame:
    positions, ranks = np.nonzero(lists.columns >= 0)
    columns = {
        asked[0]: asked[1].take(rows[positions]),
        found[0]: found[1].take(lists.columns[positions, ranks]),
    }
    return pd.DataFrame(
        columns | {"score": lists.scores[positions, ranks].astype(np.float64), "rank": ranks + 1}, copy=False
    )
