"""Whole commands with nothing compiled and again, the longest that each is silent, and the rate of a CSV ingest.

python -m benchmarks.startup [OTHER]

OTHER is another checkout (git worktree add ../other COMMIT), whose commands take turns with ours.
"""

import compileall
import itertools
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pyarrow.csv
import pyarrow.parquet

import dist_escape as de
from benchmarks.common import data_path, medians, movielens_path, print_machine, print_table

CSV_ROWS, REPEATS = 10_000_000, 3


def run(checkout: Path, cache: str, arguments: list[object]) -> tuple[float, float]:
    """The seconds of the whole process, and the most between two of its lines."""
    line = [sys.executable, "-u", "-m", "dist_escape", *map(str, arguments)]
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    moments = [time.perf_counter()]
    with subprocess.Popen(
        line, cwd=checkout, env=os.environ | {"NUMBA_CACHE_DIR": cache}, **output
    ) as process:
        moments += [time.perf_counter() for _ in process.stdout]
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, line)
    moments.append(time.perf_counter())
    return moments[-1] - moments[0], max(b - a for a, b in itertools.pairwise(moments))


def first_runs(checkouts: list[Path]) -> None:
    commands = {
        "`regress` of 97 rows": [
            "regress",
            data_path("regression/prostate.csv").resolve(),
            "--target",
            "lpsa",
        ],
        "`fit` of MovieLens 1M": ["fit", movielens_path().resolve(), "--test-fraction", 0.1],
    }
    for checkout in checkouts:
        compileall.compile_dir(checkout / "dist_escape", quiet=1)  # as pip does
    rows = []
    for name, arguments in commands.items():
        runs: dict[Path, list[tuple[float, ...]]] = {checkout: [] for checkout in checkouts}
        for _, checkout in itertools.product(range(REPEATS), checkouts):
            with tempfile.TemporaryDirectory() as cache:
                runs[checkout].append((*run(checkout, cache, arguments), run(checkout, cache, arguments)[0]))
        for label, times in zip(("here", "there"), runs.values(), strict=False):
            rows.append(
                [name, label, *(f"{statistics.median(each):.1f}" for each in zip(*times, strict=True))]
            )
    header = ["command", "checkout", "first run", "its longest silence", "second run"]
    print_table(f"Seconds, medians of {REPEATS}", header, rows)


def csv_ingest() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        parts, table, store = (Path(scratch, name) for name in ("parts", "ratings.csv", "store"))
        de.synthetic_ratings(parts, CSV_ROWS, 150_000, 5_700)
        pyarrow.csv.write_csv(pyarrow.parquet.read_table(parts), table)
        calls = {
            "a store": lambda: de.ingest(table, store, overwrite=True),
            "memory": lambda: de.ingest(table),
        }
        rows = [[name, f"{CSV_ROWS / time / 1e6:.1f}"] for name, time in medians(calls, REPEATS).items()]
    print_table(f"Ingest of a CSV file of {CSV_ROWS:,} rows", ["to", "million rows a second"], rows)


if __name__ == "__main__":
    print_machine()
    first_runs([Path(__file__).parents[1], *(Path(other).resolve() for other in sys.argv[1:])])
    csv_ingest()
