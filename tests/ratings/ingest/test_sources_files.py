import bz2
import csv
import functools
import gzip
import http.server
import io
import lzma
import pickle
import threading
import zipfile

import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import dist_escape as de
from dist_escape.errors import InputError
from dist_escape.ratings.ingest.sources import open_source
from dist_escape.tables.formats import parquet, text
from dist_escape.tables.options import ReadOptions

pytestmark = pytest.mark.filterwarnings("ignore:.*(was assumed|was guessed)")  # test_guesses.py expects these
CLEAN = "user,item,rating\n1,a,2.5\n1,b,4\n2,a,0\n3,c,-1\n"
ROWS = [("1", "a", 2.5), ("1", "b", 4), ("2", "a", 0), ("3", "c", -1)]
BODY = CLEAN.partition("\n")[2]
JSON = "".join(f'{{"asin": "{i}", "overall": {r}, "reviewerID": "{u}"}}\n' for u, i, r in ROWS)


def batches(source, **arguments):
    pieces = pickle.loads(pickle.dumps(open_source(source, **arguments).pieces))
    return [batch for piece in pieces for batch in piece()]


def rows(source, **arguments):
    return [
        row
        for batch in batches(source, **arguments)
        for row in zip(map(str, batch.user), map(str, batch.item), batch.rating, strict=True)
    ]


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def quoted(table):
    return "".join('"' + line.replace(",", '","') + '"\n' for line in table.splitlines())


