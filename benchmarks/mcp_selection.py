"""`MCPRegressorCV`: what its searches cost, which variables it finds, and its error on real tables.

python -m benchmarks.mcp_selection [cost] [support] [tables] [families]

`support` draws docs/selection.png.
"""

import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import dask
import numpy as np
import pandas as pd
from sklearn.linear_model import LassoCV, lasso_path
from sklearn.metrics import log_loss, mean_poisson_deviance
from sklearn.model_selection import KFold, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

import dist_escape as de
from benchmarks.common import data_path, print_table
from benchmarks.mcp_problems import OUTCOME_FILES, f1, likelihood, planted, real_outcomes, real_table
from dist_escape.regression.engine.fit import SurfaceFitter

# n, d, true variables, correlation of neighbours, signal to noise
DESIGNS = [(300, 600, 20, 0.9, 10), (200, 400, 15, 0.9, 30), (400, 600, 20, 0.9, 7), (100, 200, 10, 0.7, 9)]
SIZE, CORRELATIONS, SIGNALS, SEEDS = (150, 300, 10), (0.0, 0.5, 0.7, 0.8, 0.9, 0.95), (3, 10, 30), 20


def fitted(X: np.ndarray, y: np.ndarray, **options: object) -> tuple[de.MCPRegressorCV, float]:
    start = time.process_time()
    return de.MCPRegressorCV(**options).fit(X, y), time.process_time() - start


def three_fits(seed: int, design: tuple) -> list[float]:
    """The seconds of the plain and the default fit, their F1, and that of a fit that searches every point."""
    X, y, truth, _ = planted(seed, *design)
    fits = [fitted(X, y, escape=None), fitted(X, y)]
    # No lambda below these is ever chosen, and each would take seconds.
    with mock.patch.object(SurfaceFitter, "must_fit_everything", True):
        fits.append(fitted(X, y, lambdas=fits[0][0].surface_.lambdas[:40]))
    return [*(seconds for _, seconds in fits[:2]), *(f1(model.coef_, truth) for model, _ in fits)]


def cost() -> None:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 8)) + rng.normal(size=(30, 1))
    tables = {"30 x 8": (X, 2 * X[:, 0] - X[:, 1] + rng.normal(size=30))}
    rows = []
    for name, table in (tables | {name: real_table(name) for name in ("eyedata", "riboflavin")}).items():
        fitted(*table)
        plain, auto = np.median(
            [[fitted(*table, escape=e, random_state=k)[1] for e in (None, "auto")] for k in range(9)], 0
        )
        rows.append([name, f"{plain:.2f}", f"{auto / plain:.1f}", "", "", ""])
    for design in DESIGNS:
        with ProcessPoolExecutor() as pool:
            results = list(pool.map(three_fits, range(6), [design] * 6))
        plain, auto, *scores = np.mean(results, axis=0)
        rows.append(
            [
                ", ".join(map(str, design)),
                f"{plain:.2f}",
                f"{auto / plain:.1f}",
                *(f"{x:.3f}" for x in scores),
            ]
        )
    header = [
        "data",
        "plain, seconds",
        "default over plain",
        "F1, plain",
        "F1, default",
        "F1, whole grid searched",
    ]
    print_table("Processor time and F1", header, rows)


def skglm_path(X: np.ndarray, y: np.ndarray, lambdas: np.ndarray) -> np.ndarray:
    from skglm import MCPRegression

    models = (MCPRegression(gamma=gamma, fit_intercept=False) for gamma in (1.5, 3, 10))
    return np.vstack([model.path(np.asfortranarray(X), y, lambdas)[1].T for model in models])


def abess_path(X: np.ndarray, y: np.ndarray, _: np.ndarray) -> np.ndarray:
    from abess import LinearRegression

    return np.array(
        [LinearRegression(support_size=k, fit_intercept=False).fit(X, y).coef_ for k in range(1, 26)]
    )


PATHS = {
    "lasso": lambda X, y, lambdas: lasso_path(X, y, alphas=lambdas)[1].T,
    "skglm": skglm_path,
    "abess": abess_path,
}


def one_draw(case: tuple[float, float, int]) -> list[dict]:
    """Every method chooses its point by the same five folds."""
    rho, signal, seed = case
    (X, y, truth, excess), folds = planted(seed, *SIZE, rho, signal), KFold(5)
    X, y = X - X.mean(axis=0), y - y.mean()
    coefs = {
        name: de.MCPRegressorCV(cv=folds, escape=e).fit(X, y).coef_
        for name, e in (("plain", None), ("default", "auto"))
    }
    lambdas = np.abs(y @ X).max() / len(y) * np.geomspace(1, 0.02, 30)
    for name, path in PATHS.items():
        errors = sum(
            ((path(X[a], y[a], lambdas) @ X[b].T - y[b]) ** 2).sum(axis=1) for a, b in folds.split(X)
        )
        coefs[name] = path(X, y, lambdas)[errors.argmin()]
    return [
        {"rho": rho, "signal": signal, "method": name, "F1": f1(c, truth), "excess": excess(c)}
        for name, c in coefs.items()
    ]


