"""What all MC+ estimators share: a linear model that is one point of a surface."""

from dataclasses import fields, replace
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils.validation import check_is_fitted, validate_data

from dist_escape.errors import InputError
from dist_escape.regression.api import scores
from dist_escape.regression.api.options import Options, warn_of_separation
from dist_escape.regression.api.prediction import NewRows
from dist_escape.regression.api.result import MCPSurface
from dist_escape.regression.api.stored import read_surface, save_surface
from dist_escape.regression.data import outcomes
from dist_escape.regression.data.batches import RegressionData, RowRules
from dist_escape.regression.data.checks import require_some_weight
from dist_escape.regression.data.inputs import TableLike, VectorLike
from dist_escape.regression.engine.fit import Facts, SurfaceFitter
from dist_escape.regression.engine.grid import grid_down_to
from dist_escape.regression.engine.newton.in_memory import LikelihoodData
from dist_escape.regression.losses.base import Vectors
from dist_escape.runtime.outages import losses_as_transient
from dist_escape.runtime.scheduler import current_client
from dist_escape.storage.archive import Archive
from dist_escape.storage.location import Location, PathLike
from dist_escape.storage.parameters import as_json, from_json, without_secrets
from dist_escape.storage.redaction import RedactingEstimator
from dist_escape.warning import warn


class _SparsePenalty(str):
    """`SelectFromModel` keeps the nonzero coefficients only if `estimator.penalty == "l1"`. There is no other hook."""

    def __eq__(self, other: object) -> bool:
        return other in ("l1", str(self))

    __hash__ = str.__hash__


