import io
import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import dist_escape as de
from dist_escape.cli.main import main
from tests.factorization.serving.recommenders import TEST, TRAIN, assert_same_lists, fitted


def run(*words, status=0):
    result = CliRunner().invoke(main, list(map(str, words)))
    assert result.exit_code == status, result.output
    return result


def table(*words):
    return pd.read_csv(io.StringIO(run(*words).stdout))


@pytest.fixture(params=["implicit", "explicit", "bayesian"])
def model(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fitted(request.param).save("model")
    TRAIN.to_csv("train.csv", index=False)
    return fitted(request.param)


def test_lists_for_histories(model):
    result = run("recommend", "model", "--history", "4, 7,999")
    assert "does not know 1 of these items, such as '999'" in result.stderr
    assert_same_lists(pd.read_csv(io.StringIO(result.stdout)), model.recommend_for([4, 7]))
    assert_same_lists(table("recommend", "model", "--history", ""), model.recommend_for([]))
    found = table("recommend", "model", "--histories", "train.csv", "--repeats", "-n", 2)
    assert_same_lists(found, model.recommend_for(TRAIN, 2, repeats=True))
    assert_same_lists(
        table("recommend", "model", "--history", 4, "--history", 7), model.recommend_for([4, 7])
    )
    for wrong in (
        ["--history", "train.csv"],
        ["103", "--history", "4"],
        ["103", "--repeats"],
        ["--history", "4", "--exclude", "train.csv"],
    ):
        run("recommend", "model", *wrong, status=2)


def test_ids_with_commas(tmp_path):
    model = de.ImplicitFactorization(3, max_sweeps=2).fit(
        TRAIN.assign(item=TRAIN["item"].map("Film {}, The".format))
    )
    model.save(tmp_path / "model")
    for text, history in (("Film 4, The", [4]), ('"Film 4, The", "Film 7, The"', [4, 7])):
        expected = model.recommend_for(list(map("Film {}, The".format, history)))
        assert_same_lists(table("recommend", tmp_path / "model", "--history", text), expected)


def test_candidates_and_bans_for_each_user(model):
    own = pd.DataFrame({"user": [103, 103, 140], "item": [4, 7, 10]})
    own.to_csv("own.csv", index=False)
    for flag in ("items", "exclude_items"):
        found = table("recommend", "model", 103, 140, "-n", 99, f"--{flag.replace('_', '-')}", "own.csv")
        assert_same_lists(found, model.recommend([103, 140], 99, **{flag: {103: [4, 7], 140: [10]}}))


def test_explain(model):
    pd.DataFrame({"item": [4, 7, 10], "title": ["Four", "Seven", "Ten"]}).to_csv("titles.csv", index=False)
    found = table("explain", "model", 13, "--history", "4,7,10", "-n", 2, "--labels", "titles.csv")
    expected = model.explain([4, 7, 10], 13, 2)
    np.testing.assert_allclose(found["share"], expected["share"])
    assert (
        found["title"].dropna().tolist()
        == expected["item"][:2].map({4: "Four", 7: "Seven", 10: "Ten"}).tolist()
    )
    assert "items of one" in run("explain", "model", 13, "--histories", "train.csv", status=2).stderr
    run("explain", "model", 13, status=2)


def test_similar(model):
    pd.DataFrame({"item": model.item_ids_[:20]}).to_csv("some.csv", index=False)
    assert_same_lists(
        table("similar", "model", "--all", "--among", "some.csv"),
        model.similar_items(among=model.item_ids_[:20]),
    )
    found = table("similar", "model", 4, 999, "--exclude-items", "some.csv")
    assert_same_lists(found, model.similar_items(4, exclude_items=model.item_ids_[:20]))
    assert_same_lists(table("similar", "model", 103, "--side", "users"), model.similar_users(103))
    for wrong in ([], [4, "--all"], [103, "--side", "users", "--among", "some.csv"]):
        run("similar", "model", *wrong, status=2)


def test_fold_in_and_export(model):
    new = TRAIN[TRAIN["item"] == 4].assign(item=5)
    new.to_csv("new.csv", index=False)
    run("fold-in", "model", "new.csv", "--side", "items", "--out", "model", status=2)
    run("fold-in", "model", "new.csv", "--side", "items", "--out", "model", "--overwrite")
    run("export", "model", "--out", "vectors")
    run("export", "model", "--out", "vectors", status=2)
    vectors = np.stack(pd.read_parquet("vectors/items.parquet")["vector"])
    np.testing.assert_array_equal(vectors[:, : model.rank_], model.fold_in(new, side="items").item_factors_)


def test_intervals_and_each_user_s_scores(model):
    TEST.to_csv("test.csv", index=False)
    words = "evaluate", "model", "test.csv", "-n", 5, "--exclude", "train.csv", "--json"
    found = json.loads(run(*words, "--interval", 0.9, "--per-user", "users.parquet").stdout)
    assert found.items() >= model.evaluate_ranking(TEST, 5, TRAIN, baseline=True, interval=0.9).items()
    assert pd.read_parquet("users.parquet")["mrr"].mean() == pytest.approx(found["mrr"])
