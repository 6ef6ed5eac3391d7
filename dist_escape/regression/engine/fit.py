"""The surfaces of one call, for all rows and for each fold, as they are computed step by step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from dist_escape.core.progress import progress
from dist_escape.errors import InputError
from dist_escape.regression.data.batches import RegressionData
from dist_escape.regression.data.designs import Units
from dist_escape.regression.data.folds import ALL_ROWS, Folds, GivenFolds
from dist_escape.regression.engine.checkpoint import open_checkpoint
from dist_escape.regression.engine.datasets import Dataset, RowCounts
from dist_escape.regression.engine.graph import Sheet, SurfaceGraph
from dist_escape.regression.engine.grid import Grid
from dist_escape.regression.engine.newton.sharded import ShardedData
from dist_escape.regression.engine.newton.solver import NewtonSolver
from dist_escape.regression.engine.reduction import load
from dist_escape.regression.engine.solutions import Solutions, stacked
from dist_escape.regression.engine.solver import SolverSettings
from dist_escape.runtime.blas import single_threaded_blas
from dist_escape.runtime.blocks import Blocks, evaluate
from dist_escape.runtime.signals import deferred_interrupts
from dist_escape.storage.arrays import checksum
from dist_escape.storage.location import Location

T = TypeVar("T")
INSPECTABLE = ("A", "B", "C", "gamma-order")


@dataclass(frozen=True)
class Facts:
    """What the driver needs to know of the data."""

    units: Units
    means: np.ndarray
    counts: RowCounts
    test_weights: np.ndarray  # of each fold
    lambda_max: float
    usual_curvature: float
    nearly_convex_gamma: float
    # For each unit of weight: the deviance without any variable, and what a likelihood's objectives leave out.
    null_deviance: float
    saturated_loss: float


class SurfaceFitter:
    def __init__(
        self,
        table: RegressionData,
        grid: Grid,
        settings: SolverSettings,
        escape: str | None,
        ridges: Sequence[float],
        folds: Folds,
        checkpoint: Location | None,
        by_ranking: bool = False,
    ) -> None:
        self.escape, self.ridges, self.n_folds, self._by_ranking = escape, ridges, folds.count, by_ranking
        self._dataset = data = load(table, settings, folds, fingerprinted=checkpoint is not None)
        if by_ranking and isinstance(data, ShardedData):
            raise InputError(
                'The AUC needs all rows in one place, and X is too large for that. Use scoring="deviance".'
            )
        self._data = data if isinstance(data, Blocks) else Blocks.of([data], "mcp_data")
        if folds.count and not isinstance(data, Blocks | ShardedData):
            # Several rounds of tasks follow, which are to find the data and its caches on the workers.
            self._data.persist()
        self.facts = self.ask(_describe, ridges)
        self.gammas, self.lambdas, self._saved = grid.gammas, grid.lambdas(self.facts.lambda_max), None
        if checkpoint is not None:
            identity = _identity(table, self.facts, grid, escape, settings, ridges, folds)
            self._saved, self.lambdas = open_checkpoint(checkpoint, identity, self.lambdas)
        self._sheets = {
            (r, fold): Sheet(
                fold, ridge, ("all" if fold == ALL_ROWS else f"fold{fold}") + f"-ridge{r}" * (r > 0)
            )
            for r, ridge in enumerate(ridges)
            for fold in (ALL_ROWS, *range(folds.count))
        }
        # For each sheet, its surfaces by name, a column for each gamma. "result" is the lowest.
        self._surfaces: dict[Sheet, dict[str, list[Solutions]]] = {
            sheet: {} for sheet in self._sheets.values()
        }
        self._task_counts: list[int] = []

    @property
    def must_fit_everything(self) -> bool:
        """A checkpoint of version 1 has searches over the whole of a fixed grid, and goes on as it began."""
        return self._saved is not None and self._saved.version == 1

    def surface(self, ridge: int, fold: int = ALL_ROWS, name: str = "result") -> Solutions:
        """All points, gamma by gamma. `ridge` is a place among `ridges`."""
        return stacked(self.columns(ridge, fold)[name])

    def columns(self, ridge: int, fold: int = ALL_ROWS) -> dict[str, list[Solutions]]:
        return self._surfaces[self._sheets[ridge, fold]]

    def field(self, name: str, folds: Sequence[int]) -> np.ndarray:
        """Of the results, with the shape (ridges, folds, gammas, lambdas)."""
        ridges = range(len(self.ridges))
        return np.array(
            [
                [[each.points[name] for each in self.columns(r, fold)["result"]] for fold in folds]
                for r in ridges
            ]
        )

    def fit_everything(self) -> None:
        graphs = {}
        for sheet in self._surfaces:
            graph = self._graph(sheet, self.lambdas, self.gammas)
            graphs[sheet] = graph, {"A": (plain := graph.plain()), **graph.escapes(plain, self.escape)}
        self._surfaces = self._computed(graphs)

    def descend(self, further: np.ndarray | None = None) -> None:
        """Fit the plain surfaces, or go on with their chains down some `further` lambdas."""
        graphs, suffix = {}, "" if further is None else f"-{len(self.lambdas)}"
        for sheet, surfaces in self._surfaces.items():
            graph = self._graph(sheet, self.lambdas if further is None else further, self.gammas, suffix)
            graphs[sheet] = (
                graph,
                {"A": graph.plain([each.take(slice(-1, None)) for each in surfaces.get("result", ())])},
            )
        for sheet, surfaces in self._computed(graphs).items():
            earlier, columns = self._surfaces[sheet].get("result"), surfaces["result"]
            columns = list(map(stacked, zip(earlier, columns, strict=True))) if earlier else columns
            self._surfaces[sheet] = {"A": columns, "result": columns}
        self.lambdas = self.lambdas if further is None else np.append(self.lambdas, further)

    def search(self, ridge: int, gammas: slice, places: np.ndarray) -> None:
        """Search from the plain points at these `places` of each gamma. Elsewhere each new surface is the plain one."""
        graphs, suffix = {}, f"-{gammas.start}-{checksum(places.astype(np.int64))[:8]}"
        for fold in (ALL_ROWS, *range(self.n_folds)):
            sheet = self._sheets[ridge, fold]
            graph = self._graph(sheet, self.lambdas[places], self.gammas[gammas], suffix)
            plain = Blocks.of(map(Solutions.take, self._surfaces[sheet]["A"][gammas], places))
            graphs[sheet] = graph, graph.escapes(plain, self.escape, is_brief=fold != ALL_ROWS)
        for sheet, surfaces in self._computed(graphs).items():
            for name, parts in surfaces.items():
                self._surfaces[sheet][name] = columns = list(self._surfaces[sheet]["A"])
                columns[gammas] = map(Solutions.with_points, columns[gammas], places, parts)

    def warn_of_gaps(self) -> None:
        if self._saved:
            self._saved.warn_of_gaps(sum(self._task_counts))

    def ask(self, function: Callable[..., T], *arguments: object) -> T:
        """`function(dataset, *arguments)`, wherever the dataset is."""
        if isinstance(self._dataset, Blocks | ShardedData):
            return self._evaluate([self._data.map(function, *arguments)], None)[0][0]
        # The solvers built here serve the threads too, and a cluster gets the dataset without them.
        with single_threaded_blas():
            return function(self._dataset, *arguments)

    def _graph(self, sheet: Sheet, lambdas: np.ndarray, gammas: np.ndarray, suffix: str = "") -> SurfaceGraph:
        lambdas = np.broadcast_to(lambdas, (len(gammas), lambdas.shape[-1]))
        return SurfaceGraph(self._data, sheet, lambdas, gammas, self._saved, self._task_counts, suffix)

    def _computed(
        self, graphs: dict[Sheet, tuple[SurfaceGraph, dict[str, Blocks[Solutions]]]]
    ) -> dict[Sheet, dict[str, list[Solutions]]]:
        """Of a fold only the result, with its test scores. Of all rows, also the surfaces that users can inspect."""
        wanted: dict[tuple[Sheet, str], Blocks[Solutions]] = {}
        for sheet, (graph, surfaces) in graphs.items():
            *_, result = surfaces.values()
            if sheet.fold == ALL_ROWS:
                wanted |= {(sheet, name): surfaces[name] for name in INSPECTABLE if name in surfaces}
            wanted[sheet, "result"] = (
                result if sheet.fold == ALL_ROWS else graph.tested(result, self._by_ranking)
            )
        distinct = list({blocks.name: blocks for blocks in wanted.values()}.values())
        with (
            deferred_interrupts(self._saved is not None) as interrupt,
            progress("MC+ columns", sum(map(len, distinct))) as work,
        ):

            def on_column() -> None:
                work.advance()
                interrupt.raise_if_requested()

            values = dict(zip(distinct, self._evaluate(distinct, on_column), strict=True))
        results: dict[Sheet, dict[str, list[Solutions]]] = {sheet: {} for sheet in graphs}
        for (sheet, name), blocks in wanted.items():
            results[sheet][name] = values[blocks]
        return results

    def _evaluate(self, fetch: list[Blocks[Any]], on_block: Callable[[], None] | None) -> list[list[Any]]:
        if isinstance(self._dataset, ShardedData):
            return self._dataset.passes.evaluate(fetch, on_block)
        return evaluate(fetch, on_block=on_block)


def _describe(data: Dataset, ridges: Sequence[float]) -> Facts:
    solvers, folds = [data.solver(ALL_ROWS, ridge) for ridge in ridges], data.setup.folds
    solver, units = solvers[0], solvers[0].units
    return Facts(
        units,
        data.means(),
        data.counts,
        np.array([data.weight(folds.parts(fold)[1]) for fold in range(folds.count)]),
        max(each.lambda_max for each in solvers),
        solver.usual_curvature,
        solver.nearly_convex_gamma,
        *(solver.null_losses if isinstance(solver, NewtonSolver) else (units.y_norm**2 / units.weight, 0.0)),
    )


def _identity(
    table: RegressionData,
    facts: Facts,
    grid: Grid,
    escape: str | None,
    settings: SolverSettings,
    ridges: Sequence[float],
    folds: Folds,
) -> dict[str, Any]:
    if isinstance(folds, GivenFolds):
        splits = " ".join(map(checksum, (folds.cell_of_row, folds.train, folds.test)))
    else:
        splits = f"{folds.count} with seed {folds.seed}" if folds.count else "none"
    # At a fixed largest lambda, to describe the rule and not this processor's rounding.
    lambdas = np.float32(grid.lambdas(1.0))
    return {
        "data": f"{table.shape[0]} x {table.shape[1]}, {facts.counts.digest:016x}",
        "lambdas": f"{np.size(lambdas)} down to {np.min(lambdas):g}, {checksum(np.asarray(lambdas))}",
        "gammas": [f"{gamma:.12g}" for gamma in grid.gammas],
        "escape": escape,
        "rho_min": settings.rho_min,
        "tol": settings.tol,
        "max_sweeps": settings.max_sweeps,
        "fit_intercept": settings.standardization.fit_intercept,
        "penalty_factors": checksum(settings.penalty_factors),
        "folds": splits,
        # These are left out at their defaults, as they are in a checkpoint of format version 1.
        **({"family": table.rules.family} if settings.loss else {}),
        **({"penalty_onset": settings.onset} if settings.onset else {}),
        **({"ridge": list(ridges)} if any(ridges) else {}),
        **(
            {"left_out": left_out}
            if (left_out := np.flatnonzero(np.isinf(settings.standardization.resolution)).tolist())
            else {}
        ),
    }
