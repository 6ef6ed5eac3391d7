"""A logistic regression of 5,000,000 x 200 from zarr, on two workers of 2 GB.

python -m benchmarks.logistic_tall
"""

import tempfile
from pathlib import Path
from unittest import mock

import dask.array
import numpy as np

import dist_escape as de
from benchmarks.common import print_table, timed
from benchmarks.mcp_problems import TRUE_VARIABLES, outcomes
from benchmarks.mcp_tall import write_problem
from benchmarks.scale import peak_gigabytes
from dist_escape.cli.cluster import local_client
from dist_escape.regression.engine import memory
from dist_escape.regression.engine.newton import sharded
from dist_escape.runtime.workers import Capacity

ROWS, COLUMNS, SUBSET, SLOPE = 5_000_000, 200, 100_000, 0.5
OPTIONS = {
    "family": "binomial",
    "escape": None,
    "gammas": [10, 3],
    "n_lambdas": 3,
    "lambda_min_ratio": 0.05,
    "tol": 1e-6,
}


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, local_client(2, "2GB", threads=1) as client:
        X = write_problem(Path(folder), ROWS, COLUMNS, "float32")[0]
        eta = SLOPE * dask.array.from_zarr(X)[:, TRUE_VARIABLES].sum(axis=1).compute()
        y, workers = outcomes("binomial", eta, 0), set(client.nthreads())
        with mock.patch.object(sharded, "_one_pass", wraps=sharded._one_pass) as passes:
            seconds, surface = timed(lambda: de.mcp_surface(X, y, **OPTIONS))
        error = np.abs(surface.coef[-1, -1] - SLOPE * np.isin(np.arange(COLUMNS), TRUE_VARIABLES)).max()
        row = [
            f"{seconds:.0f}",
            passes.call_count,
            f"{max(client.run(peak_gigabytes).values()):.2f}",
            f"{peak_gigabytes():.2f}",
        ]
        row += [len(workers - set(client.nthreads())), surface.converged.sum(), f"{error:.4f}"]

        # Workers that seem to have 100 MB keep even the subset in its shards.
        with mock.patch.object(memory, "capacity", lambda: Capacity(2, 2, 1, 10**8)):
            in_shards = de.mcp_surface(dask.array.from_zarr(X)[:SUBSET], y[:SUBSET], **OPTIONS)
        in_memory = de.mcp_surface(X[:SUBSET], y[:SUBSET], **OPTIONS)
    header = [
        "seconds",
        "passes",
        "peak GB, worker",
        "peak GB, driver",
        "workers lost",
        "points converged",
        "worst error",
    ]
    print_table(f"{ROWS:,} x {COLUMNS}, 2 gammas by 3 lambdas", header, [row])
    print(
        f"\nOn {SUBSET:,} rows, shards and memory differ by at most {np.abs(in_shards.coef - in_memory.coef).max():.1g}"
    )


if __name__ == "__main__":
    main()
