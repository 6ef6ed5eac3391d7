"""`MatrixFactorizationCV`: k-fold choice of lam and rank."""

import threading
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, DTypeLike

from dist_escape.checks import Seed, check_choice, check_integer, check_number
from dist_escape.core.progress import Progress, logger, progress
from dist_escape.core.protocols import Escape
from dist_escape.errors import InputError
from dist_escape.factorization.api.base import FactorModel
from dist_escape.factorization.api.estimator import MatrixFactorization
from dist_escape.factorization.api.parameters import MAX_RANK, checked_settings
from dist_escape.factorization.engine.auto_lam import automatic_lam
from dist_escape.factorization.engine.fit import fit, problem_of
from dist_escape.factorization.engine.memory import fits_at_once, place_shards
from dist_escape.factorization.engine.settings import FitSettings
from dist_escape.factorization.engine.start import fit_biases
from dist_escape.factorization.serving.scoring import Scorer
from dist_escape.ratings.ingest.arguments import ArgumentReader
from dist_escape.ratings.ingest.sources import RatingsLike
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.runtime.scheduler import map_in_threads

_AROUND_AUTOMATIC = (0.5, 0.7, 0.85, 1.0, 1.2, 1.5, 2.0)
_MOST_CANDIDATES = 1000


class MatrixFactorizationCV(FactorModel):
    """Chooses lam and rank by cross-validation, then fits all ratings with them.

    Folds are views of the ingested ratings. Several folds run at once, each warm-started along lam.

    Parameters
    ----------
    ranks : one rank or several.
    lams : several numbers, or None for seven values from half to twice the automatic lam.
    cv : the number of folds.
    metric : "rmse" or "mae".

    The others are those of `MatrixFactorization`.

    Attributes
    ----------
    lam_, rank_ : the choice.
    best_score_ : its mean error over the folds.
    cv_results_ : a row for each rank, lam and fold, with its rmse, mae and sweeps.
    """

    def __init__(
        self,
        ranks: int | Sequence[int] = (32,),
        lams: Sequence[float] | None = None,
        cv: int = 5,
        metric: str = "rmse",
        *,
        penalty: str = "sqrt",
        biases: bool = True,
        escape: Escape = "auto",
        max_sweeps: int = 100,
        tol: float = 1e-4,
        random_state: Seed = 0,
        lam_bias: float = 3.0,
        sample_size: int = 50,
        dtype: DTypeLike = "float32",
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        self.ranks = ranks
        self.lams = lams
        self.cv = cv
        self.metric = metric
        self.penalty = penalty
        self.biases = biases
        self.escape = escape
        self.max_sweeps = max_sweeps
        self.tol = tol
        self.random_state = random_state
        self.lam_bias = lam_bias
        self.sample_size = sample_size
        self.dtype = dtype
        self.storage_options = storage_options

    def fit(self, X: RatingsLike, y: ArrayLike | None = None) -> Self:
        """Takes what `MatrixFactorization.fit` takes."""
        settings, ranks, lams = self._plan()
        ratings = ArgumentReader(self.storage_options).ratings(X, y)
        if lams is None:
            problem = problem_of(ratings, settings)
            centre = automatic_lam(problem, fit_biases(problem, settings.lam_bias)[1])
            lams = [centre * factor for factor in _AROUND_AUTOMATIC]
        results = _cross_validate(ratings, settings, ranks, lams, self.cv)
        means = results.groupby(["rank", "lam"])[self.metric].mean()
        rank, lam = means.idxmin()
        if len(lams) > 1 and lam in (lams[0], lams[-1]):
            logger.warning("The best lam, %.4g, is at the edge of the grid. A wider grid may do better.", lam)
        self._result = fit(ratings, replace(settings, rank=int(rank), lam=float(lam)))
        self.cv_results_, self.best_score_ = results, float(means.min())
        return self

    def _plan(self) -> tuple[FitSettings, list[int], list[float] | None]:
        check_integer("cv", self.cv, 2, 100)
        check_choice("metric", self.metric, ("rmse", "mae"))
        ranks = sorted({check_integer("Each rank", rank, 1, MAX_RANK) for rank in _listed(self.ranks)})
        lams = None
        if self.lams is not None:
            lams = sorted({check_number("Each lam", lam, above=0) for lam in _listed(self.lams)})
        size = len(ranks) * len(_AROUND_AUTOMATIC if lams is None else lams)
        if not 0 < size <= _MOST_CANDIDATES:
            raise InputError(
                f"The grid has {size:,} points. Give from 1 to {_MOST_CANDIDATES:,} pairs of rank and lam."
            )
        parameters = {**MatrixFactorization().get_params(), **self.get_params(deep=False), "rank": ranks[-1]}
        return checked_settings(parameters), ranks, lams

    def _selection(self) -> dict[str, Any]:
        return {"best_score": self.best_score_, "results": self.cv_results_.to_dict("list")}


def _listed(values: Any) -> list[Any]:
    return list(values) if np.iterable(values) and not isinstance(values, str) else [values]


def _cross_validate(
    ratings: ShardedRatings, settings: FitSettings, ranks: Sequence[int], lams: Sequence[float], folds: int
) -> pd.DataFrame:
    at_once = fits_at_once(ratings, settings.rank, settings.dtype, folds)
    cancelled = threading.Event()

    def one_fold(fold: int, bar: Progress) -> list[dict[str, Any]]:
        train, test = ratings.split(settings.seed, fold / folds, (fold + 1) / folds)
        exchange = place_shards(train, settings.rank, settings.dtype, at_once)
        scorer = Scorer(test, train.ids)
        rows: list[dict[str, Any]] = []
        for rank in ranks:
            fitted = None
            # Upwards: a large lam kills columns, and plain sweeps could not revive them at a smaller one.
            for lam in lams:
                candidate = replace(settings, rank=rank, lam=lam)
                outcome = fit(train, candidate, fitted, None, lambda _: cancelled.is_set(), exchange)
                if cancelled.is_set():
                    return rows
                fitted = outcome.fitted
                errors = scorer.scores([side.blocks() for side in fitted.sides], fitted.model)
                scores = {"rmse": errors["rmse"], "mae": errors["mae"], "sweeps": outcome.sweeps}
                rows.append({"rank": rank, "lam": lam, "fold": fold, **scores})
                bar.advance()
        return rows

    # These threads only submit graphs: while one fold waits for its slowest shard, another fills the gap.
    with (
        progress("cross-validating", folds * len(ranks) * len(lams)) as bar,
        map_in_threads(partial(one_fold, bar=bar), range(folds), at_once) as results,
    ):
        try:
            rows = [row for fold in results for row in fold]
        finally:
            cancelled.set()
    return pd.DataFrame(rows).sort_values(["rank", "lam", "fold"], ignore_index=True)
