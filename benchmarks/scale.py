"""Time, peak memory and traffic from Parquet to a saved model, on single-threaded workers with memory limits.

python -m benchmarks.scale [CASE ...] [--folder DIR]

A case may be named several times, to see the noise. The case "1B" needs 50 GB of disk.
"""

import argparse
import json
import logging
import resource
import shutil
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow.parquet as pq
from distributed import WorkerPlugin

import dist_escape as de
from benchmarks.common import print_machine, print_table, timed
from dist_escape.cli.cluster import local_client
from dist_escape.factorization.engine.memory import choose_ways, project
from dist_escape.runtime.workers import capacity

RANK = 32
SOURCES: dict[str, dict[str, Any]] = {
    "100M": {"n_ratings": 10**8, "n_users": 480_000, "n_items": 18_000},
    "1B": {"n_ratings": 10**9, "n_users": 1_500_000, "n_items": 57_000},
    "5M-users": {
        "n_ratings": 25 * 10**6,
        "n_users": 5 * 10**6,
        "n_items": 18_000,
        "text_ids": True,
        "blockbuster": 0.99,
    },
    "20M-users": {"n_ratings": 10**8, "n_users": 20_100_000, "n_items": 50_000, "blockbuster": 0.99},
    "8Mx8M": {"n_ratings": 8 * 10**7, "n_users": 8_200_000, "n_items": 9_200_000},
}


class Case(NamedTuple):
    source: str
    workers: int
    memory: str
    sweeps: int
    recommends: bool = False
    model: str = "MatrixFactorization"


CASES = {
    "100M-one-worker": Case("100M", 1, "4GB", 10),
    "100M": Case("100M", 2, "4GB", 10),
    "1B": Case("1B", 2, "4GB", 10),
    "5M-users": Case("5M-users", 2, "2GB", 10),
    "5M-users-implicit": Case("5M-users", 2, "2GB", 3, True, "ImplicitFactorization"),
    "5M-users-bayesian": Case("5M-users", 4, "2GB", 5, True, "BayesianFactorization"),
    "20M-users": Case("20M-users", 4, "2GB", 4, True),
    "8Mx8M": Case("8Mx8M", 4, "2GB", 3, True),
}


def peak_gigabytes() -> float:
    """The kernel's own high-water mark for this process. On Linux, getrusage would include the parent's."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


class WholeLog(WorkerPlugin):
    """Dask keeps only the latest transfers."""

    def setup(self, worker: Any) -> None:
        worker.transfer_incoming_log = []


def bytes_received(dask_worker: Any) -> int:
    return int(sum(transfer["total"] for transfer in dask_worker.transfer_incoming_log))


def watch_disk(folder: Path, used: list[int], finished: threading.Event) -> None:
    while not finished.wait(1):
        used.append(shutil.disk_usage(folder).used)


def measure(case: Case, source: Path, scratch: Path) -> dict[str, Any]:
    """In a process of its own, so that the peaks are this case's. That process also holds the scheduler."""
    estimator, disk, finished = getattr(de, case.model), [shutil.disk_usage(scratch).used], threading.Event()
    with local_client(case.workers, case.memory, threads=1) as client:
        workers, received, result = set(client.nthreads()), {}, {}
        client.register_plugin(WholeLog())
        warm_up = de.ingest(
            np.random.default_rng(0).integers(1, 400, (80_000, 3)), scratch / "warm-up", shards=4
        )
        estimator(max_sweeps=3).fit(warm_up).recommend()
        threading.Thread(target=watch_disk, args=(scratch, disk, finished), daemon=True).start()

        def stage(name: str, work: Any) -> Any:
            result[name], value = timed(work)
            peaks = max(client.run(peak_gigabytes).values()), peak_gigabytes()
            print(
                f"{name}: {result[name]:.0f} s; peaks so far {peaks[0]:.2f} and {peaks[1]:.2f} GB",
                file=sys.stderr,
            )
            return value

        def note_traffic(step: de.Step) -> None:
            received[step.sweep] = sum(client.run(bytes_received).values())

        ratings = stage("ingest", lambda: de.ingest(source, scratch / "store"))
        model = estimator(RANK, max_sweeps=case.sweeps, **({} if "Bayes" in case.model else {"tol": 0}))
        stage("fit", lambda: model.fit(ratings, callback=note_traffic))
        stage("save", lambda: model.save(scratch / "model"))
        result["sweep"] = float(model.history_.groupby("sweep")["seconds"].max().diff().median())
        if case.recommends:
            model = de.load(scratch / "model", lazy=True)
            stage("recommend", lambda: model.write_recommendations(scratch / "top.parquet", exclude=ratings))
            assert pq.read_metadata(scratch / "top.parquet").num_rows == 10 * ratings.n_users
        finished.set()
        ways = choose_ways(ratings._sharded, RANK, np.dtype("float32"), capacity(), "exact")
        return (
            result
            | ratings.describe()
            | {
                "ways": [
                    "summed" if way.is_all_summed else "by name" if way.by_name else "broadcast"
                    for way in ways
                ],
                "moved": float(np.median(np.diff(list(received.values())))),
                "worker": max(client.run(peak_gigabytes).values()),
                "driver": peak_gigabytes(),
                "projected": project(ways, RANK, np.dtype("float32"), capacity()).needed / 1e9,
                "restarts": len(workers - set(client.nthreads())),
                "disk": (max(disk) - disk[0] + sum(file.stat().st_size for file in source.iterdir())) / 1e9,
            }
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--folder", type=Path, help="keep the generated ratings here, for the next run")
    parser.add_argument("--measure", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder, results = options.folder or Path(scratch), []
        if options.measure:
            logging.basicConfig(format="%(asctime)s %(message)s")
            logging.getLogger("dist_escape").setLevel(logging.INFO)
            case = CASES[options.cases[0]]
            print(json.dumps(measure(case, folder / case.source, Path(scratch))))
            return
        for name in options.cases:
            if not (source := folder / CASES[name].source).exists():
                de.synthetic_ratings(source, **SOURCES[source.name])
            command = [sys.executable, "-m", "benchmarks.scale", name, "--measure", "--folder", str(folder)]
            results.append((name, json.loads(subprocess.check_output(command))))
    report(results)


def report(results: list[tuple[str, dict[str, Any]]]) -> None:
    print_machine()
    times, memory = [], []
    for name, r in results:
        case, shape = CASES[name], f"{r['n_users']:,} x {r['n_items']:,}"
        seconds = [
            f"{r[stage]:.1f}" if stage in r else "" for stage in ("ingest", "fit", "sweep", "recommend")
        ]
        cost = f"{(r['ingest'] + r['fit']) / r['n_ratings'] * 1e9:.0f}"
        times.append([name, shape, f"{case.workers} x {case.memory}", case.sweeps, *seconds, cost])
        peaks = [f"{r[peak]:.2f}" for peak in ("worker", "projected", "driver")]
        memory.append(
            [
                name,
                ", ".join(r["ways"]),
                *peaks,
                r["restarts"],
                f"{r['moved'] / 1e6:,.0f}",
                f"{r['disk']:.1f}",
            ]
        )
    header = [
        "case",
        "users x items",
        "workers",
        "sweeps",
        "ingest",
        "fit",
        "one sweep",
        "top 10",
        "ns a rating",
    ]
    print_table(f"Seconds, at rank {RANK}", header, times)
    header = [
        "case",
        "ways",
        "worker, GB",
        "projected, GB",
        "driver, GB",
        "restarts",
        "MB moved a sweep",
        "disk, GB",
    ]
    print_table("Peaks and traffic", header, memory)


if __name__ == "__main__":
    main()
