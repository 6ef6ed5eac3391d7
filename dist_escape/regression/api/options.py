"""The one path from the arguments of `mcp_surface` and of the estimators to a surface."""

from dist_escape.regression.data.designs import Standardization
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from dist_escape.checks import check_choice, check_integer, check_number
from dist_escape.regression.api.coefficients import Coefficients
from dist_escape.regression.api.result import MCPSurface
from dist_escape.regression.data.folds import NO_FOLDS, Folds
from dist_escape.regression.data.inputs import PenaltyFactors, RegressionData, as_penalty_factors
from dist_escape.regression.engine.fit import SurfaceFit, fit_surface
from dist_escape.regression.engine.graph import SEARCHES
from dist_escape.regression.engine.grid import Grid
from dist_escape.regression.engine.solutions import SOURCE_NAMES, Solutions, stacked
from dist_escape.regression.engine.solver import SolverSettings
from dist_escape.storage.location import Location, PathLike

_INSPECTABLE = ("A", "B", "C", "gamma-order")


@dataclass(frozen=True)
class Options:
    """The arguments that all of them share, as the user gave them."""

    escape: str | None
    rho_min: float
    tol: float
    max_sweeps: int
    fit_intercept: bool
    penalty_factors: PenaltyFactors
    checkpoint: PathLike | None
    storage_options: dict[str, Any] | None

    def fit(
        self, table: RegressionData, grid: Grid, folds: Folds = NO_FOLDS
    ) -> tuple[MCPSurface, SurfaceFit]:
        settings = self._settings(table)
        checkpoint = None if self.checkpoint is None else Location.of(self.checkpoint, self.storage_options)
        fit = fit_surface(table, grid, settings, self.escape, folds, checkpoint)
        shape, units = (len(grid.gammas), len(fit.lambdas)), fit.facts.units

        def surface_of(solved: Solutions) -> MCPSurface:
            rows, points = units.coefficients(solved.beta), solved.points.reshape(shape)
            return MCPSurface(
                gammas=grid.gammas,
                lambdas=fit.lambdas,
                coef=Coefficients(rows, (*shape, rows.shape[1])),
                intercept=units.intercepts(rows).reshape(shape),
                objective=points["objective"].copy(),
                unexplained=points["unexplained"].copy(),
                stationarity_error=points["error"].copy(),
                source=SOURCE_NAMES[points["source"]],
                x_norm=units.x_norm,
                y_norm=units.y_norm,
                column_names=table.names,
                n_samples=fit.facts.n_rows,
                escape=self.escape,
                tol=settings.tol,
                surfaces={},
            )

        *_, last = fit.stages
        made = {
            name: surface_of(stacked(fit.stages[name])) for name in fit.stages.keys() & {*_INSPECTABLE, last}
        }
        surface = replace(made[last], surfaces={name: made[name] for name in _INSPECTABLE if name in made})
        _warn_of_unconverged(surface, ~surface.converged | fit.unconverged_in_folds, self.max_sweeps)
        return surface, fit

    def _settings(self, table: RegressionData) -> SolverSettings:
        check_choice("escape", self.escape, SEARCHES)
        rho_min = check_number("rho_min", self.rho_min, least=0, below=np.nextafter(1, 2))
        intercept = np.asarray(self.fit_intercept, object).tolist()  # NumPy's booleans count too
        return SolverSettings(
            as_penalty_factors(self.penalty_factors, table),
            Standardization(bool(check_choice("fit_intercept", intercept, (True, False))), np.full(table.X.shape[1], 1e-15)), 0.0,
            rho_min if self.escape in ("selective", "auto") else None,
            check_number("tol", self.tol, above=0),
            check_integer("max_sweeps", self.max_sweeps, 1, 2**62),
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
        stacklevel=4,
    )
