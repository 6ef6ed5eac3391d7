"""Run a surface and its folds: the one path behind `mcp_surface` and both estimators."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from dist_escape.checks import check_choice, check_integer, check_number
from dist_escape.core.progress import progress
from dist_escape.regression.api.result import MCPSurface
from dist_escape.regression.data.designs import Units
from dist_escape.regression.data.folds import ALL_ROWS, NO_FOLDS, Folds, GivenFolds
from dist_escape.regression.data.inputs import Table, as_factors
from dist_escape.regression.engine.checkpoint import open_checkpoint
from dist_escape.regression.engine.datasets import Dataset, Setup
from dist_escape.regression.engine.graph import SEARCHES, SurfaceGraph
from dist_escape.regression.engine.grid import Grid
from dist_escape.regression.engine.memory import plan_memory
from dist_escape.regression.engine.reduction import Reading, dataset_from_blocks, dataset_in_memory
from dist_escape.regression.engine.solutions import stacked
from dist_escape.regression.engine.solver import Settings
from dist_escape.runtime.blas import single_threaded_blas
from dist_escape.runtime.blocks import Blocks, call, evaluate
from dist_escape.runtime.signals import deferred_interrupts
from dist_escape.runtime.workers import check_worker_versions
from dist_escape.storage.arrays import checksum
from dist_escape.storage.location import Location

_INSPECTABLE = ("A", "B", "C", "gamma-order")


@dataclass(frozen=True)
class Options:
    """The arguments that `mcp_surface` and the estimators share, as the user gave them."""

    escape: str | None
    rho_min: float
    tol: float
    max_sweeps: int
    fit_intercept: bool
    penalty_factors: Any
    checkpoint: Any
    storage_options: dict[str, Any] | None

    def settings(self, table: Table) -> Settings:
        check_choice("escape", self.escape, SEARCHES)
        rho_min = check_number("rho_min", self.rho_min, least=0, below=np.nextafter(1, 2))
        intercept = (
            bool(self.fit_intercept) if isinstance(self.fit_intercept, np.bool_) else self.fit_intercept
        )
        return Settings(
            as_factors(self.penalty_factors, table),
            bool(check_choice("fit_intercept", intercept, (True, False))),
            rho_min if self.escape in ("selective", "auto") else None,
            check_number("tol", self.tol, above=0),
            check_integer("max_sweeps", self.max_sweeps, 1, 2**62),
        )


@dataclass(frozen=True)
class Outcome:
    surface: MCPSurface
    squared_errors: np.ndarray  # (n_folds, n_gamma, n_lambda): weighted sums over each fold's test rows
    test_weights: np.ndarray  # (n_folds,)
    unconverged_in_folds: np.ndarray  # (n_gamma, n_lambda)


@dataclass(frozen=True)
class _Facts:
    """What the driver needs to know of the data."""

    units: Units
    lambda_max: float
    n_rows: int
    fingerprint: str


def fit_surface(table: Table, grid: Grid, options: Options, folds: Folds = NO_FOLDS) -> Outcome:
    settings = options.settings(table)
    location = (
        None if options.checkpoint is None else Location.of(options.checkpoint, options.storage_options)
    )
    data, facts = _load(table, settings, folds, fingerprinted=location is not None)
    lambdas, saved = grid.lambdas(facts.lambda_max), None
    if location is not None:
        identity = _identity(table, facts, grid, options, settings, folds)
        saved, lambdas = open_checkpoint(location, identity, lambdas)

    task_counts: list[int] = []
    stages = SurfaceGraph(data, ALL_ROWS, lambdas, grid.gammas, saved, task_counts).surfaces(options.escape)
    tests = []
    for fold in range(folds.count):
        graph = SurfaceGraph(data, fold, lambdas, grid.gammas, saved, task_counts)
        tests.append(graph.test_errors(list(graph.surfaces(options.escape).values())[-1]))
    results = _run([*stages.values(), *tests], stop_between_tasks=saved is not None)
    if saved:
        saved.warn_of_gaps(sum(task_counts))

    *_, last = stages
    about: tuple[Any, ...] = (table.names, facts.n_rows, options.escape, settings.tol, {})
    made = {
        name: MCPSurface.from_fits(grid.gammas, lambdas, stacked(fits), facts.units, *about)
        for name, fits in zip(stages, results, strict=False)
        if name in (*_INSPECTABLE, last)
    }
    surface = replace(made[last], surfaces={name: made[name] for name in _INSPECTABLE if name in made})
    tested, shape = results[len(stages) :], (folds.count, *surface.objective.shape)
    squared_errors = np.reshape([[column.squared_errors for column in fold] for fold in tested], shape)
    errors = np.reshape([[column.error for column in fold] for fold in tested], shape)
    weights = np.array([fold[0].weight for fold in tested])
    return Outcome(surface, squared_errors, weights, errors.max(axis=0, initial=0) > settings.tol)


def _load(
    table: Table, settings: Settings, folds: Folds, fingerprinted: bool
) -> tuple[Blocks[Dataset], _Facts]:
    """Leave the dataset with a worker, from where it reaches each of the others once."""
    plan = plan_memory(table, folds.n_cells, folds.count + 1)
    check_worker_versions()
    setup = Setup(settings, folds, plan.budget, plan.solvers_kept)
    rows = (table.X, table.y, table.weights, Reading(table.names, plan.use_gram, fingerprinted), setup)
    if not table.is_lazy:
        dataset = dataset_in_memory(*rows)
        with single_threaded_blas():
            facts = _describe(dataset)
        # The solver built here serves the threads too, and a cluster gets the dataset without it.
        return Blocks.of([dataset], "mcp_data"), facts
    data, markers = dataset_from_blocks(*rows)
    with progress("reading blocks", len(markers) + 1) as work:
        kept, fetched = evaluate([data], [call(_describe, data.one()), markers], work.advance)
    return kept[0], fetched[0][0]


def _describe(dataset: Dataset) -> _Facts:
    solver = dataset.solver(ALL_ROWS)
    return _Facts(solver.units, solver.lambda_max, dataset.n_rows, dataset.fingerprint)


def _run(stages: list[Blocks[Any]], stop_between_tasks: bool) -> list[list[Any]]:
    with (
        deferred_interrupts(stop_between_tasks) as interrupt,
        progress("MC+ columns", sum(map(len, stages))) as work,
    ):

        def on_column() -> None:
            work.advance()
            interrupt.raise_if_requested()

        return evaluate(fetch=stages, on_block=on_column)[1]


def _identity(
    table: Table, facts: _Facts, grid: Grid, options: Options, settings: Settings, folds: Folds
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
        "escape": options.escape,
        "rho_min": settings.rho_min,
        "tol": settings.tol,
        "max_sweeps": settings.max_sweeps,
        "fit_intercept": settings.fit_intercept,
        "penalty_factors": checksum(settings.factors),
        "folds": splits,
    }


def warn_of_unconverged(surface: MCPSurface, unconverged: np.ndarray, max_sweeps: int) -> None:
    """One warning, which names the points marked in `unconverged` as runs of lambdas at each gamma."""
    if not unconverged.any():
        return
    runs = []
    for gamma, marks in zip(surface.gammas, unconverged, strict=True):
        edges = np.flatnonzero(np.diff(marks, prepend=False, append=False))
        for first, last in zip(surface.lambdas[edges[::2]], surface.lambdas[edges[1::2] - 1], strict=True):
            runs.append(
                f"gamma={gamma:.7g}, lambda={first:.4g}" + (f" to {last:.4g}" if last != first else "")
            )
    warnings.warn(
        f"{unconverged.sum()} of {unconverged.size} points did not converge to tol={surface.tol:g} within "
        f"max_sweeps={max_sweeps}, and are kept as they stand: {'; '.join(runs)}. Raise max_sweeps or tol.",
        ConvergenceWarning,
        stacklevel=3,
    )
