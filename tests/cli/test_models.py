"""The commands with `--model implicit` and `--model bayesian`."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import dist_escape as de
from dist_escape.cli.main import main
from tests.reference import clicks, planted


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    events = clicks(120, 40)
    events.rename(columns={"rating": "plays"}).assign(time=np.arange(len(events)) % 97).to_csv(
        "events.csv", index=False
    )
    planted().to_csv("ratings.csv", index=False)

    def run(command, status=0):
        result = CliRunner().invoke(main, command.split())
        assert result.exit_code == status, result.output
        return (
            result.stderr if status else json.loads(result.stdout) if "--json" in command else result.stdout
        )

    return run


def table(text):
    return pd.read_csv(io.StringIO(text))


def test_from_a_log_to_lists_with_titles(run, tmp_path):
    assert run("ingest events.csv store --implicit --json")["has_times"]
    result = run(
        "fit store --model implicit --rank 4 --test-fraction 0.2 --split user-time --out model --json"
    )
    assert result["ndcg"] > 2 * result["popular_ndcg"] > 0
    (tmp_path / "titles.dat").write_text("".join(f"{k}::Song {k}::rock\n" for k in range(1, 40)))
    (tmp_path / "stock").write_text("0\n1\n2\n3\n")
    (tmp_path / "banned").write_text("item\n2\n")
    listed = table(run("recommend model 5 999 --items stock --exclude-items banned --labels titles.dat"))
    assert listed.groupby("user")["item"].agg(sorted).to_dict() == {5: [0, 1, 3], 999: [0, 1, 3]}
    assert dict(zip(listed["item"], listed["title"].fillna(""), strict=True)) == {
        0: "",
        1: "Song 1",
        3: "Song 3",
    }
    similar = table(run("similar model 5 --labels titles.dat -n 2"))
    assert list(similar["title"]) == [f"Song {item}" for item in similar["similar_item"]]
    assert "popular_coverage" in run("evaluate model events.csv --json")
    page = (tmp_path / run("report model").strip()).read_text()
    assert "Held-out results" in page and "the most popular items" in page and f"{result['ndcg']:.4g}" in page


def test_titles_stay_text_and_may_come_from_the_log(run, tmp_path):
    log = pd.DataFrame(
        {
            "Invoice": 1,
            "StockCode": list("aabb"),
            "Description": [None, "=1+1", "Jug", "Jug"],
            "CustomerID": [1, 2, 2, 3],
        }
    )
    log.to_csv("log.csv", index=False)
    run("fit log.csv --model implicit --item StockCode --rank 2 --out model")
    assert set(table(run("recommend model 1 --labels log.csv"))["title"]) == {"'=1+1", "Jug"}


def test_tuning_lists(run, tmp_path):
    result = run(
        "tune events.csv --model implicit --ranks 4 --unobserved-weights 0.3,1 --lams 0.02 --folds 2 --out m --json"
    )
    assert result["cv_ndcg"] == max(point["ndcg"] for point in result["grid"])
    assert "CV NDCG" in (tmp_path / run("report m").strip()).read_text()


def test_a_bayesian_fit_with_features(run, tmp_path):
    pd.DataFrame({"film": range(32), "kind": list("abcd") * 8}).to_csv("films.csv", index=False)
    result = run(
        "fit ratings.csv --model bayesian --rank 4 --item-features films.csv --test-fraction 0.2 --out model --json"
    )
    assert result["rmse"] < 0.5 * result["biases_only_rmse"]
    assert (result["n_items"], result["item_features"]) == (32, {"kind": "category of 4 levels"})
    expected = de.load("model").predict("ratings.csv", return_std=True)
    np.testing.assert_allclose(
        table(run("predict model ratings.csv --std"))[["prediction", "std"]].T, expected
    )
    page = (tmp_path / run("report model").strip()).read_text()
    assert "Trace of the sampler" in page and "biases only" in page and "had not settled" not in page
    run("fit ratings.csv --model bayesian --max-sweeps 6 --out short")
    assert "had not settled" in (tmp_path / run("report short").strip()).read_text()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit events.csv", "--model implicit"),
        ("fit ratings.csv --alpha 3", "--alpha does not apply to --model explicit"),
        ("fit ratings.csv --model implicit --no-biases", "--biases does not apply"),
        ("fit ratings.csv --item-features ratings.csv", "--item-features does not apply"),
        ("fit ratings.csv --model bayesian --lam 3", "--lam does not apply"),
        ("tune ratings.csv --model bayesian", "nothing to tune"),
        ("fit ratings.csv --test-fraction 0.1 --split time", "no times"),
    ],
)
def test_flags_that_do_not_fit_the_model(run, command, message):
    assert message in run(command, status=2)
