"""Splits and dense subsets. Both sides decide alike on each rating, so no shuffle is needed."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dist_escape.core.progress import progress
from dist_escape.errors import InputError
from dist_escape.ratings.kernels import draw_for_pairs, kept_per_row
from dist_escape.ratings.layout import Side, Statistics, narrow_counts
from dist_escape.ratings.shard import (
    ITEMS,
    USERS,
    Shard,
    ShardSource,
    balanced_bounds,
    joined_counts,
    offsets_of,
    overlapping,
    spans_of,
)
from dist_escape.runtime.blocks import Blocks, evaluate

# A subset keeps its parent's shard boundaries unless one shard would be this much above the mean.
_IMBALANCE = 1.1


class Rule(ABC):
    needs_times = False

    @abstractmethod
    def keep(self, shard: Shard, side: int) -> np.ndarray:
        """Which of the shard's ratings belong to the subset."""


@dataclass(frozen=True)
class RandomShare(Rule):
    """The ratings whose uniform number lies inside [low, high), or outside it."""

    seed: int
    low: float
    high: float
    inside: bool

    def keep(self, shard: Shard, side: int) -> np.ndarray:
        draws = uniform_numbers(shard, side, self.seed)
        return ((self.low <= draws) & (draws < self.high)) == self.inside


def uniform_numbers(shard: Shard, side: int, seed: int) -> np.ndarray:
    draws = np.empty(len(shard.columns))
    draw_for_pairs(shard.first_row, shard.indptr, shard.columns, side == USERS, seed, draws)
    return draws


class Positive(Rule):
    def keep(self, shard: Shard, side: int) -> np.ndarray:
        return shard.values > 0


class RowSet:
    """Some rows of one side, at a bit a row, as it travels with every task."""

    def __init__(self, members: np.ndarray) -> None:
        self._bits, self._size, self._is_all = np.packbits(members), len(members), bool(members.all())

    def mask(self) -> np.ndarray:
        return np.unpackbits(self._bits, count=self._size).view(bool)

    def renumber(self, rows: np.ndarray) -> np.ndarray:
        """The position of each of `rows` among the members."""
        return rows if self._is_all else (np.cumsum(self.mask(), dtype=np.uint32) - np.uint32(1))[rows]


@dataclass(frozen=True)
class AmongRows(Rule):
    """The ratings between chosen users and chosen items."""

    rows: Sequence[RowSet]

    def keep(self, shard: Shard, side: int) -> np.ndarray:
        own = self.rows[side].mask()[shard.first_row : shard.first_row + shard.n_rows]
        return np.repeat(own, shard.counts) & self.rows[1 - side].mask()[shard.columns]


@dataclass(frozen=True)
class _SubsetShard(ShardSource):
    """A shard of a subset, cut from its parent's shards on demand."""

    parents: Sequence[ShardSource]
    parent_span: tuple[int, int]
    first_row: int
    rule: Rule
    side: int
    columns: RowSet

    def segments(self, with_times: bool = False) -> Iterator[Shard]:
        next_row, last_kept = self.first_row, -1
        for parent in self.parents:
            for segment in parent.segments(with_times or self.rule.needs_times):
                inside = segment.between(*self.parent_span)
                kept = inside.where(self.rule.keep(inside, self.side))
                if len(rows := np.flatnonzero(counts := kept.counts)):
                    first_row = next_row - int(kept.first_row + rows[0] == last_kept)
                    next_row, last_kept = first_row + len(rows), kept.first_row + rows[-1]
                    columns = self.columns.renumber(kept.columns)
                    yield Shard(first_row, offsets_of(counts[rows]), columns, kept.values, kept.times).load(
                        with_times
                    )


def subset(sides: Sequence[Side], rule: Rule, if_empty: str) -> tuple[list[Side], Statistics]:
    """The ratings that `rule` keeps, without the users and items that are left with none."""
    counts = _count_kept([side.blocks() for side in sides], rule)
    if not counts[USERS].any():
        raise InputError(if_empty)
    result = []
    for index, parent in enumerate(sides):
        present = counts[index] > 0
        rows, columns = np.flatnonzero(present), RowSet(counts[1 - index] > 0)
        bounds = _bounds(counts[index][rows], np.unique(np.searchsorted(rows, parent.bounds)))
        sources: list[ShardSource] = []
        for start, stop in spans_of(bounds):
            span = (int(rows[start]), int(rows[stop - 1]) + 1)
            parents = [parent.sources[k] for k in overlapping(parent.bounds, *span)]
            sources.append(_SubsetShard(parents, span, start, rule, index, columns))
        if parent.in_memory:
            sources = list(Blocks.of(sources).map(_SubsetShard.load, True).compute())
        result.append(Side(parent.ids.where(present), counts[index][rows], bounds, sources))
    return result, Statistics.combined(result[USERS].blocks().map(Statistics.of).compute())


def dense_core(sides: Sequence[Side], least: tuple[int, int]) -> AmongRows:
    """The largest set of users and items in which each has at least so many ratings."""
    shards = [side.blocks().persist() for side in sides]
    members = [side.counts >= minimum for side, minimum in zip(sides, least, strict=True)]
    while True:
        # Dropping items can leave a user short, and the other way round.
        rule = AmongRows([RowSet(mask) for mask in members])
        enough = [count >= minimum for count, minimum in zip(_count_kept(shards, rule), least, strict=True)]
        if all(map(np.array_equal, enough, members)):
            return rule
        members = enough


def _bounds(counts: np.ndarray, inherited: np.ndarray) -> np.ndarray:
    sizes = np.diff(offsets_of(counts)[inherited])
    return inherited if sizes.max() <= _IMBALANCE * sizes.mean() else balanced_bounds(counts, len(sizes))


def _count_kept(shards: Sequence[Blocks[ShardSource]], rule: Rule) -> list[np.ndarray]:
    tasks = [shards[side].map(_kept_counts, rule, side) for side in (USERS, ITEMS)]
    with progress("selecting ratings", sum(map(len, tasks))) as bar:
        return [np.concatenate(counts) for counts in evaluate(tasks, on_block=bar.advance)]


def _kept_counts(source: ShardSource, rule: Rule, side: int) -> np.ndarray:
    segments = source.segments(rule.needs_times)
    return narrow_counts(
        joined_counts((each.first_row, kept_per_row(each.indptr, rule.keep(each, side))) for each in segments)
    )
