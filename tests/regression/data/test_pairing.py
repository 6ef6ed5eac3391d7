"""Every value that is given beside X stays with its row. y is an exact function of X, so one slip shows."""

import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.model_selection import StratifiedKFold

from dist_escape import InputError, MCPClassifier, MCPClassifierCV, MCPRegressor, MCPRegressorCV, mcp_surface
from dist_escape.tables.row_order import in_fixed_order

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
N, COLUMNS, SLOPES = 600, ["a", "b", "c"], [2, 0, -1]


def people():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(N, 3)), columns=COLUMNS)
    table = table.assign(key=rng.permutation(N), day=rng.integers(0, 40, N), shift=rng.normal(size=N))
    table["weight"] = rng.integers(0, 3, N)
    table["exact"] = table[COLUMNS] @ SLOPES
    # Only the right weights hide the wild rows, and only the right offsets cancel.
    table["y"] = table["exact"] + table["shift"] + 100 * (table["weight"] == 0)
    table["sick"] = np.where(table["exact"] + rng.logistic(size=N) > 0, "yes", "no")
    table["time"], table["event"] = rng.exponential(np.exp(-table["exact"])), rng.random(N) < 0.8
    return table.assign(ward=np.array(["east", "west"])[table["day"] % 2], fold=table["day"] % 3)


TABLE = people()
PLAIN = dd.from_pandas(TABLE, 4)
RIGHT = dd.from_pandas(TABLE.drop(columns=COLUMNS).sample(frac=1, random_state=0, ignore_index=True), 4)
CHANGES = {
    "sorted": lambda frame: frame.sort_values("day"),
    "indexed": lambda frame: frame.set_index("day"),
    "shuffled": lambda frame: frame.shuffle("day"),
    "joined": lambda frame: frame[[*COLUMNS, "key"]].merge(RIGHT, on="key"),
    "sorted and filtered": lambda frame: (each := frame.sort_values("day"))[each["b"] > -1],
}
AT_RANDOM = {"at random": lambda frame: frame.map_partitions(lambda rows: rows.sample(frac=1))}


@pytest.fixture(autouse=True)
def _usual_shuffle(request):
    """The shared cluster makes its own shuffle the default while it idles."""
    with dask.config.set(
        {"dataframe.shuffle.method": "p2p" if "cluster" in request.fixturenames else "disk"}
    ):
        yield


def exact():
    return MCPRegressor(lam=0.01, escape=None)


@pytest.fixture(scope="module")
def from_parquet(tmp_path_factory):
    """Dask cuts these files into other partitions for each selection of columns."""
    PLAIN.to_parquet(folder := tmp_path_factory.mktemp("table"))
    return dd.read_parquet(folder)


def assert_paired(frame):
    X, weights = frame[COLUMNS], frame["weight"]
    model = exact().fit(X, frame["y"], weights, offset=frame["shift"])
    np.testing.assert_allclose(model.coef_, SLOPES, atol=1e-6)
    assert model.evaluate(X, frame["y"], weights, offset=frame["shift"])["rmse"] < 1e-6
    assert model.score(frame, "y", "weight") == pytest.approx(1)


@pytest.mark.parametrize("change", CHANGES | AT_RANDOM)
def test_columns_of_one_dask_frame(change):
    assert_paired((CHANGES | AT_RANDOM)[change](PLAIN))


@pytest.mark.parametrize("change", ["sorted", pytest.param("joined", marks=pytest.mark.slow)])
def test_columns_of_one_dask_frame_on_a_cluster(change, from_parquet, cluster):
    assert_paired(CHANGES[change](from_parquet))


def test_columns_of_parquet_files_and_columns_without_names(from_parquet):
    assert_paired(from_parquet)
    frame = dd.from_pandas(TABLE[[*COLUMNS, "exact", "day"]].set_axis(range(5), axis=1), 4).shuffle(4)
    np.testing.assert_allclose(exact().fit(frame[[0, 1, 2]], frame[3]).coef_, SLOPES, atol=1e-6)


@pytest.mark.parametrize("change", ["sorted", "at random"])
def test_labels_times_and_strata(change):
    frame = (CHANGES | AT_RANDOM)[change](PLAIN)
    classifiers = [MCPClassifier(escape=None).fit(x[COLUMNS], x["sick"]) for x in (frame, TABLE)]
    np.testing.assert_allclose(*(each.coef_ for each in classifiers), atol=1e-6)
    assert classifiers[0].score(frame[COLUMNS], frame["sick"]) == classifiers[1].score(TABLE, "sick")
    given = [(x[COLUMNS], x[["time", "event"]], x["ward"]) for x in (frame, TABLE)]
    models = [MCPRegressor(family="cox", escape=None).fit(X, y, strata=wards) for X, y, wards in given]
    np.testing.assert_allclose(*(each.coef_ for each in models), atol=1e-6)
    first, second = (models[0].evaluate(X, y, strata=wards) for X, y, wards in given)
    assert first == pytest.approx(second)


