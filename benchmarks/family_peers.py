"""Plain logistic, Poisson and Cox surfaces beside skein-glm and skglm, and the lasso beside adelie.

python -m benchmarks.family_peers [FAMILY ...]

All run on one core, on the same lambdas. Peers get standardized data for free. A peer that would take minutes runs
each gamma in a process that is stopped at a limit, so its time is a lower bound.
"""

import multiprocessing
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial

import dask
import numpy as np
from threadpoolctl import threadpool_limits

import dist_escape as de
from benchmarks.common import medians, print_machine, print_table
from benchmarks.mcp_problems import likelihood, m1, outcomes, violations

TOL, RATIO = 1e-6, 0.05
GAMMAS = np.geomspace(150, 1.000001, 8)
SECONDS_A_GAMMA = 10
SHAPES = {"binomial": (1000, 5000), "poisson": (1000, 5000), "cox": (400, 2000)}


def problem(family: str, n: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    X, signal = m1(0, n, d)
    eta = signal / signal.std() * (2 if family == "binomial" else 1)
    return (X - X.mean(axis=0)) / X.std(axis=0), outcomes(family, eta, 0)


def adelie_path(
    family: str,
    X: np.ndarray,
    y: np.ndarray,
    lambdas: np.ndarray,
    tol: float,
    offset: np.ndarray | None = None,
) -> np.ndarray:
    """With the intercepts left out."""
    return adelie_state(family, np.asfortranarray(X), y, lambdas, tol, offset).betas.toarray()


def adelie_state(
    family: str,
    X: np.ndarray,
    y: np.ndarray,
    lambdas: np.ndarray,
    tol: float,
    offset: np.ndarray | None = None,
):
    import adelie

    if family == "cox":
        loss = adelie.glm.cox(np.full(len(y), -1.0), y[:, 0].copy(), y[:, 1].copy(), tie_method="efron")
    else:
        loss = getattr(adelie.glm, family)(y)
    options = {"tol": tol, "irls_tol": tol, "early_exit": False, "progress_bar": False, "max_iters": 10**7}
    return adelie.grpnet(X, loss, offsets=offset, lmda_path=lambdas, intercept=family != "cox", **options)


def skein(family: str, X: np.ndarray, y: np.ndarray, lambdas: np.ndarray, gamma: float) -> tuple:
    import skein_glm

    name = {"binomial": "Logistic", "poisson": "Poisson", "cox": "Cox"}[family]
    options = {"ties": "efron"} if family == "cox" else {}
    model = getattr(skein_glm, f"{name}MCPPathRegressor")(
        gamma, lambdas=lambdas, tol=TOL, outer_tol=TOL, max_outer=100, max_iter=1000, **options
    )
    model.fit(X, *(y.T.copy() if family == "cox" else [y]))
    return model.coefs_, getattr(model, "intercepts_", np.zeros(len(lambdas)))


def skglm(family: str, X: np.ndarray, y: np.ndarray, lambdas: np.ndarray, gamma: float) -> tuple:
    from skglm import datafits, penalties, solvers

    datafit = {
        "binomial": datafits.Logistic,
        "poisson": datafits.Poisson,
        "cox": partial(datafits.Cox, True),
    }[family]
    X, y, has_intercept = np.asfortranarray(X), 2 * y - 1 if family == "binomial" else y, family != "cox"
    solver, fits = (
        solvers.ProxNewton(tol=TOL, max_iter=50, fit_intercept=has_intercept),
        [np.zeros(X.shape[1] + has_intercept)],
    )
    for lam in lambdas:
        start, loss = fits[-1].copy(), datafit()
        if family == "cox":
            loss.initialize(X, y)
        eta = X @ start[: X.shape[1]] + start[-1] * has_intercept
        fits.append(solver.solve(X, y, loss, penalties.MCPenalty(lam, gamma), start, eta)[0])
    return np.array(fits)[1:, : X.shape[1]], np.array(fits)[1:, -1] * has_intercept


def errors(
    family: str, X: np.ndarray, y: np.ndarray, lambdas: np.ndarray, gamma: float, betas, intercepts
) -> np.ndarray:
    with np.errstate(all="ignore"):
        pulls = np.array(
            [likelihood(family, X @ beta + one, y)[1] for beta, one in zip(betas, intercepts, strict=True)]
        )
        return violations(pulls @ X, betas, lambdas[: len(betas), None], gamma)


def limited(work: Callable[[], tuple]) -> tuple[float, tuple | None]:
    """In a fork, which has the peer's compiled code."""
    ours, theirs = multiprocessing.Pipe()

    def run() -> None:
        start, result = time.process_time(), work()
        theirs.send((time.process_time() - start, result))

    (process := multiprocessing.get_context("fork").Process(target=run)).start()
    theirs.close()
    try:
        return ours.recv() if ours.poll(SECONDS_A_GAMMA) else (SECONDS_A_GAMMA, None)
    finally:
        process.kill()
        process.join()


def compare(family: str) -> None:
    X, y = problem(family, *SHAPES[family])
    fit = partial(de.mcp_surface, X, y, family=family, escape=None, tol=TOL, lambda_min_ratio=RATIO)
    own, surface = medians({0: fit}, repeats=1)[0], fit()
    found = [
        errors(family, X, y, surface.lambdas, g, surface.coef[k], surface.intercept[k])
        for k, g in enumerate(GAMMAS)
    ]
    rows = [
        [
            "dist_escape",
            f"{own:.2f}",
            "1",
            (np.array(found) <= 2 * TOL).sum(),
            f"{surface.separated.sum()} marked",
        ]
    ]
    # Where there is no minimum a peer could run for ever, so it gets only the points that have one.
    for name, peer in {"skein-glm": skein, "skglm": skglm}.items():
        peer(family, *problem(family, 50, 20), surface.lambdas[:2], 30.0)
        seconds, stationary, stopped = 0.0, 0, 0
        for gamma, separated in zip(GAMMAS, surface.separated, strict=True):
            spent, result = limited(partial(peer, family, X, y, surface.lambdas[~separated], gamma))
            seconds, stopped = seconds + spent, stopped + (result is None)
            stationary += (
                (errors(family, X, y, surface.lambdas, gamma, *result) <= 2 * TOL).sum() if result else 0
            )
        rows.append([name, f"{seconds:.1f}", f"{seconds / own:.1f}", stationary, f"{stopped} gammas stopped"])
    print_table(
        f"{family}: a plain 8 x 50 surface", ["solver", "seconds", "over ours", "stationary points", ""], rows
    )
    if family != "cox":
        compare_lasso(family, X, y, surface.lambdas, fit)


def compare_lasso(family: str, X: np.ndarray, y: np.ndarray, lambdas: np.ndarray, fit: Callable) -> None:
    columns = np.asfortranarray(X)
    for tol in 10.0 ** -np.arange(7, 17):
        state = adelie_state(family, columns, y, lambdas, tol)
        if (
            error := errors(family, X, y, lambdas, np.inf, state.betas.toarray(), state.intercepts).max()
        ) <= TOL:
            break
    contenders = {
        "dist_escape": partial(fit, gammas=[np.inf]),
        f"adelie, tol {tol:g}, error {error:.0e}": partial(adelie_state, family, columns, y, lambdas, tol),
        "adelie, its default tol": partial(adelie_state, family, columns, y, lambdas, 1e-7),
    }
    print_table(
        f"{family}: the lasso column",
        ["solver", "seconds"],
        [[k, f"{x:.2f}"] for k, x in medians(contenders, 3).items()],
    )


if __name__ == "__main__":
    import adelie  # noqa: F401  Loaded first, so that the limit reaches its libraries.

    warnings.simplefilter("ignore")
    print_machine()
    with threadpool_limits(1), dask.config.set(scheduler="sync"):
        for each in sys.argv[1:] or ("binomial", "poisson", "cox"):
            compare(each)
