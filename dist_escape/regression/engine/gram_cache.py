"""The rows of G that any chain on this worker has needed, computed in batches and shared by all.

Kernels run without the GIL on a snapshot. Snapshots share their pools of numbers, to which rows are
only ever appended, so an old snapshot stays valid while a new one is made.
"""

import itertools
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy import sparse

from dist_escape.errors import ResourceError
from dist_escape.regression.data.designs import DenseDesign, Design, SparseDesign
from dist_escape.regression.kernels.gram import Gram, SparseRows
from dist_escape.runtime.workers import gigabytes

# With fewer rows a product with X waits for memory instead of arithmetic.
BATCH = 32
_ALL_AT_ONCE = 512
_NEAR_BATCH_ENTRIES = 2**14
_KEPT_SHARE = 0.5
_POOL_GROWTH = 2
_ROUGHNESS = 1e-5  # of a correlation in float32
_BYTES_PER_ENTRY = 12  # a value and its column


@dataclass(frozen=True)
class Budget:
    """In bytes."""

    usual: float
    most: float  # for work that shows it needs more


class GramCache:
    """When it is full, it starts afresh with the rows that were used last."""

    def __init__(self, design: Design, rho_min: float | None, budget: Budget) -> None:
        self._design, self._rho_min, self._budget = design, rho_min, budget
        self._width = len(design.xy)
        self._limit = budget.usual
        self._last_used, self._clock = np.zeros(self._width, np.int64), itertools.count(1)
        self._growing = False
        self._jobs: deque[tuple[Callable[[], object], Future[object]]] = deque()
        self._changed = threading.Condition()
        shift = design.shift if isinstance(design, SparseDesign) else np.empty(0)
        short = design.short_columns() if isinstance(design, DenseDesign) else np.empty(0)
        self._is_sparse = bool(len(shift) or len(short))  # of short columns, only the near entries are kept
        self._short = short.reshape(self._width, -1)
        rough = np.ascontiguousarray(self._short.T, np.float32)
        rows, near = _no_rows(self._width), _no_rows(self._width)
        self._empty = Gram(rows, shift, near, design.xy, short, rough, np.ones(self._width), 0.0)
        self.snapshot = self._empty

    def note_use(self, rows: np.ndarray) -> None:
        self._last_used[rows] = next(self._clock)

    def with_rows(self, wanted: np.ndarray, scores: np.ndarray, near_of: np.ndarray | None = None) -> Gram:
        """A snapshot that has the rows marked in `wanted`, and the near entries of those among them in `near_of`.

        A batch is filled up by falling `scores`.
        """

        def lacks_rows(gram: Gram) -> bool:
            return bool(absent(gram)[wanted].any())

        def lacks_near(gram: Gram) -> bool:
            return near_of is not None and bool((gram.near.start[near_of] < 0).any())

        with self._changed:
            while (lacks_rows(self.snapshot) or lacks_near(self.snapshot)) and self._growing:
                # Chains tend to lack the same rows at the same time, so those that wait lend a hand.
                if not self._run_a_job():
                    self._changed.wait()
            if not (lacks_rows(gram := self.snapshot) or lacks_near(gram)):
                return gram
            self._growing = True
        try:
            gram = self._grown(gram, wanted, scores) if lacks_rows(gram) else gram
            self.snapshot = gram = (
                self._with_near_of_dense_rows(gram, cast(np.ndarray, near_of), scores)
                if lacks_near(gram)
                else gram
            )
        finally:
            with self._changed:
                self._growing = False
                self._changed.notify_all()
        return gram

    def _grown(self, gram: Gram, wanted: np.ndarray, scores: np.ndarray) -> Gram:
        n_wanted = int(wanted.sum())
        if not self._is_sparse and 8 * self._width * n_wanted > self._budget.most:
            raise self._too_many(n_wanted, 8 * self._width * n_wanted)
        if self._is_full(gram):
            gram, wanted = self._empty, wanted | self._worth_keeping(gram, n_wanted)
        variables = self._batch(wanted, absent(gram), scores, BATCH)
        if self._short.size:
            return self._with_near_of_short_columns(gram, variables)
        if self._is_sparse:
            return self._with_sparse_rows(gram, variables, n_wanted)
        return self._with_dense_rows(gram, variables)

    def _batch(self, wanted: np.ndarray, among: np.ndarray, scores: np.ndarray, size: int) -> np.ndarray:
        needed, others = np.flatnonzero(wanted & among), np.flatnonzero(among & ~wanted)
        spare = (self._width if self._width <= _ALL_AT_ONCE else size) - len(needed)
        if spare < len(others):
            others = others[np.argpartition(-scores[others], spare)[:spare]] if spare > 0 else others[:0]
        return np.sort(np.concatenate([needed, others]))

    def _is_full(self, gram: Gram) -> bool:
        next_batch = 0 if self._is_sparse else 8 * self._width * BATCH
        return _bytes_used(gram) + next_batch > self._limit

    def _worth_keeping(self, gram: Gram, n_wanted: int) -> np.ndarray:
        """The rows used last. They are made again, as running kernels may still read the old pools."""
        row_bytes = max(_bytes_used(gram), 1) / max(int((~absent(gram)).sum()), 1)
        # A cache that a single point nearly fills would thrash.
        self._limit = min(max(self._limit, 4 * n_wanted * row_bytes), self._budget.most)
        count = max(0, int(_KEPT_SHARE * self._limit / row_bytes) - n_wanted)
        kept = np.zeros(self._width, bool)
        kept[np.argsort(-self._last_used, kind="stable")[:count]] = True
        return kept & (self._last_used > 0)

    def _with_dense_rows(self, gram: Gram, variables: np.ndarray) -> Gram:
        assert not isinstance(self._design, SparseDesign)
        # Memory is not taken until it is written to, and a pool that never grows is never copied.
        size = int(min(self._width**2, self._limit // 8))
        lengths = np.full(len(variables), self._width)
        rows, span = _extended(gram.rows, variables, lengths, least=size, with_columns=False)
        block = rows.values[span].reshape(len(variables), self._width)
        self._share_out(self._design.row_jobs(variables, block))
        return gram._replace(rows=rows)

    def _with_near_of_dense_rows(self, gram: Gram, wanted: np.ndarray, scores: np.ndarray) -> Gram:
        """Only on request, since most rows serve plain descents, and on correlated data most entries are near."""
        variables = self._batch(
            wanted, ~absent(gram) & (gram.near.start < 0), scores, _NEAR_BATCH_ENTRIES // self._width
        )
        block = gram.rows.values[: gram.rows.stop.max()].reshape(-1, self._width)[
            gram.rows.start[variables] // self._width
        ]
        owners, columns = np.divmod(at := np.flatnonzero(np.abs(block) > self._rho_min), self._width)
        return gram._replace(near=_with_near(gram.near, variables, owners, columns, block.ravel()[at]))

    def _with_near_of_short_columns(self, gram: Gram, variables: np.ndarray) -> Gram:
        assert self._rho_min is not None
        for first in range(0, len(variables), BATCH):
            batch = variables[first : first + BATCH]
            rough = np.abs(gram.rough_rows[:, batch].T @ gram.rough_rows)
            owners, columns = np.divmod(np.flatnonzero(rough > self._rho_min - _ROUGHNESS), self._width)
            # Where most pairs are near, all products are quicker than gathering the columns of each.
            if len(owners) > self._width:
                values = (self._short[batch] @ self._short.T)[owners, columns]
            else:
                values = np.einsum("ij,ij->i", self._short[batch[owners]], self._short[columns])
            near = np.abs(values) > self._rho_min
            gram = gram._replace(near=_with_near(gram.near, batch, owners[near], columns[near], values[near]))
        return gram

    def _with_sparse_rows(self, gram: Gram, variables: np.ndarray, n_wanted: int) -> Gram:
        assert isinstance(self._design, SparseDesign)
        for first in range(0, len(variables), BATCH):
            batch = variables[first : first + BATCH]
            stored = self._design.stored_rows(batch)
            rows, span = _extended(gram.rows, batch, np.diff(stored.indptr))
            rows.columns[span], rows.values[span] = stored.indices, stored.data
            gram = gram._replace(rows=rows)
            if self._rho_min is not None:
                entries = _near_entries(stored, gram.shift[batch], gram.shift, self._rho_min)
                gram = gram._replace(near=_with_near(gram.near, batch, *entries))
            if _bytes_used(gram) > self._budget.most:
                raise self._too_many(n_wanted, _bytes_used(gram))
        return gram

    def _too_many(self, count: int, size: float) -> ResourceError:
        return ResourceError(
            f"A fit with {count:,} candidate variables among {self._width:,} needs at least {gigabytes(size)} for "
            f"their rows of X'X, but a worker can spare {gigabytes(self._budget.most)}. Stop at a larger lambda "
            "(lambda_min_ratio), or give the workers more memory."
        )

    def _share_out(self, jobs: list[Callable[[], object]]) -> None:
        pending = [(job, Future[object]()) for job in jobs]
        with self._changed:
            self._jobs.extend(pending)
            self._changed.notify_all()
            while self._run_a_job():
                pass
        # All must have ended before a failure is raised, as the next batch will write to the same place.
        for error in filter(None, [outcome.exception() for _, outcome in pending]):
            raise error

    def _run_a_job(self) -> bool:
        """Called with the lock held, which is let go while the job runs."""
        if not self._jobs:
            return False
        job, outcome = self._jobs.popleft()
        self._changed.release()
        try:
            outcome.set_result(job())
        except BaseException as error:
            outcome.set_exception(error)
        finally:
            self._changed.acquire()
        return True


def absent(gram: Gram) -> np.ndarray:
    """For each variable, whether the cache has yet to compute its row."""
    return (gram.near if len(gram.short_columns) else gram.rows).start < 0


def _no_rows(height: int) -> SparseRows:
    return SparseRows(np.full(height, -1), np.zeros(height, np.int64), np.empty(0, np.int32), np.empty(0))


def _bytes_used(gram: Gram) -> int:
    per_value = _BYTES_PER_ENTRY if len(gram.shift) else 8
    return int(per_value * gram.rows.stop.max() + _BYTES_PER_ENTRY * gram.near.stop.max())


def _extended(
    rows: SparseRows,
    variables: np.ndarray,
    lengths: np.ndarray,
    least: int = 0,
    with_columns: bool = True,
) -> tuple[SparseRows, slice]:
    """`rows` with places for `variables`, and the span of its pools that the caller is to fill."""
    used = int(rows.stop.max())
    ends = used + np.cumsum(lengths)
    start, stop, columns, values = rows.start.copy(), rows.stop.copy(), rows.columns, rows.values
    start[variables], stop[variables] = ends - lengths, ends
    if ends[-1] > len(values):
        size = least if least >= ends[-1] else int(_POOL_GROWTH * ends[-1])
        values = _enlarged(values, used, size)
        columns = _enlarged(columns, used, size) if with_columns else columns
    return SparseRows(start, stop, columns, values), slice(used, int(ends[-1]))


def _enlarged(pool: np.ndarray, used: int, size: int) -> np.ndarray:
    larger = np.empty(size, pool.dtype)
    larger[:used] = pool[:used]
    return larger


def _with_near(
    near: SparseRows, variables: np.ndarray, owners: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> SparseRows:
    """Append the entries (variables[owners], columns), sorted by owner, except those on the diagonal."""
    off = variables[owners] != columns
    near, span = _extended(near, variables, np.bincount(owners[off], minlength=len(variables)))
    near.columns[span], near.values[span] = columns[off], values[off]
    return near


def _near_entries(
    stored: sparse.csr_array, own_shift: np.ndarray, shift: np.ndarray, rho_min: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Row, column and value of the entries of stored - own_shift shift' that exceed rho_min in size."""
    # Two columns that never meet are still correlated, through their means.
    size = np.abs(own_shift)
    far_from_zero = np.flatnonzero(np.abs(shift) * size.max() > rho_min)
    owners, places = np.nonzero(np.outer(size, np.abs(shift[far_from_zero])) > rho_min)
    entries = stored.tocoo()
    rows, columns = np.append(entries.row, owners), np.append(entries.col, far_from_zero[places])
    # Summing the duplicates keeps a place for each pair, stored or not.
    merged = sparse.coo_array((np.append(entries.data, np.zeros(len(owners))), (rows, columns)), stored.shape)
    merged = merged.tocsr().tocoo()
    values = merged.data - own_shift[merged.row] * shift[merged.col]
    near = np.abs(values) > rho_min
    return merged.row[near], merged.col[near], values[near]
