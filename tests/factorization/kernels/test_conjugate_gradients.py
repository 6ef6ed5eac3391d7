import numpy as np
import pytest
from scipy.sparse.linalg import cg

import dist_escape as de
from dist_escape.factorization.kernels import conjugate_gradients, quadratic_terms
from tests.factorization.models.test_implicit import MODELS, DenseImplicit, implicit_problem, random_point
from tests.reference import clicks, problem_for

PRECISIONS = [("float32", 35, 1e-4), ("float64", 5, 1e-10)]


def two_steps_of_scipy(dense, side, start, opposite):
    own, others = (dense.own.T, dense.others.T) if side else (dense.own, dense.others)
    rows = []
    for point, c, rest, lam in zip(start, own, others, dense.lams[side], strict=True):
        matrix = (opposite.T * (c + rest)) @ opposite + lam * np.eye(len(point))
        rows.append(cg(matrix, c @ opposite, point, rtol=0, maxiter=2, M=np.diag(1 / matrix.diagonal()))[0])
    return np.array(rows)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("in_pieces", [False, True])
@pytest.mark.parametrize(("dtype", "rank", "tolerance"), PRECISIONS)
def test_a_sweep_agrees_with_scipy(name, in_pieces, dtype, rank, tolerance, monkeypatch):
    if in_pieces:
        monkeypatch.setattr(conjugate_gradients, "_GROUP_BYTES", 20_000)
        monkeypatch.setattr(quadratic_terms, "_STRETCH_BYTES", 1)
    frame = clicks()
    problem = implicit_problem(frame, rank, 0.02, name, dtype=dtype, solver="cg")
    dense, start = DenseImplicit(frame, 0.02, **MODELS[name]), random_point(frame, rank)
    swept = problem.sweep(problem.state_of(*start))
    P = two_steps_of_scipy(dense, 0, *start)
    Q = two_steps_of_scipy(dense, 1, start[1], P)
    for found, expected in zip(problem.factors(swept), (P, Q), strict=False):
        np.testing.assert_allclose(found, expected, atol=10 * tolerance * abs(expected).max())
    assert swept.objective == pytest.approx(dense.objective(P, Q), rel=tolerance)


def test_repeated_half_steps_end_at_the_exact_solution():
    frame = clicks()
    problem, start = implicit_problem(frame, 50, 0.05, "binary", solver="cg"), random_point(frame, 50)
    users, items = problem.state_of(*start).sides
    for _ in range(60):
        users = problem.half_step(0, items, users).persist()
    exact = DenseImplicit(frame, 0.05, **MODELS["binary"]).solve(0, start[1])
    np.testing.assert_allclose(np.vstack([block.factors for block in users.compute()]), exact, atol=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_a_default_fit_is_as_good_as_an_exact_one(seed):
    events = de.ingest(clicks(300, 120, seed), implicit=True)
    default, exact = (de.ImplicitFactorization(solver=solver).fit(events) for solver in ("auto", "exact"))
    assert default.objective_ != exact.objective_
    assert default.objective_ == pytest.approx(exact.objective_, rel=1e-3)
    assert np.diff(default.history_.query("accepted")["objective"]).max() <= 0


@pytest.mark.parametrize("pairs", [[[1, 1]], [[1, 1], [2, 2]], [[u, i] for u in range(3) for i in range(2)]])
def test_far_fewer_rows_than_the_rank(pairs):
    events = de.ingest([[*pair, 1] for pair in pairs], implicit=True)
    found, exact = (de.ImplicitFactorization(solver=solver).fit(events) for solver in ("cg", "exact"))
    assert found.objective_ == pytest.approx(exact.objective_, rel=1e-3)


@pytest.mark.parametrize(
    ("parameters", "solver"),
    [
        ({}, "cg"),
        ({"rank": 128, "unobserved_weight": 1.0}, "cg"),
        ({"rank": 32}, "exact"),
        ({"nonnegative": True}, "exact"),
        ({"alpha": 40}, "exact"),
        ({"unobserved_weight": 0.01}, "exact"),
        ({"rank": 128, "confidence": "linear"}, "block"),
    ],
    ids=str,
)
def test_auto_takes_it_only_where_two_steps_suffice(parameters, solver):
    assert problem_for(clicks(), estimator=de.ImplicitFactorization, **parameters).model.solver == solver


def test_the_model_of_ratings_refuses_it():
    with pytest.raises(de.InputError, match="solver must be one of"):
        de.MatrixFactorization(solver="cg").fit(clicks())
