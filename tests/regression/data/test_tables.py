"""Tables as people have them give the fit of the numbers that scikit-learn's encoders would make."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LassoCV
from sklearn.model_selection import KFold, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from dist_escape import InputError, MCPClassifier, MCPRegressor, MCPRegressorCV, load, mcp_surface
from dist_escape.regression.data import inputs, tables
from dist_escape.tables.formats import parquet
from tests.regression.reference import SMALL_GRID, assert_same_fits, correlated

pytestmark = pytest.mark.filterwarnings("ignore:Left out of the fit", "ignore:.* rows have no outcome")


def houses(n=120):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "id": np.arange(n) * 3 + 7,
            "owner": [f"person {k}" for k in range(n)],
            "area": np.where(rng.random(n) < 0.2, np.nan, 1e9 + rng.normal(size=n)),
            # Sorted, so that a piece of the table lacks some levels.
            "town": np.sort(rng.choice(["Bern", "Oslo", "Rome"], n)),
            "pool": rng.choice(["yes", "no", None], n),
            "new": rng.random(n) < 0.5,
            "sold": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 900, n), "D"),
        }
    )
    numbers = pd.DataFrame({"id": 0.0, "owner": 0.0, "area": frame["area"]}).join(
        pd.get_dummies(frame[["town"]], prefix_sep="=")
    )
    numbers["pool=yes"], numbers["new"] = frame["pool"].map({"yes": 1, "no": 0}), frame["new"]
    numbers["sold"] = (frame["sold"] - pd.Timestamp(0)).dt.days
    numbers = numbers.astype(float)
    y = (numbers - numbers.mean()).fillna(0) @ [0, 0, 1, 0, 0, 2, 1.5, 0, 0.004] + 0.3 * rng.normal(size=n)
    return frame.assign(price=y), numbers


TABLE, NUMBERS = houses()
FRAME, Y, FILLED = TABLE.drop(columns="price"), TABLE["price"], NUMBERS.fillna(NUMBERS.mean()).to_numpy()


def saved(path, write):
    write(path)
    return path


FORMS = {
    "pandas": lambda _: TABLE,
    "categories": lambda _: TABLE.astype({"town": "category", "pool": "category", "new": "boolean"}),
    "objects": lambda _: TABLE.astype(object),
    "polars": lambda _: pl.from_pandas(TABLE),
    "arrow": lambda _: pa.Table.from_pandas(TABLE),
    "dask": lambda _: dd.from_pandas(TABLE, 4),
    "csv": lambda folder: saved(
        folder / "t.csv", lambda path: TABLE.astype({"new": int}).to_csv(path, index=False, na_rep="NA")
    ),
    "german csv": lambda folder: saved(
        folder / "t.csv",
        lambda path: TABLE.astype({"new": int}).to_csv(
            path, index=False, sep=";", decimal=",", date_format="%d.%m.%Y"
        ),
    ),
    "parquet": lambda folder: saved(
        folder / "t.parquet", lambda path: TABLE.to_parquet(path, row_group_size=25)
    ),
}


@pytest.fixture
def in_pieces(monkeypatch):
    monkeypatch.setattr(tables, "_MOST_CELLS_IN_MEMORY", 0)
    monkeypatch.setattr(inputs, "_NUMBERS_AT_ONCE", 100)
    monkeypatch.setattr(parquet, "PART_ROWS", 50)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_fit_of_the_numbers(form, tmp_path):
    X, expected = FORMS[form](tmp_path), mcp_surface(FILLED, Y, ridge=0.01, **SMALL_GRID)
    surface = mcp_surface(X, "price", ridge=0.01, **SMALL_GRID)
    assert surface.feature_names == list(NUMBERS)
    np.testing.assert_allclose(surface.coef, expected.coef, atol=1e-5)
    np.testing.assert_allclose(surface.predict(X), expected.predict(FILLED), atol=1e-4)


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_large_files_are_summed_on_the_workers(form, tmp_path, cluster, in_pieces, monkeypatch):
    expected = MCPRegressorCV(ridge=0.01, **SMALL_GRID).fit(FRAME, Y)
    monkeypatch.setattr(tables.FrameReader, "whole", lambda _: pytest.fail("the driver read the table"))
    model = MCPRegressorCV(ridge=0.01, **SMALL_GRID).fit(FORMS[form](tmp_path), "price")
    np.testing.assert_allclose(model.cv_error_, expected.cv_error_, rtol=1e-5)
    assert (
        model.describe()["imputed"]
        == expected.describe()["imputed"]
        == dict(NUMBERS.isna().sum().rename({"pool=yes": "pool"}).loc[lambda n: n > 0])
    )


def test_a_frame_that_would_swell_is_encoded_in_pieces(monkeypatch, in_pieces):
    frame = pd.DataFrame({"shop": [f"s{k % 30}" for k in range(120)], "y": Y})
    expected = mcp_surface(frame, "y", ridge=0.1, **SMALL_GRID)
    monkeypatch.setattr(inputs, "_MOST_NUMBERS_IN_MEMORY", 0)
    assert inputs.Intake().data(frame, "y").is_lazy
    assert_same_fits(mcp_surface(frame, "y", ridge=0.1, **SMALL_GRID), expected)


@pytest.mark.parametrize("shape", [(90, 6), (30, 50)], ids=["tall", "wide"])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_each_fold_imputes_from_its_own_training_rows(shape, fit_intercept):
    X, y = correlated(0, *shape)
    X[np.random.default_rng(0).random(shape) < 0.25] = np.nan
    X[:, 4] = np.where(
        np.arange(len(y)) < 5, X[:, 4], np.where(np.isnan(X[:, 4]), np.nan, 0.1)
    )  # constant in one fold
    options = {"escape": None, "fit_intercept": fit_intercept, "gammas": [20], "lambdas": [0.3, 0.1]}
    model = MCPRegressorCV(cv=KFold(3), **options).fit(pd.DataFrame(X), y)
    for errors, (train, test) in zip(model.fold_errors_, KFold(3).split(X), strict=True):
        imputer = SimpleImputer().fit(X[train])
        predictions = mcp_surface(imputer.transform(X[train]), y[train], **options).predict(
            imputer.transform(X[test])
        )
        np.testing.assert_allclose(
            errors, np.mean((predictions - y[test, None, None]) ** 2, axis=0), rtol=1e-6
        )
    np.testing.assert_allclose(
        model.predict(pd.DataFrame(X)), SimpleImputer().fit_transform(X) @ model.coef_ + model.intercept_
    )


def test_new_levels_and_gaps_are_handled_by_a_saved_model(tmp_path):
    MCPRegressor(0.02).fit(FRAME, Y).save(tmp_path / "model")
    model, new = (
        load(tmp_path / "model"),
        FRAME[:1].assign(town="Lima", pool="heated", area=None).drop(columns=["id", "owner"]),
    )
    row = NUMBERS[:1].assign(**dict.fromkeys(NUMBERS.columns[2:7], np.nan)).fillna(NUMBERS.mean())
    assert {"town=Rome", "pool=yes", "area"} <= set(model.coefficients().index)
    assert model.predict(new) == pytest.approx(row.to_numpy() @ model.coef_ + model.intercept_, abs=1e-4)
    assert list(model.feature_names_in_) == list(FRAME)
    assert model.describe()["left_out"] == {"id": "ids or row numbers", "owner": "names or free text"}


def test_levels_that_look_like_numbers_are_known_again(tmp_path):
    frame = pd.DataFrame({"code": ["01", "02", "x"] * 9, "y": [1.0, 5, 9] * 9})
    (tmp_path / "new.csv").write_text("code,other\n02,1\n01,1\n")
    assert MCPRegressor().fit(frame, "y").predict(tmp_path / "new.csv") == pytest.approx([5, 1])


@pytest.mark.parametrize("name", ["rownames", "Id", "house_id", "Unnamed: 0", "index"])
def test_row_numbers_are_left_out_unless_asked_for(name):
    X, y = correlated(0, 60, 3)
    frame = pd.DataFrame({name: np.arange(1, 61)}).join(pd.DataFrame(X[np.argsort(y)], columns=list("abc")))
    with pytest.warns(UserWarning, match=f"Left out of the fit: '{name}'"):
        assert MCPRegressor().fit(frame, np.sort(y)).coef_[0] == 0
    assert MCPRegressor(penalty_factors={name: 1}).fit(frame, np.sort(y)).coef_[0] > 0


def test_a_counter_under_another_name_stays_with_a_warning():
    with pytest.warns(UserWarning, match="'week' counts the rows"):
        assert MCPRegressor().fit(
            pd.DataFrame({"week": np.arange(1, 31)}), 2.0 * np.arange(30)
        ).coef_ == pytest.approx([2])


def test_rows_without_an_outcome_are_skipped_and_counted():
    gappy = TABLE.assign(price=Y.where(TABLE.index % 10 > 0))
    with pytest.warns(UserWarning, match="12 of 120 rows have no outcome"):
        model = MCPRegressor().fit(gappy, "price")
    np.testing.assert_allclose(
        model.coef_, MCPRegressor().fit(gappy.dropna(subset="price"), "price").coef_, atol=1e-6
    )
    assert (model.describe()["rows"], model.describe()["rows_skipped"], model.evaluate(gappy)["n"]) == (
        108,
        12,
        108,
    )


def test_labels_in_a_large_file(tmp_path, in_pieces):
    frame = FRAME.assign(dear=np.where(Y + np.sin(np.arange(120)) > 0, "dear", "cheap"))
    frame.to_parquet(tmp_path / "t.parquet", row_group_size=25)
    model, expected = (MCPClassifier(ridge=0.01).fit(X, "dear") for X in (tmp_path / "t.parquet", frame))
    assert list(model.classes_) == ["cheap", "dear"]
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-6)


@pytest.mark.parametrize("convert", [np.asarray, pd.DataFrame])
@pytest.mark.parametrize("n", [200, 8], ids=["tall", "wide"])
def test_a_float32_column_that_varies_only_by_rounding_gets_zero(convert, n):
    shares = np.random.default_rng(0).dirichlet(np.ones(9), n).astype(np.float32)
    X = np.column_stack([shares[:, ::-1].cumsum(axis=1)[:, -1], shares[:, 1:]])
    assert X[:, 0].std() > 0
    surface = mcp_surface(convert(X), shares[:, 1] + 1e6 * (X[:, 0] - 1.0), **SMALL_GRID)
    assert not surface.coef[:, :, 0].any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"X": TABLE.assign(area=[*np.arange(119) / 7, "tbd"])},
            "'area' holds numbers, but has 'tbd' in row 119",
        ),
        ({"X": TABLE.assign(sold=["01/02/2024", "03/04/2024"] * 60)}, "the day or the month"),
        ({"X": dd.from_pandas(TABLE.assign(town=["1"] * 60 + ["Rome"] * 60), 2)}, "'town' changes.*'Rome'"),
        ({"X": TABLE[:0]}, "no rows"),
        ({"X": TABLE[["price"]]}, "No column of X is left"),
        ({"X": FILLED}, "no named columns"),
        ({"y": "pool"}, 'holds text.*family="binomial"'),
        ({"y": "cost"}, "no single column 'cost'"),
        ({"sample_weight": "price"}, "both name 'price'"),
    ],
    ids=range(9),
)
def test_bad_tables_are_named(change, message):
    with pytest.raises(InputError, match=message):
        mcp_surface(**{"X": TABLE, "y": "price", **change})


@pytest.mark.parametrize(("name", "target"), [("hitters.csv", "Salary"), ("ames.csv.gz", "Sale_Price")])
def test_real_tables_are_predicted_as_well_as_by_the_lasso_with_fewer_variables(data_dir, name, target):
    table, ours, theirs = pd.read_csv(data_dir / "regression" / name).dropna(subset=target), [], []
    dummies = pd.get_dummies(table.drop(columns=["rownames", target])).astype(float)
    for seed in range(5):
        train, test = train_test_split(table, test_size=0.25, random_state=seed)
        model = MCPRegressorCV().fit(train, target)
        lasso = make_pipeline(StandardScaler(), LassoCV(max_iter=20_000)).fit(
            dummies.loc[train.index], train[target]
        )
        ours.append([model.evaluate(test)["rmse"], np.count_nonzero(model.coef_)])
        theirs.append(
            [
                np.sqrt(np.mean((lasso.predict(dummies.loc[test.index]) - test[target]) ** 2)),
                np.count_nonzero(lasso[-1].coef_),
            ]
        )
    error_ratio, size_ratio = np.mean(ours, axis=0) / np.mean(theirs, axis=0)
    assert error_ratio < 1.03 and size_ratio < 1
