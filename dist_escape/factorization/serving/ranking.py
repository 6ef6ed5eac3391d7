"""Top-n lists: for a few users right here, and for many in batches on the workers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from dist_escape.core.progress import progress
from dist_escape.factorization.engine.fitted import Fitted
from dist_escape.factorization.engine.routes import row_bytes
from dist_escape.factorization.engine.sides import FittedSide
from dist_escape.factorization.kernels.factors import FactorBlock
from dist_escape.factorization.kernels.top_n import Catalog, Lists, top_n
from dist_escape.factorization.models.base import RowModel
from dist_escape.factorization.serving.histories import Histories, no_history
from dist_escape.ratings.ids import IdTable
from dist_escape.ratings.shard import ITEMS, USERS, Shard
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.runtime.blocks import Blocks, call, evaluate, stretches
from dist_escape.runtime.workers import capacity, check_worker_versions, release_idle_memory
from dist_escape.warning import warn

_MOST_USERS_A_TASK = 100_000
_SAMPLED_USERS = 1000
_CATALOG_BYTES = 100_000_000
_MOST_RESULTS_A_TASK = 1_000_000
_MOST_SCORES_HERE = 1_000_000  # about a millisecond of work, which is less than a graph takes


@dataclass(frozen=True, eq=False)
class Ranker:
    """What decides a list, besides factors and histories."""

    model: RowModel
    popularity: np.ndarray | None
    n: int
    allowed: np.ndarray | None = None  # of each item

    def between(self, start: int, stop: int) -> "Ranker":
        """For these items alone."""
        popularity, allowed = (
            None if each is None else each[start:stop] for each in (self.popularity, self.allowed)
        )
        return replace(self, popularity=popularity, allowed=allowed)

    def for_users(self, items: FactorBlock, first: int = 0, sample: np.ndarray | None = None) -> Catalog:
        return Catalog.of(items.factors, self._allowing(items.bias), first, sample)

    def for_strangers(self, items: FactorBlock, first: int = 0, sample: np.ndarray | None = None) -> Catalog:
        scores = self.model.stranger_scores(items, self.popularity)
        return Catalog.of(no_factors(len(items)), self._allowing(scores), first, sample)

    def by_popularity(self, items: FactorBlock, first: int, sample: np.ndarray) -> Catalog:
        return Catalog.of(no_factors(len(items)), cast(np.ndarray, self.popularity), first, sample)

    def _allowing(self, offsets: np.ndarray) -> np.ndarray:
        return (
            offsets if self.allowed is None else np.where(self.allowed, offsets, offsets.dtype.type(-np.inf))
        )


def no_factors(n_rows: int) -> np.ndarray:
    """For scores that are the same for all users."""
    return np.zeros((n_rows, 1))


class Catalogs:
    """The items, sorted for ranking and left with the workers. A batch visits a large side's parts in turn."""

    def __init__(
        self,
        items: FittedSide,
        make: Callable[[int, int], Callable[..., Catalog]],
        sample: Blocks[np.ndarray],
    ) -> None:
        """`make(start, stop)` gives the function from those items, their first row and the `sample` to a catalog."""
        size = len(items.ids) * row_bytes(items.rank, items.dtype) if items.stays_in_parts else 1
        blocks, calls = items.blocks(), []
        for group in stretches(len(blocks), -(-size // _CATALOG_BYTES)):
            start, stop = items.bounds[group[0]].item(), items.bounds[group[-1] + 1].item()
            calls.append((make(start, stop), blocks.some(group), start, sample.one()))
        self._catalogs = Blocks.from_calls(_catalog, calls)
        evaluate(keep=[self._catalogs], pinned=True)

    def lists(self, queries: Blocks[np.ndarray], n: int, excluded: Blocks[Shard]) -> Blocks[Lists]:
        lists = queries.map(top_n, self._catalogs.one(0), n, excluded)
        for index in range(1, len(self._catalogs)):
            lists = queries.map(top_n, self._catalogs.one(index), n, excluded, lists)
        return lists


def _catalog(
    make: Callable[..., Catalog], blocks: list[FactorBlock], first: int, sample: np.ndarray
) -> Catalog:
    return make(FactorBlock.joined(blocks), first, sample)


def batches_of(n_users: int, n: int) -> list[slice]:
    even = max(1000, -(-n_users // capacity().slots))
    size = max(1, min(_MOST_USERS_A_TASK, _MOST_RESULTS_A_TASK // n, even))
    return [slice(first, min(first + size, n_users)) for first in range(0, max(n_users, 1), size)]


class ListTasks:
    """Makes the tasks that rank a batch of users, given by their rows, which are -1 for strangers."""

    def __init__(self, fitted: Fitted, ranker: Ranker) -> None:
        self._users, self._items, self._ranker = *fitted.sides, ranker

    def of(self, rows: np.ndarray, seen: Blocks[Shard] | None) -> Blocks[Lists]:
        users, n, seen = self._users.rows_for_task(rows), self._ranker.n, seen or call(no_history, len(rows))
        lists, alike = self._for_users.lists(users.map(_factors), n, seen), None
        if len(strangers := np.flatnonzero(rows < 0)):
            alike = self._for_strangers.lists(
                call(no_factors, len(strangers)), n, seen.map(Shard.take, strangers)
            )
        return lists.map(_completed, users.map(_biases), self._ranker.model.mean, strangers, alike)

    def most_popular(self, n_users: int, seen: Blocks[Shard] | None) -> Blocks[Lists]:
        return self._by_popularity.lists(
            call(no_factors, n_users), self._ranker.n, seen or call(no_history, n_users)
        )

    @cached_property
    def _for_users(self) -> Catalogs:
        ranker = replace(self._ranker, popularity=None)  # which would travel with the tasks
        return Catalogs(self._items, lambda *span: ranker.between(*span).for_users, _sample_of(self._users))

    @cached_property
    def _for_strangers(self) -> Catalogs:
        return Catalogs(
            self._items, lambda *span: self._ranker.between(*span).for_strangers, call(no_factors, 1)
        )

    @cached_property
    def _by_popularity(self) -> Catalogs:
        return Catalogs(
            self._items, lambda *span: self._ranker.between(*span).by_popularity, call(no_factors, 1)
        )


def _sample_of(users: FittedSide) -> Blocks[np.ndarray]:
    count = min(_SAMPLED_USERS, int(users.bounds[1]))
    return users.rows_for_task(np.arange(count) * users.bounds[1] // count).map(_factors)


def _factors(block: FactorBlock) -> np.ndarray:
    return np.ascontiguousarray(block.factors)


def _biases(block: FactorBlock) -> np.ndarray:
    return block.bias.copy()


def _completed(
    lists: Lists, biases: np.ndarray, mean: float, strangers: np.ndarray, alike: Lists | None
) -> Lists:
    """With whole scores, and with the lists of the strangers in their places."""
    lists = Lists(lists.columns.astype(np.int32), lists.scores + (biases[:, None].astype(np.float64) + mean))
    if alike is not None:
        lists.columns[strangers], lists.scores[strangers] = alike
    return lists


def _lists_here(fitted: Fitted, ranker: Ranker, rows: np.ndarray, seen: Shard) -> Lists:
    users, items, alike = fitted.sides[USERS].table(rows)[0].take(rows), fitted.sides[ITEMS].gathered(), None
    if len(strangers := np.flatnonzero(rows < 0)):
        alike = top_n(no_factors(len(strangers)), ranker.for_strangers(items), ranker.n, seen.take(strangers))
    lists = top_n(users.factors, ranker.for_users(items), ranker.n, seen)
    return _completed(lists, users.bias, ranker.model.mean, strangers, alike)


def recommendations(
    fitted: Fitted, users: IdTable | None, n: int, exclude: ShardedRatings | None, allowed: np.ndarray | None
) -> Iterator[pd.DataFrame]:
    """Frames of user, item, score and rank, in the order of `users`, a batch at a time."""
    (user_side, item_side), items = fitted.sides, fitted.ids[ITEMS]
    users = user_side.ids if users is None else users
    ranker = Ranker(fitted.model, fitted.popularity, min(n, len(items)), allowed)
    histories = Histories(exclude, users, items) if exclude else None
    is_small = len(users) <= max(1, _MOST_SCORES_HERE // len(items)) and len(users) <= _MOST_USERS_A_TASK
    if is_small and user_side.is_at_hand and item_side.is_at_hand:
        batch = slice(0, len(users))
        seen = histories.here(batch) if histories else no_history(len(users))
        lists = _lists_here(fitted, ranker, user_side.ids.find(users.values), seen)
        yield listing(("user", users), 0, ("item", items), lists)
        return
    check_worker_versions()
    if user_side.stays_in_parts or item_side.stays_in_parts:
        release_idle_memory()
    batches, at_once, tasks = (
        batches_of(len(users), ranker.n),
        2 * capacity().slots,
        ListTasks(fitted, ranker),
    )
    with progress("ranking users", len(users)) as bar:
        # The workers hold one wave of results at a time, and the driver one batch.
        for wave in (batches[first : first + at_once] for first in range(0, len(batches), at_once)):
            rows = [user_side.ids.rows_of(users, batch) for batch in wave]
            left_out = [histories.in_a_task(batch) if histories else None for batch in wave]
            evaluate(keep=(ranked := list(map(tasks.of, rows, left_out))))
            for batch in wave:
                yield listing(("user", users), batch.start, ("item", items), ranked.pop(0).result())
                bar.advance(batch.stop - batch.start)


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


def listing(asked: tuple[str, IdTable], first: int, found: tuple[str, IdTable], lists: Lists) -> pd.DataFrame:
    """Of the lists of the `asked` ids from the `first` on."""
    positions, ranks = np.nonzero(lists.columns >= 0)
    columns = {
        asked[0]: asked[1].take(first + positions),
        found[0]: found[1].take(lists.columns[positions, ranks]),
    }
    return pd.DataFrame(
        columns | {"score": lists.scores[positions, ranks].astype(np.float64), "rank": ranks + 1}, copy=False
    )
