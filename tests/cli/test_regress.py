import io
import json
import re

import numpy as np
import pandas as pd
import pytest
import zarr
from click.testing import CliRunner
from sklearn.datasets import dump_svmlight_file

from dist_escape import MCPRegressor, MCPRegressorCV, load
from dist_escape.cli.main import main
from tests.regression.reference import correlated

X, y = correlated(0, 60, 6)
FRAME = pd.DataFrame(X, columns=list("abcdef")).assign(price=y)
QUICK = ["--gamma", "3,inf", "--n-lambdas", "8"]


@pytest.fixture
def table(tmp_path):
    FRAME.to_csv(tmp_path / "table.csv", index=False)
    return tmp_path / "table.csv"


def regress(*arguments):
    return CliRunner().invoke(main, ["regress", *map(str, arguments)])


def result_of(*arguments):
    run = regress(*arguments, "--json")
    assert run.exit_code == 0, run.output
    return json.loads(run.stdout)


def test_fits_reports_and_saves(table, tmp_path):
    result = result_of(table, "--target", "price", "--out", tmp_path / "model", *QUICK)
    expected = MCPRegressorCV(gammas=[3, np.inf], n_lambdas=8).fit(FRAME.iloc[:, :6], y)
    assert result["coefficients"] == pytest.approx(expected.coefficients().to_dict())
    assert result["cv_rmse"] == pytest.approx(np.sqrt(expected.cv_error_.min()))
    np.testing.assert_allclose(load(tmp_path / "model").coef_, expected.coef_)
    again = regress(table, "--target", "price", "--out", tmp_path / "model")
    assert (again.exit_code, "already exists" in again.stderr) == (2, True)


def test_columns_by_any_case_or_by_their_position_in_the_file(tmp_path):
    FRAME.assign(w=np.arange(60)).to_csv(tmp_path / "numbered.csv")
    options = ["--drop", "0", "--target", "7", "--weight", "W", "--unpenalized", "F", "--lam", "0.2"]
    result = result_of(tmp_path / "numbered.csv", *options)
    expected = MCPRegressor(0.2, penalty_factors={"f": 0}).fit(FRAME.iloc[:, :6], y, np.arange(60))
    assert (result["target"], result["features"]) == ("price", 6)
    assert result["coefficients"] == pytest.approx(expected.coefficients().to_dict())


def test_a_zarr_array_is_a_table(table, tmp_path):
    zarr.create_array(tmp_path / "table.zarr", data=FRAME.to_numpy(), chunks=(25, 3))
    result = result_of(tmp_path / "table.zarr", "--target", "6", "--drop", "1", *QUICK)
    expected = result_of(table, "--target", "price", "--drop", "b", *QUICK)
    assert {"abcdef"[int(j)]: value for j, value in result["coefficients"].items()} == pytest.approx(
        expected["coefficients"]
    )


def test_what_found_the_point_is_words_for_people_and_a_code_for_programs(table):
    arguments = (table, "--target", "price", "--escape", "none", *QUICK)
    assert re.search(r"source +plain descent", regress(*arguments).stdout)
    assert result_of(*arguments)["source"] == "A"


def test_a_warning_is_one_plain_line(table):
    run = regress(table, "--target", "price", "--max-sweeps", "1", *QUICK)
    assert (run.exit_code, run.stderr.count("did not converge")) == (0, 1)
    assert "coefficients" in run.stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--target", "cost"], "no single column 'cost'"),
        (["--target", "price", "--drop", "price"], "--drop leaves it out"),
        (["--target", "price", "--weight", "price"], "both name 'price'"),
        ([], "'--target'"),
        (["--target", "price", "--family", "cox"], "--time"),
        (["--target", "price", "--family", "binomial"], "two classes"),
        (["--target", "price", "--penalty", "scad", "--gamma", "2"], "above 2"),
        (["--target", "price", "--gamma", "1"], "gamma must be a number above 1"),
        (["--target", "price", "--folds", "100"], "at least 100 rows"),
        (["--target", "price", "--lam", "0.1", "--folds", "3"], "--lam fixes"),
        (["--target", "price", "--lam", "0.1", "--gamma", "2,3"], "one --gamma"),
        (["--target", "price", "--out", "same", "--checkpoint", "same"], "same path"),
    ],
)
def test_bad_options_give_one_message(table, arguments, message):
    run = regress(table, *arguments)
    assert (run.exit_code, run.stdout) == (2, "")
    assert message in run.stderr


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


