"""Ratings, weights and predictions stay with their pairs, however Dask or pandas orders the rows."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import r2_score

import dist_escape as de
from dist_escape.ratings.ingest.arguments import ArgumentReader

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RNG = np.random.default_rng(0)
N, PAIR = 600, ["user", "item"]
TABLE = pd.DataFrame(dict(zip(PAIR, np.divmod(RNG.choice(40 * 30, N, replace=False), 30), strict=True)))
TABLE = TABLE.assign(
    stars=RNG.uniform(1, 5, N).round(2), weight=RNG.random(N), day=RNG.integers(0, 40, N), key=np.arange(N)
)
RIGHT = TABLE.drop(columns=PAIR).sample(frac=1, random_state=0, ignore_index=True)
CHANGES = {
    "sorted": lambda frame: frame.sort_values("day"),
    "indexed": lambda frame: frame.set_index("day"),
    "shuffled": lambda frame: frame.shuffle("day"),
    "joined": lambda frame: frame[[*PAIR, "key"]].merge(dd.from_pandas(RIGHT, 4), on="key"),
    "filtered": lambda frame: (each := frame.sort_values("day"))[each["weight"] > 0.3],
}


@pytest.fixture(autouse=True)
def _usual_shuffle(request):
    """The shared cluster makes its own shuffle the default while it idles."""
    method = "p2p" if "cluster" in request.fixturenames else "disk"
    with dask.config.set({"dataframe.shuffle.method": method}):
        yield


def changed(name):
    return CHANGES[name](dd.from_pandas(TABLE, 4))


def rows_of(name):
    return TABLE[TABLE["weight"] > 0.3] if name == "filtered" else TABLE


def assert_read_rightly(X, y, rows=TABLE):
    read = de.Ratings(ArgumentReader().ratings(X, y)).to_frame()
    expected = rows.sort_values(PAIR)[[*PAIR, "stars"]]
    np.testing.assert_allclose(read.to_numpy(), expected.to_numpy(), rtol=1e-6)


def quick(kind=de.MatrixFactorization):
    return kind(2, max_sweeps=3)


@pytest.fixture(scope="module")
def model():
    return quick().fit(TABLE[PAIR], TABLE["stars"])


@pytest.mark.parametrize("name", CHANGES)
def test_columns_of_one_frame(name):
    frame = changed(name)
    assert_read_rightly(frame[PAIR], frame["stars"], rows_of(name))
    assert_read_rightly((frame["user"], frame["item"], frame["stars"]), None, rows_of(name))
    assert_read_rightly(
        {"user": frame["user"], "item": frame["item"], "rating": frame["stars"]}, None, rows_of(name)
    )


@pytest.mark.parametrize("name", ["sorted", "joined"])
def test_on_a_cluster(name, cluster, model):
    frame = changed(name)
    assert_read_rightly(frame[PAIR], frame["stars"])
    frame = frame.persist()
    np.testing.assert_array_equal(model.predict(frame[PAIR]), model.predict(frame.compute()))


@pytest.mark.parametrize("name", CHANGES)
def test_arrays_made_from_a_frame_are_right_or_refused(name):
    frame = changed(name)
    try:
        assert_read_rightly(frame[PAIR].to_dask_array(), frame["stars"].to_dask_array(), rows_of(name))
    except de.InputError as error:
        assert "persist" in str(error) and name not in ("shuffled", "joined")
    frame = frame.persist()
    assert_read_rightly(frame[PAIR].values, frame["stars"].values, rows_of(name))


def test_values_from_another_pass_are_refused():
    frame = changed("joined")
    with pytest.raises(de.InputError, match=r"y cannot safely be matched.*persist"):
        quick().fit(frame[PAIR], frame["stars"].compute().to_numpy())


@pytest.mark.parametrize("kind", [de.MatrixFactorization, de.ImplicitFactorization, de.BayesianFactorization])
def test_every_fit_and_fold_in(kind):
    frame, expected = changed("sorted"), quick(kind).fit(TABLE[PAIR], TABLE["stars"])
    fitted = quick(kind).fit(frame[PAIR], frame["stars"])
    np.testing.assert_array_equal(fitted.item_factors_, expected.item_factors_)
    frame, table = (each.assign(user=each["user"] + 100) for each in (frame, TABLE))
    folded = [fitted.fold_in(each[PAIR], each["stars"]).user_factors_ for each in (frame, table)]
    np.testing.assert_array_equal(*folded)


def test_every_score(model):
    frame, guesses = changed("joined"), model.predict(TABLE[PAIR])
    expected = r2_score(TABLE["stars"], guesses, sample_weight=TABLE["weight"])
    assert model.score(frame[PAIR], frame["stars"], frame["weight"]) == pytest.approx(expected)
    rmse = np.sqrt(np.mean((TABLE["stars"] - guesses) ** 2))
    assert model.evaluate(frame[PAIR], frame["stars"])["rmse"] == pytest.approx(rmse, rel=1e-5)
    watched = quick().fit(TABLE[PAIR], TABLE["stars"], validation=(frame[PAIR], frame["stars"]))
    assert watched.history_["validation_rmse"].iloc[-1] == pytest.approx(rmse, rel=1e-5)


@pytest.mark.parametrize("name", CHANGES)
def test_predictions_for_an_open_order_are_an_array_with_a_warning(name, model):
    with pytest.warns(UserWarning, match="cannot be set beside it.*persist"):
        guesses = model.predict(changed(name)[PAIR])
    assert isinstance(guesses, np.ndarray)
    np.testing.assert_array_equal(np.sort(guesses), np.sort(model.predict(rows_of(name)[PAIR])))


def test_predictions_for_a_known_order_are_an_array_and_others_a_warning(model):
    for frame in (dd.from_pandas(TABLE, 4).sort_values("weight"), changed("shuffled").persist()):
        guesses = model.predict(frame)
        assert isinstance(guesses, np.ndarray)
        np.testing.assert_array_equal(guesses, model.predict(frame.compute()))
    with pytest.warns(UserWarning, match="cannot be set beside"):
        model.predict(changed("shuffled")[PAIR].to_dask_array())


def test_standard_deviations_too():
    bayesian, frame = quick(de.BayesianFactorization).fit(TABLE[PAIR], TABLE["stars"]), changed("shuffled")
    with pytest.warns(UserWarning, match="cannot be set beside"):
        found = set(zip(*bayesian.predict(frame, return_std=True), strict=True))
    assert found == set(zip(*bayesian.predict(TABLE, return_std=True), strict=True))


@pytest.mark.parametrize("label", [lambda ids: ids, lambda ids: ids * 3 + 1, "u{}".format])
def test_first_factors_go_by_an_index_of_ids(label):
    table = TABLE[PAIR].map(label).assign(rating=TABLE["stars"])
    ratings, rng = de.ingest(table), np.random.default_rng(0)
    frames = [
        pd.DataFrame(rng.random((len(ids), 2)), pd.Index(ids, name="id"))
        for ids in (ratings.user_ids, ratings.item_ids)
    ]
    expected = quick().fit(table, init=[each.to_numpy() for each in frames]).item_factors_
    for change in (lambda x: x.sample(frac=1, random_state=0), lambda x: x.reset_index(drop=True)):
        np.testing.assert_array_equal(
            quick().fit(table, init=list(map(change, frames))).item_factors_, expected
        )
    with pytest.warns(UserWarning, match="does not hold each of user_ids once"):
        quick().fit(table, init=(frames[0].iloc[[1, *range(1, 40)]], frames[1]))


def test_first_factors_whose_ids_may_be_row_numbers_draw_a_warning():
    with pytest.warns(UserWarning, match="matched to user_ids by their index"):
        quick().fit(
            TABLE[PAIR], TABLE["stars"], init=(pd.DataFrame(np.ones((40, 2)))[::-1], np.ones((30, 2)))
        )


def test_a_pandas_index_in_another_order():
    labelled = TABLE.set_axis(TABLE["key"].to_numpy() * 7)
    other = labelled.sort_values("weight")
    with pytest.warns(
        UserWarning, match="y has the index of X in another order, and is matched to it by that"
    ):
        assert_read_rightly(labelled[PAIR], other["stars"])
    with pytest.warns(UserWarning, match="item has the index of .* in another order"):
        assert_read_rightly((labelled["user"], other["item"]), labelled["stars"])
    with pytest.warns(UserWarning, match="by position"):
        assert_read_rightly(TABLE.sort_values("weight")[PAIR], other["stars"].reset_index(drop=True))
    assert_read_rightly(other[PAIR], other["stars"])
