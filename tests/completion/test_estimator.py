import pickle
import warnings

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import zarr
from sklearn.utils.estimator_checks import parametrize_with_checks

import dist_escape as de
from dist_escape.completion import cells, containers
from dist_escape.storage.owners import this_process
from tests.reference import band

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def table(n_rows=120, n_columns=12, rank=2, noise=0.01, share=0.2, seed=0):
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=(n_rows, rank)) @ rng.normal(size=(rank, n_columns)) + rng.normal(size=n_columns)
    return np.where(
        rng.random(truth.shape) < share, np.nan, truth + noise * rng.normal(size=truth.shape)
    ), truth


def gap_error(filled, X, truth):
    return np.sqrt(np.mean((((np.asarray(filled) - truth) / truth.std(axis=0))[np.isnan(X)]) ** 2))


@pytest.fixture(scope="module")
def fitted():
    X, truth = table()
    return de.MatrixCompletion().fit(X), X, truth


@parametrize_with_checks([de.MatrixCompletion(1, 0.1)])
@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
@parametrize_with_checks([de.MatrixCompletion()])
@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_checks_without_options(estimator, check):
    check(estimator)


@pytest.mark.parametrize("noise", [0.0, 0.01, 0.3, 1.5])
def test_from_exact_to_very_noisy_it_is_near_the_best_possible_and_knows_its_error(noise):
    rng = np.random.default_rng(1)
    loadings = rng.normal(size=(3, 20))
    noisy = rng.normal(size=(300, 3)) @ loadings + noise * rng.normal(size=(300, 20))
    X = np.where(rng.random(noisy.shape) < 0.25, np.nan, noisy)
    # The mean of each gap given its row, for someone who knows how the table was made.
    best = X.copy()
    for row, seen in zip(best, ~np.isnan(X), strict=True):
        own = loadings[:, seen]
        row[~seen] = np.linalg.solve(own @ own.T + noise**2 * np.eye(3), own @ row[seen]) @ loadings[:, ~seen]
    model = de.MatrixCompletion()
    error = gap_error(model.fit_transform(X), X, noisy)
    assert error < 1.1 * gap_error(best, X, noisy) + 1e-6
    assert model.held_out_error_ == pytest.approx(error, rel=0.25, abs=1e-6)
    assert noise > 1 or model.rank_ <= 4


def test_units_and_levels_do_not_matter():
    X, _ = table(noise=0.3)
    units, levels = 10.0 ** np.arange(-6, 6), 10.0 ** np.arange(-3, 9)
    plain, other = de.MatrixCompletion(), de.MatrixCompletion()
    np.testing.assert_allclose(
        (other.fit_transform(X * units + levels) - levels) / units, plain.fit_transform(X), atol=0.02
    )
    np.testing.assert_allclose(other.column_errors_ / units, plain.column_errors_, rtol=0.05)


@pytest.mark.parametrize("in_units", [False, True])
def test_a_band_is_filled_far_from_what_was_seen(in_units):
    X, truth = band(1200, 80, width=12, rank=3, noise=0.003)
    units, levels = (10.0 ** (np.arange(80) % 5), np.arange(80.0)) if in_units else (1.0, 0.0)
    model = de.MatrixCompletion()
    assert gap_error(model.fit_transform((X + levels) * units), X, (truth + levels) * units) < 0.01
    assert model.rank_ == 3


@pytest.mark.parametrize("seed", range(2))
def test_an_exact_band_gets_no_spare_factor(seed):
    X, truth = band(400, 40, width=10, rank=3, noise=0.0, seed=seed)
    assert gap_error(de.MatrixCompletion().fit_transform(X), X, truth) < 1e-4


def test_a_noisy_band_is_filled_far_better_than_by_the_means():
    X, truth = band(1500, 100, width=12, rank=3, noise=0.4)
    assert gap_error(de.MatrixCompletion().fit_transform(X), X, truth) < 0.5


def test_a_total_and_its_parts_give_each_other():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(300, 3)) @ np.c_[np.eye(3), np.ones(3)] + [0, 5, 0, 70]
    X = np.where(np.arange(4) == rng.integers(0, 12, (300, 1)), np.nan, truth)
    assert gap_error(de.MatrixCompletion().fit_transform(X), X, truth) < 1e-4


