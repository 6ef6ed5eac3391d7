from dataclasses import replace

import dask
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dist_escape as de
from dist_escape.factorization.searches import projection, reduced_problem
from dist_escape.factorization.searches.growth import grown_points
from dist_escape.factorization.searches.reduced_problem import ReducedProblem
from dist_escape.runtime.workers import Capacity
from tests.factorization import ways
from tests.reference import Dense, assert_same_model, band, clicks, parts, planted, problem_for

TINY = {"lam": 1e-9, "biases": False, "dtype": "float64"}
JOINT = ["projection", "continuation"]


def frame_of(X):
    rows, columns = np.nonzero(~np.isnan(X))
    return pd.DataFrame({"user": rows, "item": columns, "rating": X[rows, columns]})


def whole_error(model, truth):
    return np.linalg.norm(model.user_factors_ @ model.item_factors_.T - truth) / np.linalg.norm(truth)


def dense_reduction(residuals, users, items, kept):
    """The objective, half its negative gradient in the kept side, and the Schur complement of J'J."""
    start = np.r_[users.ravel(), items.ravel()]

    def at(z):
        return residuals(z[: users.size].reshape(users.shape), z[users.size :].reshape(items.shape))

    # Exact, as each residual is linear in any one number.
    jacobian = np.column_stack([at(start + step) - at(start) for step in np.eye(len(start))])
    sides = jacobian[:, : users.size], jacobian[:, users.size :]
    own, other = sides[kept], sides[1 - kept]
    assert np.abs(other.T @ at(start)).max() < 1e-9
    matrix = own.T @ own - own.T @ other @ np.linalg.solve(other.T @ other, other.T @ own)
    return at(start) @ at(start), -own.T @ at(start), matrix


def assert_reduces_to(reduced, residuals, seed):
    rng = np.random.default_rng(seed)
    here = reduced.at(rng.normal(size=(reduced.n_points, reduced.size)))
    P, Q, a, b = reduced.whole.factors(state := reduced.state_at(here.points))
    sides = [np.column_stack(side)[:, : reduced.size] for side in ((P, a), (Q, b))]
    objective, slopes, matrix = dense_reduction(residuals, *sides, reduced.side)
    root = rng.normal(size=(reduced.size,) * 2)
    damping = 0.1 * root @ root.T
    expected = np.linalg.solve(matrix + np.kron(np.eye(reduced.n_points), damping), slopes)
    assert [here.objective, state.objective] == pytest.approx([objective] * 2, rel=1e-9)
    np.testing.assert_allclose(here.sums.slopes.ravel(), slopes, atol=1e-9)
    np.testing.assert_allclose(here.step(damping).ravel(), expected, atol=1e-7)


@settings(max_examples=24)
@given(
    shape=st.sampled_from([(9, 6), (5, 11)]),
    penalty=st.sampled_from(["sqrt", "count", "paper"]),
    biases=st.booleans(),
    is_gathered=st.booleans(),
    rank=st.sampled_from([1, 2, 4]),
    seed=st.integers(0, 1000),
)
def test_the_reduced_system_is_that_of_the_dense_jacobian(shape, penalty, biases, is_gathered, rank, seed):
    frame = planted(*shape, 0.5, seed=seed)
    dense, problem = (
        Dense(frame, 0.3, penalty, biases),
        problem_for(frame, rank=rank, lam=0.3, penalty=penalty, biases=biases),
    )

    def residuals(users, items):
        (P, a), (Q, b) = ((side[:, :rank], side[:, rank:].sum(axis=1)) for side in (users, items))
        errors = (dense.centred - P @ Q.T - a[:, None] - b)[dense.seen]
        penalties = np.sqrt(dense.lam_users)[:, None] * P, np.sqrt(dense.lam_items)[:, None] * Q
        return np.r_[errors, *map(np.ravel, penalties), np.sqrt(3) * a, np.sqrt(3) * b]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reduced_problem, "_RELATIVE_RESIDUAL", 1e-13)
        patch.setattr(reduced_problem, "_NUMBERS_AT_ONCE", 30)
        reduced = ReducedProblem.of(problem)
        assert reduced.n_points == min(shape)
        assert_reduces_to(reduced if is_gathered else replace(reduced, reach=None), residuals, seed)