class MCPModel(RedactingEstimator):
    _KIND: ClassVar[str]
    _IS_CLASSIFIER: ClassVar[bool] = False
    _SAVED_ARRAYS: ClassVar[tuple[str, ...]] = ("baseline_hazard",)
    family: str
    escape: str | None
    fit_intercept: bool
    coef_: np.ndarray
    lam_: float
    gamma_: float

    @property
    def penalty(self) -> str:
        given = self.__dict__["penalty"]
        return _SparsePenalty(given) if isinstance(given, str) and self.__sklearn_is_fitted__() else given

    @penalty.setter
    def penalty(self, given: str) -> None:
        self.__dict__["penalty"] = given

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return super().get_params(deep) | {"penalty": self.__dict__["penalty"]}

    def coefficients(self) -> pd.Series:
        """The nonzero coefficients by name, the most influential (per standard deviation) first."""
        check_is_fitted(self)
        active = np.flatnonzero(self.coef_)
        active = active[np.argsort(-np.abs(self.coef_[active]) * self.surface_.x_norm[active], kind="stable")]
        names = [self.surface_.feature_names[j] for j in active]
        return pd.Series(self.coef_[active], names, name="coefficient")

    def describe(self) -> dict[str, Any]:
        """The size of the data, how it was read, and the model's point with its fit.

        Where they apply, "rows_skipped", "summary_rows", "left_out", "encoded", "imputed" and "respelled" tell what
        became of rows and columns, and "doubts" what may be wrong. "modelled_class" is the class whose log odds the
        coefficients add to, and "modelled_event" the event whose hazard they raise.
        """
        check_is_fitted(self)
        surface, point = self.surface_, self.index_
        facts: dict[str, Any] = {
            "rows": surface.n_samples,
            "features": self.n_features_in_,
            **surface._record.summary(),
        }
        facts |= {"family": surface.family, "penalty": surface.penalty}
        facts |= {"classes": surface._record.labels["y"].tolist()} if self._IS_CLASSIFIER else {}
        facts |= surface._record.modelled(surface.family)
        facts |= {
            "lam": self.lam_,
            "gamma": self.gamma_,
            "ridge": self.ridge_,
            "nonzero": int(surface.n_nonzero[point]),
        }
        facts |= {
            "objective": self.objective_,
            "source": self.source_,
            "gain_over_plain_descent": float(surface.gain[point]),
        }
        facts["converged"] = bool(surface.converged[point])
        facts["r2" if surface.family == "gaussian" else "deviance_explained"] = 1 - float(
            surface.unexplained[point]
        )
        return facts | self._choice() | ({} if surface.family == "cox" else {"intercept": self.intercept_})

    def evaluate(
        self,
        X: TableLike,
        y: VectorLike = None,
        sample_weight: VectorLike = None,
        *,
        offset: VectorLike = None,
        strata: VectorLike = None,
    ) -> dict[str, float]:
        """Scores on these rows.

        Parameters
        ----------
        y : the outcomes. By default they are the column of X that had this role in the fit.

        The others are those of `mcp_surface`.

        Returns
        -------
        Least squares gives "rmse", "mae" and "r2". "poisson" gives the first two, the mean "deviance" and "d2", the
        share of the deviance that is explained. "binomial" gives those two, "auc" and "accuracy", and "cox" gives
        "concordance". "n" counts the rows that have an outcome. "r2" and "d2" compare the model with a constant, to
        which any offset is added too. A warning tells if that constant does clearly better, and why it may.
        """
        eta, vectors = self._outcomes(X, y, sample_weight, offset, strata)
        family = self.surface_.family
        found = scores.scores(family, eta, vectors)
        if doubt := scores.doubt_about_scores(family, found, eta, vectors):
            warn(doubt)
        return found

    def _outcomes(
        self,
        X: TableLike,
        y: VectorLike,
        weights: VectorLike,
        offset: VectorLike = None,
        strata: VectorLike = None,
    ) -> tuple[np.ndarray, Vectors]:
        """The linear predictor without the offset, and the checked values of each role."""
        check_is_fitted(self)
        family = self.surface_.family
        if y is None:
            given = dict.fromkeys(("y", "time")[: 1 + (family == "cox")]) | {"offset": offset}
            given |= {} if weights is None else {"sample_weight": weights}
        else:
            X, given = outcomes.by_role(family, X, y, sample_weight=weights, offset=offset)
        given |= {"strata": strata} if strata is not None or "strata" in self.surface_._record.labels else {}
        rows = self._rows(X, **given)
        with losses_as_transient(current_client()):
            eta, vectors = rows.in_memory(self.coef_, self.intercept_, skips_summaries=True)
        vectors = RowRules(family, None, True).usable_vectors(vectors, 0)[0]
        require_some_weight(np.count_nonzero(vectors["sample_weight"]))
        return eta, vectors

    def save(
        self, path: PathLike, *, overwrite: bool = False, storage_options: dict[str, Any] | None = None
    ) -> None:
        """Write a zarr archive, which `dist_escape.load` reads. It holds the whole surface.

        Parameters
        ----------
        They are those of `MatrixFactorization.save`.
        """
        check_is_fitted(self)
        metadata = {"parameters": as_json(self._saved_parameters()), "point": self.index_}
        metadata["checks_names"] = hasattr(self, "feature_names_in_")
        arrays = {name: getattr(self, f"{name}_") for name in self._SAVED_ARRAYS if hasattr(self, f"{name}_")}
        location = Location.of(path, storage_options or self.storage_options)
        save_surface(self.surface_, location, overwrite, self._KIND, metadata, arrays)

    def _saved_parameters(self) -> dict[str, Any]:
        return without_secrets(self.get_params(deep=False))

    @classmethod
    def _from_archive(cls, archive: Archive) -> Self:
        metadata, surface = archive.metadata, read_surface(archive, MCPSurface)
        model = cls(**{name: from_json(value) for name, value in metadata["parameters"].items()})
        columns = surface._record.columns or surface.column_names
        model.n_features_in_ = len(columns) if columns else surface.coef.shape[2]
        if metadata["checks_names"]:
            model.feature_names_in_ = np.array(columns, dtype=object)
        for name in set(cls._SAVED_ARRAYS) & set(archive.records):
            setattr(model, f"{name}_", archive.read(name))
        return model._adopt(surface, *metadata["point"])

    def _choice(self) -> dict[str, Any]:
        """What `describe` says of how the point was chosen."""
        return {}

    def _held_out_deviance(self) -> float | None:
        return None

    def _options(self) -> Options:
        given: dict[str, Any] = {"family": self.family} | self.get_params(deep=False)
        return Options(**{field.name: given[field.name] for field in fields(Options)})

    def _rows(self, X: TableLike, **given: object) -> NewRows:
        check_is_fitted(self)
        rows = NewRows.of(X, self.surface_._record, self.surface_.column_names, **given)
        # A category is one column of a frame, and several of an array.
        if not hasattr(rows.source, "columns") and self.n_features_in_ == len(self.coef_):
            self._match_columns(X, reset=False)
        return rows

    def _linear(self, X: TableLike, offset: VectorLike) -> Any:
        rows = self._rows(X, offset=offset)
        return rows.linear(sparse.csr_array(self.coef_[None]), np.asarray(self.intercept_))

    def _match_columns(self, X: Any, reset: bool) -> None:
        """Record, or check against the record, the number and names of the columns."""
        try:
            if (table := X if hasattr(X, "ndim") else np.asarray(X)).ndim == 2:
                validate_data(self, table, reset=reset, skip_check_array=True)
        except ValueError as error:
            raise InputError(str(error)) from None

    def _forget(self) -> None:
        for name in self._SAVED_ARRAYS:
            self.__dict__.pop(f"{name}_", None)

    def _conclude(
        self, X: TableLike, table: RegressionData, fitter: SurfaceFitter, surface: MCPSurface, *point: int
    ) -> Self:
        if columns := table.record.columns or table.rules.names:
            # As in scikit-learn, numbers are no names.
            has_names = all(isinstance(name, str) for name in getattr(X, "columns", ()))
            self.n_features_in_, self.feature_names_in_ = len(columns), np.array(columns, object)
            if not has_names:
                del self.feature_names_in_
        else:
            self._match_columns(X, reset=True)
        self._adopt(surface, *point)
        if surface.family == "cox":
            self.baseline_hazard_ = np.column_stack(fitter.ask(LikelihoodData.baseline, self.coef_))
        if surface.separated[point]:
            warn_of_separation(f"lam={self.lam_:.4g}, gamma={self.gamma_:.7g}")
        if surface.family != "cox" and (doubt := self._doubt_about_fit(table, fitter.facts)):
            warn(doubt)
            record = replace(surface._record, doubts=[*surface._record.doubts, doubt])
            self.surface_ = replace(surface, _record=record)
        return self

    def _doubt_about_fit(self, table: RegressionData, facts: Facts) -> str | None:
        """If a constant would do better."""
        family, counts, constant = self.surface_.family, facts.counts, facts.null_deviance
        if not self.fit_intercept:
            if table.record.has_offset and family != "gaussian":
                return None
            constant = scores.constant_deviance(family, constant, counts.outcome / counts.weight)
        held_out = self._held_out_deviance()
        deviance = (
            self.surface_.unexplained[self.index_] * facts.null_deviance if held_out is None else held_out
        )
        # Less than this is what rounding leaves of a constant y.
        if constant <= 1e-12 * facts.null_deviance or not scores.is_clearly_worse(
            deviance / constant, counts.used
        ):
            return None
        has_own_folds = bool(table.fold_labels) or not isinstance(getattr(self, "cv", 0), Integral)
        return scores.doubt_about_fit(
            deviance / constant,
            held_out is not None,
            self.fit_intercept,
            int(np.count_nonzero(self.coef_)),
            has_own_folds,
        )

    def _adopt(self, surface: MCPSurface, g: int, k: int) -> Self:
        self.surface_, self.index_ = surface, (int(g), int(k))
        self.gamma_, self.lam_, self.ridge_ = (
            float(surface.gammas[g]),
            float(surface.lambdas[k]),
            surface.ridge,
        )
        self.coef_, self.intercept_ = surface.coef[g, k], float(surface.intercept[g, k])
        self.objective_, self.source_ = float(surface.objective[g, k]), str(surface.source[g, k])
        if self._IS_CLASSIFIER:
            self.classes_ = surface._record.labels["y"]
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return "surface_" in self.__dict__

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class AtOnePoint(MCPModel):
    lam: float
    gamma: float
    ridge: float

    def fit(
        self,
        X: TableLike,
        y: VectorLike,
        sample_weight: VectorLike = None,
        *,
        offset: VectorLike = None,
        strata: VectorLike = None,
    ) -> Self:
        """Fit the model, and return it.

        Parameters
        ----------
        They are those of `mcp_surface`.
        """
        options = self._options()
        grid = grid_down_to(
            self.lam, self.gamma, options.penalty, by_way_of_larger_gammas=self.escape == "auto"
        )
        table = options.data(
            X, y, self._IS_CLASSIFIER, sample_weight=sample_weight, offset=offset, strata=strata
        )
        surface, fitter = options.whole_surface(table, grid, self.ridge)
        self._forget()
        return self._conclude(X, table, fitter, surface, len(surface.gammas) - 1, len(surface.lambdas) - 1)
