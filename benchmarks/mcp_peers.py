"""An 8 x 50 MC+ surface beside skglm, skein-glm and pycasso, all at a stationarity error of 1e-7.

Each peer first tries several settings, and runs with the quickest that reaches that error. Peers get
standardized data in the layout they prefer, for free; `mcp_surface` starts from the raw data. On one
core the clock is CPU time. On more, it is wall time, and each peer's gammas share a warm process pool.
"""

import argparse
import multiprocessing
import statistics
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from typing import Any

import dask
import numpy as np
from threadpoolctl import threadpool_limits

import dist_escape as de
from benchmarks.common import print_machine, print_table
from benchmarks.mcp_problems import m1, objectives, standardized, stationarity_errors

TOL = 1e-7
GAMMAS = np.geomspace(150, 1.000001, 8)
# Rows, columns, the smallest lambda's share of the largest, and the part of the grid used to choose settings.
CASES = {"M1": (100, 200, 0.01, GAMMAS, 50), "wide": (1000, 10_000, 0.05, GAMMAS[3:4], 45)}
ESCAPES = (None, "selective", "auto")
SECONDS_EACH, MOST_RUNS = 6, 9


@cache
def problem(case: str) -> dict[str, np.ndarray]:
    n, d, ratio, *_ = CASES[case]
    X, y = standardized(*m1(0, n, d))
    # The peers divide the loss by n, so with these lambda carries over unchanged.
    scaled = {"C": X * n**0.5, "F": np.asfortranarray(X * n**0.5), "target": y * n**0.5}
    return {"X": X, "y": y, "lambdas": np.abs(y @ X).max() * np.geomspace(1, ratio, 50), **scaled}


def skglm(data: dict, lambdas: np.ndarray, gamma: float, gram: bool = False, **options: Any) -> np.ndarray:
    from skglm import MCPRegression, penalties, solvers

    if not gram:
        model = MCPRegression(gamma=gamma, tol=TOL, max_iter=1000, fit_intercept=False, **options)
        return model.path(data["F"], data["target"], lambdas)[1].T
    solver, betas = (
        solvers.GramCD(10**6, tol=TOL, fit_intercept=False, **options),
        [np.zeros(data["F"].shape[1])],
    )
    for lam in lambdas:
        penalty = penalties.MCPenalty(lam, gamma)
        betas.append(solver.solve(data["F"], data["target"], None, penalty, betas[-1].copy())[0])
    return np.array(betas[1:])


def skein(data: dict, lambdas: np.ndarray, gamma: float, **options: Any) -> np.ndarray:
    from skein_glm import MCPPathRegressor

    model = MCPPathRegressor(gamma, lambdas=lambdas, tol=TOL, max_iter=10**5, fit_intercept=False, **options)
    return model.fit(data["C"], data["target"]).coefs_


def pycasso(data: dict, lambdas: np.ndarray, gamma: float, **options: Any) -> np.ndarray:
    from pycasso import Solver

    fixed = {"penalty": "mcp", "useintercept": False, "standardize": False, "max_ite": 10**6}
    solver = Solver(data["F"], data["target"], lambdas, gamma=gamma, **fixed, **options)
    solver.train()
    return solver.coef()["beta"]


PEERS: dict[str, tuple[Callable[..., np.ndarray], list[dict[str, Any]]]] = {
    "skglm": (
        skglm,
        [
            *({"p0": size} for size in (1, 10, 100)),  # 1 is the smallest working set that there is
            {"p0": 100, "ws_strategy": "fixpoint"},
            {"gram": True, "greedy_cd": True},
            {"gram": True, "greedy_cd": False, "use_acc": True},
        ],
    ),
    "skein-glm": (
        skein,
        [{"screening": s, "acceleration": a} for s in ("strong", "gap_safe") for a in (None, 5)],
    ),
    "pycasso": (
        pycasso,
        # 1e-14 is the loosest that reaches the error, and a stricter one only costs time.
        [{"type_gaussian": t, "prec": p} for t in ("naive", "covariance") for p in (1e-13, 1e-14)],
    ),
}


def peer_column(peer: str, options: dict[str, Any], case: str, count: int, gamma: float) -> np.ndarray:
    data = problem(case)
    with warnings.catch_warnings(action="ignore"):
        return PEERS[peer][0](data, data["lambdas"][:count], gamma, **options)


def worst_error(case: str, gammas: np.ndarray, columns: list[np.ndarray]) -> float:
    data = problem(case)
    return max(
        stationarity_errors(data["X"], data["y"], betas, data["lambdas"][: len(betas), None], gamma).max()
        for betas, gamma in zip(columns, gammas, strict=True)
    )


