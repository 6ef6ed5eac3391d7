"""The one path from the arguments of `mcp_surface` and of the estimators to a surface."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from dist_escape.checks import check_choice, check_integer, check_number
from dist_escape.regression.api.coefficients import Coefficients
from dist_escape.regression.api.result import MCPSurface
from dist_escape.regression.data.batches import RegressionData
from dist_escape.regression.data.designs import Standardization, Units
from dist_escape.regression.data.folds import ALL_ROWS, NO_FOLDS, Folds
from dist_escape.regression.data.inputs import Intake, TableLike, VectorLike
from dist_escape.regression.data.penalty_factors import PenaltyFactors, as_penalty_factors, by_name
from dist_escape.regression.engine.fit import INSPECTABLE, SurfaceFitter
from dist_escape.regression.engine.graph import SEARCHES
from dist_escape.regression.engine.grid import Grid, onset_of
from dist_escape.regression.engine.newton.solver import RIDGE_IF_SEPARATED
from dist_escape.regression.engine.solutions import SOURCE_NAMES
from dist_escape.regression.engine.solver import SolverSettings
from dist_escape.regression.losses import FAMILIES
from dist_escape.runtime.outages import losses_as_transient
from dist_escape.runtime.scheduler import current_client
from dist_escape.storage.location import Location, PathLike
from dist_escape.warning import warn


@dataclass(frozen=True)
class Options:
    """The arguments that all of them share, as the user gave them."""

    family: str
    penalty: str
    escape: str | None
    rho_min: float
    tol: float
    max_sweeps: int
    fit_intercept: bool
    penalty_factors: PenaltyFactors
    checkpoint: PathLike | None
    storage_options: dict[str, Any] | None

    def data(
        self, X: TableLike, y: VectorLike, is_classifier: bool = False, **others: VectorLike
    ) -> RegressionData:
        family, kept = check_choice("family", self.family, FAMILIES), by_name(self.penalty_factors) or ()
        with losses_as_transient(current_client()):
            table = Intake(family, is_classifier, kept, self.storage_options).data(X, y, **others)
        for message in table.record.warnings():
            warn(message)
        return table

    def fitter(
        self,
        table: RegressionData,
        grid: Grid,
        ridges: Sequence[object],
        folds: Folds = NO_FOLDS,
        by_ranking: bool = False,
    ) -> SurfaceFitter:
        checkpoint = None if self.checkpoint is None else Location.of(self.checkpoint, self.storage_options)
        checked = [check_number("ridge", ridge, least=0) for ridge in ridges]
        fitter = SurfaceFitter(
            table, grid, self._settings(table), self.escape, checked, folds, checkpoint, by_ranking
        )
        if skipped := fitter.facts.counts.skipped:
            warn(f"{skipped:,} of {table.shape[0]:,} rows have no outcome, and are skipped.")
        if self.family == "gaussian" and fitter.lambdas[0] > max(1, 1.01 * fitter.facts.lambda_max):
            _warn_of_units(fitter.lambdas[0], fitter.facts.units)
        return fitter

    def whole_surface(
        self, table: RegressionData, grid: Grid, ridge: float
    ) -> tuple[MCPSurface, SurfaceFitter]:
        fitter = self.fitter(table, grid, [ridge])
        fitter.fit_everything()
        return self.surface(table, fitter, 0), fitter

    def surface(self, table: RegressionData, fitter: SurfaceFitter, ridge: int) -> MCPSurface:
        """Of all rows, at this place among the fitter's ridges."""
        facts, shape, loss = fitter.facts, (len(fitter.gammas), len(fitter.lambdas)), FAMILIES[self.family]
        record = replace(
            table.record, fills=facts.means if table.record.encoding else None, n_skipped=facts.counts.skipped
        )

        def surface_of(name: str) -> MCPSurface:
            solved = fitter.surface(ridge, name=name if name in fitter.columns(ridge) else "A")
            rows, points = facts.units.coefficients(solved.beta), solved.points.reshape(shape)
            intercepts = facts.units.intercepts(rows).reshape(shape) + points["intercept"]
            return MCPSurface(
                gammas=fitter.gammas,
                lambdas=fitter.lambdas,
                coef=Coefficients(rows, (*shape, rows.shape[1])),
                intercept=np.zeros(shape) if loss and not loss.has_intercept else intercepts,
                objective=points["objective"] + facts.saturated_loss,
                unexplained=points["unexplained"].copy(),
                stationarity_error=points["error"].copy(),
                source=SOURCE_NAMES[points["source"]],
                x_norm=facts.units.x_norm,
                y_norm=facts.units.y_norm,
                column_names=table.rules.names,
                n_samples=facts.counts.used,
                escape=self.escape,
                tol=float(self.tol),
                surfaces={},
                separated=points["separated"].copy(),
                family=str(self.family),
                penalty=str(self.penalty),
                ridge=fitter.ridges[ridge],
                null_deviance=facts.null_deviance,
                _record=record,
            )

        behind = INSPECTABLE[: 1 if self.escape is None else None if self.escape == "auto" else 3]
        surface = replace(surface_of("result"), surfaces={name: surface_of(name) for name in behind})
        errors, separated = (
            fitter.field(name, range(ALL_ROWS, fitter.n_folds))[ridge] for name in ("error", "separated")
        )
        _warn_of_unconverged(surface, ((errors > self.tol) & ~separated).any(axis=0), self.max_sweeps)
        fitter.warn_of_gaps()
        return surface

    def _settings(self, table: RegressionData) -> SolverSettings:
        check_choice("escape", self.escape, SEARCHES)
        rho_min = check_number("rho_min", self.rho_min, least=0, below=np.nextafter(1, 2))
        intercept = np.asarray(self.fit_intercept, object).tolist()  # NumPy's booleans count too
        loss, factors = FAMILIES[self.family], as_penalty_factors(self.penalty_factors, table)
        # Without an intercept to fit, centring changes no Cox model.
        is_centred = bool(check_choice("fit_intercept", intercept, (True, False))) or bool(
            loss and not loss.has_intercept
        )
        return SolverSettings(
            loss,
            np.where(np.isinf(factors), 1.0, factors),
            Standardization(is_centred, np.where(np.isinf(factors), np.inf, table.resolution)),
            onset_of(self.penalty),
            rho_min if self.escape in ("selective", "auto") else None,
            check_number("tol", self.tol, above=0),
            check_integer("max_sweeps", self.max_sweeps, 1, 2**62),
        )


