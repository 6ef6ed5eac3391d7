import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dist_escape as de
from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable
from dist_escape.factorization.kernels.half_step import RowProblem, solve_rows
from dist_escape.ratings.shard import Shard, offsets_of
from tests.reference import Dense, parts, planted, problem_for


def check_kernel(counts, rank, dtype, lam, lam_bias, seed):
    rng = np.random.default_rng(seed)
    n_columns = max(counts) + 3
    opposite = FactorBlock.of(rng.normal(size=(n_columns, rank)), rng.normal(size=n_columns), dtype)
    columns = [np.sort(rng.choice(n_columns, count, replace=False)) for count in counts]
    values = rng.normal(3, 1, sum(counts)).astype(np.float32)
    shard = Shard(0, offsets_of(counts), np.concatenate(columns).astype(np.uint32), values)
    table = FactorTable([opposite.between(0, 2), opposite.between(2, n_columns)])
    block, loss = solve_rows(RowProblem(shard, np.full(len(counts), lam), lam_bias, 3.0), table)

    expected_loss, tolerance = 0.0, 3e-4 if dtype == "float32" else 1e-9
    for row, (rated, ratings) in enumerate(zip(columns, np.split(values, shard.indptr[1:-1]), strict=True)):
        design = np.column_stack([opposite.factors[rated], np.full(len(rated), float(lam_bias is not None))])
        ridge = np.diag([lam] * rank + [lam_bias or 1.0])
        targets = ratings.astype(float) - 3 - opposite.bias[rated]
        best = np.linalg.solve(design.T @ design + ridge, design.T @ targets)
        np.testing.assert_allclose(np.append(block.factors[row], block.bias[row]), best, atol=tolerance)
        expected_loss += ((targets - design @ best) ** 2).sum() + best @ ridge @ best
    assert loss == pytest.approx(expected_loss, rel=tolerance)
    assert not block.padded[:, rank:].any()


@settings(max_examples=60)
@given(
    counts=st.lists(st.sampled_from([1, 2, 5, 31, 190, 300, 2100]), min_size=1, max_size=20),
    rank=st.integers(0, 70),
    dtype=st.sampled_from(["float32", "float64"]),
    lam=st.sampled_from([0.5, 20.0]),
    lam_bias=st.sampled_from([None, 3.0]),
    seed=st.integers(0, 100),
)
def test_kernel_agrees_with_a_dense_solve(counts, rank, dtype, lam, lam_bias, seed):
    check_kernel(counts, rank, dtype, lam, lam_bias, seed)


def test_a_rank_of_many_tiles():
    check_kernel([3, 400, 90], 131, "float32", 5.0, 3.0, 0)


def test_a_tiny_lam_on_short_rows_is_solved_in_float64():
    check_kernel([2, 5, 9], 20, "float32", 1e-6, None, 0)


def test_a_very_long_row_keeps_its_digits():
    count = 3_000_000
    opposite = FactorBlock.of(np.full((count, 1), 1.1), 0.0, "float32")
    shard = Shard(0, offsets_of([count]), np.arange(count, dtype=np.uint32), np.full(count, 3.3, np.float32))
    block, _ = solve_rows(RowProblem(shard, np.ones(1)), FactorTable([opposite]))
    assert block.factors[0, 0] == pytest.approx(3 / (1 + 1 / (1.21 * count)), rel=5e-6)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_every_way_of_tiling_a_gram_matrix(dtype):
    for rank in range(1, 67):
        check_kernel([1, 5, 300], rank, dtype, 2.0, 3.0, rank)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cpu", "features", "as_avx512"),
    [("haswell", "+avx2,+fma", False), ("generic", "", False), ("haswell", "+avx2,+fma", True)],
)
def test_kernel_is_right_on_other_processors(cpu, features, as_avx512, tmp_path):
    program = (
        "from dist_escape.numerics import vectors\n"
        "assert vectors.VECTOR_BYTES == 32\n"
        # LLVM splits vectors that are too wide, so any machine can try these shapes.
        f"if {as_avx512}: vectors.VECTOR_BYTES, vectors.REGISTERS = 64, 32\n"
        "from tests.factorization.kernels.test_half_step import *\n"
        "for dtype in ('float32', 'float64'):\n"
        "    test_every_way_of_tiling_a_gram_matrix(dtype)\n"
        "    for rank in (1, 8, 10, 33):\n"
        "        check_kernel([1, 5, 300, 9000] * 5, rank, dtype, 2.0, 3.0 if rank % 2 else None, rank)\n"
        "from tests.factorization.kernels.test_conjugate_gradients import *\n"
        "for case in PRECISIONS:\n"
        "    test_a_sweep_agrees_with_scipy('linear', False, *case, None)\n"
    )
    target = {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features, "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", program], env=os.environ | target, check=True)


