import csv
import io

import fsspec
import pandas as pd
import pytest

from dist_escape.errors import InputError
from dist_escape.tables.writer import write_table

IDS = ["=1+1", "+x", "-2+3", "@sum", " =1", "-5", "007", 'a,"b"\nc', "<script>", "x;=1", "é"]
FRAME = pd.DataFrame({"=name": IDS, "number": -(2**60) - 1, "score": -0.1})


def test_csv_keeps_formulas_as_text_and_numbers_as_numbers(capsys):
    write_table([FRAME[:3], FRAME[3:]], None)
    header, *rows = csv.reader(io.StringIO(capsys.readouterr().out))
    assert header == ["'=name", "number", "score"]
    assert [row[0] for row in rows] == [f"'{name}" for name in IDS[:5]] + IDS[5:]
    assert {tuple(row[1:]) for row in rows} == {(str(-(2**60) - 1), "-0.1")}


def test_parquet_is_exact(tmp_path):
    empty = pd.DataFrame({name: pd.Series(dtype=object) for name in FRAME})
    write_table(iter([empty, FRAME[:3], FRAME[3:]]), tmp_path / "new" / "out.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "new" / "out.parquet"), FRAME)


@pytest.mark.parametrize(("name", "delimiter"), [("out.CSV", ","), ("out.tsv", "\t"), ("out.csv.gz", ",")])
def test_the_suffix_chooses_the_format(tmp_path, name, delimiter):
    frame = pd.DataFrame({"id": ["a", "b"], "score": [0.5, 2]})
    write_table([frame], tmp_path / name)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / name, sep=delimiter), frame)


@pytest.mark.parametrize("remote", [False, True])
def test_nothing_is_overwritten_unasked_or_by_a_failure(tmp_path, remote):
    url = f"memory://{tmp_path}/out.csv" if remote else f"{tmp_path}/out.csv"
    filesystem, path = fsspec.url_to_fs(url)

    def failing():
        yield FRAME
        raise KeyboardInterrupt

    write_table([pd.DataFrame({"old": [1]})], url)
    with pytest.raises(InputError, match="--overwrite"):
        write_table(failing(), url)
    with pytest.raises(KeyboardInterrupt):
        write_table(failing(), url, overwrite=True)
    assert filesystem.cat(path) == b"old\n1\n"
    write_table([pd.DataFrame({"new": [2]})], url, overwrite=True)
    assert filesystem.cat(path) == b"new\n2\n"
    assert filesystem.find(str(tmp_path)) == [path]


def test_a_file_that_appears_meanwhile_is_kept(tmp_path):
    def frames():
        (tmp_path / "out.csv").write_text("theirs")
        yield FRAME

    with pytest.raises(InputError, match="exists"):
        write_table(frames(), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == "theirs"


def test_bad_destinations_are_refused(tmp_path):
    (tmp_path / "folder.csv").mkdir()
    (tmp_path / "file").touch()
    for name, message in {
        "out.xlsx": "format",
        "folder.csv": "folder",
        "file/out.csv": "Cannot write",
    }.items():
        with pytest.raises(InputError, match=message):
            write_table([FRAME], tmp_path / name, overwrite=True)
