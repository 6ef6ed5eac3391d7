"""`BayesianFactorization`: its error and its intervals, films without ratings, and its speed beside smurff and myfm.

python -m benchmarks.bayesian [errors] [cold] [speed]
"""

import os
import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
import scipy.sparse

import dist_escape as de
from benchmarks.common import data_path, medians, movielens_split, print_table, rmse, timed

FILES = (
    "ml-1m/ratings.csv.gz",
    "ml-latest-small/ratings.csv",
    "movietweetings/ratings.dat",
    "book-crossing/ratings.csv",
    "goodbooks/ratings.csv.gz",
)
SPLITS, GOAL = (11, 12, 13), 0.832
MULTIPLES = (0.7, 0.85, 1.0, 1.2, 1.5)


def tuned_lam(train: de.Ratings) -> float:
    inner, validation = train.split(0.1)
    centre = de.MatrixFactorization(max_sweeps=1).fit(inner).lam_
    models = (de.MatrixFactorization(lam=centre * each, tol=1e-3).fit(inner) for each in MULTIPLES)
    return min(models, key=lambda model: model.evaluate(validation)["rmse"]).lam_


def errors() -> None:
    rows = []
    for name in FILES:
        ratings, results, lam = de.ingest(data_path(f"ratings/{name}")), [], None
        for seed in SPLITS:
            train, test = ratings.split(0.1, seed)
            lam, frame = lam or tuned_lam(train), test.to_frame()
            penalized = de.MatrixFactorization(lam=lam).fit(train).evaluate(test, baseline=True)
            seconds, model = timed(partial(de.BayesianFactorization().fit, train))
            mean, std = model.predict(frame, return_std=True)
            misses = frame["rating"] - mean
            scores = penalized["biases_only_rmse"], penalized["rmse"], np.sqrt(np.mean(misses**2))
            results.append([*scores, (abs(misses) <= 1.645 * std).mean(), seconds])
        *scores, covered, seconds = np.mean(results, axis=0)
        rows.append(
            [name.partition("/")[0], *(f"{x:.4f}" for x in scores), f"{covered:.1%}", f"{seconds:.1f}"]
        )
    header = [
        "data",
        "biases only",
        "tuned MatrixFactorization",
        "Bayesian",
        "inside the 90% interval",
        "seconds",
    ]
    print_table("Test RMSE, means of three splits", header, rows)


def cold() -> None:
    folder = data_path("ratings/ml-1m")
    films = pd.read_csv(
        folder / "movies.dat",
        sep="::",
        engine="python",
        encoding="latin-1",
        names=["movie_id", "title", "genres"],
    )
    films = pd.read_csv(folder / "item_map.csv").merge(films).set_index("item")
    films = films[["genres"]].assign(year=films["title"].str[-5:-1].astype(int))
    frame, rows = pd.read_csv(folder / "ratings.csv.gz"), []
    for seed in range(2):
        is_withheld = frame["item"].isin(films.sample(frac=0.1, random_state=seed).index)
        train, test = de.ingest(frame[~is_withheld]), de.ingest(frame[is_withheld])
        scores = de.BayesianFactorization().fit(train, item_features=films).evaluate(test, baseline=True)
        without = de.BayesianFactorization().fit(train).evaluate(test)["rmse"]
        rows.append([seed, *(f"{x:.4f}" for x in (scores["biases_only_rmse"], without, scores["rmse"]))])
    print_table(
        "RMSE on a tenth of the films, withheld whole",
        ["draw", "user biases alone", "no features", "genres and year"],
        rows,
    )


def smurff_until_the_goal(train: pd.DataFrame, test: pd.DataFrame, burn_in: int) -> tuple[float, float, int]:
    import smurff

    mean, shape = train["rating"].mean(), (train["user"].max() + 1, train["item"].max() + 1)
    known, asked = (
        scipy.sparse.coo_matrix((part["rating"] - mean, (part["user"], part["item"])), shape)
        for part in (train, test)
    )
    session = smurff.TrainSession(
        ["normal", "normal"], num_latent=32, burnin=burn_in, nsamples=100, num_threads=os.cpu_count(), seed=0
    )
    session.addTrainAndTest(known, asked, smurff.AdaptiveNoise(1.0, 10.0))
    total, _ = timed(session.init)
    for sweep in range(1, burn_in + 101):
        seconds, status = timed(session.step)
        total += seconds
        # Its own error is that of predictions that are not clipped, which is about 0.0005 higher.
        if sweep > burn_in and status.rmse_avg - 0.0005 <= GOAL:
            break
    return total, status.rmse_avg - 0.0005, sweep


def myfm_for(seconds: float, train: pd.DataFrame, test: pd.DataFrame) -> tuple[float, float, int]:
    """It is stopped once it has had as long as the other peer needed."""
    import myfm

    def one_hot(part: pd.DataFrame) -> scipy.sparse.csr_matrix:
        columns = np.column_stack([part["user"], sizes[0] + part["item"]]).ravel()
        return scipy.sparse.csr_matrix(
            (np.ones(len(columns)), columns, np.arange(0, len(columns) + 1, 2)), (len(part), sum(sizes))
        )

    def fit(sweeps: int) -> myfm.MyFMRegressor:
        return myfm.MyFMRegressor(32).fit(
            known,
            train["rating"].to_numpy(float),
            n_iter=sweeps,
            n_kept_samples=max(1, sweeps * 4 // 5),
            group_shapes=sizes,
        )

    sizes = [train["user"].max() + 1, train["item"].max() + 1]
    known = one_hot(train)
    sweeps = int(seconds / (timed(partial(fit, 2))[0] / 2)) + 1
    total, model = timed(partial(fit, sweeps))
    return total, rmse(model.predict(one_hot(test)), train, test), sweeps


def speed() -> None:
    train, test = movielens_split()
    ratings = de.ingest(train)
    history = de.BayesianFactorization().fit(ratings, validation=test).history_
    sweeps = int(history["sweep"][history["validation_rmse"] <= GOAL].iloc[0])
    fits = {
        "sampler": lambda n: de.BayesianFactorization(max_sweeps=n).fit(ratings),
        "plain": lambda n: de.MatrixFactorization(max_sweeps=n, tol=0, escape=None).fit(ratings),
    }
    seconds = medians(
        {(name, n): partial(fit, n) for name, fit in fits.items() for n in (sweeps, sweeps + 20)}, repeats=5
    )
    each = {name: (seconds[name, sweeps + 20] - seconds[name, sweeps]) / 20 for name in fits}
    results = {"dist_escape": (seconds["sampler", sweeps], history["validation_rmse"][sweeps - 1], sweeps)}
    results["smurff"] = smurff_until_the_goal(train, test, burn_in=15)
    results["myfm"] = myfm_for(results["smurff"][0], train, test)
    rows = [
        [name, count, f"{error:.4f}", f"{time:.2f}", f"{time / results['dist_escape'][0]:.0f}"]
        for name, (time, error, count) in results.items()
    ]
    print_table(f"To RMSE {GOAL}", ["contender", "sweeps", "RMSE", "seconds", "over ours"], rows)
    print(f"\nAfter 100 sweeps: {history['validation_rmse'].iloc[-1]:.4f}")
    print(
        f"A sweep: {1e3 * each['sampler']:.1f} ms, {each['sampler'] / each['plain']:.2f} of a plain ALS sweep"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ("errors", "cold", "speed"):
        globals()[part]()
