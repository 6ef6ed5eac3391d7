"""Time and peak memory from Parquet to a saved model, on two workers of 2 GB each.

python -m benchmarks.scale [CASE ...] [--folder DIR]
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import dist_escape as de
from benchmarks.common import print_machine, print_table, timed
from dist_escape.cli.cluster import local_client
from dist_escape.factorization.engine.memory import project
from dist_escape.runtime.workers import capacity

CASES: dict[str, dict[str, Any]] = {
    "1M": {"n_ratings": 10**6, "n_users": 48_000, "n_items": 1_800},
    "10M": {"n_ratings": 10**7, "n_users": 150_000, "n_items": 5_700},
    "100M": {"n_ratings": 10**8, "n_users": 480_000, "n_items": 18_000},
    "5M-users": {
        "n_ratings": 25 * 10**6,
        "n_users": 5 * 10**6,
        "n_items": 18_000,
        "text_ids": True,
        "blockbuster": 0.99,
    },
    "recommend": {"n_ratings": 2 * 10**7, "n_users": 500_000, "n_items": 18_000},
}
RANK, SWEEPS = 32, 10


def peak_gigabytes() -> float:
    """The kernel's own high-water mark for this process. On Linux, getrusage would include the parent's."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def bytes_received(dask_worker: Any) -> int:
    return int(sum(transfer["total"] for transfer in dask_worker.transfer_incoming_log))


def measure(case: str, source: Path, scratch: Path) -> dict[str, Any]:
    """In a process of its own, so that the peaks are this case's."""
    with local_client(2, "2GB", threads=1) as client:
        workers = set(client.nthreads())
        warm_up = de.ingest(np.random.default_rng(0).integers(1, 400, (80_000, 3)), scratch / "warm-up")
        de.MatrixFactorization(max_sweeps=3).fit(warm_up).recommend()
        ingest_seconds, ratings = timed(lambda: de.ingest(source, scratch / "store"))
        received = []

        def note_traffic(step: de.Step) -> None:
            if step.search == "rebalance" and step.sweep in (SWEEPS - 3, SWEEPS):
                received.append(sum(client.run(bytes_received).values()))

        model = de.MatrixFactorization(RANK, max_sweeps=SWEEPS, tol=0)
        fit_seconds, _ = timed(lambda: model.fit(ratings, callback=note_traffic))
        model.save(scratch / "model")
        result = {"ingest": ingest_seconds, "fit": fit_seconds, "moved": (received[1] - received[0]) / 3}
        if case == "recommend":
            result["recommend"], _ = timed(
                lambda: model.write_recommendations(scratch / "top.parquet", exclude=ratings)
            )
        largest = max(int(side.shard_sizes.max()) for side in ratings._sharded.sides)
        projection = project(ratings.n_users, ratings.n_items, largest, RANK, np.dtype("float32"), capacity())
        return (
            result
            | ratings.describe()
            | {
                "sweep": float(model.history_.groupby("sweep")["seconds"].max().diff().median()),
                "worker": max(client.run(peak_gigabytes).values()),
                "driver": peak_gigabytes(),
                "projected": projection.needed / 1e9,
                "restarts": len(workers - set(client.nthreads())),
                "stored": sum(file.stat().st_size for file in (scratch / "store").rglob("*"))
                / ratings.n_ratings,
            }
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--folder", type=Path, help="keep the generated ratings here, for the next run")
    parser.add_argument("--measure", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.folder or Path(scratch)
        if options.measure:
            print(json.dumps(measure(options.cases[0], folder / options.cases[0], Path(scratch))))
            return
        results = {}
        for case in options.cases:
            if not (folder / case).exists():
                de.synthetic_ratings(folder / case, **CASES[case])
            command = [sys.executable, "-m", "benchmarks.scale", case, "--measure", "--folder", str(folder)]
            results[case] = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    report(results)


def report(results: dict[str, dict[str, Any]]) -> None:
    print_machine()
    print_table(
        f"Seconds, at rank {RANK} with {SWEEPS} sweeps",
        [
            "case",
            "ratings",
            "users x items",
            "shards",
            "ingest",
            "fit",
            "one sweep",
            "ns a rating, ingest + fit",
        ],
        (
            [
                case,
                f"{r['n_ratings']:,}",
                f"{r['n_users']:,} x {r['n_items']:,}",
                r["shards"][0],
                *(f"{r[name]:.2f}" for name in ("ingest", "fit", "sweep")),
                f"{r['ingest'] / r['n_ratings'] * 1e9:.0f} + {r['fit'] / r['n_ratings'] * 1e9:.0f}",
            ]
            for case, r in results.items()
        ),
    )
    print_table(
        "Memory and traffic",
        [
            "case",
            "worker peak, GB",
            "least projected, GB",
            "driver peak, GB",
            "restarts",
            "MB moved a sweep",
            "stored bytes a rating",
        ],
        (
            [
                case,
                *(f"{r[name]:.2f}" for name in ("worker", "projected", "driver")),
                r["restarts"],
                f"{r['moved'] / 1e6:.1f}",
                f"{r['stored']:.1f}",
            ]
            for case, r in results.items()
        ),
    )
    if "recommend" in results:
        print(f"\nTop 10 for every user of the case 'recommend': {results['recommend']['recommend']:.1f} s")


if __name__ == "__main__":
    main()
