"""The spectral escape: revive dead columns along the top singular pairs of the residual."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dist_escape.factorization.engine.problem import Factorization, State
from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable
from dist_escape.factorization.kernels.moments import linear
from dist_escape.factorization.kernels.products import residuals, row_noise, sparse_product
from dist_escape.factorization.models.explicit import Objective, summarize, total
from dist_escape.ratings.layout import ITEMS, USERS, ShardSource
from dist_escape.runtime.blocks import Blocks, call, evaluate

# A direction is dead below this share of the strongest one's penalty, or this share of the objective.
_DEAD_BESIDE_STRONGEST, _DEAD_BESIDE_OBJECTIVE = 1e-4, 1e-6
_POWER_STEPS = 8
_SPARE_VECTORS = 4
_WORTH_REVIVING = 1.001


@dataclass(frozen=True)
class SpectralEscape:
    """With E the residual and S = diag(lam_u)^-1/2 E diag(lam_i)^-1/2, a new column along a singular
    pair of S lowers the objective exactly when its singular value exceeds 1. Sweeps cannot see this:
    a column that is zero on one side stays zero on both.
    """

    name = "spectral"

    def search(self, problem: Factorization, state: State, rng: np.random.Generator) -> State | None:
        state, moments = problem.with_known_moments(state)
        strength, directions = np.linalg.eigh(moments[USERS].gram + moments[ITEMS].gram)
        floor = max(_DEAD_BESIDE_STRONGEST * strength[-1], _DEAD_BESIDE_OBJECTIVE * state.objective)
        dead = directions[:, strength <= floor]
        if not dead.size or state.objective <= 0:
            return None
        (users, items), _ = evaluate(state.sides)
        state = replace(state, sides=(users, items))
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
) -> tuple[Sequence[Blocks[FactorBlock]], np.ndarray, np.ndarray]:
    """Block power iteration. Returns (U, V), the singular values in decreasing order, and a rotation W.

    The columns of V W and of U W / singular have unit penalty, and are the singular pairs.
    """

    def through(side: int, vectors: Blocks[FactorBlock]) -> Blocks[FactorBlock]:
        factors = state.sides[side], state.sides[1 - side].whole()
        return problem.shards[side].map(_residual_product, *factors, vectors.whole(), side, problem.terms)

    def spectrum(
        vectors: Blocks[FactorBlock], *keep: Blocks[FactorBlock]
    ) -> tuple[list, np.ndarray, np.ndarray]:
        held, ([summary],) = evaluate([vectors, *keep], [call(total, vectors.whole())])
        values, rotation = np.linalg.eigh(summary.moments.gram)
        return held, np.sqrt(np.maximum(values[::-1], 0)), rotation[:, ::-1]

    seed = int(rng.integers(2**63))
    spans = problem.ratings._sides[ITEMS].spans
    items = Blocks.from_calls(_random_vectors, [(seed, *span, count, problem.dtype) for span in spans])
    for _ in range(_POWER_STEPS):
        (items,), lengths, rotation = spectrum(through(ITEMS, through(USERS, items)))
        # Directions at the level of rounding are dropped, not blown up.
        solid = lengths > 10 * math.sqrt(np.finfo(np.float64).eps) * lengths[0]
        items = items.map(linear, rotation * np.divide(1, lengths, out=np.zeros(count), where=solid))
    return spectrum(through(USERS, items), items)


def _random_vectors(seed: int, start: int, stop: int, count: int, dtype: np.dtype) -> FactorBlock:
    return FactorBlock.of(row_noise(seed, start, stop - start, count), 0.0, dtype)


def _residual_product(
    source: ShardSource,
    own: FactorBlock,
    opposite: Sequence[FactorBlock],
    vectors: Sequence[FactorBlock],
    side: int,
    terms: Objective,
) -> FactorBlock:
    """These rows of diag(lam)^-1 E V."""
    shard = source.load()
    lam = terms.row_lam(shard.counts, side)
    errors = residuals(shard, own, FactorTable(opposite), terms.mean)
    block = FactorBlock.of(sparse_product(shard, errors, FactorTable(vectors)) / lam[:, None], 0.0, own.dtype)
    return replace(block, summary=summarize(block, lam, None, with_moments=True))


def _merged(
    block: FactorBlock, living: np.ndarray, vectors: FactorBlock, placement: np.ndarray
) -> FactorBlock:
    return FactorBlock.of(block.factors @ living + vectors.factors @ placement, block.bias, block.dtype)
