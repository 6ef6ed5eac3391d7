"""The objective as a function of the smaller side alone, with each row of the other side at its best.

The driver holds the smaller side as one array of points. A pass over the other side's shards gives the objective, its
slope and its Gauss-Newton matrix, so that side is never sent anywhere.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from typing import TypeVar

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, cg

from dist_escape.factorization.engine.problem import Factorization, State
from dist_escape.factorization.engine.routes import row_bytes
from dist_escape.factorization.kernels.elimination import (
    Cells,
    Eliminated,
    add_blocks,
    add_product,
    block_length,
    eliminate,
)
from dist_escape.factorization.kernels.factors import FactorBlock
from dist_escape.factorization.models.base import RowModel
from dist_escape.numerics.vectors import aligned_zeros
from dist_escape.ratings.shard import ITEMS, SIDE_NAMES, USERS, Shard, ShardSource, balanced_bounds, spans_of
from dist_escape.runtime.blocks import Blocks, evaluate
from dist_escape.runtime.workers import IDLE_PROCESS_BYTES, capacity, local_memory, require_memory

# A larger matrix is never formed. The data alone decides, so that threads and workers take the same steps.
LARGEST_GATHERED = 16_000_000  # numbers
_NUMBERS_AT_ONCE = 2**20  # of the rows that a task works on
_RELATIVE_RESIDUAL, _MOST_PASSES = 0.1, 300  # of conjugate gradients, in one step
_USUAL_PASSES = 50
_LAPACK_LEAD = 20  # it does this many multiplications in the time of one of the kernel's
_VECTORS = 4  # as long as all points, beside each matrix

T = TypeVar("T")
Solved = list[tuple[Cells, Eliminated]]


@dataclass(frozen=True)
class Share:
    """What some eliminated rows add to the objective, its slope and its matrix."""

    objective: float
    slopes: np.ndarray  # half of the negative gradient
    band: np.ndarray  # see `add_blocks`
    gram: np.ndarray  # the sum of d d'
    penalty_gram: np.ndarray  # the sum of lam p p'

    @staticmethod
    def total(shares: list["Share"]) -> "Share":
        fields = zip(*(vars(share).values() for share in shares), strict=True)
        return Share(*(sum(others, first) for first, *others in fields))

    def __sizeof__(self) -> int:
        return self.slopes.nbytes + self.band.nbytes


@dataclass(frozen=True)
class ReducedProblem:
    """A point is a row's factors, followed by its bias if there are biases."""

    whole: Factorization
    reach: int | None  # how many neighbouring rows the matrix couples. None: it is too large to gather.

    @staticmethod
    def of(whole: Factorization) -> "ReducedProblem":
        unknown = ReducedProblem(whole, None)
        # The sum over all pairs couples every row to every other.
        if whole.model.unobserved_weight or unknown._numbers(1) > LARGEST_GATHERED:
            return unknown
        reach = max(unknown._eliminated_shards.map(_longest_reach).compute())
        return unknown if unknown._numbers(reach) > LARGEST_GATHERED else replace(unknown, reach=reach)

    @property
    def side(self) -> int:
        """The one that is kept."""
        return ITEMS if self.whole.ratings.n_items <= self.whole.ratings.n_users else USERS

    @property
    def n_points(self) -> int:
        return len(self.whole.ratings.ids[self.side])

    @property
    def size(self) -> int:
        """Of a point."""
        return self.whole.rank + (self.whole.model.lam_bias is not None)

    @property
    def counts(self) -> np.ndarray:
        """Of each point's ratings."""
        return self.whole.ratings.sides[self.side].counts.astype(np.int64)

    @cached_property
    def ridges(self) -> np.ndarray:
        """The penalty's weight on each number of each point."""
        model, ridges = self.whole.model, np.empty((self.n_points, self.size))
        ridges[:, : self.whole.rank] = model.row_lam(self.counts, self.side)[:, None]
        ridges[:, self.whole.rank :] = model.bias_lam(self.side)
        return ridges

    @cached_property
    def step_work(self) -> float:
        """About how many multiplications a step takes."""
        counts, rows = self.whole.ratings.sides[1 - self.side].count_frequencies()
        if self.reach is None:
            return float(rows @ counts) * self.size * (self.size + 4 * _USUAL_PASSES)
        pairs = float(rows @ (counts * (counts + 1.0))) / 2
        solving = self.n_points * self.reach**2 * self.size**3 / _LAPACK_LEAD
        return pairs * self.size * (self.size + 3) / 2 + solving

    def require_memory(self) -> None:
        """Refuse a problem whose steps would not fit beside the sweeps."""
        whole, size, workers = self.whole, self.size, capacity()
        matrix = 8 * (self._numbers(self.reach or 1) + _VECTORS * self.n_points * size)
        held = 0
        if self.reach is None:
            n_rows = len(whole.ratings.ids[1 - self.side])
            # For the point and for the trial.
            held = 2 * 8 * (n_rows * (size + 1) * (size + 2) + 3 * whole.ratings.n_ratings) // workers.workers
        factors = (whole.ratings.n_users + whole.ratings.n_items) * row_bytes(whole.rank, whole.dtype)
        sums = workers.threads * matrix * (1 + len(self._eliminated_shards).bit_length())
        work = f"projection search over {self.n_points:,} {SIDE_NAMES[self.side]}s at rank {whole.rank}"
        remedy = 'Lower the rank, give it more memory, or use escape="auto".'
        needed = IDLE_PROCESS_BYTES + factors // workers.workers + held + sums
        require_memory(needed, workers.usable_memory, f"Each worker, in a {work},", remedy)
        require_memory(IDLE_PROCESS_BYTES + 4 * matrix, local_memory(), f"The driver, in a {work},", remedy)

    def with_lam(self, lam: float) -> "ReducedProblem":
        return replace(self, whole=self.whole.with_values({"lam": lam}))

    def points_of(self, state: State) -> np.ndarray:
        (blocks,) = evaluate([state.sides[self.side]], pinned=True)
        return FactorBlock.joined(blocks).with_bias()[:, : self.size].astype(np.float64)

    def state_at(self, points: np.ndarray) -> State:
        whole, rank = self.whole, self.whole.rank
        kept = whole.exchange.distribute(
            self.side, FactorBlock.of(points[:, :rank], points[:, rank:].sum(axis=1), whole.dtype)
        )
        solved = whole.exchange.half_step(whole.model, whole.model.solve_shard, 1 - self.side, kept, False)
        return whole.measure((solved, kept) if self.side == ITEMS else (kept, solved))

    def at(self, points: np.ndarray) -> "Linearization":
        """One pass."""
        model, rank = self.whole.model, self.whole.rank
        arguments = Blocks.of([points], "points").one(), model, 1 - self.side, rank, self.reach
        if self.reach:
            shares, solved = self._eliminated_shards.map(_share, *arguments), None
        else:
            both = self._eliminated_shards.map(_eliminated, *arguments)
            shares, solved = both.map(itemgetter(0)), both.map(itemgetter(1))
        sums = _total(shares, Share.total, keep=[solved] if solved else [])
        pull = self.ridges * points
        slopes = sums.slopes - pull - model.unobserved_weight * points @ sums.gram
        sums = replace(sums, objective=sums.objective + float(np.vdot(pull, points)), slopes=slopes)
        return Linearization(self, points, sums, solved)

    def add_up(self, function: Callable[..., np.ndarray], *arguments: object) -> np.ndarray:
        """The sum of `function(source, *arguments)` over the eliminated side's shards."""
        return _total(self._eliminated_shards.map(function, *arguments), np.add.reduce)

    def _numbers(self, reach: int) -> int:
        """In the matrix, as a shard or as LAPACK holds it."""
        return self.n_points * reach * max(self.size**2, block_length(self.size))

    @property
    def _eliminated_shards(self) -> Blocks[ShardSource]:
        return self.whole.exchange.shards[1 - self.side]


