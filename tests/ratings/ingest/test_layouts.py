"""Published layouts, markers for "not rated", and adding to a store."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner

import dist_escape as de
from dist_escape.cli.main import main
from dist_escape.tables.formats import text

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ROWS = [(11, 1, 3.0), (11, 2, 4.5), (12, 1, 5.0), (13, 2, 1.0), (13, 7, 2.0)]
LONG = pd.DataFrame(ROWS, columns=["user", "item", "rating"])
WIDE = LONG.pivot(index="user", columns="item", values="rating")
NETFLIX = (
    "1:\n11,3,2005-01-06\n12,5,2004-02-01\n2:\n11,4.5,2005-01-07\n13,1,2003-03-03\n7:\n13,2,2005-05-05\n"
)


def rows(source, **options):
    return list(de.ingest(source, **options).to_frame().itertuples(index=False, name=None))


@pytest.fixture
def save(tmp_path):
    def save(content, name="table"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        book = openpyxl.Workbook()
        for name, lines in sheets.items():
            sheet = book.create_sheet(name)
            for line in lines:
                sheet.append(line)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return workbook


@pytest.mark.parametrize(
    "content",
    [
        NETFLIX,
        NETFLIX.replace("\n", "\r\n").encode("utf-16"),
        NETFLIX.replace(":\n", ":;;\n\n").replace(",", ";").replace(".", ","),
        "Training set\n\n" + NETFLIX.replace("2:\n", "9:\n2:\n") + "8:",
        "".join(line.rpartition(",")[0] + "\n" if "," in line else line + "\n" for line in NETFLIX.split()),
    ],
    ids=["published", "utf-16", "from a spreadsheet", "a title and empty blocks", "no dates"],
)
@pytest.mark.parametrize("block_bytes", [7, 1 << 20])
def test_a_block_for_each_item(save, monkeypatch, content, block_bytes):
    monkeypatch.setattr(text, "BLOCK_BYTES", block_bytes)
    assert rows(save(content)) == ROWS


def test_the_folder_of_the_netflix_prize(save, tmp_path):
    first, second = NETFLIX.split("2:\n")
    save(first, "combined_data_1.txt"), save("2:\n" + second, "combined_data_2.txt")
    save("1,2003,Dinosaur Planet\n2,2004,Character\n", "movie_titles.csv")
    probe, qualifying = (
        save("1:\n11\n13\n7:\n12\n", "probe.txt"),
        save("2:\n12,2005-12-19\n", "qualifying.txt"),
    )
    assert rows(tmp_path) == ROWS
    model = de.MatrixFactorization(1, 1.0).fit(LONG)
    np.testing.assert_array_equal(
        model.predict([probe, qualifying]), model.predict([(11, 1), (13, 1), (12, 7), (12, 2)])
    )
    with pytest.raises(de.InputError, match=r"line 5.*'five'"):
        rows(save(NETFLIX.replace("4.5", "five")))


def test_a_sheet_below_a_title_and_beside_notes(workbook):
    lines = [
        ["Spring survey"],
        [],
        [None, "User ID", "Movie", "Stars"],
        *([None, *row] for row in ROWS),
        [None, 9, 9],
    ]
    ratings = de.ingest(workbook(Notes=[["Collected in May"]], Data=lines))
    assert list(ratings.to_frame().itertuples(index=False, name=None)) == ROWS
    assert ratings.describe()["rows_skipped"] == 1


def test_the_cells_of_a_sheet_keep_their_meaning(workbook):
    late, early = datetime.datetime(2024, 2, 1, 8), datetime.date(2024, 1, 2)
    lines = [
        ["user", "item", "rating", "date"],
        ["007", 1, 1.125, late],
        [7, 1, "2", early],
        ["007", 1, 5, early],
    ]
    assert rows(workbook(Data=lines)) == [("007", 1, 1.125), ("7", 1, 2)]
    with pytest.raises(de.InputError, match=r"sheet 'Data', row 5.*'five'"):
        rows(workbook(Data=[*lines, [1, 1, "five"]]))
    with pytest.raises(de.InputError, match="not an exact whole number"):
        rows(workbook(Data=[lines[0][:3], [1e17, 1, 5]]))


def test_two_sheets_of_ratings_are_a_question(workbook):
    path = workbook(train=[list(LONG), *ROWS[:3]], test=[list(LONG), *ROWS[3:]])
    with pytest.raises(de.InputError, match=r"'train', 'test'.*sheet="):
        rows(path)
    assert rows(path, sheet="test") == rows(path, sheet=2) == ROWS[3:]


WIDE_FORMS = {
    "pivot": WIDE,
    "pivot on a list": LONG.pivot(index="user", columns="item", values=["rating"]),
    "users in a column": WIDE.reset_index(),
    "nullable": WIDE.convert_dtypes(),
    "csv": WIDE.to_csv(),
    "csv without a corner": WIDE.rename_axis(None).to_csv(na_rep="NA"),
    "csv with empty columns": "".join(f",{line},\n" for line in WIDE.to_csv().split()),
    "csv with row numbers": WIDE.reset_index().to_csv(),
    "csv with decimal commas and a title": "Survey\n\n" + WIDE.to_csv(sep=";", decimal=","),
    "parquet": WIDE.rename(columns=str).to_parquet(),
}


@pytest.mark.parametrize("form", WIDE_FORMS)
def test_wide_tables_on_request(save, form):
    source = WIDE_FORMS[form]
    assert rows(source if isinstance(source, pd.DataFrame) else save(source), wide=True) == ROWS


def test_a_wide_sheet_and_the_remedy_that_leads_to_it(workbook, tmp_path):
    path = workbook(Data=[["Name", "Alien", "Brazil", "Casino"], ["ann", 5, None, 3], ["bob", "?", 4, 99]])
    command = ["ingest", str(path), str(tmp_path / "store")]
    assert "--wide" in CliRunner().invoke(main, command).stderr
    assert CliRunner().invoke(main, [*command, "--wide", "--missing", "?", "--missing", "99"]).exit_code == 0
    assert rows(tmp_path / "store") == [("ann", "Alien", 5), ("ann", "Casino", 3), ("bob", "Brazil", 4)]


def test_a_wide_table_without_users_or_names_says_what_was_assumed(save):
    with pytest.warns(UserWarning, match="users are numbered from 0"):
        assert rows(save("Alien,Brazil\n5,\n5,3\n"), wide=True) == [
            (0, "Alien", 5),
            (1, "Alien", 5),
            (1, "Brazil", 3),
        ]
    with pytest.warns(UserWarning, match="items are numbered from 0"):
        assert rows(save("ann,5,1\nbob,,3\n"), wide=True) == [("ann", 0, 5), ("ann", 1, 1), ("bob", 1, 3)]
    with pytest.raises(de.InputError, match=r"line 3, item 'b'.*'good'"):
        rows(save("user,a,b\n1,2,3\n2,4,good\n"), wide=True)


def test_a_row_of_totals_is_a_warning(save, workbook):
    for source, wide in [
        (save(NETFLIX + "Total,15.5,\n", "blocks"), False),
        (workbook(Data=[list(LONG), *ROWS, ["Total", 13, 15.5]]), False),
        (save(WIDE.to_csv() + "Sum,8,,\n", "last row"), True),
        (WIDE.assign(Average=WIDE.mean(axis=1)), True),
    ]:
        with pytest.warns(UserWarning, match="is read as an id"):
            rows(source, wide=wide)


def test_a_dense_array():
    dense = np.full((14, 8), np.nan)
    dense[LONG.user, LONG.item] = LONG.rating
    assert (
        rows(dense)
        == rows(np.ma.masked_invalid(dense))
        == rows(np.nan_to_num(dense), wide=True, missing=0)
        == ROWS
    )
    # Three columns could be rows of user, item and rating.
    with pytest.raises(de.InputError, match="user is missing"):
        rows(np.array([[np.nan, 1, 2], [3, 4, 5]]))
    assert rows(dense[:, :3], wide=True) == ROWS[:4]


@pytest.mark.parametrize("missing", [[-1, 99], ["-1", "99.0"]])
def test_markers_for_not_rated(save, missing):
    marked = pd.concat([LONG, pd.DataFrame([(11, 1, -1), (14, 1, 99)], columns=LONG.columns)])
    for source in (marked, save(marked.to_csv(index=False)), marked.astype({"rating": "float32"})):
        assert rows(source, missing=missing) == ROWS
    assert de.ingest(marked, missing=missing).describe()["rows_skipped"] == 2


def test_adding_to_a_store(save, tmp_path):
    store = tmp_path / "store"
    de.ingest(LONG[:4].assign(rating=[9, 4.5, 5, 1]), store, shards=2)
    today = save("user,item,rating,timestamp\n13,7,2,5\n11,1,3,9\n11,1,8,7\n")
    assert rows([store, today]) == rows([de.open_ratings(store), today]) == ROWS
    assert rows([store, today], store=store, overwrite=True) == rows(store) == ROWS
    assert rows([store, LONG[:1].assign(user="007")])[:2] == [("007", 1, 3), ("11", 1, 3)]
    with pytest.raises(de.InputError, match="cannot be put in order"):
        rows([today, de.ingest(LONG[:4].assign(rating=9))])