def output_of(*arguments):
    ran = run(*arguments)
    assert ran.exit_code == 0, ran.output
    return json.loads(ran.stdout) if "--json" in arguments else pd.read_csv(io.StringIO(ran.stdout))


MIXED = FRAME.assign(town=["Oslo", "Rome", "Bern"] * 20, a=FRAME["a"].where(FRAME.index % 9 > 0))
MIXED["price"] += 5 * (MIXED["town"] == "Rome")


def test_a_real_table_is_fitted_summarized_and_predicted(tmp_path):
    MIXED.assign(price=MIXED["price"].where(MIXED.index != 7)).to_csv(tmp_path / "table.csv")
    ran = regress(tmp_path / "table.csv", "--target", "price", "--out", tmp_path / "model")
    for said in (
        "rows skipped +1",
        "left out +.*unnamed",
        "town: category of 3",
        "imputed +a: 7",
        r"town=Rome +[\d.]+ +100%",
    ):
        assert re.search(said, ran.stdout), ran.output
    new, model = MIXED.iloc[:4, ::-1].assign(town=["Rome", "Lima", None, "Oslo"]), load(tmp_path / "model")
    new.to_parquet(tmp_path / "new.parquet")
    expected = model.predict(new[MIXED.columns])
    np.testing.assert_allclose(
        output_of("predict", tmp_path / "model", tmp_path / "new.parquet")["prediction"], expected
    )
    scores = output_of("evaluate", tmp_path / "model", tmp_path / "new.parquet", "--json")
    assert scores["rmse"] == pytest.approx(np.sqrt(np.mean((new["price"] - expected) ** 2)))
    new.rename(columns={"price": "cost"}).to_csv(tmp_path / "renamed.csv", index=False)
    refusal = run("evaluate", tmp_path / "model", tmp_path / "renamed.csv").stderr
    assert re.search("no column 'price'.*--target", refusal)
    assert output_of(
        "evaluate", tmp_path / "model", tmp_path / "renamed.csv", "--target", "cost", "--json"
    ) == pytest.approx(scores)
    assert (
        "--top does not apply"
        in run("evaluate", tmp_path / "model", tmp_path / "new.parquet", "-n", 3).stderr
    )
    assert output_of("info", tmp_path / "model", "--json")["imputed"] == {"a": 7}


def test_what_is_printed_can_be_given_back(tmp_path):
    MIXED.to_csv(tmp_path / "table.csv", index=False)
    printed = regress(
        tmp_path / "table.csv", "--target", "price", "--gamma", "1.000001", "--ridge", "0,0.001"
    ).stdout
    point = [
        word
        for line in re.findall(r"^(lam|gamma|ridge) +(\S+)", printed, re.MULTILINE)
        for word in (f"--{line[0]}", line[1])
    ]
    again = result_of(tmp_path / "table.csv", "--target", "price", *point)
    assert list(again["coefficients"]) == re.findall(r"^  (\S+)", printed, re.MULTILINE)
    forced = result_of(
        tmp_path / "table.csv", "--target", "price", "--lam", "0.99", "--unpenalized", "town=Bern"
    )
    assert list(forced["coefficients"]) == ["town=Bern"]


@pytest.mark.parametrize(
    ("target", "flags", "is_hinted"),
    [("ill", [], True), ("ill", ["--family", "gaussian"], False), ("sign", [], True), ("price", [], False)],
)
def test_a_yes_or_no_target_points_to_the_binomial_family(tmp_path, target, flags, is_hinted):
    ill = np.where(np.arange(len(y)) == 3, np.nan, y > 0)
    FRAME.assign(ill=ill, sign=np.sign(X[:, 0])).to_csv(tmp_path / "table.csv", index=False)
    run = regress(tmp_path / "table.csv", "--target", target, "--lam", "0.1", *flags)
    assert (run.exit_code, "--family binomial" in run.stderr) == (0, is_hinted)


