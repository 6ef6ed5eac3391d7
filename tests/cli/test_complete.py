import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from dist_escape.cli.main import main

rng = np.random.default_rng(0)
TRUTH = pd.DataFrame((rng.normal(size=(40, 1)) * [1, 2, 3, 40, 5] + 100).round(3), columns=[*"abcde"])
GAPS = np.eye(5, dtype=bool)[np.arange(40) % 5] & (np.arange(40) % 2 == 0)[:, None]
LABELS = {
    "station": [f"{k:03}" for k in range(40)],
    "day": pd.date_range("2024-01-01", periods=40).strftime("%d/%m/%Y"),
    "note": ["=1+1", *["fine"] * 39],
}
TABLE = pd.concat([pd.DataFrame(LABELS), TRUTH.mask(GAPS)], axis=1)


def complete(*arguments):
    return CliRunner().invoke(main, ["complete", *map(str, arguments)])


def written(path):
    return pd.read_csv(path, dtype={"station": str}) if path.suffix == ".csv" else pd.read_parquet(path)


SAVED = {
    "plain": lambda path: TABLE.to_csv(path, index=False),
    "semicolons and commas": lambda path: TABLE.to_csv(path, index=False, sep=";", decimal=",", na_rep="NA"),
    "a title": lambda path: path.write_text("Readings of May\n\n" + TABLE.to_csv(index=False, na_rep="?")),
    "parquet": TABLE.to_parquet,
}


@pytest.mark.parametrize(("form", "out"), [*((form, "out.csv") for form in SAVED), ("plain", "out.parquet")])
def test_gaps_are_filled_and_all_else_is_as_it_came(form, out, tmp_path):
    SAVED[form](tmp_path / "table")
    run = complete(tmp_path / "table", "--out", tmp_path / out, "--json")
    assert run.exit_code == 0, run.output
    result, filled = json.loads(run.stdout), written(tmp_path / out)
    assert (result["gaps"], result["label_columns"]) == (20, list(LABELS))
    assert list(filled.columns) == list(TABLE.columns)
    pd.testing.assert_frame_equal(filled[TRUTH.columns].mask(GAPS), TABLE[TRUTH.columns], check_exact=True)
    np.testing.assert_allclose(filled[TRUTH.columns], TRUTH, atol=0.05)
    assert filled[["station", "day"]].equals(TABLE[["station", "day"]])
    assert filled["note"][0] == ("'=1+1" if out == "out.csv" else "=1+1")


def test_a_total_row_and_kept_columns_are_passed_through_unused(tmp_path):
    table = TABLE.assign(batch=np.where(np.arange(40) % 3, 7, np.nan))
    total = pd.DataFrame([{"note": "Total", **TABLE[[*"abcd"]].sum()}])
    pd.concat([table, total]).to_csv(tmp_path / "table.csv", index=False)
    run = complete(
        tmp_path / "table.csv", "--out", tmp_path / "out.csv", "--keep", "batch", "--keep", "station"
    )
    assert run.exit_code == 0, run.output
    filled = written(tmp_path / "out.csv")
    np.testing.assert_allclose(filled[TRUTH.columns][:40], TRUTH, atol=0.05)
    np.testing.assert_allclose(filled[TRUTH.columns].iloc[40], [*total.iloc[0, 1:], np.nan])
    np.testing.assert_array_equal(filled["batch"][:40], table["batch"])


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["inf"], "'inf' is not a finite number"),
        (["1.2.3"], "line 2"),
        (["low", "high", "n.d.", "lost"], "but also"),
    ],
)
def test_a_cell_that_is_no_number_is_named_and_nothing_is_written(cells, message, tmp_path):
    TABLE.assign(c=[*cells, *TRUTH["c"][len(cells) :]]).to_csv(tmp_path / "table.csv", index=False)
    run = complete(tmp_path / "table.csv", "--out", tmp_path / "out.csv")
    assert (run.exit_code, [path.name for path in tmp_path.iterdir()]) == (2, ["table.csv"])
    assert message in run.stderr and "'c'" in run.stderr and "--keep" in run.stderr


def test_an_existing_file_is_kept_without_overwrite(tmp_path):
    SAVED["plain"](table := tmp_path / "table.csv")
    before = table.read_bytes()
    assert (complete(table, "--out", table).exit_code, table.read_bytes()) == (2, before)
    assert complete(table, "--out", table, "--overwrite", "--rank", 1, "--lam", 0.001).exit_code == 0
    assert written(table).notna().all(axis=None)


@pytest.mark.parametrize("codes", ["0{}", "123456789012345678{}", "202401{}"], ids=["zeros", "long", "dates"])
def test_a_column_of_codes_with_a_gap_is_a_label(codes, tmp_path):
    cells = ["", *(codes.format(10 + k % 20) for k in range(39))]
    TABLE.assign(station=cells).to_csv(tmp_path / "table.csv", index=False)
    assert complete(tmp_path / "table.csv", "--out", tmp_path / "out.csv", "--rank", 1).exit_code == 0
    assert written(tmp_path / "out.csv")["station"].fillna("").to_list() == cells


def test_parquet_keeps_its_types(tmp_path):
    table = TABLE.astype({"a": "float32"}).assign(count=np.arange(40, dtype="int16") % 7)
    table.to_parquet(tmp_path / "table.parquet")
    assert complete(tmp_path / "table.parquet", "--out", tmp_path / "out.parquet", "--rank", 1).exit_code == 0
    filled = written(tmp_path / "out.parquet")
    assert filled.dtypes.equals(table.dtypes) and filled.notna().all(axis=None)