def test_a_row_needs_as_many_cells_as_there_are_factors_and_constants_do_not_count():
    X, truth = table(noise=0.0, share=0.05)
    X[:2], model = np.where(np.arange(12) < [[2], [1]], truth[:2], np.nan), de.MatrixCompletion()
    with pytest.warns(UserWarning, match="1 row"):
        filled = model.fit_transform(np.c_[X, np.ones((120, 2))])
    assert list(model.undetermined_rows_) == [1]
    np.testing.assert_allclose(filled[0, :12], truth[0], atol=1e-3)


@pytest.mark.parametrize("rows", [[5], range(0, 120, 8)], ids=["a slip", "a code"])
def test_wild_cells_are_named(rows):
    frame = pd.DataFrame(table(share=0.05)[0]).add_prefix("c")
    frame.loc[rows, "c3"] = -9999
    with pytest.warns(UserWarning, match="-9999 in 'c3'"):
        de.MatrixCompletion(2, 0.1).fit(frame)


def test_an_index_survives_in_arrow(fitted):
    given = pa.Table.from_pandas(
        pd.DataFrame(fitted[1], pd.Index(np.arange(120) ** 2, name="id")).add_prefix("c")
    )
    assert de.MatrixCompletion(2, 0.1).fit_transform(given)["id"] == given["id"]


def test_pure_noise_gets_the_means_or_next_to_that():
    rng = np.random.default_rng(0)
    X = np.where(rng.random((200, 8)) < 0.2, np.nan, rng.normal(size=(200, 8)))
    assert np.std((de.MatrixCompletion().fit_transform(X) - np.nanmean(X, axis=0))[np.isnan(X)]) < 0.15


def test_new_rows_are_filled_each_from_its_own_cells():
    X, truth = table(240)
    model = pickle.loads(pickle.dumps(de.MatrixCompletion().fit(truth[:120])))
    filled = model.transform(X[120:])
    assert gap_error(filled, X[120:], truth[120:]) < 0.03
    np.testing.assert_allclose(model.transform(X[[130]]), filled[[10]], atol=1e-10)
    np.testing.assert_allclose(model.transform(np.full((1, 12), np.nan))[0], truth[:120].mean(axis=0))


