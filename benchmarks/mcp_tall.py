"""A tall regression from zarr, far larger than the memory of its two workers."""

import argparse
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import zarr

import dist_escape as de
from benchmarks.common import print_machine, print_table, timed
from benchmarks.mcp_problems import TRUE_VARIABLES, m1
from benchmarks.scale import peak_gigabytes
from dist_escape.cli.cluster import local_client

CHUNK_ROWS = 16_384


def write_problem(folder: Path, n: int, d: int, dtype: str) -> tuple[zarr.Array, zarr.Array]:
    """M1's design, a chunk at a time. Random numbers do not compress, so none is tried."""
    X = zarr.create_array(
        folder / "X.zarr", shape=(n, d), chunks=(CHUNK_ROWS, d), dtype=dtype, compressors=None
    )
    y = zarr.create_array(folder / "y.zarr", shape=(n,), chunks=(CHUNK_ROWS,), dtype=dtype, compressors=None)

    def write_chunk(start: int) -> None:
        rows = slice(start, min(start + CHUNK_ROWS, n))
        X[rows], y[rows] = m1(start, rows.stop - start, d)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(write_chunk, range(0, n, CHUNK_ROWS)))
    return X, y


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5_000_000)
    parser.add_argument("--columns", type=int, default=500)
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float32")
    parser.add_argument("--folder", help="where to put the data for the length of the run")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        X, y = write_problem(Path(folder), arguments.rows, arguments.columns, arguments.dtype)
        with local_client(2, "2GB", threads=1) as client:
            de.mcp_surface(*m1(0))  # compiles
            workers = set(client.nthreads())
            jobs = {
                "`mcp_surface`": lambda: de.mcp_surface(X, y).coef[-1, 25],
                "`MCPRegressorCV`, 5 folds": lambda: de.MCPRegressorCV().fit(X, y).coef_,
            }
            rows = []
            for name, job in jobs.items():
                seconds, coef = timed(job)
                error = np.abs(coef - np.isin(np.arange(len(coef)), TRUE_VARIABLES)).max()
                peaks = max(client.run(peak_gigabytes).values()), peak_gigabytes()
                lost = len(workers - set(client.nthreads()))
                rows.append(
                    [name, f"{seconds:.0f}", *(f"{peak:.2f}" for peak in peaks), lost, f"{error:.4f}"]
                )
    print_machine()
    print_table(
        f"{X.shape[0]:,} x {X.shape[1]:,} {X.dtype} ({X.nbytes / 1e9:.0f} GB) on two workers of 2 GB",
        ["job", "seconds", "peak GB, worker", "peak GB, driver", "workers lost", "worst coefficient error"],
        rows,
    )


if __name__ == "__main__":
    main()
