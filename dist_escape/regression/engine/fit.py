"""Run a surface and its folds."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dist_escape.core.progress import progress
from dist_escape.regression.data.folds import ALL_ROWS, Folds, GivenFolds
from dist_escape.regression.data.inputs import RegressionData
from dist_escape.regression.engine.checkpoint import open_checkpoint
from dist_escape.regression.engine.graph import SurfaceGraph
from dist_escape.regression.engine.grid import Grid
from dist_escape.regression.engine.reduction import Facts, load
from dist_escape.regression.engine.solutions import Solutions
from dist_escape.regression.engine.solver import SolverSettings
from dist_escape.runtime.blocks import Blocks, evaluate
from dist_escape.runtime.signals import deferred_interrupts
from dist_escape.storage.arrays import checksum
from dist_escape.storage.location import Location


@dataclass(frozen=True)
class SurfaceFit:
    lambdas: np.ndarray
    facts: Facts
    stages: dict[str, list[Solutions]]  # a column for each gamma. The last stage is the result.
    squared_errors: np.ndarray  # (n_folds, n_gamma, n_lambda): weighted sums over each fold's test rows
    test_weights: np.ndarray  # (n_folds,)
    unconverged_in_folds: np.ndarray  # (n_gamma, n_lambda)


def fit_surface(
    table: RegressionData,
    grid: Grid,
    settings: SolverSettings,
    escape: str | None,
    folds: Folds,
    checkpoint: Location | None,
) -> SurfaceFit:
    data, facts = load(table, settings, folds, fingerprinted=checkpoint is not None)
    lambdas, saved = grid.lambdas(facts.lambda_max), None
    if checkpoint is not None:
        identity = _identity(table, facts, grid, escape, settings, folds)
        saved, lambdas = open_checkpoint(checkpoint, identity, lambdas)

    task_counts: list[int] = []
    stages = SurfaceGraph(data, ALL_ROWS, lambdas, grid.gammas, saved, task_counts).surfaces(escape)
    tests = []
    for fold in range(folds.count):
        graph = SurfaceGraph(data, fold, lambdas, grid.gammas, saved, task_counts)
        tests.append(graph.test_errors(list(graph.surfaces(escape).values())[-1]))
    results = _run([*stages.values(), *tests], stop_between_tasks=saved is not None)
    if saved:
        saved.warn_of_gaps(sum(task_counts))

    tested, shape = results[len(stages) :], (folds.count, len(grid.gammas), len(lambdas))
    errors = np.reshape([[column.error for column in fold] for fold in tested], shape)
    return SurfaceFit(
        lambdas,
        facts,
        dict(zip(stages, results, strict=False)),
        squared_errors=np.reshape([[column.squared_errors for column in fold] for fold in tested], shape),
        test_weights=np.array([fold[0].weight for fold in tested]),
        unconverged_in_folds=errors.max(axis=0, initial=0) > settings.tol,
    )


def _run(stages: list[Blocks[Any]], stop_between_tasks: bool) -> list[list[Any]]:
    with (
        deferred_interrupts(stop_between_tasks) as interrupt,
        progress("MC+ columns", sum(map(len, stages))) as work,
    ):

        def on_column() -> None:
            work.advance()
            interrupt.raise_if_requested()

        return evaluate(stages, on_block=on_column)


def _identity(
    table: RegressionData,
    facts: Facts,
    grid: Grid,
    escape: str | None,
    settings: SolverSettings,
    folds: Folds,
) -> dict[str, Any]:
    if isinstance(folds, GivenFolds):
        splits = " ".join(map(checksum, (folds.cell_of_row, folds.train, folds.test)))
    else:
        splits = f"{folds.count} with seed {folds.seed}" if folds.count else "none"
    # At a fixed largest lambda, to describe the rule and not this processor's rounding.
    lambdas = np.float32(grid.lambdas(1.0))
    return {
        "data": f"{table.X.shape[0]} x {table.X.shape[1]}, {facts.fingerprint}",
        "lambdas": f"{np.size(lambdas)} down to {np.min(lambdas):g}, {checksum(np.asarray(lambdas))}",
        "gammas": [f"{gamma:.12g}" for gamma in grid.gammas],
        "escape": escape,
        "rho_min": settings.rho_min,
        "tol": settings.tol,
        "max_sweeps": settings.max_sweeps,
        "fit_intercept": settings.fit_intercept,
        "penalty_factors": checksum(settings.penalty_factors),
        "folds": splits,
    }