def test_a_narrow_band_is_kept_narrow_and_solved_as_a_whole():
    frame = frame_of(band(40, 14, width=5, rank=2)[0])
    dense, reduced = (
        Dense(frame, 0.1, "paper", False),
        ReducedProblem.of(problem_for(frame, rank=2, lam=0.1, penalty="paper", biases=False)),
    )
    assert reduced.reach == 5

    def residuals(P, Q):
        return np.r_[
            (dense.centred - P @ Q.T)[dense.seen], 0.1**0.5 * P.ravel(), dense.lam_items[0] ** 0.5 * Q.ravel()
        ]

    assert_reduces_to(reduced, residuals, 0)


def test_confidences_and_unobserved_pairs_enter_the_reduced_system(monkeypatch):
    monkeypatch.setattr(reduced_problem, "_RELATIVE_RESIDUAL", 1e-13)
    frame = clicks(12, 8)
    terms = {"rank": 3, "lam": 0.2, "unobserved_weight": 0.3, "confidence": "linear", "penalty": "constant"}
    confidences = frame.pivot(index="user", columns="item", values="rating").fillna(0).to_numpy()

    def residuals(P, Q):
        scores = P @ Q.T
        terms = np.sqrt(confidences) * (1 - scores), 0.3**0.5 * scores, 0.2**0.5 * P, 0.2**0.5 * Q
        return np.concatenate(list(map(np.ravel, terms)))

    assert_reduces_to(
        ReducedProblem.of(problem_for(frame, estimator=de.ImplicitFactorization, **terms)), residuals, 0
    )


@pytest.fixture(scope="module")
def stuck():
    X, truth = band(900, 90, width=10, rank=3, noise=0.003)
    return de.ingest(frame_of(X), shards=2), truth


@pytest.mark.parametrize("seed", range(3))
def test_auto_fills_a_band_on_which_sweeps_crawl(stuck, seed):
    ratings, truth = stuck
    plain, auto = (
        de.MatrixFactorization(3, **TINY, escape=x, random_state=seed).fit(ratings) for x in (None, "auto")
    )
    assert (plain.stop_reason_, auto.stop_reason_) == ("max_sweeps", "converged")
    assert whole_error(auto, truth) < 0.01 < 0.5 < whole_error(plain, truth)


def test_float32_and_the_users_as_the_smaller_side(stuck):
    ratings, truth = stuck
    turned = ratings.to_frame().rename(columns={"user": "item", "item": "user"})
    assert whole_error(de.MatrixFactorization(3, 1e-7, biases=False).fit(turned), truth.T) < 0.01


def test_a_grown_start_is_already_near_the_truth_and_stands_aside_for_scattered_ratings(stuck):
    rng = np.random.default_rng(0)
    reduced = ReducedProblem.of(problem_for(stuck[0], rank=3, **TINY))
    grown = grown_points(reduced, rng.normal(size=(90, 3)), rng)
    assert reduced.at(grown).objective < 2 * 0.003**2 * stuck[0].n_ratings
    scattered = ReducedProblem.of(problem_for(planted(300, 90, 0.05), rank=3, **TINY))
    assert grown_points(scattered, rng.normal(size=(90, 3)), rng) is None


def test_conjugate_gradients_reach_the_minimum_of_the_gathered_system(monkeypatch):
    frame = frame_of(band(150, 24, width=8, rank=2)[0])

    def fit():
        return de.MatrixFactorization(2, **TINY, escape="projection", max_sweeps=30).fit(frame)

    gathered = fit()
    monkeypatch.setattr(reduced_problem, "LARGEST_GATHERED", 0)
    assert fit().objective_ == pytest.approx(gathered.objective_, rel=1e-5)
    assert gathered.objective_ < 0.01**2 * len(frame)


@pytest.mark.parametrize("name", JOINT)
@pytest.mark.parametrize("estimator", [de.MatrixFactorization, de.ImplicitFactorization])
def test_each_ends_no_higher_than_many_sweeps(name, estimator):
    frame = clicks(30, 20)
    long, joint = (
        estimator(2, dtype="float64", **x).fit(frame) for x in ({"tol": 1e-9}, {"escape": name, "tol": 0.01})
    )
    assert joint.history_.query("search == @name")["accepted"].any()
    assert joint.objective_ <= long.objective_ * (1 + 1e-4)