@pytest.fixture
def save(tmp_path):
    def write(content, name="ratings.csv"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def tiny_blocks(monkeypatch):
    for name, size in {"BLOCK_BYTES": 37, "PART_BYTES": 150, "HEAD_BYTES": 128}.items():
        monkeypatch.setattr(text, name, size)


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{f"delimiter {mark!r}": CLEAN.replace(",", mark) for mark in (";", "\t", " ", "|", "::", ", ", " ; ")},
    **{f"headerless {mark!r}": BODY.replace(",", mark) for mark in (",", ";", "\t", " ", "::")},
    "aligned": "".join(f"  {line.replace(',', '    ')} \n" for line in CLEAN.splitlines()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final line end": CLEAN.strip(),
    "quoted": quoted(CLEAN),
    "quoted after spaces": quoted(CLEAN).replace(",", ", "),
    "quoted with ::": quoted(CLEAN).replace(",", "::"),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "decimal comma, headerless": BODY.replace(",", ";").replace(".", ","),
    "decimal comma, spaces": BODY.replace(",", " ").replace(".", ","),
    "decimal comma, quoted": quoted(CLEAN).replace(".", ","),
    "blank rows": "\n" + CLEAN.replace("4\n", "4\n\n  \n") + ",,\n\n",
    "rows of delimiters": CLEAN + ",,\n,,\n",
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter in data": "user,item,rating\n" + BODY.replace("\n", ",\n"),
    "title": "Ratings, spring survey\n\n" + CLEAN,
    "padded title": "Survey,,\nRows,4,\n,,\n" + CLEAN,
    "title, headerless": "My ratings\n" + BODY,
    "comments": "# from the shop\n# user,item,rating\n" + BODY,
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "other names": "Customer ID,MOVIE_ID,Stars\n" + BODY,
    "item by elimination": "user,wine,rating\n" + BODY,
    "other order": "".join(",".join(line.split(",")[::-1]) + "\n" for line in CLEAN.splitlines()),
    "row numbers": pd.read_csv(io.StringIO(CLEAN)).to_csv(),
    "R row names": "user item rating\n" + "".join(f'"{n}" {u} {i} {r}\n' for n, (u, i, r) in enumerate(ROWS)),
    "ids saved as floats": pd.read_csv(io.StringIO(CLEAN), dtype={"user": float}).to_csv(index=False),
    "line breaks in quotes": "user,item,rating,text\n" + BODY.replace("\n", ',"so\n""good"",\n1,z,5"\n'),
    "words in another column": "user,item,rating,text\n" + BODY.replace("\n", ",a very good film\n"),
    "unused column in cp1251": ("user,item,rating,text\n" + BODY.replace("\n", ",фильм\n")).encode("cp1251"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped({"a.csv": CLEAN, "README.txt": "hello", "__MACOSX/._a.csv": "x"}),
    "zip of several": zipped({"ml/movies.csv": "id,title\n1,x\n", "ml/ratings.csv": CLEAN}),
    "json": JSON,
    "json in utf-16": JSON.encode("utf-16"),
    "json of mixed types": JSON.replace('"2"', "2").replace("2.5", '"2.5"') + "\n \n",
    "parquet": pd.read_csv(io.StringIO(CLEAN)).to_parquet(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_rows(save, form):
    assert rows(save(FORMS[form])) == ROWS


def test_it_says_what_it_understood(save):
    content = BODY.replace(",", ";").encode("utf-16")
    source = open_source([save(content, "a.csv"), save(content, "b.csv")])
    assert source.description == "2 files, CSV, ';', UTF-16, no header"
    assert source.columns == {"user": "column 0", "item": "column 1", "rating": "column 2"}
    assert source.estimated_rows == 8


@pytest.mark.parametrize("header", ["", "user,item,rating\n"])
@pytest.mark.parametrize("first", range(9))
def test_ids_stay_as_written(save, header, first):
    ids = ["007", "7", "7.0", "NA", "null", "1e5", "9007199254740993", "9007199254740992", "u1"]
    ids = ids[first:] + ids[:first]
    content = header + "".join(f"{name},{name},0.05\n" for name in ids)
    assert rows(save(content)) == [(name, name, 0.05) for name in ids]


def test_quotes_inside_ids(save):
    content = '1;"say ""hi""";1\n2;"\\"88\\"";2\n3;12" single;3\n4;"C:\\";4\n5;"05\\"";5\n'
    assert [item for _, item, _ in rows(save(content))] == ['say "hi"', '"88"', '12" single', "C:\\", '05"']


def test_western_text_is_decoded_and_other_scripts_need_the_encoding(save):
    assert rows(save("Zoë,Café,5\n".encode("cp1252") + "Zoë,b,4\n".encode()))[0] == ("Zoë", "Café", 5)
    for encoding, name in {"cp1251": "Иван", "gbk": "小明", "cp932": "サクラ"}.items():
        path = save(f"{CLEAN}{name},a,5\n".encode(encoding))
        with pytest.raises(InputError, match=r"line 6.*--encoding"):
            rows(path)
        assert rows(path, options=ReadOptions(encoding=encoding))[-1] == (name, "a", 5)


@pytest.mark.parametrize(
    "content",
    [
        "user,item,rating\nx,a,\n1,b,3\n2,a,NA\n",
        "ann,a,\n1,b,3\nbob,a,\n",
        '{"user": 1, "item": "a"}\n{"user": 1, "item": "b", "rating": 3}\n{"user": 2, "rating": null}\n',
    ],
)
def test_empty_ratings_are_skipped_and_counted(save, content):
    assert rows(save(content)) == [("1", "b", 3)]
    assert sum(batch.skipped.total() for batch in batches(save(content))) == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "4,d,inf\n", r"ratings\.csv, line 6, column 'rating': 'inf'"),
        (CLEAN + "4,d,1e999\n", "line 6.*'1e999'"),
        ("Title\n\n" + CLEAN + "4,d,\n\n4,d,five\n", "line 10.*'five'"),
        ("4,d,five\n" + BODY, "line 1.*'five'"),
        (CLEAN + "4,d\n", r"ratings\.csv, line 6: the row '4,d' has 2 cells"),
        ("4,d\n" + BODY, "line 1: the row '4,d'"),
        ("user,item,rating\n1,2,3,5\n2,3,4,5\n", "line 2.*4 cells"),
        (CLEAN + "5,e,\n,d,4\n", "line 7.*user is missing"),
        (CLEAN + '4,"d,4\n5,e,3\n', "line 6.*never closed"),
        (CLEAN + '4,d,"4\n', "line 6.*never closed"),
        (CLEAN + '4,"d,4\n5,"e,3\n', "line 6.*never closed"),
        ("user;item;rating\n1;a;1,250\n", "line 2.*'1,250'.*--decimal"),
        ("user;item;rating\n1;a;1,5\n2;a;2,5\n3;a;3.5\n", "line 4.*'3.5'.*--decimal"),
        ("a,b,c\n" + BODY, "'a', 'b', 'c'.*--user.*--item.*--rating"),
        ("user,rating,comment\n1,5,good\n", "'comment'.*--item"),
        ("user,item,price\n" + BODY, "'price'.*--rating"),
        ("user,item,rating,Rating\n1,a,2,3\n", "'rating', 'Rating'.*--rating"),
        ("user,Alien,Brazil,Casino\n1,5,,3\n2,,4,1\n", "'Alien', 'Brazil'.*--item.*wide"),
        ("user,10,20,30\nann,5,1,3\nbob,2,4,1\n", "'10', '20'.*--item.*wide"),
        (",10,20,30\n1,5,1,3\n2,2,4,1\n", "'10', '20'.*wide"),
        ("5,1,3,2,4\n2,4,1,1,1\n", "5 columns and no header.*wide"),
        ("2.5,10,1\n3,20,1\n", "no header.*--user"),
        ("1,10,978300760,5\n2,20,978300761,4\n", "no header.*--rating"),
        ("0,1,2\n1,10,5\n", "column numbers or data.*--no-header"),
        ("1~a~5\n", "--delimiter"),
        ("", "is empty"),
        ("user,item,rating\n", "no rows"),
        (JSON + '{"asin": "x", \n', "line 5.*not a JSON object"),
        ('[{"user": 1}]', "line 1.*JSON array"),
        (JSON + '\n{"asin": "x", "reviewerID": "y", "overall": "five"}\n', "line 6.*'five'"),
        (gzip.compress(CLEAN.encode())[:-9], "cut short"),
        (FORMS["parquet"][:-9], "not a whole Parquet"),
        (zipped({"a.csv": CLEAN, "b.csv": CLEAN}), "'a.csv', 'b.csv'"),
        (zipped({"[Content_Types].xml": "", "xl/book.xml": ""}), "spreadsheet"),
        (bytes(range(256)), "binary"),
        (pickle.dumps(ROWS), "pickle"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_refusals_name_the_cause(save, content, message):
    with pytest.raises(InputError, match=message):
        rows(save(content))


@pytest.mark.parametrize(
    ("content", "arguments"),
    [
        ("a,b,c\n" + BODY, {"user": "A", "item": 1, "rating": "2"}),
        ("0,1,2\n" + BODY, {"options": ReadOptions(header=True), "user": 0, "item": 1, "rating": 2}),
        (CLEAN.replace(",", "~"), {"options": ReadOptions(delimiter="~")}),
        ("9,9,9\n\n" + CLEAN, {"options": ReadOptions(skip_rows=2)}),
        ("u,i,r,time\n" + BODY.replace("\n", ",noon\n"), {"timestamp": False}),
    ],
)
def test_options_settle_what_is_unclear(save, content, arguments):
    assert rows(save(content), **arguments) == ROWS


@pytest.mark.parametrize(
    "times",
    [
        ["", "9", "10", "1700000000"],
        ["1700000000000000001", "1700000000000000002"],
        ["2020-12-31", "2021-01-01 00:00:01", "2021-01-01T00:00:01.5"],
        ["2021-01-01T12:00:00+02:00", "2021-01-01 11:00:00", "2021-01-01 11:30:00 UTC"],
        ["02.01.2021", "01.02.2021 08:00"],
        ["02/01/2021", "01/02/2021", "13/02/2021"],
        ["1/2/21", "1/13/21 9:00 AM", "1/13/21 1:00 PM", "2/1/21"],
        ["9 Dec 2020", "1 February 2021"],
    ],
)
def test_times_keep_their_order(save, times):
    (batch,) = batches(save("user,item,rating,date\n" + "".join(f"1,a,5,{time}\n" for time in times)))
    assert (np.diff(batch.timestamp) > 0).all()


@pytest.mark.parametrize(("time", "message"), [("01/02/2021", "day or the month"), ("noon", "not a number")])
def test_unclear_times_are_refused_where_they_decide(save, time, message):
    with pytest.raises(InputError, match=f"line 2.*{message}.*timestamp=False"):
        de.ingest(save(f"user,item,rating,date\n1,a,5,{time}\n1,a,4,{time}\n"))


@pytest.mark.parametrize(
    "content", ["item,user,rating\nb,y,\na,x,five\n", "y,b\nx,a\n", "user,item\ny,b\nx,a\n"]
)
def test_pairs_keep_every_row(save, content):
    (batch,) = batches(save(content), need_rating=False)
    assert (batch.user.to_pylist(), batch.item.to_pylist(), batch.rating) == (["y", "x"], ["b", "a"], None)


def test_globs_and_folders_read_in_natural_order(save, tmp_path, monkeypatch):
    save("rating,item,user\n5,a,1\n", "old [1]/part10.csv")
    save("user,item,rating\n1,a,1\n", "old [1]/part2.csv")
    save("user,item,rating\n", "old [1]/part3.csv")
    save("not a table", "old [1]/_SUCCESS")
    monkeypatch.chdir(tmp_path)
    assert rows("old [1]") == rows("old*/*") == [("1", "a", 1), ("1", "a", 5)]
    (piece,) = open_source("old [1]/part2.csv").pieces
    monkeypatch.chdir("/")
    assert len(next(piece()).user) == 1
    for absent in ("none.csv", "none*.csv"):
        with pytest.raises(InputError, match="Check the path"):
            open_source(tmp_path / absent)


def test_files_must_agree(save):
    with pytest.raises(InputError, match="timestamp=False"):
        de.ingest([save(CLEAN, "a.csv"), save("1,a,5,978300760\n", "b.csv")])
    with pytest.raises(InputError, match="unusual order"):
        open_source([save("item,user,rating\n" + BODY, "a.csv"), save(BODY, "b.csv")])


def test_urls_are_read_and_credentials_stay_out_of_messages(save):
    with fsspec.open("memory://shop/ratings.csv", "w") as stream:
        stream.write(CLEAN)
    assert rows("memory://shop/*.csv") == ROWS
    fsspec.filesystem("memory").rm("/shop", recursive=True)
    archive = save(zipped({"a.csv": CLEAN, "b.csv": "x"}), "both.zip")
    assert (
        rows(f"zip://a.csv::{archive}") == rows("zip://a.csv", storage_options={"fo": str(archive)}) == ROWS
    )
    with pytest.raises(InputError) as refusal:
        open_source("memory://ann:hunter2@shop/none.csv?token=hunter2")
    assert "none.csv" in str(refusal.value) and "hunter2" not in str(refusal.value)


@pytest.mark.parametrize("form", ["clean", "utf-16", "gzip"])
def test_a_plain_web_server_is_enough(save, tmp_path, tiny_blocks, form):
    pytest.importorskip("aiohttp")
    save(FORMS[form])
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            assert rows(f"http://127.0.0.1:{server.server_port}/ratings.csv?key=1") == ROWS
        finally:
            server.shutdown()


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda data: data.decode().encode("utf-16")])
def test_lines_are_counted_across_pieces(save, tiny_blocks, ending, pack):
    lines = ["user,item,rating", *(f"{n},é{n},{n % 5}" for n in range(300))]
    path = save(pack(ending.join(lines).encode()))
    assert rows(path) == [(str(n), f"é{n}", n % 5) for n in range(300)]
    assert (len(open_source(path).pieces) > 2) == (pack is bytes)
    lines[250] = "1,a,five"
    with pytest.raises(InputError, match="line 251,"):
        rows(save(pack(ending.join(lines).encode())))


IDS = st.text('ab1 ,;"\n\té', min_size=1, max_size=8).map(lambda inner: f"<{inner}>")


@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.tuples(IDS, IDS, st.integers(0, 5)), min_size=1, max_size=40), st.sampled_from(",;\t "))
def test_any_quoting_survives_any_division_into_blocks(save, tiny_blocks, table, delimiter):
    table = [("x", "y", 1)] * 70 + table
    content = io.StringIO()
    quoting = csv.QUOTE_NONNUMERIC if delimiter == " " else csv.QUOTE_MINIMAL
    csv.writer(content, delimiter=delimiter, quoting=quoting).writerows([("user", "item", "rating"), *table])
    assert rows(save(content.getvalue())) == table


