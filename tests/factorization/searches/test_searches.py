import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import dist_escape as de
from dist_escape.factorization.searches import joint, named_searches
from dist_escape.factorization.searches.joint_problem import JointProblem, greedy_directions
from tests.reference import Dense, parts, planted, problem_for

NAMES = ["scaling", "random", "greedy", "rebalance", "extrapolate", "spectral", "auto"]
PAPER = {"penalty": "paper", "biases": False}


def bfgs(function, start):
    return minimize(function, start, method="BFGS", jac="3-point", options={"gtol": 1e-8})


@pytest.fixture(params=[PAPER, {"penalty": "sqrt", "biases": True}], ids=["paper", "default"])
def case(request):
    """A small problem at a random point, and the same in dense form."""
    frame, rng, biases = planted(8, 6, 0.7, 2), np.random.default_rng(3), request.param["biases"]
    problem = problem_for(frame, rank=2, lam=0.7, **request.param)
    point = (
        rng.normal(size=(8, 2)),
        rng.normal(size=(6, 2)),
        biases * rng.normal(size=8),
        biases * rng.normal(size=6),
    )
    return problem, problem.state_of(*point), Dense(frame, 0.7, **request.param), point


def test_scaling_matches_bfgs_over_one_side_and_the_scale(case):
    problem, state, dense, (P, Q, a, b) = case
    by_users, by_items = (search.search(problem, state, None) for search in named_searches(50)["scaling"])
    users = bfgs(
        lambda z: dense.objective(z[:16].reshape(8, 2), z[-1] * Q, dense.biases * z[16:24], b),
        np.r_[P.ravel(), a, 1],
    )
    items = bfgs(
        lambda z: dense.objective(z[-1] * P, z[:12].reshape(6, 2), a, dense.biases * z[12:18]),
        np.r_[Q.ravel(), b, 1],
    )
    for found, expected in ((by_users, users), (by_items, items)):
        assert found.objective == pytest.approx(expected.fun, rel=1e-8)
        assert dense.objective(*problem.factors(found)) == pytest.approx(found.objective, rel=1e-10)


def test_the_greedy_direction_matches_bfgs_over_directions(case):
    problem, state, dense, (P, Q, a, b) = case
    sample = joint.gather(problem, state, [np.array([5]), np.array([0])])
    rated, size = dense.seen[5], 2 + dense.biases
    design, x = np.column_stack([Q, np.ones(6)])[rated, :size], np.append(P[5], a[5])[:size]
    targets, ridge = (dense.centred[5] - b)[rated], np.array([dense.lam_users[5]] * 2 + [3.0])[:size]

    def after_best_step(w):
        alpha = (design @ w @ (targets - design @ x) - w @ (ridge * x)) / (
            (design @ w) @ (design @ w) + w @ (ridge * w)
        )
        return ((targets - design @ (x + alpha * w)) ** 2).sum() + ridge @ (x + alpha * w) ** 2

    expected, found = bfgs(after_best_step, np.ones(size)).x, greedy_directions(sample.sides[0])[0]
    assert abs(found @ expected) == pytest.approx(np.linalg.norm(found) * np.linalg.norm(expected), rel=1e-8)


def test_the_joint_problem_matches_bfgs_on_the_whole_objective(case):
    problem, state, dense, (P, Q, a, b) = case
    users, items, rng = np.array([0, 3, 4, 7]), np.array([1, 2, 5]), np.random.default_rng(0)
    sample = joint.gather(problem, state, [users, items])
    small = JointProblem(sample, [rng.normal(size=(len(rows), 2 + dense.biases)) for rows in (users, items)])

    def whole(steps):
        left, right = np.column_stack([P, a]), np.column_stack([Q, b])
        left[users, : 2 + dense.biases] += steps[:4, None] * small.directions[0]
        right[items, : 2 + dense.biases] += steps[4:, None] * small.directions[1]
        return dense.objective(left[:, :2], right[:, :2], left[:, 2], right[:, 2])

    steps = rng.normal(size=7)
    assert state.objective + small.change(steps)[0] == pytest.approx(whole(steps), rel=1e-12)
    assert state.objective + small.solve(rng)[1] == pytest.approx(bfgs(whole, np.zeros(7)).fun, rel=1e-8)


