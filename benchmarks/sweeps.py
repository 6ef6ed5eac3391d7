"""One sweep with biases on MovieLens 1M beside cmfrec's and LensKit's, and the kernel's rate beside sgemm's.

python -m benchmarks.sweeps

A sweep's time is the difference between a longer and a shorter fit, so set-up counts for nobody.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import dist_escape as de
from benchmarks.common import medians, movielens_split, print_machine, print_table
from benchmarks.factorization_peers import THREADS, cmfrec_model, lenskit_model
from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable
from dist_escape.factorization.kernels.half_step import RowProblem, solve_rows

RANKS = (10, 32, 64)
SGEMM_SIZE = 1500


def sweep_times(ratings: de.Ratings, cmfrec: Callable, lenskit: Callable, rank: int) -> dict[str, float]:
    def ours(passes: int) -> None:
        de.MatrixFactorization(
            rank, 0.06, "count", escape=None, max_sweeps=passes, tol=0, solver="exact"
        ).fit(ratings)

    fits = {
        "ours": (ours, 10),
        "LensKit": (partial(lenskit, lam=0.06, rank=rank), max(2, 128 // rank)),
        "Cholesky": (partial(cmfrec, lam=0.06, use_cg=False, rank=rank), max(1, 128 // rank)),
        "CG": (partial(cmfrec, lam=0.06, use_cg=True, rank=rank), 10),
    }
    calls = {(name, n): partial(fit, n) for name, (fit, extra) in fits.items() for n in (1, 1 + extra)}
    seconds = medians(calls, repeats=5 if rank <= 32 else 2)
    return {name: (seconds[name, 1 + extra] - seconds[name, 1]) / extra for name, (_, extra) in fits.items()}


def kernel_rates(whole: de.Ratings, rank: int) -> tuple[float, float]:
    """GFLOP/s on one thread, of the kernel and of sgemm. Only the triangle that is needed counts as work."""
    shards, rng = [side.sources[0].load() for side in whole._sharded.sides], np.random.default_rng(0)
    tables = [
        FactorTable([FactorBlock.of(rng.normal(size=(s.n_rows, rank)), 0.0, "float32")]) for s in shards
    ]
    matrix = rng.normal(size=(SGEMM_SIZE, SGEMM_SIZE)).astype(np.float32)

    def sweep() -> None:
        for shard, table in zip(shards, reversed(tables), strict=True):
            solve_rows(RowProblem(shard, 0.06 * shard.counts, 3.0, 3.5), table)

    with threadpool_limits(1):
        seconds = medians({"kernel": sweep, "sgemm": lambda: matrix @ matrix}, repeats=7)
    work = 2 * whole.n_ratings * rank * (rank + 4) + (whole.n_users + whole.n_items) * (
        rank**3 / 3 + 2 * rank**2
    )
    return work / seconds["kernel"] / 1e9, 2 * SGEMM_SIZE**3 / seconds["sgemm"] / 1e9


def main() -> None:
    train, _ = movielens_split()
    ratings, whole, cmfrec = de.ingest(train), de.ingest(train, shards=1), cmfrec_model(train)
    lenskit, rows = lenskit_model(train), []
    for rank in RANKS:
        times, (rate, sgemm) = sweep_times(ratings, cmfrec, lenskit, rank), kernel_rates(whole, rank)
        peers = (
            f"{1e3 * times[name]:.0f} ({times[name] / times['ours']:.1f}x)"
            for name in ("LensKit", "Cholesky", "CG")
        )
        rows.append(
            [rank, f"{1e3 * times['ours']:.1f}", *peers, f"{rate:.0f} of {sgemm:.0f} ({rate / sgemm:.0%})"]
        )
    print_machine()
    header = [
        "rank",
        "dist_escape",
        "LensKit",
        "cmfrec, Cholesky",
        "cmfrec, CG",
        "kernel GFLOP/s of sgemm's, one thread",
    ]
    print_table(f"Milliseconds a sweep, {THREADS} threads", header, rows)


if __name__ == "__main__":
    main()