@cache
def best_settings(peer: str, case: str) -> dict[str, Any]:
    (n, d, _, gammas, count), ranking = CASES[case], []
    for options in PEERS[peer][1]:
        # skglm's Gram solver makes the d x d matrix again at each lambda.
        if options.get("gram") and n * d * d > 1e9:
            continue
        peer_column(peer, options, "M1", 3, 3.0)  # compiles
        start = time.process_time()
        columns = [peer_column(peer, options, case, count, gamma) for gamma in gammas]
        seconds = time.process_time() - start
        ranking.append((worst_error(case, gammas, columns) > 1.05 * TOL, seconds, len(ranking), options))
    return min(ranking)[-1]


def our_columns(data: tuple, ratio: float, escape: str | None, cores: int) -> Any:
    with dask.config.set(num_workers=cores):
        return de.mcp_surface(*data, escape=escape, tol=TOL, lambda_min_ratio=ratio)


def race(contenders: dict[Any, Callable[[], Any]], clock: Callable[[], float]) -> tuple[dict, dict]:
    """All times and the last result of each. They take turns, and the slow ones run fewer times."""
    times: dict[Any, list[float]] = {name: [] for name in contenders}
    results = {}
    for _ in range(MOST_RUNS):
        for name, work in contenders.items():
            if sum(times[name]) < SECONDS_EACH:
                start = clock()
                results[name] = work()
                times[name].append(clock() - start)
    return times, results


def compare(case: str, peers: list[str], cores: int) -> None:
    n, d, ratio, *_ = CASES[case]
    data, raw = problem(case), m1(0, n, d)
    work = {peer: partial(peer_column, peer, best_settings(peer, case), case, 50) for peer in peers}
    our_columns(m1(0), 0.5, "auto", cores)  # compiles
    # Forked, the workers inherit the data and the peers' compiled code.
    with ProcessPoolExecutor(cores, multiprocessing.get_context("fork")) as pool:
        spread = pool.map if cores > 1 else map
        list(spread(time.sleep, [0.1] * cores))
        contenders = {peer: lambda peer=peer: list(spread(work[peer], GAMMAS)) for peer in peers}
        contenders |= {escape: partial(our_columns, raw, ratio, escape, cores) for escape in ESCAPES}
        times, results = race(contenders, time.perf_counter if cores > 1 else time.process_time)
    for escape in ESCAPES:
        results[escape] = list(
            np.asarray(results[escape].coef) * results[escape].x_norm / results[escape].y_norm
        )

    def values(name: Any) -> list[np.ndarray]:
        columns = zip(results[name][4:], GAMMAS[4:], strict=True)
        return [objectives(data["X"], data["y"], b, data["lambdas"][: len(b), None], g) for b, g in columns]

    def row(name: Any) -> list[Any]:
        above = [
            mine / auto[: len(mine)] - 1 for mine, auto in zip(values(name), values("auto"), strict=True)
        ]
        return [
            f"{name} {best_settings(name, case)}" if name in peers else f"`escape={name!r}`",
            f"{seconds[name]:.3g} ({len(times[name])})",
            f"{seconds[yardstick] / seconds[name]:.3g}",
            sum(map(len, results[name])),
            f"{worst_error(case, GAMMAS, results[name]):.0e}",
            f"{np.concatenate(above).mean():+.2%}",
        ]

    seconds = {name: statistics.median(runs) for name, runs in times.items()}
    yardstick = min(peers, key=seconds.get)
    clock = f"wall seconds on {cores} cores" if cores > 1 else "CPU seconds on one core"
    header = [
        "solver",
        "median (runs)",
        f"speed, {yardstick} = 1",
        "points",
        "worst error",
        "objective above auto",
    ]
    print_table(f"{case}, {n:,} x {d:,}: {clock}", header, map(row, contenders))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="*", choices=list(CASES), default=list(CASES))
    parser.add_argument("--peers", nargs="+", choices=list(PEERS), default=list(PEERS))
    parser.add_argument("--cores", nargs="+", type=int, default=[1])
    arguments = parser.parse_args()
    print_machine()
    for case in arguments.cases:
        for cores in arguments.cores:
            # Loaded first, so that the limit reaches each peer's own libraries.
            for peer in arguments.peers:
                peer_column(peer, PEERS[peer][1][0], "M1", 3, 3.0)
            with threadpool_limits(1):
                compare(case, arguments.peers, cores)


if __name__ == "__main__":
    main()
