"""Rebalancing: lower the penalty by moves that leave every prediction alone."""

from dataclasses import replace

import numpy as np

from dist_escape.core.protocols import ScheduledSearch
from dist_escape.factorization.engine.problem import Factorization, State
from dist_escape.factorization.kernels.factors import affine
from dist_escape.factorization.kernels.summary import FactorMoments
from dist_escape.ratings.shard import ITEMS, USERS

# Added to both Gram matrices, relative to their size. It keeps M invertible where columns have died.
_RIDGE = 1e-9


class Rebalancing(ScheduledSearch[State]):
    """P -> P M and Q -> Q M^-T with the best M; with biases, first the best shift of each side.

    It needs only the moments that a sweep reports, and its maps run inside the next graph.
    Non-negative factors are not shifted, and their M is diagonal.
    """

    name = "rebalance"
    timing = "after_sweep"
    keeps_predictions = True

    def search(self, problem: Factorization, state: State, rng: np.random.Generator) -> State | None:
        before, lams = problem.moments(state), [problem.model.bias_lam(side) for side in (USERS, ITEMS)]
        maps = [np.eye(problem.rank + 2), np.eye(problem.rank + 2)]

        def now(side: int) -> FactorMoments:
            return before[side].after(maps[side])

        nonnegative = problem.model.nonnegative
        for side in (USERS, ITEMS) if all(lams) and not nonnegative else ():
            own, opposite = _best_shift(now(side), now(1 - side), lams[side], lams[1 - side])
            maps[side], maps[1 - side] = maps[side] @ own, maps[1 - side] @ opposite
        best = _best_scales if nonnegative else best_mixing
        for side, mixing in enumerate(best(now(USERS).gram, now(ITEMS).gram)):
            maps[side][:, :-2] = maps[side][:, :-2] @ mixing
        after = now(USERS), now(ITEMS)
        gain = sum(
            before[side].penalty(lams[side]) - after[side].penalty(lams[side]) for side in (USERS, ITEMS)
        )
        sides = state.sides[USERS].map(affine, maps[USERS]), state.sides[ITEMS].map(affine, maps[ITEMS])
        return replace(state, sides=sides, objective=state.objective - gain, moments=after)


def _best_shift(
    own: FactorMoments, opposite: FactorMoments, own_lam: float, opposite_lam: float
) -> tuple[np.ndarray, np.ndarray]:
    """Maps for (p, a) -> (p + c, a + d) and b -> b - q . c - d. The penalty is quadratic in (c, d).

    The two lams are those of the biases.
    """
    rank = len(own.gram)
    q_and_one = [*range(rank), rank + 1]
    curvature = opposite_lam * opposite.plain[np.ix_(q_and_one, q_and_one)]
    curvature += np.diag([own.weighted[-1, -1]] * rank + [own_lam * own.plain[-1, -1]])
    own_sums = np.append(own.weighted[:rank, -1], own_lam * own.plain[rank, -1])
    slope = opposite_lam * opposite.plain[q_and_one, rank] - own_sums
    # A trace of ridge, for a tiny lam beside fewer rows than columns.
    shift = np.linalg.solve(curvature + np.diag(_RIDGE * np.diag(curvature)), slope)
    own_map, opposite_map = np.eye(rank + 2), np.eye(rank + 2)
    own_map[-1, :-1], opposite_map[q_and_one, rank] = shift, -shift
    return own_map, opposite_map


def best_mixing(users: np.ndarray, items: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """M and M^-T that minimize tr(M^T A M) + tr(M^-1 B M^-T).

    The condition is S A S = B for S = M M^T. The symmetric root of S does not rotate the frame,
    so successive sweeps stay comparable.
    """
    identity, size = np.eye(len(users)), np.trace(users) + np.trace(items)
    if not size > 0:
        return identity, identity
    left, right = (np.linalg.cholesky(gram / size + _RIDGE * identity) for gram in (users, items))
    _, singular, rotation = np.linalg.svd(left.T @ right)
    frame, stretch, _ = np.linalg.svd(right @ rotation.T / np.sqrt(singular))
    return (frame * stretch) @ frame.T, (frame / stretch) @ frame.T


def _best_scales(users: np.ndarray, items: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same for a diagonal M."""
    left, right = np.diag(users), np.diag(items)
    scales = np.divide(right, left, out=np.ones(len(left)), where=(left > 0) & (right > 0)) ** 0.25
    return np.diag(scales), np.diag(1 / scales)
