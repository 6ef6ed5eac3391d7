import pickle

import dask
import dask.array
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score

import dist_escape as de
from dist_escape.cli.cluster import local_client
from dist_escape.factorization.engine import memory, routes
from dist_escape.runtime.workers import Capacity
from tests.reference import Dense, assert_same_model, parts, planted

EVERY_SEARCH = {"rank": 6, "lam": 0.8, "escape": ["auto", "scaling", "greedy"], "tol": 0.02, "sample_size": 5}


@pytest.fixture(scope="module")
def frame():
    return planted(60, 45)


@pytest.fixture(scope="module")
def model(frame):
    return de.MatrixFactorization(4, lam=0.3).fit(de.ingest(frame, shards=2))


def test_predictions_follow_the_factors_and_are_clipped(model, frame):
    P, Q, a, b = parts(model)
    pairs = np.indices((60, 45)).reshape(2, -1).T
    expected = np.clip(model.mean_ + a[:, None] + b + P @ Q.T, frame["rating"].min(), frame["rating"].max())
    np.testing.assert_allclose(model.predict(pairs), expected.ravel(), rtol=1e-12)
    assert model.predict(pairs[:0]).shape == (0,)


def test_strangers_get_the_mean_plus_the_known_bias(model):
    test = pd.DataFrame({"user": [0, 0, 999, 999], "item": [0, 999, 0, 999], "rating": [1.0, 2.0, 3.0, 4.0]})
    predictions = model.predict(test)
    known = [float(model.user_biases_[0]), float(model.item_biases_[0]), 0.0]
    np.testing.assert_allclose(predictions[1:], model.mean_ + np.array(known))
    errors = predictions - test["rating"]
    expected = {"rmse": np.sqrt((errors**2).mean()), "mae": errors.abs().mean(), "n": 4, "n_unseen": 3}
    assert model.evaluate(test) == pytest.approx(expected)


def test_without_biases_strangers_get_the_mean_rating(frame):
    model = de.MatrixFactorization(2, lam=1.0, biases=False).fit(frame)
    assert model.predict([[999, 0]]) == pytest.approx(frame["rating"].mean())


def test_an_id_is_the_same_as_a_number_and_as_text(tmp_path):
    (tmp_path / "r.csv").write_text("user,item,rating\n1,007,5\n1,7,1\n2,7,2\n2,007,4\n")
    model = de.MatrixFactorization(1, lam=0.1).fit(tmp_path / "r.csv")
    as_number, as_text, other = model.predict(pd.DataFrame({"user": [1, "1", 1], "item": [7, "7", "007"]}))
    assert as_number == as_text < other


def test_every_form_of_input_gives_the_same_model(frame, tmp_path):
    frame.to_parquet(tmp_path / "r.parquet")
    de.ingest(frame, tmp_path / "store")
    expected = de.MatrixFactorization(3, lam=0.5).fit(frame)
    pairs = frame[["user", "item"]]
    for arguments in (
        [pairs, frame["rating"]],
        [pairs.to_numpy(), frame["rating"]],
        [tmp_path / "r.parquet"],
        [tmp_path / "store"],
    ):
        assert_same_model(de.MatrixFactorization(3, lam=0.5).fit(*arguments), expected)


def test_threads_and_two_workers_give_the_same_model(cluster, frame, tmp_path):
    ratings = de.ingest(frame, tmp_path / "store", shards=3)
    on_cluster = de.MatrixFactorization(**EVERY_SEARCH).fit(ratings)
    assert {"extrapolate", "rebalance", "scaling", "greedy"} <= set(on_cluster.history_["search"])
    with dask.config.set(scheduler="threads"):
        assert_same_model(on_cluster, de.MatrixFactorization(**EVERY_SEARCH).fit(ratings))


@pytest.mark.slow
def test_one_worker_gives_it_too(frame):
    with dask.config.set(scheduler="threads"):
        expected = de.MatrixFactorization(6).fit(frame)
        with local_client(1):
            assert_same_model(de.MatrixFactorization(6).fit(frame), expected)


def test_another_shard_count_differs_only_by_rounding(frame):
    one, seven = (
        de.MatrixFactorization(**EVERY_SEARCH).fit(de.ingest(frame, shards=shards)) for shards in (1, 7)
    )
    for left, right in zip(parts(one), parts(seven), strict=True):
        np.testing.assert_allclose(left, right, atol=2e-3)
    assert one.objective_ == pytest.approx(seven.objective_, rel=1e-6)


def test_factors_do_not_pass_through_the_driver(cluster, monkeypatch):
    ratings, sizes, gather = de.ingest(planted(3000, 2000, 0.004), shards=2), [], cluster.gather
    monkeypatch.setattr(routes, "LARGE_SIDE", 0)
    monkeypatch.setattr(
        cluster, "gather", lambda futures: sizes.append(len(pickle.dumps(got := gather(futures)))) or got
    )
    de.MatrixFactorization(8, lam=1.0, max_sweeps=4).fit(ratings)
    assert 0 < max(sizes) < 2000 * 8 * 4 / 10


