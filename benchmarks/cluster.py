"""20 million synthetic ratings at rank 32: threads, one and two workers, and Spark ALS.

python -m benchmarks.cluster [--only workers|spark]

Everyone starts from the same Parquet files, with processes already running and warm. Install a system
OpenBLAS (libopenblas0-serial on Debian), or Spark falls back on Java for its linear algebra.
"""

import argparse
import os
import statistics
import tempfile
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import dist_escape as de
from benchmarks.common import print_machine, print_table, timed
from benchmarks.factorization_peers import rmse
from dist_escape.cli.cluster import local_client

SHAPE = {"n_ratings": 20_000_000, "n_users": 140_000, "n_items": 18_000}
RANK, SWEEPS, SPARK_ITERATIONS, REPEATS = 32, 10, 10, 3


def write_split(folder: Path) -> pd.DataFrame:
    """Leaves the training files in `folder`, and returns a fiftieth of the ratings for testing."""
    de.synthetic_ratings(folder, **SHAPE)
    held_out = []
    for file in sorted(folder.iterdir()):
        frame = pd.read_parquet(file)
        # A file's rows are in random order.
        held_out.append(frame[: len(frame) // 50])
        frame[len(frame) // 50 :].to_parquet(file, index=False)
    return pd.concat(held_out, ignore_index=True)


def ingest_and_fit(folder: Path, sweeps: int, setting: dict[str, Any]) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as scratch:
        ingest_seconds, ratings = timed(lambda: de.ingest(folder, Path(scratch, "store")))
        return ingest_seconds, timed(
            lambda: de.MatrixFactorization(RANK, max_sweeps=sweeps, tol=0, **setting).fit(ratings)
        )[0]


def median_times(
    where: AbstractContextManager, folder: Path, sweeps: int, **setting: Any
) -> tuple[float, float]:
    with where:
        de.MatrixFactorization(max_sweeps=3).fit(de.ingest([next(folder.iterdir())] * 3))
        runs = [ingest_and_fit(folder, sweeps, setting) for _ in range(REPEATS)]
    return statistics.median(run[0] for run in runs), statistics.median(run[1] for run in runs)


def spark_als(folder: Path, test: pd.DataFrame, lam: float, mean: float) -> tuple[float, np.ndarray]:
    """Seconds and test predictions. Spark's model has no constant, so it gets centred ratings."""
    from pyspark.ml.recommendation import ALS
    from pyspark.sql import SparkSession

    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    settings = {"spark.driver.memory": "12g", "spark.ui.enabled": "false", "spark.driver.host": "127.0.0.1"}
    settings |= {
        "spark.ui.showConsoleProgress": "false",
        "spark.serializer": "org.apache.spark.serializer.KryoSerializer",
    }
    session = SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()

    def fit(path: Path, iterations: int) -> object:
        frame = session.read.parquet(str(path))
        als = ALS(rank=RANK, maxIter=iterations, regParam=lam, numUserBlocks=2, numItemBlocks=2, seed=0)
        return als.fit(frame.withColumn("rating", frame["rating"] - mean))

    try:
        fit(next(folder.iterdir()), 2)
        seconds, model = timed(lambda: fit(folder, SPARK_ITERATIONS))
        factors = [
            pd.DataFrame(np.stack(table["features"]), table["id"]).reindex(test[side]).to_numpy()
            for side, table in (
                ("user", model.userFactors.toPandas()),
                ("item", model.itemFactors.toPandas()),
            )
        ]
    finally:
        session.stop()
    return seconds, mean + (factors[0] * factors[1]).sum(axis=1)


def against_spark(folder: Path, test: pd.DataFrame) -> None:
    ratings = de.ingest(folder)
    mean = ratings.describe()["mean"]
    # The count penalty without biases is Spark's objective, so its best lam can be found quickly here.
    frame = pd.read_parquet(folder)
    centred, centred_test = (de.ingest(each.assign(rating=each["rating"] - mean)) for each in (frame, test))

    def error_at(lam: float) -> float:
        model = de.MatrixFactorization(RANK, lam, "count", False, None, SPARK_ITERATIONS)
        return model.fit(centred).evaluate(centred_test)["rmse"]

    lam = min((0.03, 0.05, 0.07, 0.1), key=error_at)
    spark_seconds, predictions = spark_als(folder, test, lam, mean)
    goal = rmse(predictions, frame, test)
    # Our lam is tuned as Spark's was: the fewest sweeps to the goal, or else the lowest error.
    trials = []
    for penalty, our_lam in (
        ("count", 0.05),
        ("count", 0.06),
        ("sqrt", 0.95),
        ("sqrt", 1.05),
        ("sqrt", "auto"),
    ):
        model = de.MatrixFactorization(RANK, our_lam, penalty, max_sweeps=SWEEPS)
        model.fit(ratings, validation=test, callback=lambda step: bool(step.validation_rmse <= goal))
        error = model.history_["validation_rmse"].iloc[-1]
        trials.append((max(error, goal), model.n_sweeps_, error, our_lam, penalty))
    _, sweeps, error, our_lam, penalty = min(trials, key=lambda trial: trial[:3])
    seconds = sum(median_times(local_client(2, threads=1), folder, sweeps, lam=our_lam, penalty=penalty))
    reached = "" if error <= goal else " (not reached)"
    rows = [
        (
            "dist_escape, two workers",
            f"{penalty} penalty, lam {our_lam}, {sweeps} sweeps",
            f"{error:.4f}{reached}",
            seconds,
        ),
        ("Spark ALS, local[2]", f"lam {lam}, {SPARK_ITERATIONS} iterations", f"{goal:.4f}", spark_seconds),
    ]
    print_table(
        "From Parquet to Spark's test error",
        ["contender", "setting", "test RMSE", "seconds", "over ours"],
        ([*row, f"{time:.1f}", f"{time / seconds:.1f}"] for *row, time in rows),
    )
    print(f"With lam auto, the test RMSE is {trials[-1][2]:.4f} after {trials[-1][1]} sweeps.")


def against_threads(folder: Path) -> None:
    places = {
        "threads": nullcontext(),
        "one worker": local_client(1, threads=1),
        "two workers": local_client(2, threads=1),
    }
    times = {name: median_times(where, folder, SWEEPS) for name, where in places.items()}
    rows = [[name, *(f"{t:.2f}" for t in (*pair, sum(pair)))] for name, pair in times.items()]
    for slower, faster in (("one worker", "two workers"), ("two workers", "threads")):
        pairs = zip(*((*times[name], sum(times[name])) for name in (slower, faster)), strict=True)
        rows.append([f"{slower} / {faster}", *(f"{a / b:.2f}" for a, b in pairs)])
    print_table(
        f"Seconds, medians of {REPEATS}", ["", "ingest to a store", f"fit, {SWEEPS} sweeps", "both"], rows
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["workers", "spark"])
    only = parser.parse_args().only
    print_machine()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "train")
        test = write_split(folder)
        if only != "spark":
            against_threads(folder)
        if only != "workers":
            against_spark(folder, test)


if __name__ == "__main__":
    main()
