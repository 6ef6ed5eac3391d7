"""What the factorization benchmarks share: the data, the scores, interleaved timing, and tables."""

import os
import platform
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse


def data_path(name: str) -> Path:
    path = Path(os.environ.get("DIST_ESCAPE_DATA", "."), name)
    if not path.exists():
        sys.exit(f"{path} is missing. Set DIST_ESCAPE_DATA to a folder that holds {name}.")
    return path


def movielens_path() -> Path:
    return data_path("ratings/ml-1m/ratings.csv.gz")


def movielens_split() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The training and the test rows of MovieLens 1M."""
    frame = pd.read_csv(movielens_path())
    is_train = np.random.default_rng(0).random(len(frame)) < 0.9
    return frame[is_train].reset_index(drop=True), frame[~is_train].reset_index(drop=True)


def rmse(predictions: np.ndarray, train: pd.DataFrame, test: pd.DataFrame) -> float:
    ratings = train["rating"]
    clipped = np.clip(np.nan_to_num(predictions, nan=ratings.mean()), ratings.min(), ratings.max())
    return float(np.sqrt(np.mean((clipped - test["rating"].to_numpy()) ** 2)))


def ndcg(scores: np.ndarray, seen: scipy.sparse.csr_matrix, relevant: scipy.sparse.csr_matrix) -> float:
    """At 10, over the users who have a relevant item. All three have a row for each user. `scores` is overwritten."""
    scores[seen.nonzero()] = -np.inf
    top = np.argpartition(-scores, 10)[:, :10]
    top = np.take_along_axis(top, np.argsort(-np.take_along_axis(scores, top, 1)), 1)
    counts, discounts = relevant.getnnz(axis=1), 1 / np.log2(np.arange(2, 12))
    gains = np.take_along_axis(relevant.toarray(), top, 1) @ discounts
    return float(np.mean(gains[counts > 0] / discounts.cumsum()[counts[counts > 0].clip(max=10) - 1]))


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def medians(contenders: dict[Any, Callable[[], Any]], repeats: int) -> dict[Any, float]:
    """Median seconds of each, after one warm-up. They take turns, so that noise falls on all alike."""
    seconds: dict[Any, list[float]] = {name: [] for name in contenders}
    for _ in range(repeats + 1):
        for name, work in contenders.items():
            seconds[name].append(timed(work)[0])
    return {name: statistics.median(times[1:]) for name, times in seconds.items()}


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """As Markdown."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def print_machine() -> None:
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
