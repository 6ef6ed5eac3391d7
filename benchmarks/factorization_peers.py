"""Time to a test RMSE of 0.845 on MovieLens 1M at rank 32, beside LIBMF, cmfrec and LensKit.

python -m benchmarks.factorization_peers

Each contender is tried on a grid of settings, with the fewest passes that reach the goal, and is then
timed at its fastest. Peers get their own input format ready-made, outside the clock.
"""

import itertools
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

import dist_escape as de
from benchmarks.common import medians, movielens_split, print_machine, print_table, timed

RANK, GOAL, THREADS = 32, 0.845, os.cpu_count() or 1
# More passes are not tried once the error has risen by this much.
_OVERFITTING = 0.001


@dataclass
class Contender:
    fit: Callable[..., Any]  # (passes, **setting)
    predict: Callable[[Any], np.ndarray]
    grid: dict[str, Sequence[Any]]
    passes: Sequence[int]


def ours(source: Any, test: pd.DataFrame) -> Contender:
    def fit(passes: int, lam: Any) -> Any:
        return de.MatrixFactorization(RANK, lam, max_sweeps=passes).fit(source)

    return Contender(fit, lambda model: model.predict(test), {"lam": ["auto", 1.0, 1.1]}, range(3, 12))


def libmf(train: pd.DataFrame, test: pd.DataFrame) -> Contender:
    from libmf import mf

    rows = np.ascontiguousarray(train, np.float32)

    def fit(passes: int, l2: float, eta: float, bins: int) -> Any:
        penalties = {"lambda_p1": 0, "lambda_q1": 0, "lambda_p2": l2, "lambda_q2": l2}
        model = mf.MF(
            k=RANK, nr_threads=THREADS, nr_bins=bins, nr_iters=passes, eta=eta, quiet=True, **penalties
        )
        model.fit(rows)
        return model

    def predict(wrapper: Any) -> np.ndarray:
        # From the factors: the wrapper's own predict returns other numbers than their products.
        model = wrapper.model
        users, items = (
            np.ctypeslib.as_array(model.P, (model.m, RANK)),
            np.ctypeslib.as_array(model.Q, (model.n, RANK)),
        )
        return (users[test["user"]] * items[test["item"]]).sum(axis=1)

    grid = {"l2": [0.04, 0.05, 0.06], "eta": [0.07, 0.1, 0.15], "bins": [4 * THREADS, 26]}
    return Contender(fit, predict, grid, [6, 7, 8, 9, 10, 11, 12, 14, 16, 20])


def cmfrec_model(train: pd.DataFrame) -> Callable[..., Any]:
    from cmfrec import CMF

    matrix = scipy.sparse.coo_array((train["rating"].to_numpy(np.float32), (train["user"], train["item"])))

    def fit(passes: int, lam: float, use_cg: bool, rank: int = RANK) -> Any:
        speed = {"finalize_chol": False, "precompute_for_predictions": False, "nthreads": THREADS}
        return CMF(k=rank, lambda_=lam, scale_lam=True, niter=passes, use_cg=use_cg, **speed).fit(matrix)

    return fit


def cmfrec(train: pd.DataFrame, test: pd.DataFrame, use_cg: bool) -> Contender:
    fit = partial(cmfrec_model(train), use_cg=use_cg)
    return Contender(
        fit, lambda model: model.predict(test["user"], test["item"]), {"lam": [0.05, 0.06, 0.07]}, [15]
    )


def lenskit(train: pd.DataFrame, test: pd.DataFrame) -> Contender:
    from lenskit.als import BiasedMFScorer
    from lenskit.data import ItemList, from_interactions_df

    dataset = from_interactions_df(train.rename(columns={"user": "user_id", "item": "item_id"}))

    def fit(passes: int, lam: float) -> Any:
        model = BiasedMFScorer(embedding_size=RANK, epochs=passes, regularization=lam)
        model.train(dataset)
        return model

    def predict(model: Any) -> np.ndarray:
        scores = np.empty(len(test))
        for user, rows in test.groupby("user").indices.items():
            scores[rows] = model(user, ItemList(test["item"].to_numpy()[rows])).scores()
        return scores

    return Contender(fit, predict, {"lam": [0.05, 0.06, 0.07]}, [15])


def rmse(predictions: np.ndarray, train: pd.DataFrame, test: pd.DataFrame) -> float:
    ratings = train["rating"]
    clipped = np.clip(np.nan_to_num(predictions, nan=ratings.mean()), ratings.min(), ratings.max())
    return float(np.sqrt(np.mean((clipped - test["rating"].to_numpy()) ** 2)))


def best_setting(contender: Contender, error_of: Callable[[Any], float]) -> tuple[dict[str, Any], float]:
    """The fastest setting that reaches the goal, or else the most accurate; and its error."""
    contender.fit(1, **{name: values[0] for name, values in contender.grid.items()})
    trials = []
    for values in itertools.product(*contender.grid.values()):
        lowest = np.inf
        for passes in contender.passes:
            setting = {"passes": passes, **dict(zip(contender.grid, values, strict=True))}
            seconds, model = timed(partial(contender.fit, **setting))
            error = error_of(contender.predict(model))
            trials.append((max(error, GOAL), seconds, error, setting))
            if error <= GOAL or error > lowest + _OVERFITTING:
                break
            lowest = min(lowest, error)
    *_, error, setting = min(trials, key=lambda trial: trial[:2])
    return setting, error


def main() -> None:
    train, test = movielens_split()
    contenders = {
        "dist_escape, ingested": ours(de.ingest(train), test),
        "dist_escape, from a frame": ours(train, test),
        "LIBMF": libmf(train, test),
        "cmfrec, CG": cmfrec(train, test, use_cg=True),
        "cmfrec, Cholesky": cmfrec(train, test, use_cg=False),
        "LensKit": lenskit(train, test),
    }
    chosen = {
        name: best_setting(each, partial(rmse, train=train, test=test)) for name, each in contenders.items()
    }
    seconds = medians(
        {name: partial(each.fit, **chosen[name][0]) for name, each in contenders.items()}, repeats=7
    )
    print_machine()
    print_table(
        f"To test RMSE {GOAL}, medians of 7",
        ["contender", "setting", "test RMSE", "seconds", "over LIBMF's"],
        (
            [
                name,
                ", ".join(f"{key} {value}" for key, value in setting.items()),
                f"{error:.4f}{'' if error <= GOAL else ' (not reached)'}",
                f"{seconds[name]:.3f}",
                f"{seconds[name] / seconds['LIBMF']:.2f}",
            ]
            for name, (setting, error) in chosen.items()
        ),
    )


if __name__ == "__main__":
    main()
