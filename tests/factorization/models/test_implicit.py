import itertools

import dask
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import minimize, nnls

import dist_escape as de
from dist_escape.factorization.searches import joint, named_searches
from dist_escape.factorization.searches.joint_problem import JointProblem
from tests.reference import Dense, assert_same_model, clicks, parts, planted, problem_for

MODELS = {
    "binary": {"confidence": "binary", "unobserved_weight": 0.3},
    "linear": {"confidence": "linear", "unobserved_weight": 0.3, "penalty": "constant"},
    "spark": {"alpha": 2.0, "penalty": "count"},
}


class DenseImplicit:
    """The objective as a weight and a target for every pair."""

    def __init__(
        self, frame, lam, confidence="linear", unobserved_weight=1.0, penalty="frequency", alpha=None
    ):
        strengths = frame.pivot(index="user", columns="item", values="rating").fillna(0).to_numpy(float)
        seen, (n, m) = strengths > 0, strengths.shape
        self.own = (
            seen * (1 + alpha * strengths) if alpha else strengths if confidence == "linear" else 1.0 * seen
        )
        self.others = unobserved_weight * (~seen if alpha else np.ones((n, m)))
        counts = seen.sum(axis=1), seen.sum(axis=0)
        scales = {
            "frequency": (counts[0] + unobserved_weight * m, counts[1] + unobserved_weight * n),
            "count": counts,
            "constant": (np.ones(n), np.ones(m)),
        }
        self.lams = [lam * scale for scale in scales[penalty]]

    def objective(self, P, Q, *_):
        scores = P @ Q.T
        penalty = self.lams[0] @ (P**2).sum(axis=1) + self.lams[1] @ (Q**2).sum(axis=1)
        return (self.own * (1 - scores) ** 2 + self.others * scores**2).sum() + penalty

    def solve(self, side, opposite, solver=lambda A, b: np.linalg.lstsq(A, b)[0]):
        own, others = (self.own.T, self.others.T) if side else (self.own, self.others)
        rank, rows = opposite.shape[1], []
        for c, rest, lam in zip(own, others, self.lams[side], strict=True):
            design = np.vstack(
                [np.sqrt(c)[:, None] * opposite, np.sqrt(rest)[:, None] * opposite, lam**0.5 * np.eye(rank)]
            )
            rows.append(solver(design, np.r_[np.sqrt(c), np.zeros(len(c) + rank)]))
        return np.array(rows)


def implicit_problem(frame, rank, lam, name, **more):
    return problem_for(frame, 3, de.ImplicitFactorization, rank=rank, lam=lam, **MODELS[name], **more)


def random_point(frame, rank, seed=0):
    rng = np.random.default_rng(seed)
    return [0.3 * rng.random((frame[side].nunique(), rank)) for side in ("user", "item")]


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize(("dtype", "rank", "tolerance"), [("float32", 19, 3e-4), ("float64", 5, 1e-9)])
def test_a_sweep_agrees_with_numpy_and_with_nnls(name, nonnegative, dtype, rank, tolerance):
    frame = clicks()
    problem = implicit_problem(frame, rank, 0.02, name, dtype=dtype, nonnegative=nonnegative)
    dense, start = DenseImplicit(frame, 0.02, **MODELS[name]), random_point(frame, rank)
    state = problem.state_of(*start)
    assert state.objective == pytest.approx(dense.objective(*start), rel=tolerance / 10)
    swept, solver = problem.sweep(state), [lambda A, b: nnls(A, b)[0]] * nonnegative
    P = dense.solve(0, start[1], *solver)
    Q = dense.solve(1, P, *solver)
    assert (P == 0).any() == nonnegative
    for found, expected in zip(problem.factors(swept), (P, Q), strict=False):
        np.testing.assert_allclose(found, expected, atol=tolerance * abs(expected).max() * 10)
    assert swept.objective == pytest.approx(dense.objective(P, Q), rel=tolerance)


