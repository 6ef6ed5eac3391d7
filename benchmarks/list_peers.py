"""Time to equal NDCG@10 on MovieLens 1M beside implicit and irspack, and to equal RMSE at rank 128 beside cmfrec.

python -m benchmarks.list_peers

Every rating counts as 1, and test ratings of 4 and 5 are relevant. Each contender is tried on a grid of settings,
with the fewest sweeps that reach the goal, and is then timed at its fastest. Peers get their input ready-made.
"""

import contextlib
import io
import itertools
import os
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from threadpoolctl import threadpool_limits

import dist_escape as de
from benchmarks.common import medians, movielens_split, print_machine, print_table, timed
from benchmarks.factorization_peers import cmfrec_model, rmse

THREADS = os.cpu_count() or 1
GOALS = {64: 0.270, 256: 0.280}
RMSE_GOAL = 0.849  # about the lowest that cmfrec reaches
TRAIN, TEST = movielens_split()
SHAPE = TRAIN["user"].max() + 1, TRAIN["item"].max() + 1
SEEN, RELEVANT = (
    scipy.sparse.csr_matrix((np.ones(len(part), np.float32), (part["user"], part["item"])), SHAPE)
    for part in (TRAIN, TEST[TEST["rating"] >= 4])
)
EVENTS = de.ingest(SEEN, implicit=True)


def ndcg(factors: tuple[np.ndarray, np.ndarray]) -> float:
    scores = factors[0] @ factors[1].T
    scores[SEEN.nonzero()] = -np.inf
    top = np.argpartition(-scores, 10)[:, :10]
    top = np.take_along_axis(top, np.argsort(-np.take_along_axis(scores, top, 1)), 1)
    counts, discounts = RELEVANT.getnnz(axis=1), 1 / np.log2(np.arange(2, 12))
    gains = np.take_along_axis(RELEVANT.toarray(), top, 1) @ discounts
    return float(np.mean(gains[counts > 0] / discounts.cumsum()[counts[counts > 0].clip(max=10) - 1]))


def ours(rank: int, sweeps: int | None, **setting: float) -> tuple[np.ndarray, np.ndarray]:
    model = de.ImplicitFactorization(rank, **setting, **{"max_sweeps": sweeps} if sweeps else {}).fit(EVENTS)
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


def fastest(
    fit: Callable, score: Callable, goal: float, settings: Iterable[dict], sweeps: Iterable[int]
) -> tuple:
    """The quickest call that reaches the goal, or else the best; with its score."""
    reached, best = [], None
    for setting in settings:
        for count in sweeps:
            seconds, result = timed(call := partial(fit, count, **setting))
            value = score(result)
            best = max(filter(None, [best, (value, call)]), key=lambda each: each[0])
            if value >= goal:
                reached.append((seconds, value, call))
            if value >= goal or seconds > min((each[0] for each in reached), default=np.inf):
                break
    return min(reached, key=lambda each: each[0])[1:] if reached else best


def grid(**values: Any) -> list[dict]:
    return [dict(zip(values, point, strict=True)) for point in itertools.product(*values.values())]


def compare(title: str, found: dict[str, tuple], goal: float) -> None:
    seconds = medians({name: call for name, (_, call) in found.items()}, repeats=9)
    own, rows = next(iter(seconds.values())), []
    for name, (value, call) in found.items():
        setting = ", ".join(
            [f"{call.args[-1] or 'all'} sweeps", *(f"{key} {x}" for key, x in call.keywords.items())]
        )
        rows.append(
            [
                name,
                setting,
                f"{abs(value):.4f}" + " (not reached)" * (value < goal),
                f"{seconds[name]:.2f}",
                f"{seconds[name] / own:.1f}",
            ]
        )
    print_table(title, ["contender", "setting", "score", "seconds", "over ours"], rows)


def one_users_list() -> None:
    model = de.ImplicitFactorization().fit(EVENTS)
    seconds = [timed(partial(model.recommend, [user], 10, EVENTS))[0] for user in range(1, 2000)]
    print(f"\nOne user's top 10 without their history: median {1e3 * np.median(seconds):.2f} ms")


def main() -> None:
    print_machine()
    ours(100, 1)
    for rank, goal in GOALS.items():
        pairs = [
            {"alpha0": a0, "reg": reg}
            for a0, reg in ((0.3, 0.007), (0.5, 0.005), (0.5, 0.007), (0.8, 0.004), (1.3, 0.003))
        ]
        solvers = [{"solver_type": "CG", "max_cg_steps": 3}, {"solver_type": "CG", "max_cg_steps": 5}]
        solvers += [{"solver_type": "CHOLESKY"}] if rank == 64 else [{"solver_type": "IALSPP"}]
        contenders = {
            "dist_escape, default weights": (ours, grid(solver=["exact", "block"]), range(1, 7)),
            "irspack": (irspack, [pair | solver for solver in solvers for pair in pairs], range(2, 10)),
            "implicit": (
                implicit,
                [{"alpha": a, "regularization": reg} for a, reg in ((1, 15), (1.5, 25), (2.5, 40), (4, 60))],
                (3, 4, 5, 6, 9, 13),
            ),
        }
        found = {
            name: fastest(partial(fit, rank), ndcg, goal, *rest) for name, (fit, *rest) in contenders.items()
        }
        whole = partial(ours, rank, None)
        compare(
            f"To NDCG@10 {goal} at rank {rank}",
            found | {"dist_escape, no options": (ndcg(whole()), whole)},
            goal,
        )

    ratings, cmfrec = de.ingest(TRAIN), partial(cmfrec_model(TRAIN), rank=128, use_cg=True)

    def explicit(sweeps: int, solver: str) -> de.MatrixFactorization:
        return de.MatrixFactorization(128, max_sweeps=sweeps, solver=solver).fit(ratings)

    found = {
        f"dist_escape, {solver}": fastest(
            explicit,
            lambda m: -rmse(m.predict(TEST), TRAIN, TEST),
            -RMSE_GOAL,
            [{"solver": solver}],
            range(2, 12),
        )
        for solver in ("auto", "exact")
    }
    found["cmfrec, CG"] = fastest(
        cmfrec,
        lambda m: -rmse(m.predict(TEST["user"], TEST["item"]), TRAIN, TEST),
        -RMSE_GOAL,
        grid(lam=[0.045, 0.06, 0.075, 0.09]),
        (2, 3, 4, 6, 8, 12),
    )
    compare(f"To RMSE {RMSE_GOAL} at rank 128", found, -RMSE_GOAL)
    one_users_list()


if __name__ == "__main__":
    main()
