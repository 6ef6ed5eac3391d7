"""20 million synthetic ratings at rank 32, on threads and on one and two workers that are already running.

python -m benchmarks.cluster
"""

import statistics
import tempfile
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

import dist_escape as de
from benchmarks.common import print_machine, print_table, timed
from dist_escape.cli.cluster import local_client

SHAPE = {"n_ratings": 20_000_000, "n_users": 140_000, "n_items": 18_000}
RANK, SWEEPS, REPEATS = 32, 10, 3


def ingest_and_fit(folder: Path) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as scratch:
        ingest_seconds, ratings = timed(lambda: de.ingest(folder, Path(scratch, "store")))
        return ingest_seconds, timed(
            lambda: de.MatrixFactorization(RANK, max_sweeps=SWEEPS, tol=0).fit(ratings)
        )[0]


def median_times(where: AbstractContextManager, folder: Path) -> tuple[float, float]:
    with where:
        de.MatrixFactorization(max_sweeps=3).fit(de.ingest(sorted(folder.iterdir())[:3]))
        runs = [ingest_and_fit(folder) for _ in range(REPEATS)]
    return statistics.median(run[0] for run in runs), statistics.median(run[1] for run in runs)


def against_threads(folder: Path) -> None:
    places = {
        "threads": nullcontext(),
        "one worker": local_client(1, threads=1),
        "two workers": local_client(2, threads=1),
    }
    times = {name: median_times(where, folder) for name, where in places.items()}
    rows = [[name, *(f"{t:.2f}" for t in (*pair, sum(pair)))] for name, pair in times.items()]
    for slower, faster in (("one worker", "two workers"), ("two workers", "threads")):
        pairs = zip(*((*times[name], sum(times[name])) for name in (slower, faster)), strict=True)
        rows.append([f"{slower} / {faster}", *(f"{a / b:.2f}" for a, b in pairs)])
    print_table(
        f"Seconds, medians of {REPEATS}", ["", "ingest to a store", f"fit, {SWEEPS} sweeps", "both"], rows
    )


def main() -> None:
    print_machine()
    with tempfile.TemporaryDirectory() as scratch:
        de.synthetic_ratings(folder := Path(scratch, "ratings"), **SHAPE)
        against_threads(folder)


if __name__ == "__main__":
    main()