@settings(max_examples=15)
@given(
    rank=st.integers(1, 20),
    lam=st.sampled_from([1e-6, 0.01, 1.0]),
    biases=st.booleans(),
    seed=st.integers(0, 99),
)
def test_nonnegative_ratings_reach_the_minimum_of_nnls(rank, lam, biases, seed):
    frame = planted(seed=seed)
    problem = problem_for(frame, rank=rank, lam=lam, biases=biases, nonnegative=True, dtype="float32")
    dense, (_, Q) = Dense(frame, lam, biases=biases), random_point(frame, rank, seed)
    state = problem.state_of(np.zeros((40, rank)), Q)
    users = problem.half_step(0, state.sides[1], state.sides[0]).compute()
    for x, targets, seen, own in zip(
        np.vstack([b.with_bias() for b in users]), dense.centred, dense.seen, dense.lam_users, strict=True
    ):
        # A free bias is the difference of two that are not negative.
        design = np.vstack(
            [np.column_stack([Q[seen], np.full(seen.sum(), biases)]), np.diag(np.sqrt([own] * rank + [3.0]))]
        )
        goal = np.r_[targets[seen], np.zeros(rank + 1)]
        least = nnls(np.column_stack([design, -design[:, -1]]), goal, maxiter=10_000)[1]
        assert x[:-1].min() >= 0
        assert np.linalg.norm(design @ x - goal) == pytest.approx(least, rel=1e-3, abs=2e-3)


@pytest.mark.parametrize("name", [*MODELS, "ratings"])
def test_the_block_solver_is_block_coordinate_descent_and_ends_at_the_exact_solution(name):
    frame, rank = clicks(), 70
    start = random_point(frame, rank)
    if name == "ratings":
        problem, dense = problem_for(frame, rank=rank, lam=0.5, solver="block"), Dense(frame, 0.5)
        exact = dense.solve_users(start[1], 0.0)[0]
    else:
        problem = implicit_problem(frame, rank, 0.05, name, solver="block")
        dense = DenseImplicit(frame, 0.05, **MODELS[name])
        exact = dense.solve(0, start[1])
    state = problem.state_of(*start)
    swept = problem.sweep(state)
    assert swept.objective == pytest.approx(dense.objective(*problem.factors(swept)), rel=1e-9)
    assert swept.objective < state.objective
    users, items = state.sides
    distances = []
    for _ in range(60):
        users = problem.half_step(0, items, users).persist()
        distances.append(abs(np.vstack([block.factors for block in users.compute()]) - exact).max())
    assert distances[0] > 1e-3
    assert distances[-1] < distances[0] / 3


def test_a_side_with_more_rows_than_a_shard_has_ratings():
    frame = pd.DataFrame(
        {"user": np.arange(300), "item": np.arange(300) % 7, "rating": np.arange(300) % 5 + 1.0}
    )
    model = de.MatrixFactorization(40, 0.3, solver="block", max_sweeps=5, dtype="float64").fit(
        de.ingest(frame, shards=3)
    )
    assert model.objective_ == pytest.approx(Dense(frame, 0.3).objective(*parts(model)), rel=1e-9)


@pytest.mark.parametrize(
    ("name", "search"), list(itertools.product(MODELS, ["scaling", "random", "greedy", "rebalance"]))
)
def test_each_search_gains_and_reports_the_true_objective(name, search):
    frame = clicks(12, 9)
    problem, dense = implicit_problem(frame, 3, 0.05, name), DenseImplicit(frame, 0.05, **MODELS[name])
    state = problem.state_of(*random_point(frame, 3))
    proposal = named_searches(6)[search][0].search(problem, state, np.random.default_rng(1))
    assert proposal.objective < state.objective
    assert proposal.objective == pytest.approx(dense.objective(*problem.factors(proposal)), rel=1e-9)


