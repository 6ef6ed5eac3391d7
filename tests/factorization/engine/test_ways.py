"""Every way of exchanging factors gives the broadcast's model."""

import dask
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import dist_escape as de
from dist_escape.factorization.engine import memory, routes
from dist_escape.factorization.engine.problem import Factorization
from dist_escape.factorization.engine.start import random_factors, zero_users
from dist_escape.factorization.recipes.explicit import ExplicitRecipe
from dist_escape.ratings.layout import Side
from dist_escape.runtime.workers import Capacity
from tests.factorization.ways import WAYS, count_as_large, force, shorten_long_rows, with_long_rows
from tests.reference import parts

FRAME = with_long_rows()
EXACT = {"max_sweeps": 4, "tol": 0, "dtype": "float64"}
MODELS = {
    "explicit": de.MatrixFactorization(5, 0.5, **EXACT),
    "searches": de.MatrixFactorization(
        4, 0.5, escape=["scaling", "greedy"], sample_size=20, max_sweeps=2, tol=10, dtype="float64"
    ),
    "nonnegative": de.MatrixFactorization(3, 0.5, biases=False, nonnegative=True, **EXACT),
    "blocks": de.MatrixFactorization(36, 2.0, solver="block", **EXACT),
    "implicit": de.ImplicitFactorization(5, **EXACT),
    "implicit blocks": de.ImplicitFactorization(36, solver="block", escape=None, **EXACT),
    "implicit cg": de.ImplicitFactorization(19, solver="cg", **EXACT),
    "bayesian": de.BayesianFactorization(3, 6, dtype="float64"),
}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        shorten_long_rows(patch)
        return de.ingest(FRAME, tmp_path_factory.mktemp("ways") / "store", shards=3)


def assert_same_bits(left, right):
    for one, other in zip(parts(left), parts(right), strict=True):
        np.testing.assert_array_equal(one, other)


@pytest.mark.parametrize("name", MODELS)
def test_every_way_gives_the_broadcasts_model(store, monkeypatch, name):
    expected = clone(MODELS[name]).fit(store)
    for way in list(WAYS)[1:]:
        force(monkeypatch, way)
        model = clone(MODELS[name]).fit(store)
        assert model.history_["search"].equals(expected.history_["search"])
        np.testing.assert_allclose(model.history_["objective"], expected.history_["objective"], rtol=1e-7)
        np.testing.assert_allclose(model.predict(FRAME), expected.predict(FRAME), atol=1e-5)
        if way == "by name":
            assert_same_bits(model, expected)


@pytest.mark.parametrize("estimator", [de.MatrixFactorization, de.ImplicitFactorization])
def test_the_spectral_escape_and_given_factors_work_every_way(store, monkeypatch, estimator):
    def revived():
        start = np.zeros((150, 3)), np.zeros((80, 3))
        return estimator(3, 0.05, escape="spectral", max_sweeps=4, tol=0.05).fit(store, init=start)

    expected = revived()
    assert expected.history_.query("search == 'spectral'")["accepted"].any()
    for way in list(WAYS)[1:]:
        force(monkeypatch, way)
        assert revived().objective_ == pytest.approx(expected.objective_, rel=1e-4)


@pytest.mark.parametrize("way", ["by name", "summed items", "long rows"])
def test_workers_bundles_and_a_resumed_fit_give_the_bits_of_threads(
    cluster, store, monkeypatch, tmp_path, way
):
    force(monkeypatch, way)
    model = de.ImplicitFactorization(4, max_sweeps=3, tol=0)
    with dask.config.set(scheduler="threads"):
        expected = clone(model).fit(store)
    monkeypatch.setattr(routes, "MANY_BLOCKS", 1)
    for sweeps in (2, 3):
        resumed = clone(model).set_params(max_sweeps=sweeps, checkpoint=tmp_path / "checkpoint").fit(store)
    assert_same_bits(resumed, expected)


def test_the_summed_side_is_never_read(store, monkeypatch):
    force(monkeypatch, "summed items")
    read, original = [], type(store._sharded.archive).read
    monkeypatch.setattr(
        type(store._sharded.archive), "read", lambda self, name: read.append(name) or original(self, name)
    )
    de.MatrixFactorization(3, 0.5, max_sweeps=2).fit(store)
    assert read and not [name for name in read if name.startswith("by_item")]


