"""Fits with every search, stopped half-way and finished. It uses only the public names, so that a release can run it:

python -m tests.stored.searches FOLDER
"""

import math
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import dist_escape as de

LAST_SWEEP = 16
GRID = {"n_lambdas": 5, "gammas": [math.inf, 3.0, 1.1]}


@dataclass
class Shrink:
    """A user's own search. Its fields are part of a checkpoint's identity."""

    share: float = 0.999
    name = "shrink"

    def search(self, problem, state, rng):
        P, Q, a, b = problem.factors(state)
        return problem.state_of(P * self.share, Q, a, b)


# The parameters of each fit, and the sweep at which its checkpoint was left.
FACTORIZATIONS = {
    "auto": ({"escape": "auto", "tol": 0, "patience": 50, "lam": "auto"}, 5),
    "plain": ({"escape": None, "tol": 0}, 3),
    "scaling": ({"escape": "scaling", "tol": 0.01}, 4),
    "random": ({"escape": "random", "tol": 0.01, "sample_size": 6}, 5),
    "greedy": ({"escape": "greedy", "tol": 0.01, "sample_size": 6}, 5),
    "rebalance": ({"escape": "rebalance", "tol": 0}, 3),
    "extrapolate": ({"escape": "extrapolate", "tol": 0.01}, 5),
    "spectral": ({"escape": ["spectral", "extrapolate"], "tol": 0, "lam": 6.0, "biases": False}, 12),
    "own": ({"escape": [Shrink(), "extrapolate"], "tol": 0.01}, 4),
}
SURFACES = ("scaling", "selective", "auto")


def factorize(folder, name, sweeps, checkpoint=None, callback=None):
    parameters = {"rank": 3, "lam": 0.3, "dtype": "float64", **FACTORIZATIONS[name][0]}
    ratings = de.open_ratings(folder / "store")
    model = de.MatrixFactorization(**parameters, max_sweeps=sweeps, checkpoint=checkpoint)
    train, validation = ratings.split(0.2) if name == "auto" else (ratings, None)
    return model.fit(train, validation=validation, callback=callback)


def table(folder):
    frame = pd.read_csv(folder / "table.csv").round(2)  # the same bits from any parser
    return frame.drop(columns="y"), frame["y"]


def surface(folder, escape, checkpoint=None):
    return de.mcp_surface(*table(folder), **GRID, escape=escape, checkpoint=checkpoint)


def regressor(folder, checkpoint=None, **parameters):
    model = de.MCPRegressorCV(**GRID, cv=2, penalty_factors={"x0": 0.5}, checkpoint=checkpoint, **parameters)
    return model.fit(*table(folder))


def write_all(folder):
    rng = np.random.default_rng(0)
    users, items = np.nonzero(rng.random((30, 20)) < 0.5)
    stars = 3 + rng.normal(size=(30, 2)) @ rng.normal(size=(2, 20)) + 0.3 * rng.normal(size=(30, 20))
    frame = pd.DataFrame({"user": users, "item": items, "rating": stars[users, items].round(1)})
    de.ingest(frame, folder / "store", shards=2)
    for name, (_, half_way) in FACTORIZATIONS.items():
        factorize(folder, name, half_way, folder / f"checkpoint-{name}")
        factorize(folder, name, LAST_SWEEP).save(folder / f"model-{name}")

    X = (rng.normal(size=(20, 30)) + 1.5 * rng.normal(size=(20, 1))).round(2)
    frame = pd.DataFrame(X).add_prefix("x").assign(y=(X[:, :4].sum(axis=1) + rng.normal(size=20)).round(2))
    frame.to_csv(folder / "table.csv", index=False)
    for escape in SURFACES:
        surface(folder, escape, folder / f"mcp-checkpoint-{escape}").save(folder / f"surface-{escape}")
    regressor(folder, folder / "mcp-checkpoint-cv").save(folder / "regressor-cv")
    regressor(folder, criterion="ebic").save(folder / "regressor-ebic")


if __name__ == "__main__":
    write_all(Path(sys.argv[1]))