def _warn_of_units(lam: float, units: Units) -> None:
    if spread := units.y_norm / units.weight**0.5:
        warn(
            f"lambda={lam:g} selects nothing, because lambda is a correlation here. If it comes from glmnet, ncvreg or "
            f"scikit-learn, divide it by the standard deviation of y, {spread:.6g}, which gives {lam / spread:.6g}."
        )


def warn_of_separation(where: str) -> None:
    warnings.warn(
        f"The objective has no minimum at {where}: some variables fit some rows perfectly, and their "
        f"coefficients would become huge. The fit with ridge={RIDGE_IF_SEPARATED:g} stands in, and is "
        "marked in `separated`. Give a ridge above 0, or use a larger lambda or gamma.",
        ConvergenceWarning,
        stacklevel=4,
    )


def _warn_of_unconverged(surface: MCPSurface, unconverged: np.ndarray, max_sweeps: int) -> None:
    """One warning, which names the points marked in `unconverged` as runs of lambdas at each gamma."""
    if not unconverged.any():
        return
    runs = []
    for gamma, marks in zip(surface.gammas, unconverged, strict=True):
        edges = np.flatnonzero(np.diff(marks, prepend=False, append=False))
        for first, last in zip(surface.lambdas[edges[::2]], surface.lambdas[edges[1::2] - 1], strict=True):
            end = f" to {last:.4g}" if last != first else ""
            runs.append(f"gamma={gamma:.7g}, lambda={first:.4g}{end}")
    warnings.warn(
        f"{unconverged.sum()} of {unconverged.size} points did not converge to tol={surface.tol:g} within "
        f"max_sweeps={max_sweeps}, and are kept as they stand: {'; '.join(runs)}. Raise max_sweeps or tol.",
        ConvergenceWarning,
        stacklevel=5,
    )
