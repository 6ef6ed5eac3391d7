"""The times and the results of this checkout beside those of another, each in a warm process, taking turns.

git worktree add ../other COMMIT
python -m benchmarks.other_commit ../other [WORD]

With a word, only the cases that have it in their name are run.
"""

import multiprocessing
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np

from benchmarks.common import movielens_split, print_table, timed

MOST_PAIRS, SECONDS_A_CASE = 21, 45


@cache
def cases() -> dict[str, Callable[[], np.ndarray]]:
    import dist_escape as de
    from benchmarks.mcp_problems import m1

    ratings, small, wide = de.ingest(movielens_split()[0]), m1(0), m1(0, n=300, d=3000)

    def sweeps(rank: int, escape: str | None) -> np.ndarray:
        return de.MatrixFactorization(rank, escape=escape, max_sweeps=8, tol=0).fit(ratings).item_factors_

    def surface(data: tuple, escape: str | None, **options: float) -> np.ndarray:
        return de.mcp_surface(*data, escape=escape, **options).objective

    return {
        "8 plain sweeps, rank 10": partial(sweeps, 10, None),
        "8 plain sweeps, rank 64": partial(sweeps, 64, None),
        '8 sweeps of "auto", rank 32': partial(sweeps, 32, "auto"),
        "the default fit of ratings": lambda: de.MatrixFactorization().fit(ratings).item_factors_,
        "plain surface, 100 x 200": partial(surface, small, None),
        '"auto" surface, 100 x 200': partial(surface, small, "auto"),
        "plain surface, 300 x 3,000": partial(surface, wide, None, lambda_min_ratio=0.05),
        '"auto" surface, 100 x 20,000': partial(surface, m1(0, d=20_000), "auto"),
    }


def run(name: str | None) -> object:
    return cases()[name]() if name else list(cases())


def use(checkout: str) -> None:
    sys.path.insert(0, checkout)


def main() -> None:
    checkouts, context = (
        (Path(__file__).parents[1], Path(sys.argv[1]).resolve()),
        multiprocessing.get_context("spawn"),
    )
    pools, rows = [ProcessPoolExecutor(1, context, use, (str(each),)) for each in checkouts], []
    for name in (name for name in pools[0].submit(run, None).result() if "".join(sys.argv[2:]) in name):
        calls = [lambda pool=pool, name=name: pool.submit(run, name).result() for pool in pools]
        seconds, difference = timed(lambda calls=calls: np.abs(calls[0]() - calls[1]()).max())
        count = int(np.clip(SECONDS_A_CASE / seconds, 3, MOST_PAIRS))
        # Short runs in pairs, so that a slow spell of the machine falls on both.
        pairs = np.array([[timed(call)[0] for call in calls] for _ in range(count)])
        times = [f"{seconds:.3f}" for seconds in np.median(pairs, axis=0)]
        rows.append([name, *times, f"{np.median(pairs[:, 0] / pairs[:, 1]):.2f}", f"{difference:.1g}"])
    print_table("Medians", ["case", "here, s", "there, s", "ratio", "largest difference"], rows)


if __name__ == "__main__":
    main()
