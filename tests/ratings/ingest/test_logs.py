"""Logs as they come: markers for nobody, impressions, no header, and matrices with gaps."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import sparse

import dist_escape as de
from dist_escape.cli.main import main
from dist_escape.ratings.ingest.arguments import ArgumentReader

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RNG = np.random.default_rng(0)
USER, ITEM = np.divmod(RNG.choice(40 * 30, 400, replace=False), 30)
LOG = pd.DataFrame({"user": USER + 1, "item": ITEM + 501})
HALF = np.arange(400) % 2 == 0
TIMES = pd.Timestamp("2024-04-07") + pd.to_timedelta(np.arange(400) * 61, unit="s")
SECONDS = 1_712_448_000 + np.arange(400) * 61


@pytest.fixture(params=["frame", "dask", "csv", "parquet"])
def table(request, tmp_path):
    def table(frame):
        if request.param in ("frame", "dask"):
            return frame if request.param == "frame" else dd.from_pandas(frame, npartitions=3)
        getattr(frame, f"to_{request.param}")(tmp_path / "log", index=False)
        return tmp_path / "log"

    return table


def same(ratings, frame, **options):
    return ratings.to_frame().equals(de.ingest(frame, **options).to_frame())


def marked(frame, role, marker, rows=HALF):
    return frame.assign(**{role: frame[role].astype(str).mask(rows, marker)})


@pytest.mark.parametrize(
    ("role", "marker"), [("user", "NA"), ("item", "NULL"), ("user", "\\N"), ("item", "-")]
)
def test_a_marker_among_integers_is_no_id(table, role, marker):
    with pytest.warns(UserWarning, match=f"200 of the 400 rows have the {role} .*skipped.*missing_{role}="):
        events = de.ingest(table(marked(LOG, role, marker)), implicit=True)
    assert same(events, LOG[~HALF], implicit=True)
    facts = events.describe()
    assert (facts["skipped"], facts["missing_ids"]) == ({f"no {role}": 200}, {role: [marker]})


def test_a_marker_is_found_in_a_later_file_and_the_rows_keep_their_values(tmp_path, cluster):
    rated = LOG.assign(rating=RNG.integers(1, 6, 400), timestamp=SECONDS)
    rated[:200].to_csv(tmp_path / "1.csv", index=False)
    marked(rated[200:399], "user", "None", HALF[200:399]).to_csv(tmp_path / "2.csv", index=False)
    marked(rated[399:], "user", "null", [True]).to_csv(tmp_path / "3.csv", index=False)
    with pytest.warns(UserWarning, match="101 of the 400 rows have the user 'None', 'null'"):
        ratings = de.ingest(tmp_path / "*.csv", tmp_path / "store")
    clean = de.ingest(pd.concat([rated[:200], rated[201:399:2]]))
    assert same(ratings, clean)
    assert same(ratings.split(by="time")[1], clean.split(by="time")[1])


def test_ids_saved_as_floats_beside_a_marker(tmp_path):
    LOG.assign(user=LOG.user.mask(HALF)).to_csv(tmp_path / "log.csv", index=False, na_rep="NaN")
    with pytest.warns(UserWarning, match="'NaN'"):
        assert same(de.ingest(tmp_path / "log.csv", implicit=True), LOG[~HALF], implicit=True)


def test_among_other_text_a_marker_is_skipped_only_if_it_is_a_giant_or_can_be_no_name():
    coded, few = LOG.assign(user="u" + LOG.user.astype(str)), np.arange(400) < 3
    for marker, rows in [("NULL", HALF), ("\\N", few), ("#REF!", few)]:
        with pytest.warns(UserWarning, match="They are skipped"):
            events = de.ingest(marked(coded, "user", marker, rows), implicit=True)
        assert same(events, coded[~rows], implicit=True)
    for marker, rows in [("NULL", few), ("guest", HALF)]:
        with pytest.warns(UserWarning, match=f"'{marker}', which is read as a real user"):
            assert marker in de.ingest(marked(coded, "user", marker, rows), implicit=True).user_ids


def test_a_giant_user_0_is_a_warning():
    with pytest.warns(UserWarning, match="200 of the 400 rows have the user '0', which is read as a real"):
        assert 0 in de.ingest(LOG.assign(user=LOG.user.mask(HALF, 0)), implicit=True).user_ids


def test_namibia_and_a_film_called_none_need_no_word(table):
    countries, films = (
        np.array(["NA", "DE", "FR", "ZA"]),
        np.array(["None", "Alien", "Big Fish", "300", "Up"]),
    )
    events = de.ingest(
        table(pd.DataFrame({"user": countries[USER % 4], "item": films[ITEM % 5]})), implicit=True
    )
    assert (set(events.user_ids), set(events.item_ids)) == (set(countries), set(films))
    assert events.describe()["real_ids"] == {"user": ["NA"], "item": ["None"]}


@pytest.mark.parametrize("kind", [lambda x: x[0], list, tuple, set, np.array, pd.Series, pd.Index, iter])
def test_the_user_says_which_ids_are_missing(kind):
    for marker, log in [
        (-1, LOG.assign(user=LOG.user.mask(HALF, -1))),
        ("guest", marked(LOG, "user", "guest")),
    ]:
        assert same(de.ingest(log, implicit=True, missing_user=kind([marker])), LOG[~HALF], implicit=True)


@pytest.mark.parametrize("nothing", ["", []])
def test_the_user_says_that_all_ids_are_real(nothing):
    assert "NA" in de.ingest(marked(LOG, "item", "NA"), implicit=True, missing_item=nothing).item_ids


def test_a_log_of_nothing_but_missing_ids():
    with pytest.warns(UserWarning, match="400 of the 400 rows have the user 'NA'"):
        de.ingest(LOG.assign(user="NA"), implicit=True)
    with pytest.raises(de.InputError, match="400 for no user"):
        de.ingest(LOG.assign(user=0), implicit=True, missing_user=0)


def test_the_commands_give_the_account_and_take_the_remedy(tmp_path):
    marked(LOG, "user", "guest").assign(device="phone").to_csv(path := tmp_path / "log.csv", index=False)
    quick = ["--model", "implicit", "--rank", "2", "--max-sweeps", "1", "--missing-user", "guest"]
    result = CliRunner().invoke(main, ["fit", str(path), *quick])
    assert result.exit_code == 0
    assert "200 for no user" in result.stderr and "unused columns: ['device']" in result.stderr


@pytest.mark.parametrize(
    ("name", "yes", "no"), [("clicked", 1, 0), ("is_click", True, False), ("Watched", 1, -1)], ids=str
)
def test_rows_that_were_not_clicked_are_no_events(table, name, yes, no):
    log = LOG.assign(**{name: np.where(HALF, yes, no)}, device="phone")
    events = de.ingest(table(log), implicit=True)
    assert same(events, LOG[HALF], implicit=True)
    assert events.describe()["skipped"] == {"not positive": 200}
    assert de.ingest(table(log), implicit=True, rating=False).n_ratings == 400


@pytest.mark.parametrize("words", [("yes", "no"), ("TRUE", "FALSE"), ("t", "f"), ("Y", "N")])
def test_yes_and_no_in_words(words):
    log = LOG.assign(clicked=np.where(HALF, *words))
    assert same(de.ingest(log, implicit=True), LOG[HALF], implicit=True)
    # A Dask frame shows only that they are text.
    with pytest.warns(UserWarning, match="'clicked' is not used"):
        de.ingest(dd.from_pandas(log, npartitions=2), implicit=True)
    assert same(
        de.ingest(dd.from_pandas(log, npartitions=2), implicit=True, rating="clicked"),
        LOG[HALF],
        implicit=True,
    )


@pytest.mark.parametrize(
    ("columns", "unused"),
    [
        ({"purchased": HALF, "device": "phone"}, "'purchased'"),
        ({"label": HALF.astype(int), "device": "phone"}, "'label'"),
        ({"clicked": HALF, "quantity": 3}, "'clicked'"),
        ({"clicked": HALF, "viewed": ~HALF}, "'clicked', 'viewed'"),
        ({"gekauft": HALF}, "'gekauft'"),
    ],
)
def test_a_flag_that_may_mean_something_else_is_named(columns, unused):
    with pytest.warns(UserWarning, match=f"{unused} is not used.*rating="):
        assert de.ingest(LOG.assign(**columns), implicit=True).n_ratings == 400


def test_a_flag_is_no_id_and_a_time_is_no_flag():
    log = LOG.rename(columns={"item": "ad"}).assign(clicked=HALF.astype(int))
    assert same(de.ingest(log, implicit=True), LOG[HALF], implicit=True)
    with pytest.warns(UserWarning, match="column 'viewed'.*looks like a time"):
        de.ingest(dd.from_pandas(LOG.assign(viewed=SECONDS), 2), implicit=True)


def test_other_flags_are_only_listed():
    log = LOG.assign(is_mobile=HALF, viewed=TIMES, purchased=1)
    assert de.ingest(log, implicit=True).describe()["unused_columns"] == ["is_mobile", "viewed", "purchased"]


STARS = RNG.integers(1, 6, 400)
COLUMNS = {
    "user": LOG.user,
    "item": LOG.item,
    "rating": STARS,
    "iso": TIMES.strftime("%Y-%m-%dT%H:%M:%S.000Z"),
    "date": TIMES.strftime("%d.%m.%Y %H:%M"),
    "seconds": SECONDS,
    "millis": SECONDS * 1000,
    "zero": 0,
    "one": 1,
    "isbn": 1_558_746_218 + ITEM * 1001,
    "flag": HALF,
}


@pytest.mark.parametrize(
    ("layout", "implicit", "expected"),
    [
        ("user iso item zero", True, "user, timestamp, item, not used"),
        ("user seconds item", True, "user, timestamp, item"),
        ("millis user item", True, "timestamp, user, item"),
        ("date user item rating", False, "timestamp, user, item, rating"),
        ("user millis item rating", False, "user, timestamp, item, rating"),
        ("user item iso rating", False, "user, item, timestamp, rating"),
        ("user item rating zero", False, "user, item, rating, timestamp"),
        ("user item rating one", True, "user, item, rating, timestamp"),
        ("user zero item rating", False, "user, not used, item, rating"),
        ("user zero item", True, "user, not used, item"),
        ("one user item rating", False, "not used, user, item, rating"),
        ("user isbn rating", True, "user, item, rating"),
        ("user isbn rating seconds", False, "user, item, rating, timestamp"),
        ("user item flag", True, "user, item, rating"),
    ],
)
def test_without_a_header_the_values_correct_the_order(tmp_path, layout, implicit, expected):
    frame = pd.DataFrame({name: COLUMNS[name] for name in layout.split()})
    frame.to_csv(tmp_path / "log.dat", header=False, index=False)
    with pytest.warns(UserWarning, match=f"was assumed: {expected}\\. "):
        ratings = de.ingest(tmp_path / "log.dat", implicit=implicit)
    assert set(ratings.item_ids) <= set(frame["isbn" if "isbn" in layout else "item"])


def test_the_rows_of_one_user_or_one_item_keep_the_usual_order(tmp_path):
    for user, item in [(7, np.arange(30)), (np.arange(30), 7)]:
        frame = pd.DataFrame({"user": user, "item": item, "rating": STARS[:30], "timestamp": SECONDS[:30]})
        frame.to_csv(tmp_path / "r.csv", header=False, index=False)
        with pytest.warns(UserWarning, match="was assumed"):
            assert same(de.ingest(tmp_path / "r.csv"), frame)


def test_times_are_no_ids_by_elimination_or_in_an_array():
    log = pd.DataFrame({"user": USER, "when": TIMES, "thing": ITEM})
    assert de.ingest(log, implicit=True, rating=False).describe()["columns"]["item"] == "thing"
    with pytest.warns(UserWarning, match="the items, such as '2024-04-07 00:01:01', look like times"):
        de.ingest(log[["user", "when"]][1:], implicit=True)
    with pytest.warns(UserWarning, match="the ratings, such as '1712448000', look like times"):
        de.ingest(np.column_stack([USER, ITEM, SECONDS]), implicit=True)


FULL = RNG.integers(1, 6, (30, 8)).astype(float)
MATRICES = {
    "sparse": lambda dense: sparse.csr_array(np.nan_to_num(dense)),
    "dense": lambda dense: de.ingest(dense, wide=True),
    "frame": lambda dense: de.ingest(pd.DataFrame(dense), wide=True),
    "split": lambda dense: de.ingest(sparse.coo_array(np.nan_to_num(dense))).split(0.1)[0],
}


@pytest.mark.parametrize("kind", MATRICES)
def test_a_fit_says_when_gaps_in_a_matrix_shift_the_factors(kind):
    dense, model = FULL.copy(), de.MatrixFactorization(2, max_sweeps=1)
    dense[-1], dense[:, -1] = np.nan, np.nan
    model.fit(MATRICES[kind](dense))
    dense[:, 3] = np.nan
    with pytest.warns(UserWarning, match="1 empty column.*item_factors_.*item_ids_") as caught:
        model.fit(MATRICES[kind](dense))
    assert "user_factors_" not in str(caught[0].message)
    dense[[0, 5]] = np.nan
    with pytest.warns(UserWarning, match="2 empty rows and 1 empty column"):
        model.fit(matrix := MATRICES[kind](dense))
    model.evaluate(matrix)


def test_the_account_has_a_matrix_s_gaps():
    assert de.ingest(sparse.csr_array(FULL * (np.arange(8) != 2))).describe()["empty"] == {"columns": 1}


@pytest.mark.parametrize("typed", ["ALIEN", "Alien.", " Alien", "\uff21lien"])
def test_two_spellings_of_a_name_stay_apart_with_a_warning(typed):
    log = pd.DataFrame({"user": [1, 2, 3], "item": ["Alien", typed, "Up"]})
    with pytest.warns(UserWarning, match="1 item.*spelled in several ways.*'Alien'"):
        assert de.ingest(log, implicit=True).n_items == 3


@pytest.mark.filterwarnings("error")
def test_a_rare_lookalike_in_a_large_catalogue_is_only_listed():
    log = pd.DataFrame(
        {"user": np.arange(1500) % 9, "item": ["Up", "UP", *(f"Film {k}" for k in range(1498))]}
    )
    assert de.ingest(log, implicit=True).describe()["lookalike_ids"]["item"]["count"] == 1


def test_codes_that_differ_in_case_are_only_listed():
    events = de.ingest(pd.DataFrame({"user": [1, 2], "item": ["85123A", "85123a"]}), implicit=True)
    assert events.describe()["lookalike_ids"] == {"item": {"count": 1, "such_as": ["85123A", "85123a"]}}


def test_a_point_among_large_whole_numbers_may_separate_thousands(tmp_path):
    (path := tmp_path / "log.csv").write_text("user;item;plays\n1;7;870\n2;7;1.300\n")
    with pytest.warns(UserWarning, match="line 3.*'1.300'.*decimal="):
        de.ingest(path, implicit=True)
    assert de.ingest(path, implicit=True, decimal=",").describe()["range"] == [870, 1300]
    path.write_text("user;item;rating\n1;7;5\n2;7;3.125\n")
    assert de.ingest(path).describe()["range"] == [3.125, 5]


def test_a_row_of_totals_that_lacks_an_id_is_skipped_and_counted(tmp_path):
    (path := tmp_path / "r.csv").write_text("user,item,rating\n1,7,4\n2,7,5\nSumme,,9\n,Average,4.5\n")
    assert de.ingest(path).describe()["skipped"] == {"row of totals": 2}
    path.write_text("user,item,rating\n1,7,4\n2,,5\nTotal,,9\n")
    with pytest.raises(de.InputError, match=r"line 3.*item is missing"):
        de.ingest(path)
    with pytest.raises(de.InputError, match="item is missing"):
        ArgumentReader().pairs(pd.DataFrame({"user": ["1", "Total"], "item": ["7", None]}))


RATED = LOG.assign(rating=STARS)


@pytest.mark.parametrize(
    "given",
    [
        {"user": ["user"]},
        {"item": LOG.item},
        {"rating": STARS},
        {"rating": True},
        {"rating": False},
        {"timestamp": {"name": "time"}},
        {"missing": {"rating": 5}},
        {"missing": RATED},
        {"missing_user": {"guest": 1}},
        {"missing_user": True},
        {"missing_item": [1, None]},
        {"missing_item": LOG},
        {"implicit": "false"},
        {"wide": "no"},
        {"store": STARS},
    ],
    ids=lambda given: "".join(f"{name}-{type(value).__name__}" for name, value in given.items()),
)
def test_an_argument_that_cannot_be_honoured_is_refused_by_name(given):
    with pytest.raises(de.InputError, match=f"^{next(iter(given))}\\b"):
        de.ingest(RATED, **given)


@pytest.mark.parametrize("kind", [list, set, iter, np.array, pd.Series])
def test_missing_and_sources_in_any_container(kind, tmp_path):
    assert same(de.ingest(RATED, missing=kind([1, 2])), RATED[STARS > 2])
    paths = [str(tmp_path / name) for name in ("a.csv", "b.csv")]
    for path, rows in zip(paths, (HALF, ~HALF), strict=True):
        RATED[rows].to_csv(path, index=False)
    assert same(de.ingest(kind(paths)), RATED)


def test_columns_by_other_means():
    assert same(de.ingest({"who": USER + 1, "item": ITEM + 501, "rating": STARS}, user="who"), RATED)
    assert de.ingest(RATED, implicit=np.True_, rating=np.False_).describe()["range"] == [1, 1]
    with pytest.warns(UserWarning, match="user=1 is the position of '2'.*user='1'"):
        de.ingest(RATED.set_axis([1, 2, 3], axis=1), user=1, item="1", rating="3")
    with pytest.raises(de.InputError, match=r"user=.*'item'.*ingest their source again"):
        de.ingest(de.ingest(RATED), user="item", item="user")
    with pytest.raises(de.InputError, match=r"Use dist_escape.ingest"):
        de.Ratings(RATED)
