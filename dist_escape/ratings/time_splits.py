"""Rules that hold out the latest ratings: of all, or of each user."""

from dataclasses import dataclass

import numpy as np

from dist_escape.ratings.layout import Side
from dist_escape.ratings.shard import USERS, Shard, ShardSource
from dist_escape.ratings.subsets import Rule, uniform_numbers

# Of each shard's times. The share of a larger split is right to about one part in this.
_QUANTILES = 20_000


@dataclass(frozen=True)
class FromTime(Rule):
    """The ratings from one moment on, or those before it."""

    start: float
    inside: bool
    needs_times = True

    def keep(self, shard: Shard, side: int) -> np.ndarray:
        return (_times(shard) >= self.start) == self.inside


@dataclass(frozen=True, eq=False)
class FromUsersTime(Rule):
    """The ratings after each user's last training rating, or the others. Equal times are put in a random order."""

    times: np.ndarray
    draws: np.ndarray
    seed: int
    inside: bool
    needs_times = True

    def keep(self, shard: Shard, side: int) -> np.ndarray:
        users, times = shard.rows() if side == USERS else shard.columns, _times(shard)
        is_later = uniform_numbers(shard, side, self.seed) > self.draws[users]
        return np.where(times == self.times[users], is_later, times > self.times[users]) == self.inside


def latest_of_all(users: Side, fraction: float) -> list[Rule]:
    """Train and test. The cut is the one between two different times that comes nearest to `fraction`."""
    samples = users.blocks().map(_time_quantiles).compute()
    weights = [
        np.full(len(sample), size / len(sample))
        for sample, size in zip(samples, users.shard_sizes, strict=True)
    ]
    times, places = np.unique(np.concatenate(samples), return_inverse=True)
    later = np.bincount(places, np.concatenate(weights))[::-1].cumsum()[::-1]
    best = 1 + np.abs(later[1:] - fraction * later[0]).argmin() if len(times) > 1 else 0
    return [FromTime(times[best], inside) for inside in (False, True)]


def latest_of_each(users: Side, fraction: float, seed: int) -> list[Rule]:
    """Train and test. A user with two ratings or more has at least one in each."""
    times, draws = map(
        np.concatenate, zip(*users.blocks().map(_last_trained, fraction, seed).compute(), strict=True)
    )
    return [FromUsersTime(times, draws, seed, inside) for inside in (False, True)]


def _times(shard: Shard) -> np.ndarray:
    assert shard.times is not None
    return shard.times


def _time_quantiles(source: ShardSource) -> np.ndarray:
    times = np.sort(_times(source.load(with_times=True)))
    count = min(len(times), _QUANTILES)
    return times[((np.arange(count) + 0.5) * (len(times) / count)).astype(int)]


def _last_trained(source: ShardSource, fraction: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    shard = source.load(with_times=True)
    times, draws = _times(shard), uniform_numbers(shard, USERS, seed)
    tested = np.minimum(np.maximum(np.rint(fraction * shard.counts).astype(int), 1), shard.counts - 1)
    last = np.lexsort((draws, times, shard.rows()))[shard.indptr[1:] - tested - 1]
    return times[last], draws[last]
