"""Choosing lambda, gamma and the ridge, by cross-validation or by an information criterion."""

from collections.abc import Iterable
from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import dask.array
import numpy as np
from numpy.typing import ArrayLike

from dist_escape.checks import Seed, check_choice, check_integer, check_seed
from dist_escape.errors import InputError
from dist_escape.regression.api import criteria
from dist_escape.regression.api.estimator import MCPModel
from dist_escape.regression.api.focus import Standing, further_lambdas, worth_searching
from dist_escape.regression.data.batches import RegressionData
from dist_escape.regression.data.folds import ALL_ROWS, MOST_FOLDS, NO_FOLDS, Folds, GivenFolds, RandomFolds
from dist_escape.regression.data.inputs import TableLike, VectorLike
from dist_escape.regression.engine.fit import SurfaceFitter
from dist_escape.regression.engine.grid import surface_grid
from dist_escape.regression.losses import FAMILIES
from dist_escape.runtime.outages import computed
from dist_escape.tables.pairing import in_sequence
from dist_escape.tables.row_order import is_dask_frame

_BY_FOLDS, _BY_FORMULA = ("best", "1se"), ("bic", "ebic")
_MOST_RIDGES = 100


class AtTheBestPoint(MCPModel):
    _SAVED_ARRAYS = (
        *MCPModel._SAVED_ARRAYS,
        *("cv_error", "cv_standard_error", "fold_errors", "selection_frequency", "bic", "ridge_scores"),
    )
    lambdas: ArrayLike | None
    gammas: ArrayLike | None
    ridge: ArrayLike
    cv: Any
    criterion: str
    scoring: str
    random_state: Seed
    n_lambdas: int
    lambda_min_ratio: float

    def fit(
        self,
        X: TableLike,
        y: VectorLike,
        sample_weight: VectorLike = None,
        groups: VectorLike = None,
        *,
        offset: VectorLike = None,
        strata: VectorLike = None,
    ) -> Self:
        """Choose the point, and return the fitted model.

        Parameters
        ----------
        groups : n labels, or the name of a column. Rows with the same label stay in one fold.

        The others are those of `mcp_surface`.
        """
        options, by_folds = (
            self._options(),
            check_choice("criterion", self.criterion, _BY_FOLDS + _BY_FORMULA) in _BY_FOLDS,
        )
        grid = surface_grid(self.lambdas, self.gammas, self.n_lambdas, self.lambda_min_ratio, options.penalty)
        ridges, by_ranking = self._ridges(by_folds), self._is_by_ranking()
        cv = in_sequence("cv", self.cv) if by_folds else None
        table = options.data(
            X,
            y,
            self._IS_CLASSIFIER,
            sample_weight=sample_weight,
            offset=offset,
            strata=strata,
            groups=groups if by_folds or isinstance(groups, str) else None,
            cv=cv if _labels_each_row(cv) else None,
        )
        fitter = options.fitter(
            table, grid, ridges, self._folds(table, cv) if by_folds else NO_FOLDS, by_ranking
        )
        if fitter.must_fit_everything:
            fitter.fit_everything()
        else:
            self._explore(fitter, grid.may_continue, options.tol)

        standing = self._standing(fitter)
        if self.criterion == "1se":
            r, g, k = criteria.sparsest_within_one_error(standing.scores, standing.errors, standing.n_nonzero)
        else:
            r, g, k = criteria.lowest(standing.scores)
        self._forget()
        self.ridge_scores_ = standing.scores.min(axis=(1, 2))
        if by_folds:
            folds, mean, error = self._curves(fitter)
            self.fold_errors_, self.cv_error_, self.cv_standard_error_ = folds[:, r], mean[r], error[r]
            chosen = [
                fitter.columns(r, fold)["result"][g].beta[[k]].indices for fold in range(fitter.n_folds)
            ]
            self.selection_frequency_ = np.bincount(np.concatenate(chosen), minlength=table.shape[1]) / len(
                chosen
            )
        else:
            self.bic_ = standing.scores[r]
        return self._conclude(X, table, fitter, options.surface(table, fitter, r), g, k)

    def _explore(self, fitter: SurfaceFitter, may_continue: bool, tol: float) -> None:
        """Descend plainly as far down lambda as pays, and then search where a point could be chosen."""
        facts = fitter.facts
        fitter.descend()
        standing = self._standing(fitter)
        while may_continue and len(further := further_lambdas(standing, fitter.lambdas, facts, tol)):
            fitter.descend(further)
            standing = self._standing(fitter)
        for r, (scores, errors) in enumerate(zip(standing.scores, standing.errors, strict=True)):
            grid = fitter.gammas, fitter.lambdas, facts.nearly_convex_gamma
            if self.escape and (part := worth_searching(scores, errors, *grid, self.criterion == "1se")):
                fitter.search(r, *part)

    def _standing(self, fitter: SurfaceFitter) -> Standing:
        unexplained, separated = (
            fitter.field(name, [ALL_ROWS])[:, 0] for name in ("unexplained", "separated")
        )
        columns = (fitter.columns(r)["result"] for r in range(len(fitter.ridges)))
        sizes, facts = (
            np.array([[np.diff(each.beta.indptr) for each in surface] for surface in columns]),
            fitter.facts,
        )
        if fitter.n_folds:
            _, scores, errors = self._curves(fitter)
        else:
            is_likelihood = FAMILIES[self.family] is not None
            shape = facts.counts.observations if is_likelihood else facts.counts.used, len(facts.means)
            null = facts.null_deviance if is_likelihood else None
            scores = criteria.information_criterion(unexplained, sizes, shape, null, self.criterion == "ebic")
            errors = np.zeros(scores.shape)
        return Standing(np.where(separated & ~separated.all(), np.inf, scores), errors, sizes, unexplained)

    def _curves(self, fitter: SurfaceFitter) -> tuple[np.ndarray, ...]:
        held_out = fitter.field("held_out", range(fitter.n_folds)).swapaxes(0, 1)
        return criteria.cross_validation_curves(
            1 - held_out if self._is_by_ranking() else held_out, fitter.facts.test_weights
        )

    def _is_by_ranking(self) -> bool:
        loss = FAMILIES[check_choice("family", self.family, FAMILIES)]
        choices = ["deviance", *([loss.ranking] if loss and loss.ranking else [])]
        return bool(
            check_choice(f"For the {self.family} family, scoring", self.scoring, choices) != "deviance"
        )

    def _ridges(self, by_folds: bool) -> list[object]:
        ridges = np.atleast_1d(np.asarray(self.ridge, object))
        if ridges.ndim != 1 or not 1 <= len(ridges) <= _MOST_RIDGES:
            raise InputError(
                f"ridge must be a number, or a list of 1 to {_MOST_RIDGES} numbers, not {self.ridge!r}."
            )
        if len(ridges) > 1 and not by_folds:
            raise InputError(
                'BIC counts only variables, and so cannot choose a ridge. Give one, or use criterion="best".'
            )
        return ridges.tolist()

    def _folds(self, table: RegressionData, cv: Any) -> Folds:
        n, groups = table.shape[0], table.fold_labels.get("groups")
        if "cv" in table.fold_labels:
            return GivenFolds.of_labels(table.fold_labels["cv"], n)
        if isinstance(cv, str) or not (hasattr(cv, "split") or isinstance(cv, Iterable)):
            count = check_integer("cv", cv, 2, MOST_FOLDS)
            if count > n:
                raise InputError(
                    f"cv={count} needs at least {count} rows, but n_samples={n}. Use fewer folds."
                )
            if groups is None:
                seed = check_seed(self.random_state)
                # Among the many rows of lazy data, chance alone deals each class evenly enough.
                if self.family in ("binomial", "cox") and isinstance(table.y, np.ndarray):
                    return GivenFolds.stratified(table.y, count, seed)
                return RandomFolds(count, seed)
            from sklearn.model_selection import GroupKFold

            cv = GroupKFold(count)
        if hasattr(cv, "split"):
            (y,) = computed(table.y)
            try:
                splits = list(cv.split(np.empty((n, 0)), y, groups))
            except (ValueError, TypeError) as error:
                raise InputError(f"cv cannot split these rows: {error}") from None
            return GivenFolds.of(splits, n)
        folds = GivenFolds.of(cv, n + len(table.dropped))
        return replace(folds, cell_of_row=np.delete(folds.cell_of_row, list(table.dropped)))

    def _held_out_deviance(self) -> float | None:
        has_one = hasattr(self, "cv_error_") and not self._is_by_ranking()
        return float(self.cv_error_[self.index_]) if has_one else None

    def _choice(self) -> dict[str, Any]:
        if not hasattr(self, "cv_error_"):
            return {}
        error = float(self.cv_error_[self.index_])
        return (
            {"cv_rmse": error**0.5}
            if self.family == "gaussian"
            else {f"cv_{self.scoring}": 1 - error if self._is_by_ranking() else error}
        )

    def _saved_parameters(self) -> dict[str, Any]:
        parameters = super()._saved_parameters()
        # Splitters and generators are objects, which an archive does not hold.
        if not isinstance(self.cv, Integral):
            parameters["cv"] = len(self.fold_errors_) if hasattr(self, "fold_errors_") else 5
        if not isinstance(self.random_state, Integral):
            parameters["random_state"] = None
        return parameters


def _labels_each_row(cv: Any) -> bool:
    if isinstance(cv, str) or hasattr(cv, "split") or not isinstance(cv, Iterable):
        return False
    return is_dask_frame(cv) or isinstance(cv, dask.array.Array) or np.isscalar(next(iter(cv), None))
