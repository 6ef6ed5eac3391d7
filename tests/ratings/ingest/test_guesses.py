"""A column is never guessed in silence when two readings are plausible, and never asked for when one is."""

import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import dist_escape as de
from dist_escape.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RNG = np.random.default_rng(0)
USER, ITEM = np.divmod(RNG.choice(40 * 20, 300, replace=False), 20)
STARS = RNG.integers(1, 6, 300)
HEADLINES = RNG.choice(["Great stay", "Never again", "Fine"], 300)
TITLES = np.char.add("Film ", ITEM.astype(str))
CLEAN = pd.DataFrame({"user": USER, "item": ITEM, "rating": STARS})


@pytest.fixture(params=["frame", "csv", "parquet"])
def table(request, tmp_path):
    def table(names, *columns):
        frame = pd.DataFrame(dict(zip(names.split(","), columns, strict=True)))
        if request.param == "frame":
            return frame
        getattr(frame, f"to_{request.param}")(tmp_path / "table", index=False)
        return tmp_path / "table"

    return table


def columns(source, **options):
    return list(de.ingest(source, **options).describe()["columns"].values())[:3]


@pytest.mark.parametrize(
    "titles", [HEADLINES, np.arange(300).astype(str)], ids=["stock phrases", "all different"]
)
def test_a_headline_is_not_the_item(table, titles):
    source = table("user_id,hotel_id,title,rating", USER, ITEM, titles, STARS)
    with pytest.raises(de.InputError, match=r"'hotel_id', 'title'.*item="):
        de.ingest(source)
    assert columns(source, item="hotel_id") == ["user_id", "hotel_id", "rating"]


@pytest.mark.parametrize("ids", [ITEM, ITEM % 3], ids=["the film's", "its genre's"])
def test_a_film_s_title_stays_the_item(table, ids):
    with pytest.warns(UserWarning, match=r"'title' is taken for the item.*'other_id'"):
        assert columns(table("user_id,other_id,title,rating", USER, ids, TITLES, STARS))[1] == "title"


@pytest.mark.parametrize(("names", "chosen"), [("my_rating,score", "score"), ("overall,value", "overall")])
def test_two_plausible_ratings(table, names, chosen):
    source = table(f"user_id,book_id,{names}", USER, ITEM, STARS, STARS[::-1])
    with pytest.warns(UserWarning) as caught:
        assert columns(source)[2] == chosen
    assert all(repr(name) in str(caught[0].message) for name in names.split(","))
    assert caught[0].filename == __file__
    assert columns(source, rating=2)[2] == names.split(",")[0]


@pytest.mark.parametrize(
    ("names", "values", "expected"),
    [
        ("userID,placeID,rating,food_rating", (USER, ITEM, STARS, STARS), "userID,placeID,rating"),
        ("user-id,game-title,behavior,value", (USER, TITLES, HEADLINES, STARS), "user-id,game-title,value"),
        ("user-id,game-title,value", (USER, TITLES, STARS), "user-id,game-title,value"),
        (
            "review_id,hotel_id,user_id,rating,text",
            (range(300), ITEM, USER, STARS, HEADLINES),
            "user_id,hotel_id,rating",
        ),
        ("wine,user,price,rating", (TITLES, USER, STARS, STARS), "user,wine,rating"),
        ("movie,guest_id,rating", (ITEM, USER, STARS), "guest_id,movie,rating"),
        ("user,book,my_rating,average_rating", (USER, ITEM, STARS, STARS), "user,book,my_rating"),
        ("user,movie_id,title,rating", (USER, ITEM, TITLES, STARS), "user,movie_id,rating"),
    ],
)
def test_the_only_plausible_reading_needs_no_word(table, names, values, expected):
    assert columns(table(names, *values)) == expected.split(",")


def test_two_unknown_ids_are_a_question(table):
    with pytest.raises(de.InputError, match="Cannot tell the item"):
        de.ingest(table("user_id,hotel_id,city_id,rating", USER, ITEM, ITEM % 3, STARS))


def test_an_assumed_order_is_a_warning_also_on_the_command_line(tmp_path):
    (path := tmp_path / "r.csv").write_text(
        "B000000012,A17XQ7RT5LMNPZ,4.0,1400000000\nB000000013,A2,5.0,1400000001\n"
    )
    with pytest.warns(UserWarning, match="order of its columns was assumed: user, item, rating, timestamp"):
        de.ingest(path)
    assert list(de.ingest(path, user=1, item=0, rating=2).item_ids) == ["B000000012", "B000000013"]
    with warnings.catch_warnings():
        warnings.simplefilter("default")
        result = CliRunner().invoke(main, ["ingest", str(path), str(tmp_path / "store")])
    assert result.exit_code == 0 and "Warning: " in result.stderr and "--user" in result.stderr


