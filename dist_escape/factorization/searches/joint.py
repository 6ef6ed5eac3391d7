"""The paper's restricted joint search: sample rows, gather what they need, solve on the driver, patch."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dist_escape.factorization.engine.problem import Factorization, Sides, State
from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable
from dist_escape.factorization.kernels.products import predict_pairs
from dist_escape.factorization.models.explicit import Objective
from dist_escape.factorization.searches.joint_problem import Rows, Sample, best_move
from dist_escape.ratings.layout import ITEMS, USERS, ShardSource
from dist_escape.runtime.blocks import Blocks, evaluate

_RATINGS_AT_ONCE = 65_536


@dataclass(frozen=True)
class JointSearch:
    """Moves about `sample_size` users and as many items at once, each along one direction."""

    name: str  # of the directions: "random" or "greedy"
    sample_size: int
    rounds = 20

    def search(self, problem: Factorization, state: State, rng: np.random.Generator) -> State | None:
        chosen = [_sample_rows(len(side.ids), self.sample_size, rng) for side in problem.ratings._sides]
        if not all(map(len, chosen)):
            return None
        sides, sample = gather(problem, state, chosen)
        moves, change = best_move(sample, self.name, state.objective, rng)
        if not change < 0:
            return None
        users, items = (
            sides[side].map(_patched, Blocks.of(_by_shard(problem, side, chosen[side], moves[side])))
            for side in (USERS, ITEMS)
        )
        return State((users, items), state.objective + change)


def gather(problem: Factorization, state: State, chosen: Sequence[np.ndarray]) -> tuple[Sides, Sample]:
    """One round trip, whose size depends on the sample and the rank alone."""
    requests = []
    for side in (USERS, ITEMS):
        own, opposite = state.sides[side], state.sides[1 - side].whole()
        partners = chosen[ITEMS] if side == USERS else chosen[USERS][:0]
        calls = [
            (problem.shards[side].one(shard), own.one(shard), opposite, rows, partners, side, problem.terms)
            for shard, (rows, _) in enumerate(_by_shard(problem, side, chosen[side], chosen[side]))
            if len(rows)
        ]
        requests.append(Blocks.from_calls(_describe_rows, calls))
    (users, items), answers = evaluate(state.sides, requests)
    user_rows, item_rows = ([row for shard in side for row in shard] for side in answers)
    sample = Sample(
        sides=[
            Rows(*(np.array([row[part] for row in rows]) for part in range(3)))
            for rows in (user_rows, item_rows)
        ],
        users=np.repeat(np.arange(len(user_rows)), [len(row[3]) for row in user_rows]),
        items=np.concatenate([row[3] for row in user_rows]),
        errors=np.concatenate([row[4] for row in user_rows]),
        rank=problem.rank,
    )
    return (users, items), sample


def _sample_rows(n_rows: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """Each row with probability size / n_rows, without a draw per row."""
    return np.sort(rng.choice(n_rows, rng.binomial(n_rows, min(1.0, size / n_rows)), replace=False))


def _by_shard(
    problem: Factorization, side: int, rows: np.ndarray, payload: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each shard, its share of `rows`, counted from its own first row, and of `payload`."""
    bounds = problem.ratings._sides[side].bounds
    cuts = np.searchsorted(rows, bounds)
    return [(rows[a:b] - first, payload[a:b]) for first, a, b in zip(bounds, cuts, cuts[1:], strict=False)]


def _describe_rows(
    source: ShardSource,
    block: FactorBlock,
    opposite: Sequence[FactorBlock],
    rows: np.ndarray,
    partners: np.ndarray,
    side: int,
    terms: Objective,
) -> list[tuple[np.ndarray, ...]]:
    """For each row: its point, the slope and curvature of its own quadratic, and its residuals with `partners`."""
    shard, own, table = source.load(), FactorTable([block]), FactorTable(opposite)
    size = block.rank + (terms.lam_bias is not None)
    described: list[tuple[np.ndarray, ...]] = []
    for row, lam in zip(rows, terms.row_lam(shard.counts[rows], side), strict=True):
        span = slice(shard.indptr[row], shard.indptr[row + 1])
        columns = shard.columns[span]
        errors = shard.values[span] - predict_pairs(
            np.full(len(columns), row), columns, own, table, terms.mean
        )
        point = np.append(block.factors[row], block.bias[row]).astype(np.float64)[:size]
        ridge = np.array([lam] * block.rank + [terms.lam_bias or 0.0])[:size]
        slope, curvature = -ridge * point, np.diag(ridge)
        for start in range(0, len(columns), _RATINGS_AT_ONCE):
            factors = table.take(columns[start : start + _RATINGS_AT_ONCE]).factors
            design = np.column_stack([factors, np.ones(len(factors))])[:, :size]
            slope += errors[start : start + _RATINGS_AT_ONCE] @ design
            curvature += design.T @ design
        places = np.minimum(np.searchsorted(columns, partners), len(columns) - 1)
        coupled = np.flatnonzero(columns[places] == partners)
        described.append((point, slope, curvature, coupled, errors[places[coupled]]))
    return described


def _patched(block: FactorBlock, patch: tuple[np.ndarray, np.ndarray]) -> FactorBlock:
    rows, moves = patch
    if not len(rows):
        return block
    # A copy, since Dask may run this task again.
    patched = FactorBlock.of(block.factors, block.bias, block.dtype)
    patched.factors[rows] += moves[:, : block.rank]
    patched.bias[rows] += moves[:, block.rank :].sum(axis=1)
    return patched
