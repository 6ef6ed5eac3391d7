"""Choosing the rank, lam and any other weights by cross-validation, for any model."""

import itertools
import threading
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dist_escape.checks import check_choice, check_integer, check_number
from dist_escape.core.progress import Progress, logger, progress
from dist_escape.errors import InputError
from dist_escape.factorization.api.base import FactorModel
from dist_escape.factorization.api.parameters import MAX_RANK, checked_settings
from dist_escape.factorization.api.saving import SavedContents
from dist_escape.factorization.engine.fit import fit, problem_of
from dist_escape.factorization.engine.fitted import Fitted
from dist_escape.factorization.engine.memory import fits_at_once, place_shards
from dist_escape.factorization.engine.settings import FitSettings
from dist_escape.ratings.ingest.sources import RatingsLike
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.runtime.scheduler import map_in_threads
from dist_escape.storage.archive import Archive

Grid = dict[str, Sequence[float]]  # "rank" first and "lam" last

_MOST_CANDIDATES = 1000
# An automatic grid whose best value is at its edge goes on by this factor, at most so many times.
_WIDER, _MOST_WIDENINGS = 1.8, 10


class CrossValidated(FactorModel):
    """Its parameters are those of `_SINGLE`, with a plural for the rank and for each key of `_around_automatic`."""

    _SINGLE: ClassVar[type[FactorModel]]
    _SCORES: ClassVar[dict[str, int]]  # 1 where lower is better, and -1 where higher is
    cv: int
    metric: str

    @property
    def _around_automatic(self) -> dict[str, Sequence[float]]:
        """Multiples of what a single fit would choose."""
        return {"lam": (0.5, 0.7, 0.85, 1.0, 1.2, 1.5, 2.0)}

    def fit(self, X: RatingsLike, y: ArrayLike | None = None) -> Self:
        """Choose the parameters, fit all of the data with them, and return the model.

        Parameters
        ----------
        They are those of `MatrixFactorization.fit`.
        """
        (settings, given), ratings = self._plan(), self._training_ratings(X, y)
        grid, results = dict(given), pd.DataFrame()
        if automatic := [name for name in self._around_automatic if not given[name]]:
            centre = settings.recipe.begin(problem_of(ratings, settings), None, settings.seed).chosen
            grid |= {
                name: [centre[name] * each for each in self._around_automatic[name]] for name in automatic
            }
        new = [grid]
        for _ in range(1 + _MOST_WIDENINGS):
            results = pd.concat([results, *(self._cross_validate(ratings, settings, part) for part in new)])
            results = results.sort_values([*grid, "fold"], ignore_index=True)
            means = results.groupby(list(grid))[self.metric].mean()
            best = dict(zip(grid, (self._SCORES[self.metric] * means).idxmin(), strict=True))
            tried = {name: sorted(set(results[name])) for name in grid}
            edges = {
                name: beyond
                for name in grid
                if name != "rank" and (beyond := _beyond(best[name], tried[name]))
            }
            # Only along the line through the best point, and not once the score has levelled off.
            line = {name: [value] for name, value in best.items()}
            new = [
                line | {name: [value]}
                for name, value in edges.items()
                if name in automatic and _still_gains(means, best, name)
            ]
            if not new:
                break
        for name in edges:
            if name not in automatic or new:
                logger.warning(
                    "The best %s, %.4g, is at the edge of the grid. A wider grid may do better.",
                    name,
                    best[name],
                )
        self.cv_results_, self.best_score_ = results, float(means[tuple(best.values())])
        return self._fit(_with(settings, best), ratings)

    def _settings(self) -> FitSettings:
        return self._plan()[0]

    def _plan(self) -> tuple[FitSettings, Grid]:
        """An empty list stands for automatic values."""
        check_integer("cv", self.cv, 2, 100)
        check_choice("metric", self.metric, self._SCORES)
        given, size = self.get_params(deep=False), 1
        grid: Grid = {
            "rank": sorted(
                {check_integer("Each rank", each, 1, MAX_RANK) for each in _listed(given["ranks"])}
            )
        }
        for name, multiples in self._around_automatic.items():
            values = given[f"{name}s"]
            grid[name] = (
                []
                if values is None
                else sorted({check_number(f"Each {name}", each, above=0) for each in _listed(values)})
            )
            size *= len(multiples if values is None else grid[name])
        if not 0 < (size := size * len(grid["rank"])) <= _MOST_CANDIDATES:
            raise InputError(f"The grid has {size:,} points. Give from 1 to {_MOST_CANDIDATES:,}.")
        parameters = self._SINGLE().get_params() | given | {"rank": grid["rank"][-1]}
        return checked_settings(parameters, self._recipe(parameters)), grid

    def _mean_scores(self) -> pd.DataFrame:
        """A row for each point of the grid."""
        return self.cv_results_.groupby(["rank", *self._around_automatic], as_index=False)[
            list(self._SCORES)
        ].mean()

    def _selection(self) -> dict[str, Any]:
        return {"best_score": self.best_score_, "results": self.cv_results_.to_dict("list")}

    @classmethod
    def _reads(cls, archive: Archive) -> bool:
        return archive.kind == cls._FORMAT.kind and bool(archive.metadata.get("selection"))

    def _restore(self, saved: SavedContents) -> None:
        super()._restore(saved)
        selection = saved.metadata["selection"]
        self.cv_results_, self.best_score_ = pd.DataFrame(selection["results"]), selection["best_score"]

    def _cross_validate(self, ratings: ShardedRatings, settings: FitSettings, grid: Grid) -> pd.DataFrame:
        at_once, cancelled = (
            fits_at_once(ratings, settings.rank, settings.dtype, settings.row_solver(ratings), self.cv),
            threading.Event(),
        )
        points = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]

        def one_fold(fold: int, bar: Progress) -> list[dict[str, Any]]:
            train, test = ratings.split(settings.seed, fold / self.cv, (fold + 1) / self.cv)
            exchange = place_shards(train, settings.rank, settings.dtype, settings.row_solver(train), at_once)
            scorer, rows = self._scorer(test, train), []
            fitted: Fitted | None = None
            for point in points:
                # Upwards along lam: a large one kills columns, which plain sweeps could not revive at a smaller one.
                start = None if point["lam"] == grid["lam"][0] else fitted
                result = fit(
                    train, _with(settings, point), start, None, lambda _: cancelled.is_set(), exchange
                )
                if cancelled.is_set():
                    break
                fitted, scores = result.fitted, scorer.scores(result.fitted)
                rows.append(
                    point
                    | {"fold": fold}
                    | {name: scores[name] for name in self._SCORES}
                    | {"sweeps": result.sweeps}
                )
                bar.advance()
            return rows

        # These threads only submit graphs: while one fold waits for its slowest shard, another fills the gap.
        with (
            progress("cross-validating", self.cv * len(points)) as bar,
            map_in_threads(partial(one_fold, bar=bar), range(self.cv), at_once) as results,
        ):
            try:
                return pd.DataFrame([row for fold in results for row in fold])
            finally:
                cancelled.set()


def _with(settings: FitSettings, point: dict[str, Any]) -> FitSettings:
    weights = {name: float(value) for name, value in point.items() if name != "rank"}
    return replace(settings, rank=int(point["rank"]), recipe=replace(settings.recipe, **weights))


def _beyond(best: float, tried: Sequence[float]) -> float | None:
    """The next value outwards, if the best is at an edge."""
    return (
        None
        if len(tried) < 2
        else best / _WIDER
        if best == tried[0]
        else best * _WIDER
        if best == tried[-1]
        else None
    )


def _still_gains(means: pd.Series, best: dict[str, float], name: str) -> bool:
    """Whether the best score differs from that of its neighbour along `name` by more than rounding."""
    others = [level for level in best if level != name]
    line = means.xs(tuple(best[level] for level in others), level=others)
    neighbour = line.iloc[min(1, len(line) - 1)] if best[name] == line.index[0] else line.iloc[-2]
    return bool(abs(line[best[name]] - neighbour) > 1e-4 * abs(neighbour))


def _listed(values: Any) -> list[Any]:
    return list(values) if np.iterable(values) and not isinstance(values, str) else [values]
