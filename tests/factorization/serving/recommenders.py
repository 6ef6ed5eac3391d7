"""Every recommender, fitted to one small log. The example of the manual is among them."""

import re
import sys
from functools import cache
from pathlib import Path
from types import ModuleType

import numpy as np

import dist_escape as de
from tests.reference import clicks

N_USERS, N_ITEMS = 90, 48
LOG = clicks(N_USERS, N_ITEMS)
LOG = LOG.assign(
    user=LOG["user"] + 100, item=3 * LOG["item"] + 1, timestamp=np.random.default_rng(0).permutation(len(LOG))
)
LOG = LOG.sort_values("timestamp", ignore_index=True)
TRAIN, TEST = LOG[: -len(LOG) // 5], LOG[-len(LOG) // 5 :]
HISTORIES = TRAIN.groupby("user")["item"].agg(list).to_dict()


@cache
def example():
    page = (Path(de.__file__).parent.parent / "docs" / "extending.md").read_text()
    (code,) = (block for block in re.findall(r"```python\n((?s:.*?))```", page) if "(Recommender)" in block)
    module = sys.modules["example_recommender"] = ModuleType("example_recommender")
    module.np = np
    exec(code, vars(module))
    return module.Successors


FACTORIZATIONS = {
    "explicit": lambda: de.MatrixFactorization(5, 0.5, max_sweeps=8),
    "explicit without biases": lambda: de.MatrixFactorization(5, 0.5, biases=False, max_sweeps=8),
    "explicit CV": lambda: de.MatrixFactorizationCV(3, [0.5], cv=2, max_sweeps=3),
    "implicit": lambda: de.ImplicitFactorization(6, max_sweeps=8),
    "implicit with alpha": lambda: de.ImplicitFactorization(6, 0.02, alpha=2, max_sweeps=8, dtype="float64"),
    "implicit, not negative": lambda: de.ImplicitFactorization(6, nonnegative=True, max_sweeps=8),
    "implicit CV": lambda: de.ImplicitFactorizationCV(4, [0.02], [0.5], cv=2, max_sweeps=3),
    "bayesian": lambda: de.BayesianFactorization(4, 12),
}
RECOMMENDERS = FACTORIZATIONS | {"the manual's": lambda: example()()}


@cache
def fitted(name):
    return RECOMMENDERS[name]().fit(de.ingest(TRAIN, shards=3))


def lists(frame):
    """Each user's or item's list."""
    return {key: list(own) for key, own in frame.iloc[:, 1].groupby(frame.iloc[:, 0], sort=False)}


def assert_same_lists(found, expected):
    """Items whose scores are equal but for rounding may change places."""
    assert found.iloc[:, 0].tolist() == expected.iloc[:, 0].tolist()
    assert found["rank"].tolist() == expected["rank"].tolist()
    np.testing.assert_allclose(found["score"], expected["score"], rtol=2e-4, atol=2e-5)
    assert (found.iloc[:, 1].to_numpy() != expected.iloc[:, 1].to_numpy()).sum() <= len(found) // 50
