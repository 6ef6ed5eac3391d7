"""One short run of each job, from a file to a loaded model. `make test-lowest` runs it on the oldest dependencies."""

import dask.array
import numpy as np
import pandas as pd
import pytest
import zarr
from scipy.optimize import rosen

import dist_escape as de
from tests.reference import band


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_ratings_and_events_on_workers(cluster, tmp_path, suffix):
    de.synthetic_ratings(tmp_path / "parts", 20_000, 500, 300, rank=2, noise=0.3, text_ids=True)
    frame, file = pd.read_parquet(tmp_path / "parts"), tmp_path / f"ratings.{suffix}"
    getattr(frame, f"to_{suffix}")(file, index=False)
    train, test = de.ingest(file, tmp_path / "store").split()
    de.MatrixFactorization(4, 0.5, checkpoint=tmp_path / "checkpoint").fit(train).save(tmp_path / "model")
    scores = de.load(tmp_path / "model").evaluate(test, baseline=True)
    assert scores["rmse"] < 0.95 * scores["biases_only_rmse"]
    assert de.BayesianFactorization(4, 20).fit(train).evaluate(test)["rmse"] < scores["biases_only_rmse"]
    de.ImplicitFactorization(4).fit(train).write_recommendations(tmp_path / "top.parquet", n=3, exclude=train)
    lists = pd.read_parquet(tmp_path / "top.parquet")
    assert (len(lists), len(lists.merge(train.to_frame()))) == (3 * train.n_users, 0)


def test_a_table(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(200, 6))).add_prefix("x").assign(town=rng.choice(["a", "b"], 200))
    table["y"] = 2 * table["x1"] + 3 * (table["town"] == "b") + 0.3 * rng.normal(size=200)
    table.to_csv(tmp_path / "table.csv", index=False)
    de.MCPRegressorCV(criterion="1se", n_lambdas=10).fit(tmp_path / "table.csv", "y").save(tmp_path / "model")
    assert de.load(tmp_path / "model").coefficients().abs().round().to_list() == [2, 3]


def test_a_basket(tmp_path):
    log = pd.DataFrame(
        {"user": np.arange(600) // 3, "item": np.arange(600) // 3 % 2 * 4 + np.arange(600) * 7 % 4}
    )
    model = de.ImplicitFactorization(2).fit(log.assign(item="sku" + log["item"].astype(str)))
    (best,) = model.recommend_for(["sku0", "sku1", "sku2"], n=1).itertuples()
    assert best.item == "sku3"
    assert model.explain(["sku0", "sku1", "sku2"], "sku3")["share"].sum() == pytest.approx(
        best.score, rel=1e-4
    )
    model.export(tmp_path)
    assert len(pd.read_parquet(tmp_path / "items.parquet")) == 8


@pytest.mark.parametrize("form", [np.asarray, pd.DataFrame, dask.array.from_array, zarr.array])
def test_a_table_with_gaps(form):
    X, truth = band(200, 24, width=9, rank=2, noise=0.0)
    np.testing.assert_allclose(de.MatrixCompletion(2, 1e-8).fit_transform(form(X))[:], truth, atol=1e-3)


def test_a_function():
    np.testing.assert_allclose(de.minimize(rosen, [-1.2, 1], bounds=[(-2, 2)] * 2).x, 1, atol=1e-4)
