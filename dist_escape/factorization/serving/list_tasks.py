"""Top-n lists for many users, in batches on the workers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from dist_escape.core.progress import progress
from dist_escape.factorization.engine.routes import row_bytes
from dist_escape.factorization.engine.sides import FittedSide
from dist_escape.factorization.kernels.factors import FactorBlock
from dist_escape.factorization.kernels.scan import ruled_out
from dist_escape.factorization.kernels.top_n import Catalog, Lists, top_n
from dist_escape.factorization.serving.embedding import Embedding, Encoder
from dist_escape.factorization.serving.histories import no_history
from dist_escape.ratings.shard import Shard
from dist_escape.runtime.blocks import Blocks, call, evaluate, stretches
from dist_escape.runtime.workers import capacity

_MOST_USERS_A_TASK = 100_000
_MOST_RESULTS_A_TASK = 1_000_000
_SAMPLED_USERS = 1000
_CATALOG_BYTES = 100_000_000
# A graph takes longer than so many scores do, and sorting the items longer than so many passes over them.
_MOST_SCORES_HERE, _MOST_PASSES_HERE = 1_000_000, 32


def is_worth_tasks(n_queries: int, side: FittedSide) -> bool:
    most = max(_MOST_PASSES_HERE, _MOST_SCORES_HERE // len(side.ids))
    return n_queries > min(most, _MOST_USERS_A_TASK) or not side.is_at_hand


def batches_of(n_users: int, n: int) -> list[slice]:
    even = max(1000, -(-n_users // capacity().slots))
    size = max(1, min(_MOST_USERS_A_TASK, _MOST_RESULTS_A_TASK // n, even))
    return [slice(first, min(first + size, n_users)) for first in range(0, max(n_users, 1), size)]


def in_waves(
    description: str, n_queries: int, n: int, lists_of: Callable[[slice], Blocks[Lists]]
) -> Iterator[tuple[slice, Lists]]:
    """Each batch with its lists. The workers hold one wave of results at a time, and the driver one batch."""
    batches, at_once = batches_of(n_queries, n), 2 * capacity().slots
    with progress(description, n_queries) as bar:
        for wave in (batches[first : first + at_once] for first in range(0, len(batches), at_once)):
            evaluate(keep=(ranked := list(map(lists_of, wave))))
            for batch in wave:
                yield batch, ranked.pop(0).result()
                bar.advance(batch.stop - batch.start)


def no_factors(n_rows: int) -> np.ndarray:
    """For scores that are the same for all users."""
    return np.zeros((n_rows, 1))


@dataclass(frozen=True, eq=False)
class _CatalogMaker:
    """What decides a catalog, besides the items' vectors."""

    encoder: Encoder
    popularity: np.ndarray | None
    allowed: np.ndarray | None  # of each item

    def between(self, start: int, stop: int) -> "_CatalogMaker":
        """For these items alone."""
        popularity, allowed = (
            None if each is None else each[start:stop] for each in (self.popularity, self.allowed)
        )
        return replace(self, popularity=popularity, allowed=allowed)

    def for_users(self, items: FactorBlock, first: int, sample: np.ndarray) -> Catalog:
        return Catalog.of(items.factors, ruled_out(items.bias, self.allowed), first, sample)

    def for_strangers(self, items: FactorBlock, first: int, sample: np.ndarray) -> Catalog:
        scores = self.encoder.fallback_scores(items, self.popularity)
        return Catalog.of(no_factors(len(items)), ruled_out(scores, self.allowed), first, sample)

    def by_popularity(self, items: FactorBlock, first: int, sample: np.ndarray) -> Catalog:
        return Catalog.of(no_factors(len(items)), cast(np.ndarray, self.popularity), first, sample)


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


class ListTasks:
    """Makes the tasks that rank a batch of `users`, given by their rows, which are -1 for strangers."""

    def __init__(
        self, embedding: Embedding, users: FittedSide, n: int, allowed: np.ndarray | None = None
    ) -> None:
        self._users, self._items, self._n, self._mean = users, embedding.items, n, embedding.encoder.mean
        self._maker = _CatalogMaker(embedding.encoder, embedding.popularity, allowed)

    def of(self, rows: np.ndarray, seen: Blocks[Shard] | None) -> Blocks[Lists]:
        users, n, seen = self._users.rows_for_task(rows), self._n, seen or call(no_history, len(rows))
        lists, alike = self._for_users.lists(users.map(_factors), n, seen), None
        if len(strangers := np.flatnonzero(rows < 0)):
            alike = self._for_strangers.lists(
                call(no_factors, len(strangers)), n, seen.map(Shard.take, strangers)
            )
        return lists.map(_completed, users.map(_biases), self._mean, strangers, alike)

    def most_popular(self, n_users: int, seen: Blocks[Shard] | None) -> Blocks[Lists]:
        return self._by_popularity.lists(
            call(no_factors, n_users), self._n, seen or call(no_history, n_users)
        )

    @cached_property
    def _for_users(self) -> Catalogs:
        maker = replace(self._maker, popularity=None)  # which would travel with the tasks
        return Catalogs(self._items, lambda *span: maker.between(*span).for_users, _sample_of(self._users))

    @cached_property
    def _for_strangers(self) -> Catalogs:
        return Catalogs(
            self._items, lambda *span: self._maker.between(*span).for_strangers, call(no_factors, 1)
        )

    @cached_property
    def _by_popularity(self) -> Catalogs:
        return Catalogs(
            self._items, lambda *span: self._maker.between(*span).by_popularity, call(no_factors, 1)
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