def test_a_large_model_stays_on_the_cluster_and_works_from_there(
    cluster, model, frame, monkeypatch, tmp_path
):
    monkeypatch.setattr(routes, "LARGE_SIDE", 0)
    ratings = de.ingest(frame, shards=2)
    remote = clone(model).fit(ratings)
    assert isinstance(remote.user_factors_, dask.array.Array)
    remote.save(tmp_path / "model")
    for other in (remote, de.load(tmp_path / "model"), pickle.loads(pickle.dumps(remote))):
        assert_same_model(other, model)
    pairs = [[3, 4], [999, 2], [3, 1]]
    np.testing.assert_array_equal(remote.predict(pairs), model.predict(pairs))
    assert remote.evaluate(ratings) == model.evaluate(ratings)
    pd.testing.assert_frame_equal(remote.recommend([5, 2], 3, ratings), model.recommend([5, 2], 3, ratings))


def test_with_little_memory_shards_are_read_and_users_solved_again_with_the_same_result(
    model, frame, monkeypatch, tmp_path
):
    ratings = de.ingest(frame, tmp_path / "store", shards=2)
    monkeypatch.setattr(memory, "capacity", lambda: Capacity(1, 2, 2, 400_000_000))
    placed = memory.place_shards(ratings._sharded, 4, np.dtype("f4"))
    assert not any(hasattr(each, "indptr") for each in placed.shards[0].compute())
    assert placed.recomputes_users
    assert_same_model(clone(model).fit(ratings), model)


def test_what_cannot_fit_is_refused_with_the_numbers(monkeypatch):
    wide = pd.DataFrame({"user": np.arange(100_000), "item": 0, "rating": 1.0})
    monkeypatch.setattr(memory, "capacity", lambda: Capacity(2, 2, 1, 500_000_000))
    with pytest.raises(de.ResourceError, match=r"100,000 users.*rank 1000.*0\.40 GB.*Lower the rank"):
        de.MatrixFactorization(1000).fit(wide)


def test_reasons_for_stopping(frame):
    def fit(callback=None, **parameters):
        model = de.MatrixFactorization(3, lam=0.5, **parameters).fit(frame, callback=callback)
        return model.stop_reason_, model.n_sweeps_

    assert fit()[0] == "converged"
    assert fit(tol=0, max_sweeps=70) == ("max_sweeps", 70)
    assert fit(lambda step: step.sweep == 2) == ("callback", 2)


def test_history_has_each_step_with_its_validation_error(frame):
    train, test = de.ingest(frame).split(0.2)
    events = []
    model = de.MatrixFactorization(3, lam=0.5).fit(train, validation=test, callback=events.append)
    history = model.history_
    assert list(history["objective"]) == [event.objective for event in events]
    assert history["seconds"].is_monotonic_increasing
    assert history["sweep"].iloc[-1] == history["search"].isin(["ao", "extrapolate"]).sum() == model.n_sweeps_
    assert history["validation_rmse"].iloc[-1] == pytest.approx(model.evaluate(test)["rmse"], rel=1e-5)
    assert history["validation_mae"].iloc[-1] == pytest.approx(model.evaluate(test)["mae"], rel=1e-5)


def test_early_stopping_keeps_the_best_model():
    train, test = de.ingest(planted(60, 45, noise=1.5)).split(0.2)
    model = de.MatrixFactorization(12, lam=0.2, tol=0, patience=3).fit(train, validation=test)
    errors = model.history_["validation_rmse"]
    assert model.stop_reason_ == "early_stopping"
    assert model.n_sweeps_ == model.history_["sweep"][errors.idxmin()] + 3
    assert model.evaluate(test)["rmse"] == pytest.approx(errors.min(), rel=1e-5)
    assert errors.min() < errors.iloc[-1]


def test_warm_starts_begin_where_the_earlier_fit_ended(model, frame):
    def after_one_sweep(init, data=frame, rank=4):
        return de.MatrixFactorization(rank, lam=0.3, max_sweeps=1).fit(data, init=init).objective_

    assert after_one_sweep(model) <= model.objective_
    assert after_one_sweep((model.user_factors_, model.item_factors_)) < 1.01 * model.objective_
    assert after_one_sweep(None) > 1.5 * model.objective_
    # New ids come first in order, so every old row moves.
    grown = pd.concat([frame, pd.DataFrame({"user": [-1, -1, 5], "item": [3, -1, -1], "rating": 3.0})])
    assert after_one_sweep(model, grown, rank=6) < 1.1 * model.objective_