def test_groups_and_folds():
    frame, grid = CHANGES["joined"](PLAIN), {"gammas": [10], "lambdas": [0.3, 0.1], "escape": None}
    by_groups, by_folds = (
        [
            MCPRegressorCV(cv=3, **grid).fit(x[COLUMNS], x["y"], groups=x["fold"]).fold_errors_
            if has_groups
            else MCPRegressorCV(cv=x["fold"], **grid).fit(x[COLUMNS], x["y"]).fold_errors_
            for x in (frame, TABLE)
        ]
        for has_groups in (True, False)
    )
    np.testing.assert_allclose(*by_groups)
    np.testing.assert_allclose(*by_folds)
    for x in (frame, TABLE):
        named = MCPRegressorCV(cv=3, **grid).fit(x[[*COLUMNS, "y", "fold"]], "y", groups="fold")
        np.testing.assert_allclose(named.fold_errors_, by_groups[1])
    rows = in_fixed_order(frame).compute()
    errors = [
        MCPClassifierCV(cv=StratifiedKFold(3), **grid).fit(x[COLUMNS], x["sick"]).fold_errors_
        for x in (frame, rows)
    ]
    np.testing.assert_allclose(*errors, rtol=1e-6)


@pytest.mark.parametrize("change", CHANGES)
def test_every_pass_has_the_order_of_a_shuffle_by_tasks(change):
    with dask.config.set({"dataframe.shuffle.method": "tasks"}):
        expected = pd.concat(dask.compute(*CHANGES[change](PLAIN).to_delayed()))
    fixed = in_fixed_order(CHANGES[change](PLAIN))
    for scheduler in ("threads", "sync"):
        assert fixed["exact"].compute(scheduler=scheduler).tolist() == expected["exact"].tolist()


@pytest.mark.parametrize("change", ["sorted", "joined"])
def test_arrays_made_from_one_frame(change):
    frame = CHANGES[change](PLAIN)
    X, y = frame[COLUMNS].to_dask_array(lengths=True), frame["exact"].values
    whole = frame[[*COLUMNS, "exact"]].to_dask_array(lengths=True)
    for given in [(X, y), (X, frame["exact"]), (frame[COLUMNS], y), (whole[:, :3].rechunk(100), whole[:, 3])]:
        np.testing.assert_allclose(
            mcp_surface(*given, lambdas=[0.01], gammas=[3]).coef[0, 0], SLOPES, atol=1e-6
        )
    assert exact().fit(X, y).score(X, y) == pytest.approx(1)


def test_arrays_that_were_shuffled_differently_are_refused():
    with pytest.raises(InputError, match=r"y cannot safely be matched to X.*persist"):
        exact().fit(PLAIN.shuffle("day")[COLUMNS].values, PLAIN.shuffle("fold")["exact"].values)


@pytest.mark.slow
def test_arrays_on_a_cluster(cluster):
    test_arrays_that_were_shuffled_differently_are_refused()
    frame = CHANGES["joined"](PLAIN)
    for y in (frame["exact"].values, frame["exact"].compute().to_numpy()):
        np.testing.assert_allclose(exact().fit(frame[COLUMNS].values, y).coef_, SLOPES, atol=1e-6)


def test_values_in_memory_beside_a_shuffled_frame():
    frame = PLAIN.sort_values("day")
    for y in (TABLE["exact"], PLAIN["exact"]):
        with pytest.warns(UserWarning, match="matched to it by that index"):
            np.testing.assert_allclose(exact().fit(frame[COLUMNS], y).coef_, SLOPES, atol=1e-6)
    joined = CHANGES["joined"](PLAIN)
    for X, y in [(frame, frame["exact"].compute().to_numpy()), (joined, joined["exact"].compute())]:
        with pytest.raises(InputError, match="y cannot safely be matched to X"):
            exact().fit(X[COLUMNS], y)
    # These orders are known: one has no ties, and the other has been persisted.
    for known in (PLAIN.sort_values("key"), frame.persist()):
        model = exact().fit(known[COLUMNS], known["exact"].compute().to_numpy(), np.ones(N))
        np.testing.assert_allclose(model.coef_, SLOPES, atol=1e-6)


