"""A likelihood whose X every worker holds."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from dist_escape.regression.data.designs import Units
from dist_escape.regression.data.folds import ALL_ROWS
from dist_escape.regression.engine.datasets import MatrixData, Models
from dist_escape.regression.engine.newton.likelihood import Evaluation
from dist_escape.regression.engine.newton.solver import NewtonSolver
from dist_escape.regression.engine.solver import Solver
from dist_escape.regression.losses.base import Columns, Curvature, Loss
from dist_escape.regression.losses.cox import Baseline, CoxLoss

_LEAST_ROUGH = 100  # variables, from which the Hessian costs more than all else


class LikelihoodData(MatrixData):
    def baseline(self, coefficients: np.ndarray) -> Baseline:
        """Of a Cox model, for coefficients on the scale of the data."""
        everything = self.setup.folds.parts(ALL_ROWS)[0]
        rows, loss = self._loss_of(everything)
        assert isinstance(loss, CoxLoss)
        return loss.baseline((self._filled(everything) @ coefficients)[rows] + self._origin @ coefficients)

    def _loss_of(self, cells: np.ndarray) -> tuple[np.ndarray, Loss]:
        rows, family = np.flatnonzero(self._weights_in(cells)), self.setup.settings.loss
        assert family is not None
        return rows, family({role: values[rows] for role, values in self._vectors.items()})

    def _solver(self, fold: int, cells: np.ndarray) -> Solver:
        design, (rows, loss) = self._design(cells), self._loss_of(cells)
        columns, centres = _standardized(
            self._filled(cells), rows, self._origin, design.units.for_likelihood()
        )
        return NewtonSolver(self, fold, design, partial(RowLikelihood, columns, centres, loss))

    def _held_out(self, train: np.ndarray, test: np.ndarray, models: Models, by_ranking: bool) -> np.ndarray:
        X, (rows, loss) = self._filled(train)[:, models.used], self._loss_of(test)
        intercepts = models.intercepts - models.coefficients @ (models.centres - self._origin[models.used])
        etas = (
            X @ slopes + intercept for slopes, intercept in zip(models.coefficients, intercepts, strict=True)
        )
        if by_ranking:
            return np.array([loss.concordance(eta[rows]) for eta in etas])
        # A few test rows make poor risk sets, so Cox counts what they add to the training rows.
        terms = (
            [(1, rows, loss)]
            if loss.adds_over_rows
            else [(1, *self._loss_of(train | test)), (-1, *self._loss_of(train))]
        )
        values = np.array(
            [sum(sign * part.at(eta[among]).value for sign, among, part in terms) for eta in etas]
        )
        return np.nan_to_num(2 * values / self.weight(test), nan=np.inf, posinf=np.inf)


def _standardized(X: Any, rows: np.ndarray, origin: np.ndarray, units: Units) -> tuple[Columns, np.ndarray]:
    """A row for each variable, and what is still to be subtracted from each, as a sparse X is never filled in."""
    scales, centres = units.x_inverse * units.y_norm, units.x_mean - origin
    if sparse.issparse(X):
        return sparse.csr_array(X[rows].T * scales[:, None]), centres * scales
    columns = np.subtract((X if len(rows) == len(X) else X[rows]).T, centres[:, None], order="C")
    columns *= scales[:, None]
    return columns, np.zeros(len(scales))


class RowLikelihood:
    def __init__(self, columns: Columns, centres: np.ndarray, loss: Loss) -> None:
        self._columns, self._centres, self._loss, self._share = columns, centres, loss, 1 / loss.weights.sum()
        self._members, self._block = None, columns[:0]

    def at(
        self, members: np.ndarray, values: np.ndarray, intercept: float, before: Evaluation | None
    ) -> Evaluation:
        eta = values @ self._rows(members) + (intercept - values @ self._centres[members])
        fit, shift = self._loss.at(eta), np.abs(eta - before.state.eta).max() if before else 0.0
        return Evaluation(self._share * fit.value, self._share * fit.residuals.sum(), shift, eta.std(), fit)

    def neg_grad(self, at: Evaluation, members: np.ndarray | None = None) -> np.ndarray:
        columns, centres = (
            (self._columns, self._centres)
            if members is None
            else (self._rows(members), self._centres[members])
        )
        return self._share * (columns @ at.state.residuals) - at.pull * centres

    def hessian(self, at: Evaluation, members: np.ndarray, is_exact: bool) -> Curvature:
        is_rough = not is_exact and len(members) >= _LEAST_ROUGH
        among, cross, own = self._loss.hessian(
            at.state, self._rows(members), np.float32 if is_rough else np.float64
        )
        if (centres := self._centres[members]).any():
            among -= np.outer(centres, cross)
            cross = cross - own * centres
            among -= np.outer(cross, centres)
        among *= self._share
        return Curvature(among, self._share * cross, self._share * own)

    def saturated(self) -> float:
        return self._share * self._loss.saturated

    def _rows(self, members: np.ndarray) -> Columns:
        if members is not self._members:
            self._members, self._block = members, self._columns[members]  # type: ignore[assignment]
        return self._block
