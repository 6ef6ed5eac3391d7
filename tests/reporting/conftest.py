import numpy as np
import pandas as pd
import pytest

import dist_escape as de

NAMES = ["<script>alert(1)</script>", "=1+1", r"$\bad{$", "_hidden", "年齢", "tab\tnul\0"]


@pytest.fixture(autouse=True)
def pyplot():
    pytest.importorskip("matplotlib").use("agg")
    from matplotlib import pyplot

    return pyplot


@pytest.fixture(scope="package")
def table():
    """Correlated columns, so that the searches have something to gain. The oddly named ones matter."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 30)) + rng.normal(size=(60, 1))
    y = X[:, :6] @ [5, -5, 4, -4, 3, -3] + rng.normal(size=60)
    return pd.DataFrame(X * np.arange(1, 31), columns=NAMES + [f"x{j}" for j in range(24)]), y


@pytest.fixture(scope="package")
def regressor(table):
    return de.MCPRegressorCV(gammas=[np.inf, 3, 1.1], n_lambdas=12, cv=3).fit(*table)


@pytest.fixture(scope="package")
def ratings():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(40, 2)) @ rng.normal(size=(2, 12)) + rng.normal(size=(40, 12)) / 4
    values[:, :6] += 3
    items = NAMES + [str(1000 + j) for j in range(6)]
    frame = pd.DataFrame({"user": np.repeat(range(40), 12), "item": items * 40, "rating": values.ravel()})
    return de.ingest(frame)


@pytest.fixture(scope="package")
def factorization(ratings):
    train, test = ratings.split(test_fraction=0.2, random_state=0)
    return de.MatrixFactorization(rank=2, max_sweeps=8, tol=1e-12).fit(train, validation=test)


@pytest.fixture(scope="package")
def tuned(ratings):
    return de.MatrixFactorizationCV(ranks=[1, 2], lams=[0.01, 0.1, 5], cv=2, max_sweeps=5).fit(ratings)