KINDS = {
    "float32": lambda X: X.astype(np.float32),
    "fortran": np.asfortranarray,
    "pandas": lambda X: pd.DataFrame(X, pd.date_range("2024-01-01", periods=len(X))[::-1]),
    "dask array": lambda X: da.from_array(X, (50, 5)),
    "dask frame": lambda X: dd.from_pandas(pd.DataFrame(X), 3),
    "zarr": lambda X: zarr.create_array({}, data=X, chunks=(50, 5), attributes={"unit": "K"}),
    "polars": lambda X: pl.DataFrame(X, orient="row").fill_nan(None),
    "arrow": lambda X: pa.table(pd.DataFrame(X).add_prefix("c")),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_same_kind_comes_out_with_its_observed_cells_unchanged(fitted, kind, monkeypatch):
    monkeypatch.setattr(containers, "_CELLS_AT_ONCE", 500)
    _, X, truth = fitted
    given = KINDS[kind](X)
    filled = de.MatrixCompletion(2, 0.001).fit_transform(given)
    assert type(filled).__mro__[-3:] == type(given).__mro__[-3:] and dask.is_dask_collection(filled) == (
        "dask" in kind
    )
    assert "dask" in kind or type(filled) is type(given)
    before, after = (np.asarray(x.to_pandas() if hasattr(x, "to_pandas") else x) for x in (given, filled))
    assert after.dtype == before.dtype
    np.testing.assert_array_equal(np.where(np.isnan(X), np.nan, after), before)
    assert gap_error(after, X, truth) < 0.03
    for labels in ("index", "columns", "attrs"):
        if kind in ("pandas", "polars", "zarr") and hasattr(given, labels):
            assert list(getattr(filled, labels)) == list(getattr(given, labels))


@pytest.mark.parametrize(
    "form",
    [
        np.ma.masked_invalid,
        np.ndarray.tolist,
        lambda X: np.where(np.isnan(X), None, X),
        lambda X: list(np.ma.masked_equal(np.nan_to_num(X, nan=-9), -9)),
        lambda X: zarr.create_array({}, data=np.nan_to_num(X, nan=-9), fill_value=-9),
    ],
    ids=["masked", "lists", "None", "masked rows", "a fill value"],
)
def test_other_ways_to_write_a_gap(fitted, form):
    model, X, _ = fitted
    np.testing.assert_allclose(model.transform(form(X))[:], model.transform(X), rtol=1e-12)


def test_columns_keep_their_types_where_they_can():
    frame = pd.DataFrame(table()[0], index=[7] * 120).add_prefix("c")
    frame = frame.astype({"c0": "float32", "c1": "Float64"}).assign(
        c2=(100 * frame["c2"]).round().astype("Int64"), whole=2**60 + 1001 * np.arange(120)
    )
    filled = de.MatrixCompletion(2, 0.1).fit_transform(frame)
    assert filled[["c0", "c1", "c2", "whole"]].dtypes.astype(str).to_list() == [
        "float32",
        "Float64",
        "float64",
        "int64",
    ]
    assert (
        filled["whole"].equals(frame["whole"])
        and filled.notna().all(axis=None)
        and frame.isna().any(axis=None)
    )


def test_workers_give_what_threads_do_from_a_sample_and_a_store(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(cells, "_SAMPLE_CELLS", 100)
    monkeypatch.setattr(cells, "_SAMPLE_OF_A_COLUMN", 80)
    X, truth = table(400)
    frame = dd.from_pandas(pd.DataFrame(X).add_prefix("c"), 4)
    (tmp_path / "notes.txt").touch()
    (tmp_path / f"cells.{this_process()}9.{'0' * 32}" / "left").mkdir(
        parents=True
    )  # by a process that has ended
    on_workers = de.MatrixCompletion(scratch=tmp_path).fit_transform(frame).compute()
    with dask.config.set(scheduler="threads"):
        np.testing.assert_allclose(on_workers, de.MatrixCompletion().fit_transform(X), atol=1e-6)
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]
    assert gap_error(on_workers, X, truth) < 0.03


def test_a_shuffled_dask_frame_keeps_each_row_with_its_label(fitted):
    _, X, truth = fitted
    shuffled = dd.from_pandas(pd.DataFrame(X).add_prefix("c"), 4).shuffle("c0", shuffle_method="tasks")
    assert (
        gap_error(de.MatrixCompletion(2, 0.001).fit_transform(shuffled).compute().sort_index(), X, truth)
        < 0.03
    )


def test_the_sample_keeps_a_rare_column(monkeypatch):
    monkeypatch.setattr(cells, "_SAMPLE_CELLS", 100)
    monkeypatch.setattr(cells, "_SAMPLE_OF_A_COLUMN", 60)
    X, truth = table(2000)
    X[20:, 0] = np.nan
    assert gap_error(de.MatrixCompletion().fit_transform(X), X, truth) < 0.03


def test_under_block_gaps_the_reported_error_is_not_that_of_scattered_ones():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(400, 24)).cumsum(axis=1)
    offsets = np.arange(24) - rng.integers(0, 17, (400, 1))
    X, model = np.where((offsets >= 0) & (offsets < 8), np.nan, truth), de.MatrixCompletion()
    error = gap_error(model.fit_transform(X), X, truth)
    scattered = de.MatrixCompletion().fit(truth).held_out_error_
    assert abs(model.held_out_error_ - error) < 0.5 * abs(scattered - error)


def test_it_names_what_the_data_cannot_determine():
    frame = pd.DataFrame(table(rank=3, share=0.05)[0]).add_prefix("c").rename(index="r{}".format)
    frame.iloc[4], frame.iloc[9, 1:], frame.iloc[2:, 5] = np.nan, np.nan, np.nan
    frame, model = (
        frame.assign(empty=np.nan, constant=np.where(np.arange(120) % 3, np.nan, 0.1)),
        de.MatrixCompletion(),
    )
    with pytest.warns(UserWarning) as caught:
        filled = model.fit_transform(frame)
    assert [str(each.message).split(": ")[1].split(".")[0] for each in caught] == [
        "'r4', 'r9'",
        "'c5'",
        "'empty'",
    ]
    assert (list(model.undetermined_rows_), list(model.undetermined_columns_)) == (
        ["r4", "r9"],
        ["c5", "empty"],
    )
    assert filled.columns[filled.isna().any()].to_list() == ["empty"]
    assert (filled["constant"] == 0.1).all()


