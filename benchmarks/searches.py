"""How soon `escape="auto"` reaches the objective of 100 plain sweeps, on MovieLens 1M.

python -m benchmarks.searches [--seeds N] [--picture FILE]
"""

import argparse
import statistics
from typing import Any

import dist_escape as de
from benchmarks.common import movielens_split, print_machine, print_table, timed

PLAIN_SWEEPS, TOLERANCE = 100, 1e-5
MODELS: dict[str, dict[str, Any]] = {
    "paper, lam 12": {"penalty": "paper", "biases": False, "lam": 12.0},
    "default": {},
}


def race(train: de.Ratings, parameters: dict[str, Any]) -> tuple[int, float, float]:
    """Sweeps and seconds of auto, and seconds of plain AO. Both start from the same factors."""
    plain = de.MatrixFactorization(escape=None, max_sweeps=PLAIN_SWEEPS, tol=0, **parameters)
    plain_seconds, _ = timed(lambda: plain.fit(train))
    goal = plain.objective_ * (1 + TOLERANCE)
    auto = de.MatrixFactorization(max_sweeps=PLAIN_SWEEPS, tol=0, **parameters)
    auto_seconds, _ = timed(lambda: auto.fit(train, callback=lambda step: bool(step.objective <= goal)))
    return auto.n_sweeps_, auto_seconds, plain_seconds


def draw(train: de.Ratings, path: str) -> None:
    from matplotlib.figure import Figure

    histories = {
        label: de.MatrixFactorization(escape=escape, max_sweeps=sweeps, tol=0).fit(train).history_
        for label, escape, sweeps in (
            ("plain AO", None, 100),
            ('escape="auto"', "auto", 100),
            ("", "auto", 400),
        )
    }
    lowest = histories.pop("")["objective"].min()
    figure = Figure(figsize=(7, 3.2), layout="constrained")
    axes = figure.subplots()
    for (label, history), colour in zip(histories.items(), ("0.45", "#0072b2"), strict=True):
        axes.semilogy(
            history["seconds"], history["objective"] / lowest - 1, label=label, color=colour, linewidth=2
        )
    axes.set(
        xlabel="seconds",
        ylabel="objective above the lowest found",
        title="MovieLens 1M, rank 32, 100 sweeps each",
    )
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--picture", help="also draw objective against time into this file")
    options = parser.parse_args()
    train = de.ingest(movielens_split()[0])
    de.MatrixFactorization(max_sweeps=3).fit(train)
    rows = []
    for name, parameters in MODELS.items():
        for rank in (10, 32):
            races = [
                race(train, {**parameters, "rank": rank, "random_state": seed})
                for seed in range(options.seeds)
            ]
            sweeps, auto, plain = (statistics.median(column) for column in zip(*races, strict=True))
            share = statistics.median(auto / plain for _, auto, plain in races)
            each = ", ".join(str(count) for count, *_ in races)
            rows.append([name, rank, f"{sweeps:g} ({each})", f"{auto:.2f}", f"{plain:.2f}", f"{share:.2f}"])
    print_machine()
    header = [
        "penalty",
        "rank",
        "sweeps of auto (each seed)",
        "auto, s",
        "100 plain sweeps, s",
        "share of the time",
    ]
    print_table(f"Medians over {options.seeds} seeds", header, rows)
    if options.picture:
        draw(train, options.picture)


if __name__ == "__main__":
    main()