def test_partitions_that_were_filtered_apart_are_refused():
    with pytest.raises(InputError, match="Filter the frame first"):
        exact().fit(PLAIN[PLAIN["a"] > 0][COLUMNS], PLAIN[PLAIN["b"] > 0]["exact"])


@pytest.mark.parametrize("change", CHANGES)
def test_predictions_can_be_set_beside_their_frame(change):
    warnings.filterwarnings("ignore", "These predictions are for a sorted")
    frame = CHANGES[change](PLAIN)
    model = exact().fit(TABLE[COLUMNS], TABLE["y"], TABLE["weight"], offset=TABLE["shift"])
    classifier = MCPClassifier(escape=None).fit(TABLE[COLUMNS], TABLE["sick"])
    both = frame.assign(
        named=model.predict(frame),
        given=model.predict(frame[COLUMNS], frame["shift"]),
        label=classifier.predict(frame),
    ).compute()
    np.testing.assert_allclose(both["named"], both["exact"] + both["shift"], atol=1e-6)
    np.testing.assert_allclose(both["given"], both["named"])
    assert both["label"].tolist() == classifier.predict(both).tolist()


def test_predictions_stay_arrays_where_the_order_is_known_and_warn_where_they_must():
    classifier = MCPClassifier(escape=None).fit(TABLE[COLUMNS], TABLE["sick"])
    for frame in (PLAIN, PLAIN.set_index("key")):
        odds = classifier.decision_function(frame)
        assert isinstance(odds, dask.array.Array)
        np.testing.assert_allclose(odds, classifier.decision_function(frame.compute()))
    with pytest.warns(UserWarning, match="cannot be set beside it.*persist"):
        assert classifier.predict_proba(PLAIN.sort_values("day")).shape == (N, 2)


def test_predictions_for_an_open_order_are_arrays_too():
    frame, model = CHANGES["joined"](PLAIN), exact().fit(TABLE[COLUMNS], TABLE["exact"])
    with pytest.warns(UserWarning, match="cannot be set beside it.*persist"):
        fitted = model.predict(frame)
    assert fitted.shape == (N,) and fitted[:10].compute().shape == (10,)
    assert float(fitted.mean()) == pytest.approx(TABLE["exact"].mean())
    np.testing.assert_allclose(np.sort(dask.compute((fitted, 1))[0][0]), np.sort(TABLE["exact"]), atol=1e-6)
    assert TABLE.assign(fitted=fitted)["fitted"].sum() == pytest.approx(TABLE["exact"].sum())
    with pytest.raises(InputError, match="for another Dask frame"):
        PLAIN.assign(fitted=fitted)
    frame["fitted"] = fitted
    both = frame.compute()
    np.testing.assert_allclose(both["fitted"], both["exact"], atol=1e-6)


def test_predictions_beside_a_sorted_frame_on_a_cluster(from_parquet, cluster):
    warnings.filterwarnings("ignore", "These predictions are for a sorted")
    frame = from_parquet.sort_values("day")
    both = frame.assign(fitted=exact().fit(TABLE[COLUMNS], TABLE["exact"]).predict(frame[COLUMNS])).compute()
    np.testing.assert_allclose(both["fitted"], both["exact"], atol=1e-6)


def test_a_pandas_index_that_names_the_rows_is_followed():
    named = TABLE.set_index("key")
    other = named.sort_values("day")
    with pytest.warns(UserWarning, match="matched to it by that index"):
        model = exact().fit(named[COLUMNS], other["y"], other["weight"], offset=named["shift"].sort_values())
        np.testing.assert_allclose(model.coef_, SLOPES, atol=1e-6)
        np.testing.assert_allclose(
            model.predict(named, other["shift"]), named["exact"] + named["shift"], atol=1e-6
        )
        assert model.score(named, other["y"], other["weight"]) == pytest.approx(1)
        from_array = exact().fit(
            named[COLUMNS].to_numpy(), named["y"], other["weight"], offset=other["shift"]
        )
        np.testing.assert_allclose(from_array.coef_, SLOPES, atol=1e-6)


def test_an_index_that_was_reset_leaves_the_positions_in_force():
    rows = TABLE.sort_values("day")
    with pytest.warns(UserWarning, match=r"by position.*y.loc\[X.index\]"):
        model = exact().fit(rows[COLUMNS].reset_index(drop=True), rows["exact"])
    np.testing.assert_allclose(model.coef_, SLOPES, atol=1e-6)
    with warnings.catch_warnings(action="error"):
        for X in (rows[COLUMNS][:100].reset_index(drop=True), pl.from_pandas(rows[COLUMNS])):
            np.testing.assert_allclose(exact().fit(X, rows["exact"][: len(X)]).coef_, SLOPES, atol=1e-6)


