"""What the scheduler holds of data that starts on the driver, beside the same data read from zarr.

python -m benchmarks.scheduler_memory
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import zarr
from distributed import Client

import dist_escape as de
from benchmarks.common import print_machine, print_table

DASK = [sys.executable, "-m", "dask"]
ON_LOOPBACK = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]


def growth(X: np.ndarray | zarr.Array, y: np.ndarray, folder: Path) -> float:
    """Megabytes by which the peak of a new scheduler rises during one surface."""
    file = folder / f"scheduler-{time.time_ns()}.json"
    flags = [*ON_LOOPBACK, "--scheduler-file", file]
    commands = (["scheduler", "--port=0", *flags], ["worker", "--no-nanny", *flags])
    processes = [subprocess.Popen([*DASK, *command], stderr=subprocess.DEVNULL) for command in commands]
    try:
        while not file.exists() or not file.read_text().endswith("}"):
            time.sleep(0.1)
        with Client(json.loads(file.read_text())["address"]):

            def peak() -> float:
                status = Path(f"/proc/{processes[0].pid}/status").read_text()
                return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6

            # The first fits have the scheduler import the package.
            for small in (np.eye(20), zarr.array(np.eye(20))):
                de.mcp_surface(small, np.arange(20.0), escape=None)
            before = peak()
            de.mcp_surface(X, y, escape=None, n_lambdas=5, lambda_min_ratio=0.5)
            return peak() - before
    finally:
        for process in processes:
            process.kill()


def main() -> None:
    X = np.random.default_rng(0).normal(size=(1_000, 25_000))
    with tempfile.TemporaryDirectory() as folder:
        stored = zarr.create_array(f"{folder}/X.zarr", data=X, chunks=(100, X.shape[1]))
        rows = [
            [name, f"{growth(each, X[:, 0], Path(folder)):.0f}"]
            for name, each in (("NumPy", X), ("zarr", stored))
        ]
    print_machine()
    print_table(f"A wide X of {X.nbytes / 1e6:.0f} MB", ["X", "rise of the scheduler's peak, MB"], rows)


if __name__ == "__main__":
    main()