class Shape:
    """Ratings of which only the counts exist."""

    def __init__(self, n_ratings, *sides):
        self.n_ratings, self.ids = n_ratings, [range(n_rows) for n_rows, _ in sides]
        self.sides = [
            Side(
                range(n),
                np.full(n, n_ratings // n, np.uint32),
                np.linspace(0, n, shards + 1, dtype=int),
                [None] * shards,
            )
            for n, shards in sides
        ]


@pytest.mark.parametrize(
    ("shape", "workers", "expected"),
    [
        ((10**8, (480_000, 18), (18_000, 18)), (2, 2e9), ["broadcast", "broadcast"]),
        ((10**8, (5_000_000, 14), (18_000, 14)), (2, 2e9), ["broadcast", "summed"]),
        ((10**8, (18_000, 14), (5_000_000, 14)), (1, 8e9), ["summed", "broadcast"]),
        ((8 * 10**7, (8_000_000, 20), (8_000_000, 20)), (4, 2e9), ["by name", "by name"]),
        ((8 * 10**7, (8_000_000, 20), (8_000_000, 20)), (4, 64e9), ["broadcast", "broadcast"]),
        ((8 * 10**7, (8_000_000, 20), (8_000_000, 20)), (20, 64e9), ["by name", "by name"]),
    ],
)
def test_the_way_is_chosen_by_the_bytes(shape, workers, expected):
    capacity, dtype = Capacity(workers[0], workers[0], 1, int(workers[1])), np.dtype("f4")
    ways = memory.choose_ways(Shape(*shape), 32, dtype, capacity, "exact")
    assert [
        "summed" if w.is_all_summed else "by name" if w.by_name else "broadcast" for w in ways
    ] == expected
    assert memory.project(ways, 32, dtype, capacity).needed < capacity.usable_memory


def test_a_store_of_few_shards_is_cut_for_more_slots(monkeypatch, tmp_path):
    store, model = de.ingest(FRAME, tmp_path / "store", shards=2), MODELS["explicit"]
    expected = clone(model).fit(store)
    monkeypatch.setattr(memory, "capacity", lambda: Capacity(4, 8, 2, 10**10))
    monkeypatch.setattr(memory, "_LEAST_CUT", 100)
    placed = memory.place_shards(store._sharded, 5, np.dtype("f8"))
    assert all(7 <= len(shards) <= 8 for shards in placed.shards)
    np.testing.assert_allclose(clone(model).fit(store).predict(FRAME), expected.predict(FRAME), atol=1e-9)


@pytest.mark.parametrize("way", ["broadcast", "by name", "summed items"])
def test_the_dependencies_of_a_sweep_grow_with_the_shards_and_not_with_their_square(monkeypatch, way):
    def dependencies(shards):
        rows = np.arange(4 * shards)
        ratings = de.ingest(pd.DataFrame({"user": rows, "item": rows, "rating": 1.0}), shards=shards)
        exchange = memory.place_shards(ratings._sharded, 1, np.dtype("f4"))
        problem = Factorization(exchange, ExplicitRecipe(1.0, "sqrt", True, 1.0).model(exchange))
        users = problem.half_step(0, random_factors(exchange, rows, 0), zero_users(exchange))
        return sum(len(task.dependencies) for task in problem.half_step(1, users, None).graph.values())

    force(monkeypatch, way)
    monkeypatch.setattr(memory, "capacity", lambda: Capacity(4, 4, 1, 10**10))
    monkeypatch.setattr(routes, "capacity", memory.capacity)
    monkeypatch.setattr("dist_escape.factorization.engine.exchange.PART_BYTES", 10**6)
    assert dependencies(128) < 2.2 * dependencies(64)


@pytest.mark.filterwarnings("ignore:The model knows")
@pytest.mark.parametrize("name", ["explicit", "implicit", "bayesian"])
def test_a_model_that_stays_in_its_files_serves_like_one_in_memory(store, monkeypatch, tmp_path, name):
    model, path = clone(MODELS[name]).fit(store), tmp_path / "model"
    model.save(path)
    count_as_large(monkeypatch)
    lazy, others = (
        de.load(path, lazy=True),
        pd.concat([FRAME[::3], FRAME[:9].assign(user=999), FRAME[:1].assign(item=-5)]),
    )
    monkeypatch.setattr(type(lazy._fitted.sides[0]), "gathered", None)
    newcomers = FRAME[:60].assign(user=FRAME["user"][:60] * 2 - 7)
    for step in ("loaded", "folded in", "saved over its own files"):
        np.testing.assert_array_equal(lazy.predict(others), model.predict(others))
        np.testing.assert_array_equal(lazy.user_factors_, model.user_factors_)
        assert lazy.evaluate_ranking(others, 5, store, baseline=True) == model.evaluate_ranking(
            others, 5, store, baseline=True
        )
        assert name == "implicit" or lazy.evaluate(others) == pytest.approx(model.evaluate(others))
        for call in (
            lambda each: each.recommend(None, 4, store),
            lambda each: each.recommend([5, 999, 2], 3, exclude_items=[7]),
            lambda each: each.similar_items([3, 70]),
        ):
            pd.testing.assert_frame_equal(call(lazy), call(model))
        if step == "loaded":
            lazy, model = lazy.fold_in(newcomers), model.fold_in(newcomers)
        else:
            lazy.save(path, overwrite=True)


def test_a_fit_with_validation_and_a_warm_start_gathers_no_large_side(cluster, store, monkeypatch):
    def scores():
        first = de.MatrixFactorization(3, 0.5, max_sweeps=2, dtype="float64").fit(store)
        second = clone(first).fit(store, init=first, validation=FRAME[::2])
        return second.history_["validation_rmse"]

    with dask.config.set(scheduler="threads"):
        expected = scores()
    count_as_large(monkeypatch)
    monkeypatch.setattr("dist_escape.factorization.engine.sides.HeldSide.gathered", None)
    np.testing.assert_allclose(scores(), expected, rtol=1e-9)
