"""Small ratings, and the factorization's mathematics in dense float64 NumPy."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import dist_escape as de
from dist_escape.factorization.engine.fit import problem_of
from dist_escape.ratings.dataset import sharded


def planted(n_users=40, n_items=30, density=0.4, rank=3, noise=0.3, seed=0):
    """A frame in which every user and item from 0 up has a rating."""
    rng = np.random.default_rng(seed)
    full = 3 + rng.normal(size=(n_users, rank)) @ rng.normal(size=(rank, n_items))
    seen = rng.random(full.shape) < density
    seen[np.arange(n_users), rng.integers(n_items, size=n_users)] = True
    seen[rng.integers(n_users, size=n_items), np.arange(n_items)] = True
    users, items = np.nonzero(seen)
    frame = pd.DataFrame(
        {"user": users, "item": items, "rating": full[seen] + noise * rng.normal(size=len(users))}
    )
    return frame.sample(frac=1, random_state=seed, ignore_index=True)


def band(n_rows, n_columns, width, rank, noise=0.01, seed=0):
    """A table of which each row shows some neighbouring cells, and the truth behind it."""
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=(n_rows, rank)) @ rng.normal(size=(rank, n_columns))
    offsets = np.arange(n_columns) - np.arange(n_rows)[:, None] % (n_columns - width + 1)
    seen = (offsets >= 0) & (offsets < width)
    return np.where(seen, truth + noise * rng.normal(size=truth.shape), np.nan), truth


def in_order(frame):
    return frame.sort_values(["user", "item"], ignore_index=True)


def clicks(n_users=60, n_items=40, seed=0):
    """Counts of events, mostly within four groups of users and items. Every id from 0 up has one."""
    rng = np.random.default_rng(seed)
    seen = rng.random((n_users, n_items)) < np.where(
        np.arange(n_users)[:, None] % 4 == np.arange(n_items) % 4, 0.5, 0.05
    )
    seen[np.arange(n_users), np.arange(n_users) % n_items] = True
    users, items = np.nonzero(seen)
    return pd.DataFrame(
        {"user": users, "item": items, "rating": rng.integers(1, 8, len(users)).astype(float)}
    )


def problem_for(frame, shards=2, estimator=de.MatrixFactorization, **parameters):
    settings = estimator(**{"dtype": "float64", **parameters})._settings()
    return problem_of(sharded(de.ingest(frame, shards=shards)), settings)


def parts(model):
    names = ("user_factors_", "item_factors_", "user_biases_", "item_biases_")
    return [np.asarray(getattr(model, name), dtype=np.float64) for name in names]


def assert_same_model(first, second):
    for left, right in zip(parts(first), parts(second), strict=True):
        np.testing.assert_array_equal(left, right)
    assert (first.objective_, first.n_sweeps_) == (second.objective_, second.n_sweeps_)


@dataclass
class Dense:
    frame: pd.DataFrame
    lam: float
    penalty: str = "sqrt"
    biases: bool = True
    lam_bias: float = 3.0

    def __post_init__(self):
        table = self.frame.pivot(index="user", columns="item", values="rating").to_numpy()
        self.seen = ~np.isnan(table)
        self.mean = table[self.seen].mean() if self.biases else 0.0
        self.centred = np.where(self.seen, table - self.mean, 0.0)
        n, m = table.shape
        by_user, by_item = self.seen.sum(axis=1), self.seen.sum(axis=0)
        weights = {
            "paper": (np.ones(n), np.full(m, n / m)),
            "count": (by_user, by_item),
            "sqrt": (np.sqrt(by_user), np.sqrt(by_item)),
        }
        self.lam_users, self.lam_items = (self.lam * weight for weight in weights[self.penalty])

    def objective(self, P, Q, a=0.0, b=0.0):
        errors = self.seen * (self.centred - P @ Q.T - np.reshape(a, (-1, 1)) - b)
        penalty = self.lam_users @ (P**2).sum(axis=1) + self.lam_items @ (Q**2).sum(axis=1)
        return (errors**2).sum() + penalty + self.lam_bias * (np.sum(np.square(a)) + np.sum(np.square(b)))

    def solve_users(self, Q, b):
        return self._solve(self.centred, self.seen, self.lam_users, Q, b)

    def solve_items(self, P, a):
        return self._solve(self.centred.T, self.seen.T, self.lam_items, P, a)

    def _solve(self, centred, seen, lams, opposite, opposite_bias):
        rank = opposite.shape[1]
        design = np.column_stack([opposite, np.full(len(opposite), float(self.biases))])
        rows = [
            np.linalg.solve(
                design[mask].T @ design[mask] + np.diag([lam] * rank + [self.lam_bias]),
                design[mask].T @ (targets - opposite_bias)[mask],
            )
            for targets, mask, lam in zip(centred, seen, lams, strict=True)
        ]
        return np.array(rows)[:, :rank], np.array(rows)[:, rank]