def test_the_joint_problem_couples_unobserved_pairs_too():
    frame, rng = clicks(12, 9), np.random.default_rng(0)
    problem, dense = (
        implicit_problem(frame, 3, 0.05, "linear"),
        DenseImplicit(frame, 0.05, **MODELS["linear"]),
    )
    (P, Q), users, items = random_point(frame, 3), np.array([0, 3, 7, 11]), np.array([1, 2, 8])
    state = problem.state_of(P, Q)
    small = JointProblem(
        joint.gather(problem, state, [users, items]), [rng.normal(size=(n, 3)) for n in (4, 3)]
    )

    def whole(steps):
        left, right = P.copy(), Q.copy()
        left[users] += steps[:4, None] * small.directions[0]
        right[items] += steps[4:, None] * small.directions[1]
        return dense.objective(left, right)

    assert state.objective + small.solve(rng)[1] == pytest.approx(minimize(whole, np.zeros(7)).fun, rel=1e-7)


def test_auto_leaves_a_start_of_zeros():
    frame, zeros = clicks(), (np.zeros((60, 4)), np.zeros((40, 4)))
    stuck, free, usual = (
        de.ImplicitFactorization(4, escape=escape, tol=1e-6, max_sweeps=200).fit(frame, init=init).objective_
        for escape, init in ((None, zeros), ("auto", zeros), ("auto", None))
    )
    assert free == pytest.approx(usual, rel=0.005)
    assert free < 0.97 * stuck


@pytest.mark.parametrize("confidence", ["log", "auto"])
def test_logarithmic_confidences_do_not_depend_on_the_unit(confidence):
    frame = clicks().assign(rating=lambda rows: rows["rating"] ** 5)
    logs = np.log(frame["rating"])
    power = 0.3 / logs.std(ddof=0) if confidence == "auto" else 1
    expected = frame.assign(rating=np.log2(1 + np.exp(power * (logs - logs.mean()))))
    for unit in (1, 1000):
        model = de.ImplicitFactorization(4, confidence=confidence, dtype="float64").fit(
            frame.assign(rating=unit * frame["rating"])
        )
        dense = DenseImplicit(expected, model.lam_, unobserved_weight=model.unobserved_weight_)
        assert model.objective_ == pytest.approx(dense.objective(*parts(model)), rel=1e-6)


@pytest.mark.parametrize("estimator", [de.MatrixFactorization, de.ImplicitFactorization])
def test_searches_keep_factors_nonnegative_or_are_refused(estimator):
    frame = clicks()
    model = estimator(5, nonnegative=True, escape=["auto", "scaling"]).fit(frame)
    assert min(model.user_factors_.min(), model.item_factors_.min()) == 0
    assert {"extrapolate", "rebalance", "scaling"} <= set(model.history_.query("accepted")["search"])
    for search in ("greedy", "random", "spectral"):
        with pytest.raises(de.InputError, match=f"{search}.*negative"):
            estimator(nonnegative=True, escape=search).fit(frame)
    with pytest.raises(de.InputError, match="negative"):
        estimator(2, nonnegative=True).fit(frame, init=(-np.ones((60, 2)), np.ones((40, 2))))


@pytest.mark.parametrize(
    "parameters", [{}, {"rank": 40, "solver": "block"}, {"rank": 64}, {"nonnegative": True}], ids=str
)
def test_workers_and_a_resumed_fit_give_the_same_bits(cluster, parameters, tmp_path):
    train, test = de.ingest(clicks(), implicit=True, shards=3).split(0.2)

    def fit(sweeps, **more):
        return de.ImplicitFactorization(**{"rank": 4, **parameters}, max_sweeps=sweeps, tol=0, **more).fit(
            train, validation=test
        )

    with dask.config.set(scheduler="threads"):
        expected = fit(6)
    fit(3, checkpoint=tmp_path / "checkpoint")
    resumed = fit(6, checkpoint=tmp_path / "checkpoint")
    assert_same_model(resumed, expected)
    assert list(resumed.history_["validation_ndcg"]) == list(expected.history_["validation_ndcg"])


