"""Time to a test RMSE on MovieLens 1M, beside LIBMF, cmfrec and LensKit.

python -m benchmarks.factorization_peers

We run with our defaults, and the peers are tuned (see race.py). They get their own input format ready-made.
"""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

import dist_escape as de
from benchmarks.common import movielens_split, print_machine, rmse
from benchmarks.race import Contender, race

RANK, GOAL, THREADS = 32, 0.845, os.cpu_count() or 1
HIGH_RANK_GOAL = 0.849  # one that cmfrec reaches too


def ours(source: Any, train: pd.DataFrame, test: pd.DataFrame, rank: int = RANK, **options: Any) -> Contender:
    def fit(passes: int) -> Any:
        return de.MatrixFactorization(rank, max_sweeps=passes, **options).fit(source)

    return Contender(fit, lambda model: rmse(model.predict(test), train, test), 4)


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

    def error(wrapper: Any) -> float:
        # From the factors: the wrapper's own predict returns other numbers than their products.
        model = wrapper.model
        users, items = (
            np.ctypeslib.as_array(model.P, (model.m, RANK)),
            np.ctypeslib.as_array(model.Q, (model.n, RANK)),
        )
        return rmse((users[test["user"]] * items[test["item"]]).sum(axis=1), train, test)

    return Contender(
        fit, error, 13, {"l2": 0.04, "eta": 0.07}, [{"bins": k} for k in (2 * THREADS + 1, 4 * THREADS, 26)]
    )


def cmfrec_model(train: pd.DataFrame) -> Callable[..., Any]:
    from cmfrec import CMF

    matrix = scipy.sparse.coo_array((train["rating"].to_numpy(np.float32), (train["user"], train["item"])))

    def fit(passes: int, lam: float, use_cg: bool, rank: int = RANK) -> Any:
        speed = {"finalize_chol": False, "precompute_for_predictions": False, "nthreads": THREADS}
        return CMF(k=rank, lambda_=lam, scale_lam=True, niter=passes, use_cg=use_cg, **speed).fit(matrix)

    return fit


def cmfrec(train: pd.DataFrame, test: pd.DataFrame, passes: int, **options: Any) -> Contender:
    def error(model: Any) -> float:
        return rmse(model.predict(test["user"], test["item"]), train, test)

    return Contender(partial(cmfrec_model(train), **options), error, passes, {"lam": 0.07})


def lenskit_model(train: pd.DataFrame) -> Callable[..., Any]:
    from lenskit.als import BiasedMFScorer
    from lenskit.data import from_interactions_df

    dataset = from_interactions_df(train.rename(columns={"user": "user_id", "item": "item_id"}))

    def fit(passes: int, lam: float, rank: int = RANK) -> Any:
        model = BiasedMFScorer(embedding_size=rank, epochs=passes, regularization=lam)
        model.train(dataset)
        return model

    return fit


def lenskit(train: pd.DataFrame, test: pd.DataFrame) -> Contender:
    from lenskit.data import ItemList

    def error(model: Any) -> float:
        scores = np.empty(len(test))
        for user, rows in test.groupby("user").indices.items():
            scores[rows] = model(user, ItemList(test["item"].to_numpy()[rows])).scores()
        return rmse(scores, train, test)

    return Contender(lenskit_model(train), error, 30, {"lam": 0.08})


def main() -> None:
    train, test = movielens_split()
    ratings = de.ingest(train)
    print_machine()
    contenders = {
        "dist_escape, ingested": ours(ratings, train, test),
        "dist_escape, from a frame": ours(train, train, test),
        "LIBMF": libmf(train, test),
        "cmfrec, CG": cmfrec(train, test, 30, use_cg=True),
        "cmfrec, Cholesky": cmfrec(train, test, 30, use_cg=False),
        "LensKit": lenskit(train, test),
    }
    race(f"To test RMSE {GOAL} at rank {RANK}", contenders, GOAL)
    contenders = {
        "dist_escape": ours(ratings, train, test, 128),
        'dist_escape, `solver="exact"`': ours(ratings, train, test, 128, solver="exact"),
        "cmfrec, CG": cmfrec(train, test, 4, use_cg=True, rank=128),
    }
    race(f"To test RMSE {HIGH_RANK_GOAL} at rank 128", contenders, HIGH_RANK_GOAL, repeats=5)


if __name__ == "__main__":
    main()
