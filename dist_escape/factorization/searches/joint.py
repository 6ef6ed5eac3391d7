"""The paper's restricted joint search: sample rows, gather what they need, solve on the driver, patch."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dist_escape.core.protocols import ScheduledSearch
from dist_escape.factorization.engine.exchange import Addend, Own
from dist_escape.factorization.engine.problem import Factorization, State
from dist_escape.factorization.engine.routes import Opposite
from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable, gram_of
from dist_escape.factorization.kernels.products import predict_shard
from dist_escape.factorization.models.base import RowModel
from dist_escape.factorization.searches.joint_problem import Sample, SampledRows, best_move
from dist_escape.ratings.shard import ITEMS, USERS, Shard, ShardSource, columns_among, concatenate, spans_of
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


def gather(problem: Factorization, state: State, chosen: Sequence[np.ndarray]) -> Sample:
    """One round trip, whose size depends on the sample and the rank alone. No side is moved for it."""
    exchange, model, requests = problem.exchange, problem.model, []
    for side in (USERS, ITEMS):
        own, opposite = state.sides[side], state.sides[1 - side]
        addend = Addend(_quadratics, Own(own), Opposite(opposite), model)
        grams = (
            opposite.map(gram_of) if model.unobserved_weight else Blocks.of([np.zeros((problem.rank,) * 2)])
        )
        requests += [exchange.take(side, own, chosen[side]), exchange.add_up(addend, side, chosen[side])]
        requests.append(grams.reduce(np.add.reduce, width=len(grams)))
    owners = _by_shard(problem, USERS, chosen[USERS], chosen[USERS])
    calls = [
        (exchange.shards[USERS].one(k), rows, chosen[ITEMS])
        for k, (rows, _) in enumerate(owners)
        if len(rows)
    ]
    *found, among = evaluate(
        [*requests, Blocks.from_calls(_ratings_among, calls)], keep=state.sides, pinned=True
    )
    users, items = ([value for (value,) in found[3 * side : 3 * side + 3]] for side in (USERS, ITEMS))
    sides = [_sampled(problem, side, chosen[side], *values) for side, values in enumerate((users, items))]
    return Sample(sides, *_couplings(model, concatenate(0, among), users[0], items[0]), problem.rank)


def _quadratics(shard: Shard, own: FactorBlock, table: FactorTable, model: RowModel) -> np.ndarray:
    """What these ratings add to each row's curvature, with the slope as a further line."""
    problem, _ = model.rating_problem(shard, own.dtype)
    size = own.rank + (model.lam_bias is not None)
    errors, sums = (
        problem.errors(predict_shard(shard, own, table, model.mean)),
        np.zeros((len(own), size + 1, size)),
    )
    weights = np.ones(len(errors)) if problem.weights is None else problem.weights
    for row, (start, stop) in enumerate(spans_of(shard.indptr)):
        for first in range(start, stop, _RATINGS_AT_ONCE):
            part = slice(first, min(first + _RATINGS_AT_ONCE, stop))
            factors = table.take(shard.columns[part]).factors
            design = np.column_stack([factors, np.ones(len(factors))])[:, :size]
            sums[row, :-1] += (design.T * weights[part]) @ design
            sums[row, -1] += errors[part] @ design
    return sums


def _sampled(
    problem: Factorization, side: int, rows: np.ndarray, own: FactorBlock, sums: np.ndarray, gram: np.ndarray
) -> SampledRows:
    model, rank, size = problem.model, own.rank, sums.shape[2]
    points, priors = own.with_bias().astype(np.float64)[:, :size], np.zeros((len(rows), size, size))
    lam = model.row_lam(problem.ratings.sides[side].counts[rows].astype(np.int64), side)
    priors[:, :rank, :rank] = lam[:, None, None] * np.eye(rank) + model.unobserved_weight * gram
    priors[:, rank:, rank:] = model.bias_lam(side)
    return SampledRows(points, sums[:, -1] - np.einsum("rij,rj->ri", priors, points), sums[:, :-1] + priors)


def _ratings_among(source: ShardSource, rows: np.ndarray, columns: np.ndarray) -> Shard:
    """With the columns by their positions in the sample."""
    shard = columns_among(source, columns).take(rows)
    shard = shard.where(np.isin(shard.columns, columns))
    return replace(shard, columns=columns.searchsorted(shard.columns).astype(np.uint32))


def _couplings(
    model: RowModel, among: Shard, users: FactorBlock, items: FactorBlock
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The sampled pairs whose prediction enters the loss, with their residuals and the weights of their squares."""
    problem, _ = model.rating_problem(among, users.dtype)
    rated, weights = (among.rows(), among.columns), np.full((len(users), len(items)), model.unobserved_weight)
    errors = -model.unobserved_weight * (users.factors.astype(np.float64) @ items.factors.T)
    weights[rated] += 1.0 if problem.weights is None else problem.weights
    errors[rated] += problem.errors(predict_shard(among, users, FactorTable([items]), model.mean))
    coupled = np.nonzero(weights > 0)
    return coupled[0], coupled[1], errors[coupled] / weights[coupled], weights[coupled]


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


def _patched(block: FactorBlock, patch: tuple[np.ndarray, np.ndarray]) -> FactorBlock:
    rows, moves = patch
    if not len(rows):
        return block
    # A copy, since Dask may run this task again.
    patched = FactorBlock.of(block.factors, block.bias, block.dtype)
    patched.factors[rows] += moves[:, : block.rank]
    patched.bias[rows] += moves[:, block.rank :].sum(axis=1)
    return patched