def test_rebalancing_keeps_predictions_and_matches_bfgs_over_the_mixing():
    frame, rng = planted(8, 6, 0.7, 2), np.random.default_rng(0)
    problem, dense = problem_for(frame, rank=3, lam=0.7, **PAPER), Dense(frame, 0.7, **PAPER)
    P, Q = 5 * rng.normal(size=(8, 3)), rng.normal(size=(6, 3))
    found = named_searches(1)["rebalance"][0].search(problem, problem.state_of(P, Q), None)
    best = bfgs(
        lambda m: dense.objective(P @ m.reshape(3, 3), Q @ np.linalg.inv(m.reshape(3, 3)).T),
        np.eye(3).ravel(),
    )
    new_P, new_Q, *_ = problem.factors(found)
    np.testing.assert_allclose(new_P @ new_Q.T, P @ Q.T, atol=1e-10)
    assert found.objective == pytest.approx(best.fun, rel=1e-9)


@settings(max_examples=25)
@given(
    escape=st.lists(st.sampled_from(NAMES), min_size=1, max_size=2, unique=True),
    penalty=st.sampled_from(["sqrt", "count", "paper"]),
    biases=st.booleans(),
    lam=st.sampled_from([0.05, 0.5, 4.0]),
    seed=st.integers(0, 1000),
)
def test_no_plain_sweep_needs_the_loops_guard_and_the_reported_objective_is_true(
    escape, penalty, biases, lam, seed
):
    frame = planted(20, 15, seed=seed)
    model = de.MatrixFactorization(
        5, lam, penalty, biases, escape, 8, 0.02, seed, sample_size=6, dtype="float64"
    )
    model.fit(de.ingest(frame, shards=2))
    # The loop drops a sweep that rises, as one would after a search that understated its objective.
    history = model.history_
    dropped = history[(history["search"] == "ao") & ~history["accepted"]]
    assert set(dropped["sweep"]) <= {model.n_sweeps_}
    assert model.objective_ == pytest.approx(
        Dense(frame, lam, penalty, biases).objective(*parts(model)), rel=1e-8
    )


@pytest.mark.parametrize("name", ["scaling", "random", "greedy", "rebalance"])
def test_each_search_gains_by_itself_without_the_loops_guard(case, name):
    problem, state, dense, _ = case
    proposal = named_searches(4)[name][0].search(problem, state, np.random.default_rng(1))
    assert proposal.objective < state.objective
    assert dense.objective(*problem.factors(proposal)) == pytest.approx(proposal.objective, rel=1e-9)


@pytest.mark.parametrize("model_of", [PAPER | {"lam": 3.0}, {"lam": 0.6}], ids=["paper", "default"])
@pytest.mark.parametrize("living", [0, 2])
def test_auto_leaves_fixed_points_with_dead_columns(model_of, living):
    ratings = de.ingest(planted(120, 80, rank=6), shards=2)

    def fit(rank=6, init=None, **parameters):
        return de.MatrixFactorization(rank, tol=1e-6, max_sweeps=300, **model_of, **parameters).fit(
            ratings, init=init
        )

    P, Q = np.zeros((120, 6)), np.zeros((80, 6))
    if living:
        P[:, :living], Q[:, :living], *_ = parts(fit(living))
    best = min(fit(random_state=seed).objective_ for seed in range(5))
    plain = fit(init=(P, Q), escape=None)
    assert not np.asarray(plain.item_factors_)[:, living:].any()
    assert plain.objective_ > 1.3 * best
    assert fit(init=(P, Q)).objective_ < 1.005 * best


@pytest.mark.parametrize("escape", ["random", "greedy"])
def test_sampled_searches_leave_a_saddle(escape):
    frame, zeros = planted(6, 5, 1.0, 1), (np.zeros((6, 2)), np.zeros((5, 2)))
    stuck, escaped, best = (
        de.MatrixFactorization(2, 0.5, escape=each, tol=1e-6, **PAPER).fit(frame, init=init).objective_
        for each, init in ((None, zeros), (escape, zeros), ("auto", None))
    )
    assert stuck == pytest.approx((frame["rating"] ** 2).sum())
    assert escaped == pytest.approx(best, rel=0.01)


