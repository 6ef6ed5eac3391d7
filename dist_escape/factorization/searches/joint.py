"""The paper's restricted joint search: sample rows, gather what they need, solve on the driver, patch."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dist_escape.core.protocols import ScheduledSearch
from dist_escape.factorization.engine.exchange import send
from dist_escape.factorization.engine.problem import Factorization, State
from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable
from dist_escape.factorization.kernels.products import predict_pairs
from dist_escape.factorization.models.explicit import ExplicitModel
from dist_escape.factorization.searches.joint_problem import Sample, SampledRows, best_move
from dist_escape.ratings.shard import ITEMS, USERS, ShardSource
from dist_escape.runtime.blocks import Blocks, evaluate

_RATINGS_AT_ONCE = 65_536


@dataclass
class JointSearch(ScheduledSearch[State]):
    """Moves about `sample_size` users and as many items at once, each along one direction."""

    name: str  # of the directions: "random" or "greedy"
    sample_size: int
    rounds = 20

    def settings(self) -> dict[str, int | float | str]:
        return {"name": self.name, "sample_size": self.sample_size}

    def search(self, problem: Factorization, state: State, rng: np.random.Generator) -> State | None:
        chosen = [_sample_rows(len(side.ids), self.sample_size, rng) for side in problem.ratings.sides]
        if not all(map(len, chosen)):
            return None
        moves, change = best_move(gather(problem, state, chosen), self.name, state.objective, rng)
        if not change < 0:
            return None
        users, items = (
            state.sides[side].map(_patched, Blocks.of(_by_shard(problem, side, chosen[side], moves[side])))
            for side in (USERS, ITEMS)
        )
        return State((users, items), state.objective + change)


class _Row(NamedTuple):
    point: np.ndarray
    slope: np.ndarray  # of its own quadratic
    curvature: np.ndarray
    partners: np.ndarray  # the sampled items that it rated, by position
    errors: np.ndarray  # its residuals with them


def gather(problem: Factorization, state: State, chosen: Sequence[np.ndarray]) -> Sample:
    """One round trip, whose size depends on the sample and the rank alone."""
    requests = []
    for side in (USERS, ITEMS):
        own, opposite, shards = state.sides[side], send(state.sides[1 - side]), problem.exchange.shards[side]
        partners = chosen[ITEMS] if side == USERS else chosen[USERS][:0]
        calls = [
            (shards.one(shard), own.one(shard), opposite, rows, partners, side, problem.model)
            for shard, (rows, _) in enumerate(_by_shard(problem, side, chosen[side], chosen[side]))
            if len(rows)
        ]
        requests.append(Blocks.from_calls(_describe_rows, calls))
    users, items = ([row for shard in side for row in shard] for side in evaluate(requests, keep=state.sides))
    return Sample(
        sides=[
            SampledRows(
                *map(np.array, zip(*((row.point, row.slope, row.curvature) for row in rows), strict=True))
            )
            for rows in (users, items)
        ],
        users=np.repeat(np.arange(len(users)), [len(row.partners) for row in users]),
        items=np.concatenate([row.partners for row in users]),
        errors=np.concatenate([row.errors for row in users]),
        rank=problem.rank,
    )


def _sample_rows(n_rows: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """Each row with probability size / n_rows, without a draw per row."""
    return np.sort(rng.choice(n_rows, rng.binomial(n_rows, min(1.0, size / n_rows)), replace=False))


def _by_shard(
    problem: Factorization, side: int, rows: np.ndarray, payload: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each shard, its share of `rows`, counted from its own first row, and of `payload`."""
    bounds = problem.ratings.sides[side].bounds
    cuts = np.searchsorted(rows, bounds)
    return [(rows[a:b] - first, payload[a:b]) for first, a, b in zip(bounds, cuts, cuts[1:], strict=False)]


def _describe_rows(
    source: ShardSource,
    block: FactorBlock,
    table: FactorTable,
    rows: np.ndarray,
    partners: np.ndarray,
    side: int,
    model: ExplicitModel,
) -> list[_Row]:
    shard, own, described = source.load(), FactorTable([block]), []
    size = block.rank + (model.lam_bias is not None)
    for row, lam in zip(rows, model.row_lam(shard.counts[rows], side), strict=True):
        span = slice(shard.indptr[row], shard.indptr[row + 1])
        columns = shard.columns[span]
        own_row = np.full(len(columns), row)
        errors = shard.values[span] - predict_pairs(own_row, columns, own, table, model.mean)
        point = np.append(block.factors[row], block.bias[row]).astype(np.float64)[:size]
        ridge = np.array([lam] * block.rank + [model.lam_bias or 0.0])[:size]
        slope, curvature = -ridge * point, np.diag(ridge)
        for start in range(0, len(columns), _RATINGS_AT_ONCE):
            factors = table.take(columns[start : start + _RATINGS_AT_ONCE]).factors
            design = np.column_stack([factors, np.ones(len(factors))])[:, :size]
            slope += errors[start : start + _RATINGS_AT_ONCE] @ design
            curvature += design.T @ design
        places = np.minimum(np.searchsorted(columns, partners), len(columns) - 1)
        coupled = np.flatnonzero(columns[places] == partners)
        described.append(_Row(point, slope, curvature, coupled, errors[places[coupled]]))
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