def test_two_tables_that_were_put_in_one_order_go_by_position():
    left, right = TABLE.sort_values("key"), RIGHT.compute().sort_values("key")
    for X, y in [
        (left, right),
        (PLAIN.sort_values("key"), RIGHT.sort_values("key")),
        (PLAIN.sort_values("key"), right),
        (dd.from_pandas(left, 4, sort=False), left.reset_index(drop=True)),
        (dd.from_pandas(left.reset_index(drop=True), 4), left),
    ]:
        with pytest.warns(UserWarning, match="by position"):
            np.testing.assert_allclose(exact().fit(X[COLUMNS], y["exact"]).coef_, SLOPES, atol=1e-6)


def test_rows_that_from_pandas_sorted_go_by_label():
    rows = TABLE.sort_values("key")
    with pytest.warns(UserWarning, match="matched to it by that index"):
        model = exact().fit(dd.from_pandas(rows[COLUMNS], 4), rows["exact"])
    np.testing.assert_allclose(model.coef_, SLOPES, atol=1e-6)


def test_a_partition_that_was_numbered_anew_goes_by_position():
    frame = dd.from_pandas(TABLE.sort_values("key"), 1, sort=False)
    anew = frame.reset_index(drop=True)
    for X, y in [(anew, frame), (frame, anew)]:
        np.testing.assert_allclose(exact().fit(X[COLUMNS], y["exact"]).coef_, SLOPES, atol=1e-6)


def test_lazy_frames_of_polars_are_collected_together():
    rows = pl.from_pandas(TABLE).lazy().unique("key")
    warnings.filterwarnings("ignore", "A column-vector y")
    np.testing.assert_allclose(
        exact().fit(rows.select(COLUMNS), rows.select("exact")).coef_, SLOPES, atol=1e-6
    )
    cox = MCPRegressor(family="cox", escape=None)
    np.testing.assert_allclose(
        cox.fit(rows.select(COLUMNS), rows.select("event", "time")).coef_.copy(),
        cox.fit(TABLE[COLUMNS], TABLE[["time", "event"]]).coef_,
        atol=1e-6,
    )


@pytest.mark.parametrize("role", ["y", "sample_weight", "offset", "groups"])
def test_containers_are_honoured_or_refused_by_name(role):
    given = {
        "y": TABLE["y"],
        "sample_weight": TABLE["weight"],
        "offset": TABLE["shift"],
        "groups": TABLE["day"],
    }
    model, values = MCPRegressorCV(gammas=[3], lambdas=[0.1], escape=None), given[role]
    expected = model.fit(TABLE[COLUMNS], **given).cv_error_
    for kind in (list, tuple, iter, pd.Index, pl.Series, lambda x: x.to_dict().values()):
        np.testing.assert_allclose(
            model.fit(TABLE[COLUMNS], **given | {role: kind(values)}).cv_error_, expected
        )
    for kind in (set, dict):
        with pytest.raises(InputError, match=f"{role} is a {kind.__name__}"):
            model.fit(TABLE[COLUMNS], **given | {role: kind(values)})


def test_containers_of_column_names():
    rows, cox = TABLE[[*COLUMNS, "time", "event"]], MCPRegressor(family="cox", escape=None)
    expected = cox.fit(rows, ("time", "event")).coef_
    for kind in (list, iter, pd.Index, pd.Series, np.array):
        np.testing.assert_array_equal(cox.fit(rows, kind(["time", "event"])).coef_, expected)
    with pytest.raises(InputError, match="y is a set"):
        cox.fit(rows, {"time", "event"})
    for factors in ({0, 1, 2}, {"a"}, "a", ["a", "b", "c"], pd.Index(["b"]), iter([1, 0, 1])):
        with pytest.raises(InputError, match=r"penalty_factors cannot be.*a mapping such as"):
            MCPRegressor(penalty_factors=factors).fit(TABLE[COLUMNS], TABLE["y"])
    by_number = MCPRegressor(lam=0.99, penalty_factors=pd.Series([0, 1, 1], [2, 0, 1]))
    assert by_number.fit(TABLE[COLUMNS].to_numpy(), TABLE["exact"]).coef_.nonzero()[0].tolist() == [2]
    with pytest.raises(InputError, match="cv is a dict"):
        MCPRegressorCV(cv=TABLE["fold"].to_dict()).fit(TABLE[COLUMNS], TABLE["y"])
