import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import dist_escape as de
from dist_escape.cli.main import main

FILES = {
    "ml-1m/ratings.csv.gz": (1_000_209, 6_040, 3_706, 0),
    "ml-latest-small/ratings.csv": (100_004, 671, 9_066, 0),
    "movietweetings/ratings.dat": (100_000, 16_554, 10_506, 0),
    "amazon-beauty/reviews.json.gz": (5_269, 991, 85, 1_177),
    "book-crossing/ratings.csv": (39_268, 4_287, 29_248, 0),
}


@pytest.fixture(scope="module")
def benchmark_split(data_dir):
    frame = pd.read_csv(data_dir / "ratings/ml-1m/ratings.csv.gz")
    is_train = np.random.default_rng(0).random(len(frame)) < 0.9
    return de.ingest(frame[is_train]), de.ingest(frame[~is_train])


@pytest.mark.parametrize("name", FILES)
def test_each_file_ingests_without_options(data_dir, name):
    facts = de.ingest(data_dir / "ratings" / name).describe()
    assert tuple(facts[key] for key in ("rows_read", "n_users", "n_items", "repeats")) == FILES[name]


def test_error_on_the_benchmark_split(benchmark_split):
    train, test = benchmark_split
    assert de.MatrixFactorization().fit(train).evaluate(test)["rmse"] <= 0.847
    assert de.MatrixFactorization(lam=1.2).fit(train).evaluate(test)["rmse"] <= 0.8435


def test_auto_needs_a_third_of_the_sweeps(benchmark_split):
    def objective(escape, sweeps):
        model = de.MatrixFactorization(10, 9.0, "paper", False, escape, max_sweeps=sweeps, tol=0)
        return model.fit(benchmark_split[0]).objective_

    assert objective("auto", 33) <= objective(None, 100) * (1 + 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", FILES)
def test_automatic_lam_is_within_a_percent_of_the_best_on_a_grid(data_dir, name):
    """On splits that did not shape the rule. A small test set has a best lam of its own, so it gets many."""
    frame = de.ingest(data_dir / "ratings" / name).to_frame()
    seeds = range(10, 20 if len(frame) < 10_000 else 11)

    def error(scale, lam):
        ratings = de.ingest(frame.assign(rating=scale * frame["rating"]))
        splits = (ratings.split(0.1, seed) for seed in seeds)
        return (
            np.mean([de.MatrixFactorization(lam=lam).fit(a).evaluate(b)["rmse"] for a, b in splits]) / scale
        )

    multiples = (0.1, 0.2, 0.4, 0.7, 1.0, 1.3, 1.8, 3.0)
    best = min(error(1, multiple * frame["rating"].std()) for multiple in multiples)
    assert error(1, "auto") <= 1.01 * best
    assert error(20, "auto") <= 1.01 * best


def test_lists_on_the_benchmark_split(benchmark_split):
    train, test = benchmark_split
    scores = de.ImplicitFactorization().fit(train).evaluate_ranking(test, 10, train, threshold=4)
    assert scores["ndcg"] >= 0.275
    assert scores["popular_ndcg"] == pytest.approx(0.118, abs=0.001)


def test_the_bayesian_error_and_intervals_on_the_benchmark_split(benchmark_split):
    test = benchmark_split[1].to_frame()
    mean, std = de.BayesianFactorization().fit(benchmark_split[0]).predict(test, return_std=True)
    assert np.sqrt(np.mean((test["rating"] - mean) ** 2)) <= 0.825
    assert 0.87 <= (abs(test["rating"] - mean) <= 1.645 * std).mean() <= 0.93


def test_the_raw_purchase_log_needs_no_options(data_dir):
    arguments = ["fit", f"{data_dir}/implicit/online-retail/transactions.csv.gz", "--model", "implicit"]
    result = CliRunner().invoke(main, [*arguments, "--test-fraction", "0.2", "--json"])
    assert "135,080 for no user" in result.stderr
    scores = json.loads(result.stdout)
    assert scores["ndcg"] > 2 * scores["popular_ndcg"]


def test_neighbours_are_not_led_by_films_with_three_ratings(data_dir):
    ratings = de.ingest(data_dir / "ratings/ml-latest-small/ratings.csv")
    model, counts = de.MatrixFactorization().fit(ratings), ratings.to_frame()["item"].value_counts()
    shares = [
        (counts[model.similar_items(counts.index[:200], min_ratings=least)["similar_item"]] <= 3).mean()
        for least in (0, None)
    ]
    assert shares[0] > 0.1 and shares[1] == 0
