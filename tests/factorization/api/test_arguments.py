"""Whatever names users, items or pairs means the same to every method and command."""

import datetime
import re
import uuid
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from click.testing import CliRunner
from scipy import sparse

import dist_escape as de
from dist_escape.cli.main import main
from tests.faults.helpers import ratings_frame

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:The model knows")
FRAME = ratings_frame(n_users=30, n_items=20, n_ratings=300)
PAIRS = FRAME[["user", "item"]]
MATRIX = sparse.csr_array((FRAME.rating, (FRAME.user, FRAME.item)))


def fit(source, **settings):
    return de.MatrixFactorization(2, 1.0, max_sweeps=3, **settings).fit(source)


@pytest.fixture(scope="module")
def model():
    return fit(FRAME)


def run(*words, status=0):
    result = CliRunner().invoke(main, list(map(str, words)))
    assert result.exit_code == status, result.output
    return result


ID_TYPES = {
    "DECIMAL(38,10)": (Decimal, pa.decimal128(38, 10)),
    "decimals with cents": (lambda n: Decimal(n) / 4, pa.decimal128(9, 3)),
    "beyond int64": (lambda n: Decimal(n + 10**25), pa.decimal128(38, 2)),
    "uint64": (lambda n: 2**63 - 5 + n, pa.uint64()),
    "float": (float, pa.float32()),
    "uuid": (lambda n: uuid.UUID(int=n), pa.uuid()),
    "bytes": (lambda n: b"u%d" % n, pa.binary()),
    "date": (lambda n: datetime.date(2024, 1, n + 1), pa.date32()),
    "seconds": (lambda n: datetime.datetime(2024, 1, 1, 0, 0, n), pa.timestamp("s")),
    "nanoseconds": (lambda n: datetime.datetime(2024, 1, 1, 0, 0, 0, 1000 * n), pa.timestamp("ns")),
}


@pytest.mark.parametrize("kind", ID_TYPES)
def test_an_id_is_the_same_however_it_is_fitted_or_asked_for(tmp_path, kind):
    convert, arrow_type = ID_TYPES[kind]
    values = [convert(int(user)) for user in FRAME.user]
    users = pa.array([value.bytes for value in values] if kind == "uuid" else values, arrow_type)
    table = pa.table({"user": users, "item": FRAME.item, "rating": FRAME.rating})
    pq.write_table(table, tmp_path / "r.parquet")
    fitted, frame = fit(tmp_path / "r.parquet"), FRAME.assign(user=pd.Series(values, dtype=object))
    for same in (table, frame):
        assert fitted.evaluate(same) == fitted.evaluate(tmp_path / "r.parquet")
        assert fitted.evaluate(same)["n_unseen"] == 0
    expected = fitted.predict(tmp_path / "r.parquet")[0]
    assert fitted.predict([(values[0], FRAME.item[0])]) == expected
    for asked in (values[0], values[:1], users[:1], frame.user[:1]):
        scores = fitted.recommend(asked, n=20).set_index("item").score
        assert scores[FRAME.item[0]] == pytest.approx(expected)


def test_a_database_s_whole_decimals_are_integers(tmp_path, model):
    padded = FRAME.assign(user=FRAME.user.map("{}.0000000000".format))
    padded.to_csv(tmp_path / "r.csv", index=False)
    for source in (tmp_path / "r.csv", padded.assign(user=padded.user.map(Decimal))):
        np.testing.assert_array_equal(de.ingest(source).user_ids, model.user_ids_, strict=True)
    assert model.recommend(["5.0"]).score.equals(model.recommend([5]).score)


def test_ids_that_the_first_release_kept_padded_are_still_found():
    ids = ["0E-10", *(f"{user}.0000000000" for user in range(1, 30))]
    fitted = fit(FRAME.assign(user=np.array(ids)[FRAME.user]))
    assert list(fitted.user_ids_) == sorted(ids)
    for asked in (FRAME, FRAME.assign(user=FRAME.user.map(Decimal))):
        assert fitted.evaluate(asked)["n_unseen"] == 0


USERS = {
    "tuple": (5, 3),
    "generator": lambda: (user for user in (5, 3)),
    "dict keys": {5: "a", 3: "b"}.keys(),
    "series": pd.Series([5, 3], dtype="category"),
    "column": np.array([[5], [3]]),
    "frame": pd.DataFrame({"anything": [5, 3]}),
    "frame of pairs": pd.DataFrame({"item": [1, 2, 3], "user": [5, 3, 5]}),
    "polars": pl.Series([5, 3]),
    "dask": dd.from_pandas(pd.Series([5, 3]), 2),
    "text": ["5", "3"],
    "file": "5\n3\n",
    "file with a header": "user_id\n5\n3\n",
    "file of ratings": "movie,user,rating\n1,5,2\n1,3,2\n2,5,4\n",
}


@pytest.mark.parametrize("form", USERS)
def test_anything_that_names_users(model, tmp_path, form):
    users = USERS[form]() if callable(USERS[form]) else USERS[form]
    if isinstance(users, str):
        (tmp_path / "users").write_text(users)
        users = tmp_path / "users"
        model.save(tmp_path / "model")
        assert (
            run("recommend", tmp_path / "model", "--users", users).stdout
            == run("recommend", tmp_path / "model", 5, 3).stdout
        )
    assert model.recommend(users).astype({"user": int}).equals(model.recommend([5, 3]))


def test_a_file_of_titles_is_not_cut_at_the_spaces(tmp_path):
    fitted = fit(FRAME.assign(item=FRAME.item.map("Film {}".format)))
    (tmp_path / "items").write_text("Film 3\nFilm 4\n")
    assert fitted.similar_items(tmp_path / "items").equals(fitted.similar_items(["Film 3", "Film 4"]))