@pytest.mark.parametrize("largest", [reduced_problem.LARGEST_GATHERED, 0], ids=["gathered", "by passes"])
def test_threads_and_workers_agree(cluster, monkeypatch, largest):
    monkeypatch.setattr(reduced_problem, "LARGEST_GATHERED", largest)
    monkeypatch.setattr(projection, "_PATH_PASSES", 0)
    monkeypatch.setattr(projection, "_MOST_PATHS", 2)
    for name in ("_TO_THE_END", "_NEARLY_TO_THE_END", "_ROUGHLY", "_A_STAGE"):
        monkeypatch.setattr(projection, name, (2, 0.0))
    ratings = de.ingest(frame_of(band(60, 10, width=7, rank=2)[0]), shards=3)

    def fit():
        return de.MatrixFactorization(
            2, 0.01, escape="continuation" if largest else "projection", tol=1e3, max_sweeps=2
        ).fit(ratings)

    on_workers = fit()
    assert on_workers.history_["search"].isin(JOINT).any()
    with dask.config.set(scheduler="threads"):
        assert_same_model(on_workers, fit())


@pytest.mark.parametrize("way", ways.WAYS)
def test_every_way_of_exchanging_factors_gives_the_same_search(way, monkeypatch):
    def fit():
        ratings = de.ingest(ways.with_long_rows(), shards=2)
        return de.MatrixFactorization(2, escape="projection", tol=0.1, dtype="float64").fit(ratings)

    expected = fit()
    ways.force(monkeypatch, way)
    assert fit().objective_ == pytest.approx(expected.objective_, rel=1e-7)


def test_a_checkpoint_resumes_to_the_same_bits_on_either_side_of_the_escape(stuck, tmp_path):
    def fit(sweeps=100, checkpoint=None):
        return de.MatrixFactorization(3, **TINY, max_sweeps=sweeps, checkpoint=checkpoint).fit(stuck[0])

    whole = fit()
    escape = int(whole.history_.query("search == 'continuation'")["sweep"].iloc[0])
    for sweeps in (escape - 3, escape, 100):
        resumed = fit(sweeps, tmp_path / "checkpoint")
    assert_same_model(resumed, whole)
    assert resumed.history_["search"].to_list() == whole.history_["search"].to_list()


def test_ordinary_ratings_never_meet_them():
    frame = planted(300, 200, 0.1, noise=1.0)
    auto, without = (
        de.MatrixFactorization(escape=x).fit(frame)
        for x in ("auto", ["extrapolate", "rebalance", "spectral"])
    )
    assert_same_model(auto, without)
    assert not auto.history_["search"].isin(JOINT).any()


@pytest.mark.parametrize("values", [0.0, 3.0])
@pytest.mark.parametrize("name", ["auto", *JOINT])
@pytest.mark.filterwarnings("ignore:All ratings")
def test_ratings_without_any_structure(name, values):
    model = de.MatrixFactorization(3, 1e-9, escape=name).fit(planted(8, 6).assign(rating=values))
    assert np.isfinite(np.concatenate([each.ravel() for each in parts(model)])).all()


def test_too_little_memory_is_refused_before_the_first_sweep_and_auto_goes_without(stuck, monkeypatch):
    monkeypatch.setattr(reduced_problem, "capacity", lambda: Capacity(1, 1, 1, 1000))
    with pytest.raises(de.ResourceError, match=r"projection search over 90 items.*Lower the rank"):
        de.MatrixFactorization(3, escape="projection").fit(stuck[0], callback=pytest.fail)
    model = de.MatrixFactorization(3, **TINY, max_sweeps=40).fit(stuck[0])
    assert (model.stop_reason_, model.history_["search"].isin(JOINT).any()) == ("max_sweeps", False)


@pytest.mark.parametrize("name", JOINT)
def test_nonnegative_factors_rule_them_out(name):
    with pytest.raises(de.InputError, match="negative"):
        de.MatrixFactorization(2, escape=name, nonnegative=True).fit(planted())


@pytest.mark.parametrize(("name", "best"), [("dino_trimmed", 1.084673), ("dino", 1.134558)])
def test_auto_reaches_the_best_known_error_of_the_dinosaur(data_dir, name, best):
    X = np.load(data_dir / "completion" / f"{name}.npz")["X"]
    model = de.MatrixFactorization(4, **TINY).fit(frame_of(X))
    assert np.sqrt(np.nanmean((model.user_factors_ @ model.item_factors_.T - X) ** 2)) == pytest.approx(
        best, rel=1e-4
    )
