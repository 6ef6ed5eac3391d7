"""Choose between the Gram matrix and X itself, by what is quicker and what fits, before any work starts."""

from dataclasses import dataclass

from dist_escape.errors import ResourceError
from dist_escape.regression.data.batches import RegressionData, RowBatch
from dist_escape.regression.engine.gram_cache import Budget
from dist_escape.regression.losses import FAMILIES
from dist_escape.runtime.workers import capacity, gigabytes

# Beyond this width, making all of X'X costs more than making the rows that turn out to be needed.
_WIDEST_EAGER_GRAM = 2048
_LEAST_CACHED_ROWS = 256
_SMALL_CACHE_BYTES = 2**28


@dataclass(frozen=True)
class MemoryPlan:
    use_gram: bool
    budget: Budget  # for each solver
    solvers_kept: int


def plan_memory(table: RegressionData, n_cells: int, n_fits: int) -> MemoryPlan:
    """The route for `n_fits` fits, whose rows fall into `n_cells` groups. Refuses what fits neither way."""
    n, d, workers, loss = table.shape[0], table.width, capacity(), FAMILIES[table.rules.family]
    available = workers.unspilled_memory
    least_cache = 8.0 * d * min(d, _LEAST_CACHED_ROWS)
    # Each thread adds two sets of moments into a third, and a few more wait for their turn.
    gram = 8.0 * (d + 1) ** 2 * (n_cells * (3 * workers.threads + 2 if table.is_lazy else 2) + 2)
    # X is held twice while it is joined from blocks, received or centred.
    matrix = 2.0 * _matrix_bytes(table)
    # A fold has a copy of its own where it imputes, and a standardized one for a likelihood.
    copies = _matrix_bytes(table) * (bool(table.gaps) + bool(loss))
    quicker = not loss and (n >= d if table.is_lazy else d <= _WIDEST_EAGER_GRAM and n_cells * d <= n)
    # The moments of a likelihood only standardize it. Each step reads the rows again, so they must be lazy.
    has_gram = not table.is_sparse and (not loss or (loss.adds_over_rows and table.is_lazy))
    routes = [(True, gram), (False, matrix + copies)][:: 1 if quicker else -1]
    for use_gram, held in routes:
        if held + least_cache <= available and (has_gram or not use_gram):
            # A cache that grows is copied, and running chains hold on to the old one.
            spare = max(least_cache, (available - held) / 3)
            # A model has fewer than n variables, and the smaller n is, the less it costs to make a row again.
            ample = max(_SMALL_CACHE_BYTES, 8.0 * d * min(4 * d, 4 * n + 2 * _LEAST_CACHED_ROWS))
            kept = int(max(1, min(n_fits, spare // (ample + (0 if use_gram else copies)))))
            # Each chain of a sharded fit is under way at once, with its solver.
            kept = n_fits if loss and use_gram else kept
            return MemoryPlan(use_gram, Budget(min(ample, spare), spare), kept)
    by_gram = f" or {gigabytes(gram + least_cache)} by way of its Gram matrix" if has_gram else ""
    otherwise = ""
    if loss and not has_gram:
        in_shards = " A dense X in zarr, in a file or in Dask is fitted in shards."
        otherwise = in_shards if loss.adds_over_rows else " A Cox model cannot be fitted in shards."
    raise ResourceError(
        f"X of {n:,} x {d:,} needs about {gigabytes(matrix + copies + least_cache)} on each worker as it is{by_gram}, "
        f"but a worker can spare {gigabytes(available)} of its {gigabytes(workers.memory)}. "
        f"Give the workers more memory, or use fewer columns{' or folds' if n_fits > 1 else ''}.{otherwise}"
    )


def _matrix_bytes(table: RegressionData) -> float:
    n, d = table.shape[0], table.width
    if not table.is_sparse:
        return 8.0 * n * d
    # How many entries lazy sparse blocks hold is not known until they are read.
    return 24.0 * n + (24.0 * table.rows.X.nnz if isinstance(table.rows, RowBatch) else 0)
