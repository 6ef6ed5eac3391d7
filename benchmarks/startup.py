"""Start-up, compilation and CSV ingest.

python -m benchmarks.startup
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import pyarrow.csv
import pyarrow.parquet

import dist_escape as de
from benchmarks.common import medians, movielens_path, print_machine, print_table, timed

CSV_ROWS = 10_000_000


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)

        def command(*arguments: object) -> None:
            environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "kernels")}
            line = [sys.executable, "-m", "dist_escape", *map(str, arguments)]
            subprocess.run(line, env=environment, check=True, capture_output=True)

        fit = partial(command, "fit", movielens_path(), "--test-fraction", 0.1)
        first, _ = timed(fit)
        de.synthetic_ratings(folder / "parts", CSV_ROWS, 150_000, 5_700)
        pyarrow.csv.write_csv(pyarrow.parquet.read_table(folder / "parts"), folder / "ratings.csv")
        seconds = medians(
            {
                "help": partial(command, "--help"),
                "fit": fit,
                "store": lambda: de.ingest(folder / "ratings.csv", folder / "store", overwrite=True),
                "memory": lambda: de.ingest(folder / "ratings.csv"),
            },
            repeats=5,
        )
    print_machine()
    rows = [
        ["`dist-escape --help`", f"{seconds['help']:.2f} s"],
        ["first `dist-escape fit` of MovieLens 1M, compiling", f"{first:.1f} s"],
        ["the same again, whole process", f"{seconds['fit']:.1f} s"],
        *(
            [
                f"ingest of a {CSV_ROWS:,}-row CSV to {where}",
                f"{CSV_ROWS / seconds[key] / 1e6:.1f} million rows/s",
            ]
            for key, where in (("store", "a store"), ("memory", "memory"))
        ),
    ]
    print_table("Medians of 5, but for the first run", ["what", "measured"], rows)


if __name__ == "__main__":
    main()
