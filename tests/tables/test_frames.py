import io

import numpy as np
import pandas as pd
import pytest

from dist_escape.errors import InputError
from dist_escape.regression.data.tables import FileTable
from dist_escape.tables.options import ReadOptions

FRAME = pd.DataFrame(
    {"y": [1.5, -2, 0.1, 7, 8], "dose mg": [1234.5, 2, 3, 5, 1], "größe": [1e-7, 0, 9, 4, 2]}
)
CLEAN = FRAME.to_csv(index=False)
GERMAN = FRAME.to_csv(index=False, sep=";", decimal=",")


def read_whole(path, **arguments):
    return FileTable.open(path, **arguments).read()


@pytest.fixture
def read(tmp_path):
    def read_content(content, **arguments):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_whole(path, **arguments)

    return read_content


FORMS = {
    "clean": CLEAN,
    "cp1252": CLEAN.encode("cp1252"),
    "unicode text": FRAME.to_csv(index=False, sep="\t").encode("utf-16"),
    "spaces": FRAME.to_csv(index=False, sep=" "),
    "decimal comma": GERMAN,
    "thousands point": GERMAN.replace("1234", "1.234"),
    "thousands space": GERMAN.replace("1234", "1\u00a0234"),
    "thousands comma": CLEAN.replace("1234.5", '"1,234.5"'),
    "minus sign": CLEAN.replace("-2", "\u22122"),
    "title": "Trial 7,,\n,,\n" + CLEAN,
    "group names": "Outcome,Inputs,\n" + CLEAN,
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "json": FRAME.to_json(orient="records", lines=True),
    "parquet with an index": FRAME.set_axis([9, 4, 7, 1, 2]).to_parquet(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table(read, form):
    pd.testing.assert_frame_equal(read(FORMS[form]), FRAME, check_exact=True)


@pytest.mark.parametrize("header", ["y,2019,2020", "0,1,target"])
def test_numbers_can_be_names(read, header):
    assert list(read(f"{header}\n1,2,3\n4,5,6\n")) == header.split(",")


def test_headerless_and_numpy_files(read):
    assert read("1.5,2\n3,4\n").to_dict("list") == {"0": [1.5, 3], "1": [2, 4]}
    assert read("y\n1\n2\n").to_dict("list") == {"y": [1, 2]}
    saved = io.StringIO()
    np.savetxt(saved, FRAME, header="y a b")
    pd.testing.assert_frame_equal(read(saved.getvalue()), FRAME.set_axis(["y", "a", "b"], axis=1))


@pytest.mark.parametrize(
    ("content", "message", "drop"),
    [
        (
            FRAME.assign(z=[1.5, "about 2", 3, 4, 5]).to_csv(index=False),
            "line 3, column 'z': 'about 2'.*--drop",
            "Z",
        ),
        (FRAME.assign(z=[1, 2, 3, 4, np.inf]).to_csv(index=False), "line 6, column 'z': 'inf'", "z"),
        (FRAME[[*FRAME, "y"]].to_csv(index=False), "'y' comes more than once.*--drop 3", 3),
    ],
    ids=range(3),
)
def test_a_bad_column_is_named_and_the_remedy_works(read, content, message, drop):
    with pytest.raises(InputError, match=message):
        read(content)
    assert np.array_equal(read(content, drop=[drop]), FRAME)


def test_an_unclear_comma_needs_the_option(read):
    content = "y;x\n1,250;3\n2,500;4\n"
    with pytest.raises(InputError, match=r"line 2.*'1,250'.*--decimal"):
        read(content)
    assert read(content, options=ReadOptions(decimal=",")).y.tolist() == [1.25, 2.5]
    assert read(content, options=ReadOptions(decimal=".")).y.tolist() == [1250, 2500]


def test_words_stay_text_and_gaps_are_missing(read):
    frame = read("size,kids,porch\n1.5,1,None\n?,2,Open\nNA,3+,NA\n2,1,Open\n")
    np.testing.assert_array_equal(frame["size"], [1.5, np.nan, np.nan, 2])
    assert frame["kids"].tolist() == ["1", "2", "3+", "1"]
    assert frame["porch"].fillna("-").tolist() == ["None", "Open", "-", "Open"]


@pytest.mark.parametrize("gap", ["\t", ", "])
def test_the_space_in_a_time_is_no_delimiter(read, gap):
    rows = [["y", "x", "when"], *([str(k), "5", f"2024-01-1{k} 07:00:00"] for k in range(5))]
    assert list(read("\n".join(map(gap.join, rows)))) == rows[0]


def test_files_are_aligned_by_name(tmp_path):
    FRAME[:2].to_csv(tmp_path / "1.csv", index=False)
    FRAME.iloc[2:, ::-1].to_csv(tmp_path / "2.csv", index=False)
    pd.testing.assert_frame_equal(read_whole(tmp_path), FRAME)
    FRAME[["y"]].to_csv(tmp_path / "3.csv", index=False)
    with pytest.raises(InputError, match=r"3\.csv.*'dose mg'"):
        read_whole(tmp_path)


@pytest.mark.parametrize("name", ["prostate", "eyedata", "riboflavin"])
def test_real_tables_agree_with_pandas(data_dir, name):
    path = data_dir / "regression" / f"{name}.csv"
    expected = pd.read_csv(path, dtype=float)
    table = read_whole(path)
    assert list(table) == list(expected) and np.allclose(table, expected, rtol=1e-14, atol=0)
