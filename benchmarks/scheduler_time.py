"""The scheduler's processor time for a sweep against the number of shards, with shards so tiny that it is all the work.

python -m benchmarks.scheduler_time [SHARDS ...]
"""

import sys
import time
from typing import Any
from unittest import mock

import numpy as np

import dist_escape as de
from benchmarks.common import print_machine, print_table
from dist_escape.cli.cluster import local_client
from dist_escape.factorization.engine import memory
from dist_escape.factorization.engine.memory import Way

SWEEPS, WORKERS = 2, 2
WAYS = {
    "broadcast": lambda users, items: [Way(users), Way(items)],
    "summed items": lambda users, items: [Way(users), Way(items, range(len(items.sources)))],
    "by name": lambda users, items: [Way(users, by_name=True), Way(items, by_name=True)],
}


def scheduler_seconds(client: Any, ratings: de.Ratings, way: str) -> float:
    clock = {}

    def note(step: de.Step) -> None:
        # The scheduler has one thread, which is the one that runs this.
        clock[step.sweep] = client.run_on_scheduler(lambda: time.thread_time())

    with mock.patch.object(memory, "choose_ways", lambda sharded, *_: WAYS[way](*sharded.sides)):
        de.MatrixFactorization(2, 1.0, max_sweeps=SWEEPS + 1, tol=0).fit(ratings, callback=note)
    return (clock[SWEEPS + 1] - clock[1]) / SWEEPS


def main() -> None:
    counts = list(map(int, sys.argv[1:])) or [128, 512]
    rows = np.random.default_rng(0).integers(1, 20_000, (100_000, 3))
    sets = [de.ingest(rows, shards=count) for count in counts]
    print_machine()
    with local_client(WORKERS, threads=1) as client:
        table = ([way, *(f"{scheduler_seconds(client, each, way):.2f}" for each in sets)] for way in WAYS)
        print_table(f"Seconds a sweep, with {WORKERS} workers", ["shards a side", *map(str, counts)], table)


if __name__ == "__main__":
    main()
