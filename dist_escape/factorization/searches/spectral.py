"""The spectral escape: revive dead columns along the top singular pairs of the residual."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dist_escape.core.protocols import ScheduledSearch
from dist_escape.factorization.engine.exchange import Factors, send
from dist_escape.factorization.engine.problem import Factorization, State
from dist_escape.factorization.engine.start import random_block
from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable, linear
from dist_escape.factorization.models.base import RowModel
from dist_escape.ratings.shard import ITEMS, USERS, Shard
from dist_escape.runtime.blocks import Blocks, evaluate

# A direction is dead below this share of the strongest one's penalty, or this share of the objective.
_DEAD_BESIDE_STRONGEST, _DEAD_BESIDE_OBJECTIVE = 1e-4, 1e-6
_POWER_STEPS = 8
_SPARE_VECTORS = 4
_WORTH_REVIVING = 1.001


class SpectralEscape(ScheduledSearch[State]):
    """With E the residual and S = diag(lam_u)^-1/2 E diag(lam_i)^-1/2, a new column along a singular
    pair of S lowers the objective exactly when its singular value exceeds 1. Sweeps cannot see this:
    a column that is zero on one side stays zero on both.
    """

    name = "spectral"

    def search(self, problem: Factorization, state: State, rng: np.random.Generator) -> State | None:
        moments = problem.moments(state)
        strength, directions = np.linalg.eigh(moments[USERS].gram + moments[ITEMS].gram)
        floor = max(_DEAD_BESIDE_STRONGEST * strength[-1], _DEAD_BESIDE_OBJECTIVE * state.objective)
        dead = directions[:, strength <= floor]
        if not dead.size or state.objective <= 0:
            return None
        evaluate(keep=state.sides)
        vectors, singular, rotation = _top_pairs(problem, state, dead.shape[1] + _SPARE_VECTORS, rng)
        count = min(int((singular > _WORTH_REVIVING).sum()), dead.shape[1])
        if not count:
            return None
        singular, rotation, dead = singular[:count], rotation[:, :count], dead[:, :count]
        excess = singular - 1
        living = np.eye(problem.rank) - dead @ dead.T

        def revived(size: float) -> State:
            to_items = rotation * np.sqrt(size * excess)
            users = state.sides[USERS].map(_merged, living, vectors[USERS], (to_items / singular) @ dead.T)
            items = state.sides[ITEMS].map(_merged, living, vectors[ITEMS], to_items @ dead.T)
            return problem.measure((users, items))

        # The objective is a parabola in `size` whose slope is known, so one trial gives its minimum.
        slope = 2 * float(excess @ excess)
        trial = state.objective / slope
        curvature = (revived(trial).objective - state.objective + slope * trial) / trial**2
        return revived(slope / (2 * curvature)) if curvature > 0 else None


def _top_pairs(
    problem: Factorization, state: State, count: int, rng: np.random.Generator
) -> tuple[Sequence[Factors], np.ndarray, np.ndarray]:
    """Block power iteration. Returns (U, V), the singular values in decreasing order, and a rotation W.

    The columns of V W and of U W / singular have unit penalty, and are the singular pairs.
    """

    def through(side: int, vectors: Factors) -> Factors:
        factors = state.sides[side], send(state.sides[1 - side]), send(vectors)
        return problem.exchange.over_shards(_residual_product, side, *factors, side, problem.model)

    def spectrum(vectors: Factors, *keep: Factors) -> tuple[np.ndarray, np.ndarray]:
        (summary,) = problem.exchange.totals([vectors], keep=[vectors, *keep])
        assert summary.moments
        values, rotation = np.linalg.eigh(summary.moments.gram)
        return np.sqrt(np.maximum(values[::-1], 0)), rotation[:, ::-1]

    seed, spans = int(rng.integers(2**63)), problem.ratings.sides[ITEMS].spans
    items = Blocks.from_calls(
        random_block, [(seed, a, np.broadcast_to(1.0, b - a), count, problem.dtype) for a, b in spans]
    )
    for _ in range(_POWER_STEPS):
        lengths, rotation = spectrum(items := through(ITEMS, through(USERS, items)))
        # Directions at the level of rounding are dropped, not blown up.
        solid = lengths > 10 * math.sqrt(np.finfo(np.float64).eps) * lengths[0]
        items = items.map(linear, rotation * np.divide(1, lengths, out=np.zeros(count), where=solid))
    users = through(USERS, items)
    return (users, items), *spectrum(users, items)


def _residual_product(
    shard: Shard,
    own: FactorBlock,
    opposite: FactorTable,
    vectors: FactorTable,
    side: int,
    model: RowModel,
) -> FactorBlock:
    """These rows of diag(lam)^-1 E V."""
    lam, product = (
        model.row_lam(shard.counts, side),
        model.residual_product(shard, own, opposite, vectors, side),
    )
    block = FactorBlock.of(product / lam[:, None], 0.0, own.dtype)
    return replace(block, summary=model.penalties(block, lam, with_moments=True))


def _merged(
    block: FactorBlock, living: np.ndarray, vectors: FactorBlock, placement: np.ndarray
) -> FactorBlock:
    return FactorBlock.of(block.factors @ living + vectors.factors @ placement, block.bias, block.dtype)