@pytest.mark.parametrize("form", [np.asarray, lambda X: da.from_array(X, (25, 16))], ids=["numpy", "dask"])
def test_disconnected_parts_are_named_and_are_not_filled_from_each_other(form):
    X, truth = table(n_columns=16, share=0.05)
    X[:60, 1::2] = X[60:, ::2] = np.nan
    with pytest.warns(UserWarning, match="2 disconnected parts"):
        filled = np.asarray((model := de.MatrixCompletion()).fit_transform(form(X)))
    assert model.parts_ == [list(range(0, 16, 2)), list(range(1, 16, 2))]
    np.testing.assert_allclose(filled[:60, 1::2], np.tile(np.nanmean(X[:, 1::2], axis=0), (60, 1)))
    assert gap_error(filled[:60, ::2], X[:60, ::2], truth[:60, ::2]) < 0.05


@pytest.mark.parametrize(
    "X", [[[1.0], [np.nan], [3.0]], [[1, 2], [2, np.nan], [3, 6]], [[1.0, 2.0]], [[5, 5], [np.nan, 5]]]
)
def test_tiny_tables(X):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        filled = (model := de.MatrixCompletion()).fit_transform(X)
    assert np.isfinite(filled).all() and np.isnan(model.held_out_error_)


def with_cell(value):
    frame = pd.DataFrame(table(30, 4)[0], columns=[*"abcd"])
    frame["c"] = [*frame["c"][:-1], value]
    return frame


BAD = {
    "infinity": (with_cell(-np.inf), "'c' holds -inf.*write NaN"),
    "infinity in an array": (with_cell(np.inf).to_numpy(), "column 2 holds inf"),
    "infinity in a Dask array": (da.from_array(with_cell(np.inf).to_numpy(), 10), "column 2 holds inf"),
    "text": (with_cell("n.d."), "'c' holds 'n.d.', which is not a number.*index"),
    "text in lists": (with_cell("n.d.").to_numpy().tolist(), "column 2 holds 'n.d.'"),
    "text in a Dask frame": (dd.from_pandas(with_cell(0.0).assign(name="x"), 2), "'name' holds 'x'"),
    "numbers as text": (np.array([["1", "2"], ["3", "4"]]), "holds '1'"),
    "categories": (with_cell(0.0).assign(kind=pd.Categorical(["u", "v"] * 15)), "'kind' holds 'u'"),
    "dates": (with_cell(0.0).assign(day=pd.Timestamp("2024-01-01")), "'day' holds Timestamp"),
    "an array of dates": (np.zeros((3, 2), "M8[ns]"), "holds Timestamp"),
    "long ids with a gap": (
        with_cell(0.0).assign(id=pd.array([None, *[2**60 + 1] * 29])),
        "'id' has more digits",
    ),
    "nothing observed": (np.full((4, 3), np.nan), "no numbers"),
    "no rows": (with_cell(0.0)[:0], "no numbers"),
    "one dimension": (np.arange(5.0), "2D array"),
    "three dimensions": (da.zeros((3, 3, 3)), r"\(3, 3, 3\)"),
    "sparse": (scipy.sparse.eye_array(4), "which of its zeros"),
    "a path": ("table.csv", "dist-escape complete"),
    "huge": (with_cell(1e300), "'c'.*Rescale"),
}


@pytest.mark.parametrize("name", BAD)
def test_bad_tables(name):
    with pytest.raises(de.InputError, match=BAD[name][1]):
        de.MatrixCompletion().fit(BAD[name][0])


@pytest.mark.parametrize(
    "given", [{"rank": 0}, {"rank": "best"}, {"lam": 0}, {"lam": "best"}, {"random_state": -1}]
)
def test_bad_parameters(given):
    with pytest.raises(de.InputError, match=next(iter(given))):
        de.MatrixCompletion(**given).fit(table()[0])


def test_transform_refuses_other_columns_and_infinity():
    model = de.MatrixCompletion(1, 0.1).fit(with_cell(0.0))
    for other, message in ((with_cell(0.0)[[*"badc"]], "same order"), (with_cell(np.inf), "finite")):
        with pytest.raises(de.InputError, match=message):
            model.transform(other)


def test_columns_whose_labels_are_numbers_keep_their_order_too():
    years = with_cell(0.0).set_axis([2001, 2002, 2003, 2004], axis=1)
    with pytest.raises(de.InputError, match="in that order"):
        de.MatrixCompletion(1, 0.1).fit(years).transform(years.iloc[:, ::-1])