@dataclass(frozen=True)
class Linearization:
    """Moving the points by x changes the objective by about x' S x - 2 slopes . x."""

    problem: ReducedProblem
    points: np.ndarray
    sums: Share
    solved: Blocks[Solved] | None  # on the workers, where S is not gathered

    @property
    def objective(self) -> float:
        return self.sums.objective

    def step(self, damping: np.ndarray) -> np.ndarray:
        """The best x with `damping` added to each diagonal block of S. Too little raises LinAlgError."""
        size = self.problem.size
        own = damping + self.problem.ridges[:, :, None] * np.eye(size)
        if self.solved is None:
            blocks = _full_blocks(self.sums.band, size)
            blocks[:, :, 0] += own
            moves = scipy.linalg.solveh_banded(
                _diagonals(blocks),
                self.sums.slopes.ravel(),
                overwrite_ab=True,
                lower=True,
                check_finite=False,
            )
            return moves.reshape(-1, size)
        own = own + self.problem.whole.model.unobserved_weight * self.sums.gram
        inverses = np.linalg.inv(_full_blocks(self.sums.band, size)[:, :, 0] + own)

        def operator(function: Callable[[np.ndarray], np.ndarray]) -> LinearOperator:
            shape = (self.points.size,) * 2
            return LinearOperator(
                shape, lambda vector: function(vector.reshape(-1, size)).ravel(), dtype=float
            )

        moves, _ = cg(
            operator(lambda x: self._coupled(x) + np.vecdot(own, x[:, None])),
            self.sums.slopes.ravel(),
            rtol=_RELATIVE_RESIDUAL,
            maxiter=_MOST_PASSES,
            M=operator(lambda x: np.vecdot(inverses, x[:, None])),
        )
        return moves.reshape(-1, size)

    def _coupled(self, moves: np.ndarray) -> np.ndarray:
        """The part of S that takes a pass, times `moves`."""
        assert self.solved is not None
        weight = self.problem.whole.model.unobserved_weight
        parts = self.solved.map(_product, Blocks.of([moves], "moves").one(), weight)
        return _total(parts, np.add.reduce)