def support() -> None:
    import matplotlib.pyplot as plt

    one_draw((0.5, 10, 0))  # compiles, before the fork
    cases = [(rho, signal, seed) for rho in CORRELATIONS for signal in SIGNALS for seed in range(SEEDS)]
    with ProcessPoolExecutor() as pool:
        results = pd.DataFrame([row for rows in pool.map(one_draw, cases) for row in rows])
    means = results.groupby(["signal", "rho", "method"], sort=False).mean().unstack()
    print(means.round(2).to_string())
    figure, axes = plt.subplots(2, 3, figsize=(10, 5.6), sharex=True, sharey="row", layout="constrained")
    labels = {"default": "MCPRegressorCV()", "plain": "escape=None"}
    for row, (score, name) in zip(
        axes, {"F1": "F1 of the variables", "excess": "excess error / noise"}.items(), strict=True
    ):
        for ax, signal in zip(row, SIGNALS, strict=True):
            for method in ("default", "plain", "skglm", "abess", "lasso"):
                width = 2.6 if method == "default" else 1.3
                ax.plot(
                    means.loc[signal, (score, method)].sort_index(),
                    ".-",
                    lw=width,
                    label=labels.get(method, method),
                )
            ax.set(
                title=f"signal to noise {signal}" * (score == "F1"),
                xlabel="correlation of neighbours" * (score != "F1"),
            )
            ax.grid(alpha=0.3)
        row[0].set(ylabel=name, ylim=(0, None))
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(Path(__file__).parents[1] / "docs" / "selection.png", dpi=90)


def tables() -> None:
    rows = []
    for name, target in (("hitters.csv", "Salary"), ("ames.csv.gz", "Sale_Price")):
        table, results = pd.read_csv(data_path(f"regression/{name}")).dropna(subset=target), []
        dummies = pd.get_dummies(table.drop(columns=["rownames", target])).astype(float)
        for seed in range(100, 120):
            train, test = train_test_split(table, test_size=0.25, random_state=seed)
            model, lasso = (
                de.MCPRegressorCV().fit(train, target),
                make_pipeline(StandardScaler(), LassoCV(max_iter=5000)),
            )
            misses = (
                lasso.fit(dummies.loc[train.index], train[target]).predict(dummies.loc[test.index])
                - test[target]
            )
            sizes = np.count_nonzero(model.coef_), np.count_nonzero(lasso[-1].coef_)
            results.append([model.evaluate(test)["rmse"], np.sqrt(np.mean(misses**2)), *sizes])
        ours, theirs, *sizes = np.mean(results, axis=0)
        rows.append(
            [
                name,
                f"{ours:,.0f}",
                f"{theirs:,.0f}",
                f"{ours / theirs - 1:+.1%}",
                *(f"{x:.1f}" for x in sizes),
            ]
        )
    print_table(
        "Real tables", ["data", "RMSE", "RMSE, lasso", "difference", "variables", "variables, lasso"], rows
    )


def families() -> None:
    rows = []
    for name in OUTCOME_FILES:
        family, X, y, offset = real_outcomes(name)
        options = {
            "family": family,
            "n_lambdas": 20,
            "lambda_min_ratio": 0.2 if X.shape[1] > len(X) else 0.01,
        }
        surface = de.mcp_surface(X, y, offset=offset, **options)
        gains, deviances = surface.gain[4:][surface.surfaces["A"].converged[4:]], {None: [], "auto": []}
        for train, test in KFold(5, shuffle=True, random_state=0).split(X):
            for escape, found in deviances.items():
                model = de.MCPRegressorCV(escape=escape, **options)
                model.fit(X[train], y[train], offset=None if offset is None else offset[train])
                found.append(held_out_deviance(family, model.predict(X, offset), y, train, test))
        plain, auto = (np.mean(each) for each in deviances.values())
        rows.append(
            [name, family, f"{gains.mean():.2%}", f"{gains.max():.1%}", f"{plain:.4f}", f"{auto:.4f}"]
        )
    header = ["data", "family", "mean gain", "largest gain", "held-out deviance, plain", "with searches"]
    print_table("What the searches gain", header, rows)


def held_out_deviance(
    family: str, predicted: np.ndarray, y: np.ndarray, train: np.ndarray, test: np.ndarray
) -> float:
    if family == "cox":
        whole, part = (
            len(y[rows]) * likelihood(family, predicted[rows], y[rows])[0] for rows in (slice(None), train)
        )
        return 2 * (whole - part) / len(test)
    return (
        2 * log_loss(y[test], predicted[test])
        if family == "binomial"
        else mean_poisson_deviance(y[test], predicted[test])
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1), dask.config.set(scheduler="sync"):
        for part in sys.argv[1:] or ("cost", "support", "tables", "families"):
            globals()[part]()