@pytest.mark.parametrize("penalty", ["sqrt", "count", "paper"])
def test_automatic_lam_follows_the_scale_of_the_ratings(frame, penalty):
    small, large = (
        de.MatrixFactorization(3, penalty=penalty, max_sweeps=2).fit(
            frame.assign(rating=frame["rating"] * scale)
        )
        for scale in (1, 20)
    )
    assert large.lam_ == pytest.approx(20 * small.lam_, rel=1e-4)


def test_save_and_load_keep_everything(frame, tmp_path):
    named = frame.assign(user="ü-" + frame["user"].astype(str))
    model = de.MatrixFactorization(3, escape=["auto", "scaling"], dtype=np.float64, tol=0.01).fit(named)
    model.save(tmp_path / "model")
    loaded = de.load(tmp_path / "model")
    assert_same_model(loaded, model)
    assert loaded.get_params() == model.get_params() | {"dtype": "float64"}
    assert loaded.describe() == model.describe()
    pd.testing.assert_frame_equal(loaded.history_, model.history_)
    np.testing.assert_array_equal(loaded.predict(named), model.predict(named))
    assert loaded.objective_ == pytest.approx(Dense(named, model.lam_).objective(*parts(loaded)))


def test_a_model_is_replaced_only_when_asked_and_only_whole(model, frame, tmp_path, monkeypatch):
    other, path = de.MatrixFactorization(2, lam=1.0).fit(frame), tmp_path / "model"
    model.save(path)
    with pytest.raises(de.StoreError, match="overwrite=True"):
        other.save(path)
    with monkeypatch.context() as patch:
        patch.setattr("dist_escape.factorization.engine.sides.write_block", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            other.save(path, overwrite=True)
    assert_same_model(de.load(path), model)
    other.save(path, overwrite=True)
    assert_same_model(de.load(path), other)


def test_works_with_scikit_learn(frame):
    X, y, folds = frame[["user", "item"]], frame["rating"], KFold(3, shuffle=True, random_state=0)
    estimator = de.MatrixFactorization(3, lam=0.3, tol=0.01)
    assert (cross_val_score(estimator, X, y, cv=folds) > 0.5).all()
    assert GridSearchCV(estimator, {"lam": [0.3, 100.0]}, cv=folds).fit(X.to_numpy(), y).best_params_ == {
        "lam": 0.3
    }
    with pytest.raises(NotFittedError):
        clone(estimator).predict(X)
    assert not hasattr(estimator, "objective_")


def test_credentials_are_not_printed_or_pickled():
    estimator = de.MatrixFactorization(storage_options={"secret": "hunter2"})
    assert "hunter2" not in repr(estimator) + str(estimator._repr_mimebundle_())
    assert b"hunter2" not in pickle.dumps(estimator)
    assert clone(estimator).storage_options == {"secret": "hunter2"}


@pytest.mark.parametrize(
    ("parameters", "arguments", "message"),
    [
        ({"rank": 0}, {}, "rank must be a whole number from 1 to 1024"),
        ({"rank": 5000}, {}, "rank must be"),
        ({"lam": -1}, {}, "lam must be"),
        ({"lam": "big"}, {}, '"auto"'),
        ({"penalty": "l1"}, {}, "'sqrt', 'count', 'paper'"),
        ({"escape": "magic"}, {}, "'scaling'"),
        ({"dtype": "int8"}, {}, "'float32', 'float64'"),
        ({"tol": float("nan")}, {}, "tol must be"),
        ({"patience": 2}, {}, "validation"),
        ({"rank": 2}, {"init": (np.zeros((60, 2)), np.zeros((44, 2)))}, r"\(44, 2\), but \(45, 2\)"),
        ({"rank": 1}, {"init": (np.zeros((60, 1)), np.full((45, 1), np.nan))}, "NaN"),
        ({}, {"init": "zeros"}, "pair"),
        ({}, {"y": [1, 2]}, "one rating a pair"),
    ],
)
def test_bad_arguments(frame, parameters, arguments, message):
    with pytest.raises(de.InputError, match=message):
        de.MatrixFactorization(**parameters).fit(frame, **arguments)


@pytest.mark.parametrize("patience", [None, 8])
def test_checkpoints_do_not_change_the_path_of_a_fit(frame, patience, tmp_path):
    train, test = de.ingest(frame).split(0.2)
    plain = de.MatrixFactorization(8, lam=1.0, tol=0, max_sweeps=30, patience=patience).fit(
        train, validation=test
    )
    saved = (
        clone(plain).set_params(checkpoint=tmp_path / "saved", checkpoint_every=1).fit(train, validation=test)
    )
    assert patience or not plain.history_["accepted"].all()
    assert_same_model(saved, plain)
    pd.testing.assert_frame_equal(
        *(m.history_.drop(columns="seconds") for m in (saved, plain)), check_exact=True
    )