def test_libsvm_files_and_variables_in_rows(table, tmp_path):
    expected = result_of(table, "--target", "price", "--lam", "0.1")["coefficients"]
    dump_svmlight_file(X, y, str(tmp_path / "table.svm"), zero_based=False)
    found = result_of(tmp_path / "table.svm", "--lam", "0.1", "--out", tmp_path / "model")["coefficients"]
    assert {" abcdef"[int(name[1:])]: value for name, value in found.items()} == pytest.approx(expected)
    (tmp_path / "narrow.svm").write_text("3 1:2\n4 1:3\n")
    assert np.diff(
        output_of("predict", tmp_path / "model", tmp_path / "narrow.svm")["prediction"]
    ) == pytest.approx(found["x1"])
    FRAME.T.add_prefix("sample").to_csv(tmp_path / "genes.csv", index_label="gene")
    transposed = result_of(tmp_path / "genes.csv", "--transpose", "--target", "price", "--lam", "0.1")
    assert transposed["coefficients"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("flags", "columns", "score"),
    [
        (["--family", "binomial", "--target", "ill", "--scoring", "auc"], ["probability_of_yes"], "auc"),
        (["--family", "poisson", "--target", "count", "--offset", "f"], [], "deviance"),
        (
            ["--family", "cox", "--target", "ill", "--time", "count", "--strata", "town"],
            ["survival_at_2"],
            "concordance",
        ),
    ],
    ids=["binomial", "poisson", "cox"],
)
def test_every_family_is_fitted_predicted_scored_and_reported(tmp_path, flags, columns, score):
    frame = MIXED.assign(ill=np.where(y > 5, "yes", "no"), count=np.rint(np.exp((9 - y) / 4))).drop(
        columns="price"
    )
    frame.to_csv(table := tmp_path / "table.csv", index=False)
    assert result_of(table, *flags, *QUICK, "--out", tmp_path / "model")["nonzero"]
    predicted = output_of("predict", tmp_path / "model", table, *["--times", "2"] * ("cox" in flags))
    assert (list(predicted), len(predicted)) == (["prediction", *columns], 60)
    assert output_of("evaluate", tmp_path / "model", table, "--json") == pytest.approx(
        load(tmp_path / "model").evaluate(frame)
    )
    assert score in load(tmp_path / "model").evaluate(frame)
    assert run("report", tmp_path / "model", "--out", tmp_path / "page.html").exit_code == 0
    assert all(
        said in (tmp_path / "page.html").read_text()
        for said in ("share of folds", "gaps filled", "logarithm" if not columns else "add to the log")
    )


def test_the_command_tells_how_it_read_a_table_and_which_class_it_models(tmp_path):
    group = np.where(y + 3 * X[::-1, 0] > np.median(y), "case", "control").astype(object)
    group[:2] = [label.upper() for label in group[:2]]
    rows = pd.DataFrame({"group": group, "dose": [f"{x:.2f} mg" for x in y]})
    rows.loc[60] = ["Total", f"{y.round(2).sum():.2f} mg"]
    rows.to_csv(tmp_path / "study.csv", index=False)
    fit = ["--family", "binomial", "--target", "group", "--lam", "0.02", "--out", tmp_path / "model"]
    text = regress(tmp_path / "study.csv", *fit).stdout
    for line in (
        r"summary rows +row 60 \('Total'\)",
        "dose: number in mg",
        "respelled +group: 'C",
        "modelled class +control",
    ):
        assert re.search(line, text)
    assert "coefficients of the log odds of 'control'" in text
    rows[:60].set_axis(["Group", "Dose"], axis=1).to_csv(tmp_path / "new.csv", index=False)
    for command in ("predict", "evaluate"):
        assert (
            CliRunner().invoke(main, [command, str(tmp_path / "model"), str(tmp_path / "new.csv")]).exit_code
            == 0
        )