def test_mostly_repeats_are_a_warning(tmp_path):
    users, items = np.divmod(np.arange(800), 20)
    np.savetxt(tmp_path / "r.csv", np.column_stack([users, RNG.integers(1, 6, 800), items]), "%d", ",")
    with (
        pytest.warns(UserWarning, match="was assumed"),
        pytest.warns(UserWarning, match=r"6\d\d of the 800 rows repeat"),
    ):
        de.ingest(tmp_path / "r.csv")


@pytest.mark.parametrize(
    "times", [{"date": "01/02/2024"}, {"time": "noon"}, {"date": "2024-01-01", "time": "12:00"}], ids=str
)
def test_a_time_is_questioned_only_where_it_decides(table, times):
    frame = CLEAN.assign(**times)
    for rows in (frame, pd.concat([frame, frame[:3]])):
        assert de.ingest(table(",".join(rows), *(rows[name].to_numpy() for name in rows))).n_ratings == 300
    with pytest.raises(de.InputError, match=r"time decides.*timestamp="):
        de.ingest(pd.concat([frame, frame[:1].assign(rating=9)]))


def test_files_with_and_without_times_that_share_no_pair():
    assert (
        de.ingest([CLEAN[:100].assign(timestamp=7), CLEAN[100:]])
        .to_frame()
        .equals(de.ingest(CLEAN).to_frame())
    )


def test_a_guessed_encoding_is_a_warning_wherever_it_shows(tmp_path):
    filler = "".join(f"{user},a,3,café\n" for user in range(20_000))
    path = tmp_path / "r.csv"
    path.write_bytes(f"user,item,rating,place\n{filler}".encode("cp1250"))
    de.ingest(path)
    path.write_bytes(f"user,item,rating,place\n{filler}1,Dvořák,5,x\n".encode("cp1250"))
    with pytest.warns(UserWarning, match=r"encoding was guessed.*cp1250"):
        de.ingest(path)
    assert "Dvořák" in de.ingest(path, encoding="cp1250").item_ids


DATA_SETS = {
    "MovieLens": {
        "ratings.csv": CLEAN.to_csv(index=False),
        "movies.csv": "movieId,title,genres\n1,Alien,Horror\n",
        "tags.csv": "userId,movieId,tag,timestamp\n1,1,scary,5\n",
        "README.txt": "About",
    },
    "without headers": {
        "ratings.dat": CLEAN.assign(time=978300760).to_csv(index=False, header=False).replace(",", "::"),
        "movies.dat": "1::Alien (1979)::Horror\n",
        "tags.dat": "1::1::scary::978300760\n",
        "users.dat": "1::F::1::10::48067\n",
    },
    "a sample beside the whole": {
        "ratings.csv": CLEAN.to_csv(index=False),
        "ratings_small.csv": "user,item,rating\n999,1,5\n",
        "links.csv": "movieId,imdbId\n1,2\n",
    },
    "Parquet companions": {
        "ratings.csv": CLEAN.to_csv(index=False),
        "items.parquet": CLEAN[["item"]].to_parquet(),
    },
    "one file of any name": {"u.base": CLEAN.to_csv(index=False), "README": "About"},
}


@pytest.mark.parametrize("name", DATA_SETS)
def test_a_folder_gives_what_its_zip_gives(tmp_path, name):
    with zipfile.ZipFile(tmp_path / "set.zip", "w") as archive:
        for member, content in DATA_SETS[name].items():
            archive.writestr(f"set/{member}", content)
        archive.extractall(tmp_path)
    warnings.filterwarnings("ignore", ".*(was assumed|is read, but not 'ratings_small)")
    for source in ("set.zip", "set"):
        assert de.ingest(tmp_path / source).to_frame().equals(de.ingest(CLEAN).to_frame())


def test_a_folder_of_nothing_but_ratings_is_still_read_whole(tmp_path):
    CLEAN[:100].to_csv(tmp_path / "ratings.csv", index=False)
    CLEAN[100:].to_csv(tmp_path / "today.csv", index=False)
    de.ingest(CLEAN.assign(rating=1), tmp_path / "store")
    with pytest.warns(UserWarning, match=r"'today.csv' will be read together"):
        assert de.ingest(tmp_path).to_frame().equals(de.ingest(CLEAN).to_frame())
