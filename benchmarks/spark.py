"""Beside Spark ALS at rank 32, on ratings and on events: MovieLens 1M, and 10 million synthetic ratings.

python -m benchmarks.spark

Both start from the same Parquet files, with two workers that are already running and warm, and reading counts for both.
Spark needs Java 17 or later, and a system OpenBLAS (libopenblas0-serial on Debian) for its fast linear algebra.
"""

import ctypes.util
import os
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas as pd
import scipy.sparse

import dist_escape as de
from benchmarks.common import movielens_path, ndcg, print_machine, print_table, rmse, timed
from benchmarks.race import Contender, described, race, tune
from dist_escape.cli.cluster import local_client

RANK, ITERATIONS, SCORED_USERS = 32, 10, 3000
# The goal is this much worse than what Spark reaches in its default of 10 iterations, so that it may stop early too.
SLACK = {"ratings": 0.002, "events": 0.02}
# With these, our model has Spark's objective and takes its steps.
LIKE_SPARK = {"penalty": "count", "escape": None, "tol": 0}


def start_spark() -> Any:
    from pyspark.sql import SparkSession

    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    settings = {
        "spark.driver.memory": "12g",
        "spark.driver.host": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.serializer": "org.apache.spark.serializer.KryoSerializer",
    }
    return SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()


def spark_als(session: Any, folder: Path, passes: int, lam: float, alpha: float | None = None) -> Any:
    from pyspark.ml.recommendation import ALS

    kind = {"implicitPrefs": True, "alpha": alpha} if alpha else {}
    als = ALS(rank=RANK, maxIter=passes, regParam=lam, numUserBlocks=2, numItemBlocks=2, seed=0, **kind)
    return als.fit(session.read.parquet(str(folder)))


def factors_of(model: Any, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """A row for each id."""
    users, items = (np.zeros((size, RANK), np.float32) for size in shape)
    if hasattr(model, "userFactors"):
        for rows, table in ((users, model.userFactors.toPandas()), (items, model.itemFactors.toPandas())):
            rows[table["id"]] = np.stack(table["features"])
    else:
        users[model.user_ids_], items[model.item_ids_] = model.user_factors_, model.item_factors_
    return users, items


def errors(train: pd.DataFrame, test: pd.DataFrame) -> dict[str, Callable[[Any], float]]:
    shape = tuple(max(train[side].max(), test[side].max()) + 1 for side in ("user", "item"))
    scored = np.random.default_rng(0).choice(shape[0], SCORED_USERS, replace=False)
    seen, relevant = (
        scipy.sparse.csr_matrix((np.ones(len(part), np.float32), (part["user"], part["item"])), shape)[scored]
        for part in (train, test)
    )

    def of_ratings(model: Any) -> float:
        if not hasattr(model, "userFactors"):
            return rmse(model.predict(test), train, test)
        users, items = factors_of(model, shape)
        return rmse((users[test["user"]] * items[test["item"]]).sum(axis=1), train, test)

    def of_events(model: Any) -> float:
        users, items = factors_of(model, shape)
        return -ndcg(users[scored] @ items.T, seen, relevant)

    return {"ratings": of_ratings, "events": of_events}


def compare(kind: str, session: Any, folder: Path, error: Callable[[Any], float], is_real: bool) -> None:
    is_events, spark = kind == "events", partial(spark_als, session, folder)
    estimator = de.ImplicitFactorization if is_events else de.MatrixFactorization
    like_spark = LIKE_SPARK | ({} if is_events else {"biases": False})

    def ours(passes: int, ratings: de.Ratings | None = None, **options: Any) -> Any:
        with tempfile.TemporaryDirectory() as scratch:
            ratings = ratings or de.ingest(folder, Path(scratch, "store"), implicit=is_events)
            return estimator(RANK, max_sweeps=passes, **options).fit(ratings)

    # The objective is the same, so its best setting can be found quickly here.
    with dask.config.set(scheduler="threads"):
        twin = partial(ours, ratings=de.ingest(folder, implicit=is_events), **like_spark)
        start = {"lam": 0.05, "alpha": 2.0} if is_events else {"lam": 0.07}
        # At equal passes the time does not depend on it, so any setting serves for the synthetic data.
        enough = -np.inf if is_real else np.inf
        setting = tune(Contender(twin, error, ITERATIONS, start), ITERATIONS, start, enough).setting
    fits = {"dist_escape": partial(ours, **like_spark), "Spark ALS": spark}
    results = {}
    for name, fit in fits.items():
        if is_real:  # which comes first, and warms both
            fit(2, **setting)
        seconds, model = timed(partial(fit, ITERATIONS, **setting))
        results[name] = error(model), seconds
    print_table(
        f"As {kind}: Spark's objective, {described(setting)}, {ITERATIONS} passes each",
        ["contender", "result", "seconds", "over ours"],
        (
            [name, f"{abs(value):.4f}", f"{seconds:.1f}", f"{seconds / results['dist_escape'][1]:.1f}"]
            for name, (value, seconds) in results.items()
        ),
    )
    if not is_real:
        return
    goal = results["Spark ALS"][0] + SLACK[kind] * abs(results["Spark ALS"][0])
    contenders = {
        "dist_escape": Contender(ours, error, 2),
        "Spark ALS": Contender(spark, error, 5, variants=[setting], most_passes=ITERATIONS),
    }
    race(f"As {kind}: to {abs(goal):.4f}", contenders, goal, repeats=0)


def both_kinds(session: Any, frame: pd.DataFrame, is_real: bool) -> None:
    # Spark's model has no constant, so all get centred ratings.
    frame = frame[["user", "item"]].assign(
        rating=(frame["rating"] - frame["rating"].mean()).astype("float32")
    )
    is_train = np.random.default_rng(0).random(len(frame)) < 0.9
    train = frame[is_train]
    print(f"\n{len(frame):,} {'real' if is_real else 'synthetic'} ratings")
    for kind, error in errors(train, frame[~is_train]).items():
        with tempfile.TemporaryDirectory() as folder:
            rows = train.assign(rating=np.float32(1)) if kind == "events" else train
            for half in range(2):
                rows[half::2].to_parquet(Path(folder, f"{half}.parquet"), index=False)
            compare(kind, session, Path(folder), error, is_real)


def main() -> None:
    print_machine()
    if not ctypes.util.find_library("openblas"):
        print("There is no system OpenBLAS, so Spark may be slower here than it can be.")
    with tempfile.TemporaryDirectory() as scratch:
        de.synthetic_ratings(Path(scratch, "ratings"), 10_000_000, 70_000, 10_000)
        synthetic = pd.read_parquet(Path(scratch, "ratings"))
    with start_spark() as session, local_client(2, threads=1):
        both_kinds(session, pd.read_csv(movielens_path()), is_real=True)
        both_kinds(session, synthetic, is_real=False)


if __name__ == "__main__":
    main()
