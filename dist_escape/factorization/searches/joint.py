"""The paper's restricted joint search: sample rows, gather what they need, solve on the driver, patch."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dist_escape.core.protocols import ScheduledSearch
from dist_escape.factorization.engine.exchange import send
from dist_escape.factorization.engine.problem import Factorization, State
from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable
from dist_escape.factorization.kernels.products import predict_shard
from dist_escape.factorization.models.base import RowModel
from dist_escape.factorization.searches.joint_problem import Sample, SampledRows, best_move
from dist_escape.ratings.shard import ITEMS, USERS, ShardSource, spans_of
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
    partners: np.ndarray  # the sampled items whose prediction enters its loss, by position
    errors: np.ndarray  # its residuals with them
    weights: np.ndarray  # of their squares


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
        weights=np.concatenate([row.weights for row in users]),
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
    model: RowModel,
) -> list[_Row]:
    own = FactorTable([block]).take(rows)
    problem, _ = model.row_problem(source.load().take(rows), table, side)
    shard, size, described = problem.shard, block.rank + (model.lam_bias is not None), []
    all_errors = problem.errors(predict_shard(shard, own, table, model.mean))
    all_weights = np.ones(len(all_errors)) if problem.weights is None else problem.weights
    with_partners = own.factors.astype(np.float64) @ table.take(partners).factors.T
    for row, (start, stop) in enumerate(spans_of(shard.indptr)):
        point = np.append(own.factors[row], own.bias[row]).astype(np.float64)[:size]
        curvature = np.diag([problem.lam[row]] * block.rank + [model.lam_bias or 0.0])[:size, :size]
        curvature += 0 if problem.shared is None else problem.shared
        slope = -curvature @ point
        for first in range(start, stop, _RATINGS_AT_ONCE):
            part = slice(first, min(first + _RATINGS_AT_ONCE, stop))
            factors = table.take(shard.columns[part]).factors
            design = np.column_stack([factors, np.ones(len(factors))])[:, :size]
            slope += all_errors[part] @ design
            curvature += (design.T * all_weights[part]) @ design
        places = np.minimum(start + np.searchsorted(shard.columns[start:stop], partners), stop - 1)
        is_rated = shard.columns[places] == partners
        weights = is_rated * all_weights[places] + model.unobserved_weight
        errors = is_rated * all_errors[places] - model.unobserved_weight * with_partners[row]
        coupled = np.flatnonzero(weights > 0)
        described.append(
            _Row(point, slope, curvature, coupled, errors[coupled] / weights[coupled], weights[coupled])
        )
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
