"""The paper's Tables 1 and 2 and its figure of MAE against iterations, by its protocol, on any ratings.

python -m benchmarks.paper_factorization [FILE] [--runs N] [--picture FILE]

A dense subset is split in halves. Each method's lam is chosen by cross-validation on the first run's
training half, and its test MAE is averaged over the runs. The paper gives no stopping rule; here AO
has stalled at a relative gain of 1e-3.
"""

import argparse
from typing import Any

import numpy as np

import dist_escape as de
from benchmarks.common import movielens_path, print_machine, print_table, timed

RANKS, LAMS, FOLDS = (5, 10, 15), (1, 3, 5, 7, 9, 12, 15), 3
METHODS = {"AO": None, "scaling": "scaling", "random": "random", "greedy": "greedy", "auto": "auto"}
SETTINGS: dict[str, Any] = {"penalty": "paper", "biases": False, "tol": 1e-3}
EQUAL_TIME = "AO, equal time"


def chosen_lam(train: de.Ratings, rank: int, escape: str | None) -> float:
    return de.MatrixFactorizationCV(rank, LAMS, FOLDS, "mae", escape=escape, **SETTINGS).fit(train).lam_


def one_run(
    ratings: de.Ratings, rank: int, lams: dict[str, float], seed: int
) -> dict[str, tuple[float, float, float]]:
    """For each method: test MAE, seconds, and its objective over that of plain AO at the same lam."""
    train, test = ratings.split(0.5, seed)

    def fit(lam: float, escape: str | None, callback: Any = None, **changes: Any) -> tuple[float, Any]:
        model = de.MatrixFactorization(rank, lam, escape=escape, random_state=seed, **SETTINGS | changes)
        return timed(lambda: model.fit(train, callback=callback))

    fits = {name: fit(lams[name], escape) for name, escape in METHODS.items()}
    # Plain AO gets as long as the greedy search took, at the greedy search's lam.
    budget = fits["greedy"][1].history_["seconds"].max()
    fits[EQUAL_TIME] = fit(
        lams["greedy"], None, lambda step: bool(step.seconds >= budget), tol=0, max_sweeps=10_000
    )
    plain = {lam: fit(lam, None)[1].objective_ for lam in set(lams.values())}
    return {
        name: (model.evaluate(test)["mae"], seconds, model.objective_ / plain[model.lam_] - 1)
        for name, (seconds, model) in fits.items()
    }


def draw(ratings: de.Ratings, lams: dict[int, dict[str, float]], path: str) -> None:
    from matplotlib.figure import Figure

    train, test = ratings.split(0.5, 0)
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    for axes, rank in zip(figure.subplots(1, len(RANKS)), RANKS, strict=True):
        settled = []
        for name, escape in reversed(METHODS.items()):
            model = de.MatrixFactorization(rank, lams[rank][name], escape=escape, **SETTINGS)
            errors = model.fit(train, validation=test).history_["validation_mae"]
            axes.plot(errors.index + 1, errors, label=name, marker="o", markevery=[-1], markersize=4)
            settled.append(errors.iloc[-1])
        axes.set(
            title=f"K = {rank}",
            xlabel="iteration (a sweep or a search)",
            ylim=(min(settled) - 0.003, max(settled) + 0.015),
        )
    figure.axes[0].set_ylabel("test MAE")
    figure.axes[-1].legend(frameon=False)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="default: MovieLens 1M")
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--picture", help="draw the figure into this file")
    options = parser.parse_args()
    ratings = de.ingest(options.file or movielens_path()).dense_subset(55, 24)
    print_machine()
    print(ratings)
    first_half = ratings.split(0.5, 0)[0]
    lams = {
        rank: {name: chosen_lam(first_half, rank, escape) for name, escape in METHODS.items()}
        for rank in RANKS
    }
    print_table(
        "Table 1: lam",
        ["K", *METHODS],
        ([rank, *(f"{lam:g}" for lam in lams[rank].values())] for rank in RANKS),
    )
    runs = {
        rank: [one_run(ratings, rank, lams[rank], seed) for seed in range(options.runs)] for rank in RANKS
    }
    names = [*METHODS, EQUAL_TIME]
    tables = (
        ("Table 2: test MAE", ".4f"),
        ("Seconds", ".2f"),
        ("Objective against plain AO at the same lam", "+.3%"),
    )
    for column, (title, style) in enumerate(tables):
        rows = (
            [rank, *(format(np.mean([run[name][column] for run in runs[rank]]), style) for name in names)]
            for rank in RANKS
        )
        print_table(f"{title}, mean of {options.runs} runs", ["K", *names], rows)
    if options.picture:
        draw(ratings, lams, options.picture)


if __name__ == "__main__":
    main()