def _total(parts: Blocks[T], add: Callable[[list[T]], T], keep: Sequence[Blocks[Solved]] = ()) -> T:
    # A search takes hundreds of passes, and on small data another task would double their cost.
    return (parts.reduce_by_halves(add) if len(parts) > 1 else parts).result(keep, pinned=True)


def _longest_reach(source: ShardSource) -> int:
    shard = source.load()
    rated = shard.counts > 0
    firsts, lasts = shard.columns[shard.indptr[:-1][rated]], shard.columns[shard.indptr[1:][rated] - 1]
    return int((lasts - firsts).max(initial=0)) + 1


def _share(
    source: ShardSource, points: np.ndarray, model: RowModel, side: int, rank: int, reach: int
) -> Share:
    return _eliminated(source, points, model, side, rank, reach)[0]


def _eliminated(
    source: ShardSource, points: np.ndarray, model: RowModel, side: int, rank: int, reach: int | None
) -> tuple[Share, Solved]:
    """Without a `reach`, the share has only the diagonal blocks, and the rows are kept for `_product`."""
    (n_points, size), designs = points.shape, points.copy(order="C")
    designs[:, rank:], offsets = 1.0, model.mean + points[:, rank:].sum(axis=1)
    prior = np.diag([0.0] * rank + [model.bias_lam(side)] * (size - rank))
    if model.unobserved_weight:
        prior += model.unobserved_weight * points.T @ points
    slopes, band = (
        np.zeros_like(points),
        aligned_zeros((n_points, reach or 1, block_length(size)), np.float64),
    )
    loss, gram, penalty_gram, kept = 0.0, np.zeros((size, size)), np.zeros((rank, rank)), []
    for part in parts_of(source.load(), size):
        values, weights, constant = model.rating_terms(part.values, np.dtype(np.float64))
        weights, lam = np.ones(len(values)) if weights is None else weights, model.row_lam(part.counts, side)
        cells = Cells(part.indptr, part.columns, values - offsets[part.columns], weights, designs)
        rows = Eliminated.empty(part.n_rows, size)
        loss += eliminate(cells, lam, rank, prior, rows, slopes) + constant
        add_blocks(cells, rows, band)
        gram += rows.designs.T @ rows.designs
        penalty_gram += (rows.designs[:, :rank].T * lam) @ rows.designs[:, :rank]
        kept += [] if reach else [(cells, rows)]
    return Share(loss, slopes, band, gram, penalty_gram), kept


def parts_of(shard: Shard, size: int) -> Iterator[Shard]:
    numbers = shard.counts + (size + 1) ** 2
    for start, stop in spans_of(balanced_bounds(numbers, math.ceil(numbers.sum() / _NUMBERS_AT_ONCE))):
        yield shard.between(shard.first_row + start, shard.first_row + stop)


def _product(solved: Solved, moves: np.ndarray, unobserved_weight: float) -> np.ndarray:
    product, designs = np.zeros(moves.shape), solved[0][0].designs
    moves, cross = np.require(moves, requirements=("C", "A", "W")), unobserved_weight * moves.T @ designs
    for cells, rows in solved:
        responses = rows.designs @ cross
        add_product(cells, rows, moves, responses, product)
        if unobserved_weight:
            product -= designs @ (unobserved_weight * responses.T @ rows.designs)
    return product


def _full_blocks(band: np.ndarray, size: int) -> np.ndarray:
    """[j, b, o, a] is the entry of S in line (j + o, a) and column (j, b)."""
    lines = np.arange(size)
    high, low = np.maximum.outer(lines, lines), np.minimum.outer(lines, lines)
    return band.take(high * (high + 1) // 2 + low, axis=2).transpose(0, 2, 1, 3)


def _diagonals(blocks: np.ndarray) -> np.ndarray:
    """LAPACK's form of a lower band: each column from its diagonal entry down."""
    n_points, size, reach, _ = blocks.shape
    columns = np.zeros((n_points, size, reach * size))
    for b in range(size):
        columns[:, b, : reach * size - b] = blocks[:, b].reshape(n_points, -1)[:, b:]
    return columns.reshape(n_points * size, -1).T
