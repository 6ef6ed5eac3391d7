"""What a release stored must open in every later one. Add an archive for each new version; never remake one."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dist_escape as de

RATINGS = pd.DataFrame(
    {
        "user": list("aaabbccdéé"),
        "item": [1, 2, 7, 1, 7, 2, 7, 1, 2, 7],
        "rating": [5, 4, 0.1, 3, 1, 2.5, 2, 4, 5, 1],
    }
)
FACTORIZATION = {"rank": 2, "lam": 0.2, "tol": 0, "patience": 50}
X = pd.DataFrame({"p": np.arange(12.0), "q": np.arange(12.0) ** 2 % 7, "r": np.arange(12.0) % 3})
Y = 2 * X["p"] - X["q"] + np.arange(12) % 2
GRID = {"lambdas": [0.5, 0.01], "gammas": [3.0], "escape": None}


def write_all(folder):
    """How the archive of the current versions is made."""
    ratings = de.ingest(RATINGS, folder / "store", shards=2)
    model = de.MatrixFactorization(**FACTORIZATION, max_sweeps=3, checkpoint=folder / "checkpoint")
    model.fit(ratings, validation=ratings).save(folder / "model")
    de.MatrixFactorizationCV(2, [0.2], cv=2).fit(ratings).save(folder / "tuned")
    de.mcp_surface(X, Y, **GRID, checkpoint=folder / "mcp-checkpoint").save(folder / "surface")
    de.MCPRegressor(0.01, escape=None).fit(X, Y).save(folder / "regressor")
    de.MCPRegressorCV(**GRID, cv=2).fit(X, Y).save(folder / "regressor-cv")
    predictions = {name: de.load(folder / name).predict(RATINGS) for name in ("model", "tuned")}
    pd.DataFrame(predictions).to_csv(folder / "predictions.csv", index=False)


@pytest.fixture(
    scope="module",
    params=[*sorted(Path(__file__).parent.glob("*.tar.gz")), None],
    ids=lambda p: p and p.name,
)
def stored(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    if request.param:
        shutil.unpack_archive(request.param, folder, filter="data")
    else:
        write_all(folder)
    return folder


def test_ratings(stored):
    pd.testing.assert_frame_equal(de.open_ratings(stored / "store").to_frame(), RATINGS, check_exact=True)


def test_factorization_models(stored):
    for name, predictions in pd.read_csv(stored / "predictions.csv").items():
        np.testing.assert_allclose(de.load(stored / name).predict(RATINGS), predictions)
    assert de.load(stored / "model").history_["sweep"].max() == 3
    assert len(de.load(stored / "tuned").cv_results_) == 2


def test_a_factorization_checkpoint_resumes(stored):
    steps, model = [], de.MatrixFactorization(**FACTORIZATION, max_sweeps=4, checkpoint=stored / "checkpoint")
    model.fit(RATINGS, validation=RATINGS, callback=steps.append)
    assert steps[0].sweep == 4
    assert steps[0].objective < de.load(stored / "model").history_["objective"].iloc[-1]


def test_regression_models_and_their_checkpoint(stored, monkeypatch):
    # At this lambda, p and q are selected and not shrunk.
    least_squares = [*np.linalg.lstsq(X[["p", "q"]].assign(one=1), Y)[0][:2], 0]
    monkeypatch.setattr(
        "dist_escape.regression.engine.stages.chain",
        lambda *_: pytest.fail("a saved column was solved again"),
    )
    for surface in (
        de.load(stored / "surface"),
        de.mcp_surface(X, Y, **GRID, checkpoint=stored / "mcp-checkpoint"),
    ):
        np.testing.assert_allclose(surface.coef[0, 1], least_squares, atol=1e-6)
    for name in ("regressor", "regressor-cv"):
        assert de.load(stored / name).coefficients().to_dict() == pytest.approx(
            dict(zip("pq", least_squares, strict=False))
        )
