"""Time to equal NDCG@10 on MovieLens 1M beside implicit and irspack.

python -m benchmarks.list_peers

Every rating counts as 1, and test ratings of 4 and 5 are relevant. We run with our defaults, and the peers are
tuned (see race.py). They get their input ready-made.
"""

import contextlib
import io
import os
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from threadpoolctl import threadpool_limits

import dist_escape as de
from benchmarks.common import movielens_split, ndcg, print_machine, timed
from benchmarks.race import Contender, race

THREADS = os.cpu_count() or 1
GOALS = {64: 0.270, 256: 0.280}
TRAIN, TEST = movielens_split()
SHAPE = TRAIN["user"].max() + 1, TRAIN["item"].max() + 1
SEEN, RELEVANT = (
    scipy.sparse.csr_matrix((np.ones(len(part), np.float32), (part["user"], part["item"])), SHAPE)
    for part in (TRAIN, TEST[TEST["rating"] >= 4])
)
EVENTS = de.ingest(SEEN, implicit=True)


def error(factors: tuple[np.ndarray, np.ndarray]) -> float:
    return -ndcg(factors[0] @ factors[1].T, SEEN, RELEVANT)


def ours(rank: int, sweeps: int) -> tuple[np.ndarray, np.ndarray]:
    model = de.ImplicitFactorization(rank, max_sweeps=sweeps).fit(EVENTS)
    users, items = (np.zeros((size, rank), np.float32) for size in SHAPE)
    users[model.user_ids_], items[model.item_ids_] = model.user_factors_, model.item_factors_
    return users, items


def implicit(rank: int, sweeps: int, **setting: float) -> tuple[np.ndarray, np.ndarray]:
    from implicit.cpu.als import AlternatingLeastSquares

    with threadpool_limits(1, "blas"):  # as its manual asks
        model = AlternatingLeastSquares(
            rank, iterations=sweeps, num_threads=THREADS, random_state=0, **setting
        )
        model.fit(SEEN, show_progress=False)
    return model.user_factors, model.item_factors


def irspack(rank: int, sweeps: int, **setting: Any) -> tuple[np.ndarray, np.ndarray]:
    from irspack import IALSRecommender

    with contextlib.redirect_stdout(io.StringIO()):
        model = IALSRecommender(
            SEEN, n_components=rank, train_epochs=sweeps, n_threads=THREADS, **setting
        ).learn()
    return model.get_user_embedding(), model.get_item_embedding()


def main() -> None:
    print_machine()
    for rank, goal in GOALS.items():
        solvers = [{"solver_type": name} for name in ("CG", "CHOLESKY" if rank == 64 else "IALSPP")]
        contenders = {
            "dist_escape": Contender(partial(ours, rank), error, 1),
            "irspack": Contender(partial(irspack, rank), error, 4, {"alpha0": 1.0, "reg": 0.0035}, solvers),
            "implicit": Contender(partial(implicit, rank), error, 4, {"alpha": 1.2, "regularization": 20.0}),
        }
        race(f"To NDCG@10 {goal} at rank {rank}", contenders, -goal, repeats=5)
        seconds, factors = timed(partial(ours, rank, 50))
        print(f"\nWith no limit on the sweeps, dist_escape reaches {-error(factors):.4f} in {seconds:.2f} s.")


if __name__ == "__main__":
    main()