@pytest.mark.parametrize("nobody", [[], np.array([]), pd.Series([], dtype=object), PAIRS[:0]], ids=type)
def test_nobody(model, nobody):
    assert (
        list(model.recommend(nobody)) == ["user", "item", "score", "rank"] and model.recommend(nobody).empty
    )
    assert model.similar_items(nobody).empty and model.predict(nobody).shape == (0,)


LISTED = list(PAIRS.itertuples(index=False, name=None))
EXCLUDED = {
    "list of pairs": LISTED,
    "set of pairs": set(LISTED),
    "two columns": (FRAME.user, FRAME.item),
    "index": PAIRS.set_index(["user", "item"]).index,
    "series of ratings": FRAME.set_index(["user", "item"]).rating,
    "dict": FRAME.groupby("user").item.agg(list).to_dict(),
    "records": PAIRS.to_dict("records"),
    "pairs with a time": PAIRS.assign(timestamp=pd.Timestamp("2024-01-01")),
    "rows with a time": [(*pair, 4, "noon") for pair in LISTED],
    "ratings that are empty": FRAME.assign(rating=np.nan),
    "list of frames": [PAIRS[:100], FRAME[100:], PAIRS[:0]],
    "polars": pl.from_pandas(PAIRS),
    "dask": dd.from_pandas(PAIRS, 2),
    "matrix": MATRIX,
    "rows of the matrix": MATRIX[[5, 3]],
    "file": PAIRS.to_csv(index=False),
}


@pytest.mark.parametrize("form", EXCLUDED)
def test_every_pair_that_is_named_is_left_out(model, tmp_path, form):
    exclude = EXCLUDED[form]
    if isinstance(exclude, str):
        (tmp_path / "seen").write_text(exclude)
        exclude = [de.ingest(FRAME[:5]), tmp_path / "seen"]
        model.save(tmp_path / "model")
        assert (
            len(
                run(
                    "recommend", tmp_path / "model", "--all", "-n", 20, "--exclude", exclude[1]
                ).stdout.split()
            )
            == 301
        )
    listed = model.recommend([5, 3], n=20, exclude=exclude)
    unseen = {(user, item) for user in (5, 3) for item in range(20)} - set(LISTED)
    assert set(zip(listed.user, listed.item, strict=True)) == unseen


@pytest.mark.parametrize("row", [MATRIX[5], sparse.csr_matrix(MATRIX)[5]], ids=["array", "matrix"])
def test_one_sparse_row_is_that_of_the_user(model, row):
    assert model.recommend([5], exclude=row).equals(model.recommend([5], exclude=FRAME))
    with pytest.raises(de.InputError, match="one row for each user"):
        model.recommend([5, 6], exclude=row)


@pytest.mark.parametrize(
    "nothing", [[], {}, PAIRS[:0], FRAME[:0], pd.DataFrame(), MATRIX[:0], "", "user,item\n"], ids=repr
)
def test_nothing_to_leave_out(model, tmp_path, nothing):
    if isinstance(nothing, str):
        (tmp_path / "seen").write_text(nothing)
        nothing = tmp_path / "seen"
    assert model.recommend([5], exclude=nothing).equals(model.recommend([5]))


def test_a_transposed_matrix_is_refused_and_an_odd_one_is_a_warning(model):
    for use in (lambda T: model.recommend([5], exclude=T), model.evaluate, model.predict):
        with pytest.raises(de.InputError, match=r"shape \(20, 30\).*\(30, 20\)"):
            use(MATRIX.T)
    with pytest.warns(UserWarning, match="Row u is taken for the user with the id u"):
        model.recommend([5], exclude=MATRIX[:10])
    with pytest.warns(UserWarning, match="None of the items"):
        model.recommend([5], exclude=[(5, "Alien")])


def test_the_columns_of_the_fit_are_remembered(model, tmp_path):
    frame = FRAME.set_axis(["who", "what", "liking"], axis=1).assign(movie_id=0)
    train, _ = de.ingest(frame, user="who", item="what", rating="liking").split(1e-2)
    fit(train).save(tmp_path / "model")
    fitted = de.load(tmp_path / "model")
    np.testing.assert_array_equal(fitted.predict(frame), fitted.predict(PAIRS))
    assert fitted.evaluate(frame) == fitted.evaluate(FRAME)
    assert fitted.recommend([5], exclude=frame).equals(fitted.recommend([5], exclude=FRAME))
    assert fitted.fold_in(frame).evaluate(frame) == fitted.fold_in(FRAME).evaluate(FRAME)
    frame.to_csv(tmp_path / "pairs.csv", index=False)
    assert len(run("predict", tmp_path / "model", tmp_path / "pairs.csv").stdout.split()) == 301


def test_a_remedy_can_be_followed_from_where_it_is_raised(model):
    odd = FRAME.set_axis(["a", "b", "c"], axis=1)
    with pytest.raises(de.InputError, match="user=") as caught:
        model.predict(odd)
    assert "ingest" not in str(caught.value)
    np.testing.assert_array_equal(model.predict(odd, user="a", item="b"), model.predict(PAIRS))
    for use in (fit, model.evaluate, model.fold_in, lambda pairs: model.recommend(exclude=pairs)):
        with pytest.raises(de.InputError, match=f"user=.*{re.escape('dist_escape.ingest')}"):
            use(odd)
        use(de.ingest(odd, user="a", item="b", rating="c"))


@pytest.mark.parametrize("biases", [True, False])
def test_an_unseen_user_s_scores_are_the_predictions(biases):
    fitted = fit(FRAME, biases=biases)
    listed = fitted.recommend([999, 5], n=3)
    np.testing.assert_allclose(listed.score.clip(1, 5), fitted.predict(listed), rtol=1e-6)