@pytest.mark.parametrize("penalty", ["sqrt", "count", "paper"])
@pytest.mark.parametrize("biases", [True, False])
@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 2e-4), ("float64", 1e-10)])
def test_a_sweep_and_its_objective_agree_with_numpy(penalty, biases, dtype, tolerance):
    frame, rng = planted(), np.random.default_rng(1)
    problem = problem_for(frame, 3, rank=4, lam=0.4, penalty=penalty, biases=biases, dtype=dtype)
    dense = Dense(frame, 0.4, penalty, biases)
    start = (
        rng.normal(size=(40, 4)),
        rng.normal(size=(30, 4)),
        biases * rng.normal(size=40),
        biases * rng.normal(size=30),
    )
    state = problem.state_of(*start)
    assert state.objective == pytest.approx(dense.objective(*start), rel=tolerance / 100)

    swept = problem.sweep(state)
    P, a = dense.solve_users(start[1], start[3])
    Q, b = dense.solve_items(P, a)
    for found, expected in zip(problem.factors(swept), (P, Q, a, b), strict=True):
        np.testing.assert_allclose(found, expected, atol=tolerance)
    assert swept.objective == pytest.approx(dense.objective(P, Q, a, b), rel=tolerance / 50)


@pytest.mark.parametrize("noise", [0.0, 1e-3])
def test_the_objective_is_right_when_the_fit_is_nearly_exact(noise):
    frame = planted(noise=noise, density=0.8)
    frame["rating"] = frame["rating"].astype(np.float32).astype(float)
    model = de.MatrixFactorization(4, lam=1e-5, biases=False, max_sweeps=30).fit(frame)
    assert model.objective_ == pytest.approx(
        Dense(frame, 1e-5, biases=False).objective(*parts(model)), rel=1e-3
    )


def matrix_frame(matrix):
    users, items = np.indices(np.shape(matrix)).reshape(2, -1)
    return pd.DataFrame({"user": users, "item": items, "rating": np.ravel(matrix)})


@pytest.mark.parametrize("biases", [True, False])
@pytest.mark.parametrize("escape", [None, "auto", ["scaling", "greedy"]])
@pytest.mark.parametrize(
    ("matrix", "parameters", "fits"),
    [
        (np.eye(10), {"rank": 15}, False),
        (np.ones((2, 2)), {"lam": 1e-8, "max_sweeps": 200, "tol": 0}, True),
        (np.full((5, 4), 4.0), {}, True),
        (np.zeros((3, 3)), {}, True),
        ([[3.5]], {}, True),
    ],
    ids=["identity", "ones", "all equal", "all zero", "single"],
)
def test_degenerate_ratings_give_finite_factors(matrix, parameters, fits, escape, biases):
    frame = matrix_frame(matrix)
    # The sampled searches run twenty rounds after each of these sweeps, so a few must do.
    limit = {"max_sweeps": 4} if isinstance(escape, list) else {}
    model = de.MatrixFactorization(**{"rank": 4} | parameters | limit, escape=escape, biases=biases).fit(
        frame
    )
    assert all(np.isfinite(part).all() for part in parts(model))
    if fits:
        P, Q, a, b = parts(model)
        np.testing.assert_allclose(model.mean_ + a[:, None] + b + P @ Q.T, matrix, atol=0.05)
