import pandas as pd
import pytest

import dist_escape as de
from dist_escape.ratings import synthetic


@pytest.fixture(autouse=True)
def several_files(monkeypatch):
    monkeypatch.setattr(synthetic, "_ROWS_PER_FILE", 25_000)


def test_ratings_are_distinct_skewed_and_learnable(tmp_path):
    de.synthetic_ratings(tmp_path / "parts", 70_000, 2500, 1500, rank=2, noise=0.3)
    ratings = de.ingest(tmp_path / "parts", duplicates="error")
    assert (ratings.n_ratings, len(list((tmp_path / "parts").iterdir()))) == (70_000, 3)
    for side in ("user", "item"):
        counts = ratings.to_frame()[side].value_counts()
        assert counts.max() > 5 * counts.median()
    train, test = ratings.split()
    with_factors, biases_only = (
        de.MatrixFactorization(2, lam).fit(train).evaluate(test)["rmse"] for lam in (0.3, 1e3)
    )
    assert with_factors < 0.75 * biases_only


def test_a_blockbuster_text_ids_and_the_seed(tmp_path):
    for name in ("a", "b"):
        de.synthetic_ratings(tmp_path / name, 30_000, 10_000, 100, text_ids=True, blockbuster=0.99)
    frame = pd.read_parquet(tmp_path / "a")
    pd.testing.assert_frame_equal(frame, pd.read_parquet(tmp_path / "b"))
    assert frame["user"].str.startswith("user-").all()
    assert (frame["item"] == 0).sum() > 9800
    with pytest.raises(de.StoreError, match="already exists"):
        de.synthetic_ratings(tmp_path / "a", 10, 10, 10)
    with pytest.raises(de.InputError, match="not 99"):
        de.synthetic_ratings(tmp_path / "c", 99, 10, 10)