def test_early_stopping_keeps_the_best_lists():
    train, test = de.ingest(clicks(200, 80), implicit=True).split(0.2)
    model = de.ImplicitFactorization(60, lam=1e-5, tol=0, patience=2).fit(train, validation=test)
    scores = model.history_["validation_ndcg"]
    assert model.stop_reason_ == "early_stopping"
    assert model.evaluate(test, exclude=train)["ndcg"] == pytest.approx(scores.max(), abs=1e-3)
    assert scores.iloc[-1] < scores.max()


def test_every_form_of_the_same_events_gives_the_same_model():
    pairs = clicks()[["user", "item"]]
    matrix = sparse.csr_array((np.ones(len(pairs)), (pairs["user"], pairs["item"])))
    expected = de.ImplicitFactorization(3).fit(pairs)
    for source in (
        matrix,
        pairs.to_numpy(),
        pairs.groupby("user")["item"].agg(list).to_dict(),
        pd.concat([pairs, pairs]),
    ):
        assert_same_model(de.ImplicitFactorization(3).fit(source), expected)


def test_ratings_of_zero_or_less_are_no_events():
    frame = clicks()
    ratings = de.ingest(
        pd.concat([frame, pd.DataFrame({"user": [99, 99], "item": [1, 2], "rating": [0, -1]})])
    )
    with pytest.warns(UserWarning, match="2 ratings are not above 0"):
        assert 99 not in de.ImplicitFactorization(3).fit(ratings).user_ids_


@pytest.mark.parametrize(
    "pairs", [[[1, 1]], [[u, i] for u in range(3) for i in range(4)], [[k, k] for k in range(9)]]
)
@pytest.mark.parametrize("rank", [2, 100])
def test_degenerate_events_give_finite_factors(pairs, rank):
    model = de.ImplicitFactorization(rank).fit(pairs)
    assert all(np.isfinite(part).all() for part in parts(model))
    assert model.predict(pairs).sum() > 0


def test_saving_and_folding_in(tmp_path):
    frame = clicks()
    model = de.ImplicitFactorization(4, 0.02, **MODELS["linear"], dtype="float64").fit(frame)
    model.save(tmp_path / "model")
    loaded = de.load(tmp_path / "model")
    assert_same_model(loaded, model)
    assert (loaded.get_params(), loaded.describe()) == (model.get_params(), model.describe())
    extended = loaded.fold_in(frame[frame["user"] == 5].assign(user=1000))
    expected = DenseImplicit(frame, 0.02, **MODELS["linear"]).solve(0, model.item_factors_)[5]
    np.testing.assert_allclose(extended.user_factors_[-1], expected, atol=1e-10)


def test_cross_validation_finds_the_clusters_and_is_saved(tmp_path):
    model = de.ImplicitFactorizationCV([1, 4], cv=2).fit(clicks(200, 80))
    assert model.rank_ == 4
    assert (
        model.best_score_
        == model.cv_results_.groupby(["rank", "unobserved_weight", "lam"])["ndcg"].mean().max()
    )
    model.save(tmp_path / "model")
    pd.testing.assert_frame_equal(de.load(tmp_path / "model").cv_results_, model.cv_results_)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"unobserved_weight": 0}, "unobserved_weight must be"),
        ({"confidence": "sqrt"}, "confidence must be one of"),
        ({"alpha": 40, "unobserved_weight": 0.1}, "Give alpha or"),
        ({"nonnegative": True, "solver": "block"}, "solved exactly"),
        ({"nonnegative": True, "solver": "cg"}, "solved exactly"),
        ({"nonnegative": "yes"}, "True or False"),
    ],
)
def test_bad_parameters(parameters, message):
    with pytest.raises(de.InputError, match=message):
        de.ImplicitFactorization(**parameters).fit(clicks())