def test_an_endless_line_is_refused(save, monkeypatch):
    monkeypatch.setattr(text, "MAX_LINE_BYTES", 1 << 20)
    with pytest.raises(InputError, match=r"line 6.*1 MiB"):
        open_source(save(CLEAN + "9" * (2 << 20)))


def test_parquet_is_divided_by_row_groups(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "PART_ROWS", 40)
    frame = pd.DataFrame({"user": range(100), "item": pd.Categorical(["a", "b"] * 50), "rating": 1.5})
    frame.to_parquet(tmp_path / "r.parquet", row_group_size=20)
    assert len(open_source(tmp_path).pieces) == 3
    assert rows(tmp_path) == [(str(n), "ab"[n % 2], 1.5) for n in range(100)]
    frame.loc[90, "rating"] = np.inf
    frame.to_parquet(tmp_path / "r.parquet", row_group_size=20)
    with pytest.raises(InputError, match=r"r\.parquet, row 91.*inf"):
        rows(tmp_path)


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        ("ml-1m/ratings.csv.gz", (1_000_209, 6_040, 3_706, 0)),
        ("ml-latest-small/ratings.csv", (100_004, 671, 9_066, 0)),
        ("movietweetings/ratings.dat", (100_000, 16_554, 10_506, 12)),
        ("amazon-beauty/reviews.json.gz", (5_269, 991, 85, 0)),
        ("book-crossing/ratings.csv", (39_268, 4_287, 29_248, 24_157)),
    ],
)
def test_real_files_need_no_options(data_dir, name, counts):
    read = batches(data_dir / "ratings" / name)
    ratings = np.concatenate([batch.rating for batch in read])
    users = pa.chunked_array([batch.user for batch in read]).unique()
    items = pa.chunked_array([batch.item for batch in read]).unique()
    assert (len(ratings), len(users), len(items), (ratings == 0).sum()) == counts