def test_rows_are_sampled_with_probability_s_over_n():
    rng = np.random.default_rng(0)
    samples = [joint._sample_rows(1000, 50, rng) for _ in range(400)]
    assert np.mean([len(rows) for rows in samples]) == pytest.approx(50, abs=1.5)
    assert np.std([len(rows) for rows in samples]) == pytest.approx(np.sqrt(50 * 0.95), rel=0.2)
    assert len(np.unique(np.concatenate(samples))) == 1000


def test_bytes_gathered_depend_on_the_sample_and_not_on_the_data(cluster, monkeypatch):
    def gathered(n_users, sample_size):
        problem = problem_for(planted(n_users, n_users // 2, 0.1), rank=6, lam=1.0)
        rng, sizes, gather = np.random.default_rng(0), [], cluster.gather
        state = problem.state_of(rng.normal(size=(n_users, 6)), rng.normal(size=(n_users // 2, 6)))

        def counting(futures):
            values = gather(futures)
            sizes.append(len(pickle.dumps(values)))
            return values

        with monkeypatch.context() as patch:
            patch.setattr(cluster, "gather", counting)
            for _ in range(5):
                state = joint.JointSearch("greedy", sample_size).search(problem, state, rng)
        return sum(sizes)

    small = gathered(200, 20)
    assert gathered(2000, 20) == pytest.approx(small, rel=0.25)
    assert gathered(2000, 80) > 3 * small


def test_a_users_own_search_runs_and_a_harmful_one_is_dropped():
    class Rescale:
        def __init__(self, name, factor):
            self.name, self.factor = name, factor

        def search(self, problem, state, rng):
            P, Q, a, b = problem.factors(state)
            return problem.state_of(P * self.factor, Q / self.factor, a, b)

    frame, start = planted(), (np.ones((40, 3)), 30 * np.random.default_rng(0).normal(size=(30, 3)))
    searches = [Rescale("harm", 0.01), Rescale("help", 2.0)]
    history = de.MatrixFactorization(3, 0.01, escape=searches, tol=0.5).fit(frame, init=start).history_
    assert history.groupby("search")["accepted"].any().to_dict() == {"ao": True, "harm": False, "help": True}


@settings(max_examples=20)
@given(
    shape=st.sampled_from([(12, 9), (7, 20), (90, 70), (1, 4)]),
    rank=st.integers(1, 9),
    lam=st.sampled_from([0.3, 3.0, 15.0]),
    sweeps=st.sampled_from([1, 3, 60]),
    seed=st.integers(0, 100),
)
def test_the_bound_is_never_above_the_optimum_of_a_full_matrix(shape, rank, lam, sweeps, seed):
    frame = planted(*shape, density=1.0, seed=seed)
    ratings = de.ingest(frame, shards=2)
    model = de.MatrixFactorization(rank, lam, max_sweeps=sweeps, dtype="float64", **PAPER).fit(ratings)
    singular = np.linalg.svd(Dense(frame, lam, **PAPER).centred, compute_uv=False)
    shrunk = np.maximum(singular - lam * np.sqrt(shape[0] / shape[1]), 0)
    assert model.objective_ - model.optimality_gap(ratings) <= (singular @ singular - shrunk @ shrunk) * (
        1 + 1e-9
    )


@pytest.mark.parametrize("biases", [True, False])
def test_the_gap_closes_when_the_rank_is_enough_and_covers_a_poor_fit(biases):
    ratings = de.ingest(planted(90, 70), shards=2)
    good, poor = (
        de.MatrixFactorization(rank, 1.0, biases=biases, tol=1e-10, dtype="float64") for rank in (10, 1)
    )
    assert good.fit(ratings).optimality_gap(ratings) < 1e-3 * good.objective_
    assert poor.fit(ratings).optimality_gap(ratings) >= poor.objective_ - good.objective_ > 0
    with pytest.raises(de.InputError, match="training ratings"):
        good.optimality_gap(planted(20, 10))
