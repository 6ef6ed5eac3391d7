"""Normal equations whose factors must not be negative, by block principal pivoting (Kim and Park 2011).

Guess which factors are zero, solve for the others, and flip every guess that proves wrong. A factor is
held at zero by an infinite penalty, so that all lanes go through the same Cholesky factorization.
"""

from typing import NamedTuple

import numpy as np

from dist_escape.factorization.kernels.systems import Systems, at, factorize, substitute_back
from dist_escape.numerics.jit import kernel
from dist_escape.numerics.vectors import aligned_zeros, lanes, load, store

# Flips of all wrong guesses that may fail to lower their number, before they are flipped one at a time.
_PATIENCE = 3
_MOST_ROUNDS = 60


class Pivoting(NamedTuple):
    equations: np.ndarray  # a copy of the systems' entries
    held: np.ndarray  # for each factor and lane, infinity if it is held at zero, and else 0
    slopes: np.ndarray
    fewest_wrong: np.ndarray  # of each lane
    patience: np.ndarray
    rounding: float


def empty_pivoting(systems: Systems) -> Pivoting:
    equations, held, slopes = (
        aligned_zeros(like.shape, like.dtype) for like in (systems.entries, *[systems.diagonal] * 2)
    )
    fewest_wrong, patience = np.zeros((2, len(held) // systems.order), np.int64)
    return Pivoting(equations, held, slopes, fewest_wrong, patience, 8 * float(np.finfo(held.dtype).eps))


@kernel(_nrt=False)
def hold_at_zero(systems: Systems, batch: int, work: Pivoting, failed: np.ndarray) -> None:
    """Give an infinite penalty to the factors that are zero at the minimum. `failed` marks lanes that never end."""
    entries, count, rank = systems.entries, lanes(systems.entries), systems.unknowns - 1
    for row in range(systems.unknowns + 1):
        for column in range(row + 1):
            store(work.equations, at(systems, row, column), load(entries, at(systems, row, column)))
    for place in range(len(work.held)):
        work.held[place] = 0.0
    for lane in range(count):
        work.fewest_wrong[lane] = rank + 1
    for _ in range(_MOST_ROUNDS):
        factorize(systems)
        substitute_back(systems)
        for k in range(rank):
            slope = load(work.equations, at(systems, k, 0)) * load(entries, at(systems, rank + 1, 0))
            for j in range(1, rank + 1):
                entry = load(work.equations, at(systems, max(j, k), min(j, k)))
                slope = slope + entry * load(entries, at(systems, rank + 1, j))
            store(work.slopes, k * count, slope - load(work.equations, at(systems, rank + 1, k)))
        any_wrong = False
        for lane in range(batch):
            failed[lane] = _flip_wrong_guesses(systems, lane, work)
            any_wrong |= failed[lane]
        for row in range(systems.unknowns + 1):
            for column in range(row + 1):
                store(entries, at(systems, row, column), load(work.equations, at(systems, row, column)))
            store(
                entries,
                at(systems, row, row),
                load(entries, at(systems, row, row)) + load(work.held, row * count),
            )
        if not any_wrong:
            return


@kernel(forceinline=True, _nrt=False)
def _flip_wrong_guesses(systems: Systems, lane: int, work: Pivoting) -> bool:
    count, rank, n_wrong = lanes(work.held), systems.unknowns - 1, 0
    for k in range(rank):
        place, solved = k * count + lane, at(systems, rank + 1, k) + lane
        if work.held[place]:
            is_wrong = work.slopes[place] < -work.rounding * abs(work.equations[solved])
        else:
            is_wrong = systems.entries[solved] < 0
        work.slopes[place] = is_wrong
        n_wrong += is_wrong
    work.patience[lane] = _PATIENCE if n_wrong < work.fewest_wrong[lane] else work.patience[lane] - 1
    work.fewest_wrong[lane] = min(n_wrong, work.fewest_wrong[lane])
    for k in range(rank - 1, -1, -1):
        if work.slopes[k * count + lane]:
            work.held[k * count + lane] = 0.0 if work.held[k * count + lane] else np.inf
            if work.patience[lane] < 0:
                break
    return n_wrong > 0
