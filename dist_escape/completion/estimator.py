"""`MatrixCompletion`: a scikit-learn transformer that fills gaps."""

from contextlib import nullcontext
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from dist_escape.checks import Seed, check_integer, check_seed
from dist_escape.completion.cells import Units, cells_of, sample_of
from dist_escape.completion.census import Census, census_of
from dist_escape.completion.containers import Container, container_of
from dist_escape.completion.doubts import (
    disconnected_parts,
    undetermined_columns,
    undetermined_rows,
    warn_of_wild_cells,
)
from dist_escape.completion.filler import Filler, Part
from dist_escape.completion.fitting import Effort, as_ratings, factorize, temporary_store
from dist_escape.completion.selection import Selection, Trial
from dist_escape.core.progress import progress
from dist_escape.errors import InputError, ResourceError
from dist_escape.factorization.api.parameters import MAX_RANK, check_weight
from dist_escape.ratings.shard import ITEMS
from dist_escape.runtime.scheduler import in_this_thread
from dist_escape.storage.location import Location, PathLike
from dist_escape.storage.redaction import RedactingEstimator
from dist_escape.tables.table import listed

_FEW_CELLS = 500_000  # which this thread fits sooner than a scheduler would
_LEAST_HELD_OUT = 5


class MatrixCompletion(OneToOneFeatureMixin, TransformerMixin, RedactingEstimator):
    """Fills the gaps in a table of measurements, such as sensors by times or samples by assays.

    Each column is centred and scaled, so units do not matter. The observed cells are then fitted by a few hidden
    factors for each row and each column, and a gap gets the value that those give it. Observed cells never change.

    Parameters
    ----------
    rank : the number of hidden factors, or "auto" to choose it by the error on held-out cells.
    lam : the penalty on the factors, above 0, or "auto" to choose it likewise. It is that of `MatrixFactorization`
        with penalty="paper", for columns with a standard deviation of 1.
    random_state : the seed of the held-out cells and of the starts.
    scratch : a folder or URL, seen by all workers, in which `fit` keeps the observed cells while it runs. It is for a
        table that has more of them than this process can hold. None keeps them in memory.
    storage_options : for fsspec. They are never pickled or printed.

    Attributes
    ----------
    rank_, lam_ : the values that were used. The rank is 0, and lam NaN, where no fit beat the columns' means.
    held_out_error_ : the root mean square error on held-out cells, in standard deviations of their columns.
    baseline_error_ : the same for the columns' means, which is about 1. Both are NaN for a tiny table.
    column_errors_ : (n_columns,) a Series of each column's held-out error in its own unit, or NaN where none of its
        cells was held out.
    undetermined_rows_, undetermined_columns_ : the labels, or for an array the positions, of those with gaps and
        fewer observed cells than there are factors that matter. Their gaps are filled with little more than a guess.
    parts_ : a list with the labels of each group of columns that shares no row with the others. A gap is filled
        from its own group alone, or with the column's mean if its row has no cell there.
    n_features_in_, feature_names_in_ : the number of columns, and their names if they have any.

    Examples
    --------
    >>> import numpy as np
    >>> table = np.outer(np.arange(1.0, 41.0), [1, 2, 3, 4, 5, 6])
    >>> table[9, 2] = np.nan
    >>> print(MatrixCompletion().fit_transform(table)[9].round(2))
    [10. 20. 30. 40. 50. 60.]
    """

    def __init__(
        self,
        rank: int | str = "auto",
        lam: float | str = "auto",
        *,
        random_state: Seed = 0,
        scratch: PathLike | None = None,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        self.rank = rank
        self.lam = lam
        self.random_state = random_state
        self.scratch = scratch
        self.storage_options = storage_options

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan, tags.transformer_tags.preserves_dtype = True, ["float64", "float32"]
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return "_filler" in vars(self)

    def fit(self, X: Any, y: object = None) -> Self:
        """Learn the columns' factors, and return the transformer. It warns of what the data cannot determine.

        Parameters
        ----------
        X : (n_rows, n_columns) numbers, with NaN in the gaps: a NumPy, Dask or zarr array, or a pandas, polars,
            Arrow or Dask frame.
        y : ignored.
        """
        is_automatic = isinstance(self.rank, str) and self.rank == "auto"
        rank = None if is_automatic else check_integer('rank, unless it is "auto",', self.rank, 1, MAX_RANK)
        lam, seed, table = check_weight("lam", self.lam), check_seed(self.random_state), container_of(X)
        scratch = None if self.scratch is None else Location.of(self.scratch, self.storage_options)
        self.__dict__.pop("_filler", None)  # a fit that fails must not leave half of the last one
        self._check_columns(table, reset=True)
        census, columns = census_of(table), table.columns
        held, best = _choose(table, census, rank, lam, seed)
        parts = _fit_all_cells(table, census, best, scratch) if best else []
        self.rank_, self.lam_ = (best.settings.rank, best.settings.lam) if best else (0, np.nan)
        self._score(columns, census, held, best)
        n_factors, n_rows = (
            min((part.factors_above(self.held_out_error_) for part in parts), default=0),
            len(census.row_labels),
        )
        self.undetermined_rows_ = undetermined_rows(census, n_factors)
        self.undetermined_columns_ = undetermined_columns(census, columns, n_factors)
        self.parts_ = disconnected_parts(census, columns)
        self._size = {
            "rows": n_rows,
            "columns": len(columns),
            "gaps": n_rows * len(columns) - int(census.counts.sum()),
        }
        self._filler = Filler(census.means, parts)
        return self

    def transform(self, X: Any) -> Any:
        """The table with its gaps filled, in the same kind and with the same labels. For Dask it is lazy.

        Each row is filled from its own observed cells, so new rows need no new fit.

        Parameters
        ----------
        X : (n_rows, n_columns), with the columns of the fit, in any form that `fit` takes.
        """
        check_is_fitted(self)
        self._check_columns(table := container_of(X), reset=False)
        return table.filled(self._filler)

    def describe(self) -> dict[str, Any]:
        """The size of the table, the choice, its error, and how much the data left undetermined."""
        check_is_fitted(self)
        return self._size | {
            "rank": self.rank_,
            "lam": self.lam_ if self.rank_ else None,
            "held_out_error": self.held_out_error_,
            "baseline_error": self.baseline_error_,
            "undetermined_rows": len(self.undetermined_rows_),
            "undetermined_columns": len(self.undetermined_columns_),
            "parts": len(self.parts_),
        }

    def _check_columns(self, table: Container, reset: bool) -> None:
        try:
            validate_data(self, table.header, reset=reset, skip_check_array=True)
        except (TypeError, ValueError) as error:
            raise InputError(str(error)) from None
        # Scikit-learn compares only labels that are text.
        labels = table.columns if isinstance(table.header, pd.DataFrame) else None
        if reset:
            self._labels = labels
        elif labels is not None and self._labels is not None and not labels.equals(self._labels):
            raise InputError(
                f"The columns are {listed(labels.to_list())}, but those of the fit were "
                f"{listed(self._labels.to_list())}. Give the same ones, in that order."
            )

    def _score(self, columns: pd.Index, census: Census, held: pd.DataFrame, best: Trial | None) -> None:
        squares = pd.Series((best.misses if best else held["rating"].to_numpy()) ** 2)
        self.held_out_error_, self.baseline_error_ = (
            float(squares.mean() ** 0.5),
            float(held["rating"].pow(2).mean() ** 0.5),
        )
        by_column = squares.groupby(census.varying[held["item"]]).mean().reindex(range(len(columns)))
        self.column_errors_ = pd.Series(np.sqrt(by_column.to_numpy()) * census.spreads, columns)


def _choose(
    table: Container, census: Census, rank: int | None, lam: float | None, seed: int
) -> tuple[pd.DataFrame, Trial | None]:
    """The held-out cells, and the best trial unless the columns' means are as good."""
    if len(census.varying) < 2:
        return cells_of(table.header, 0, Units.standard(census)), None
    cells = sample_of(table, census, seed)
    warn_of_wild_cells(census, table.columns, cells)
    with (
        progress("trying ranks and penalties") as bar,
        in_this_thread() if len(cells) <= _FEW_CELLS else nullcontext(),
    ):
        selection = Selection(cells, Units.standard(census), rank, lam, seed, bar)
        if len(selection.held) < _LEAST_HELD_OUT:
            return selection.held[:0], replace(selection.untested(), misses=np.empty(0))
        best = selection.best()
    is_useful = best.error < selection.held["rating"].pow(2).mean() ** 0.5
    return selection.held, best if is_useful or rank else None


def _fit_all_cells(table: Container, census: Census, best: Trial, scratch: Location | None) -> list[Part]:
    units, labels = best.units, census.parts[best.units.columns]
    cells = table.frame_of(cells_of, census.firsts, units)
    is_small = census.counts.sum() <= _FEW_CELLS and isinstance(cells, pd.DataFrame)
    with in_this_thread() if is_small else nullcontext(), temporary_store(scratch) as store:
        try:
            ratings = as_ratings(cells, store)
        except ResourceError as error:
            if store is None:
                error.args = (f"{error} For a table with gaps, give a folder with scratch= (--scratch).",)
            raise
        del cells
        fitted = factorize(ratings, best.settings, best.fitted, Effort.PROJECTION)
        factors = fitted.sides[ITEMS].gathered()
    groups = pd.RangeIndex(len(labels)).groupby(labels).values()
    return [
        Part(
            Units(units.columns[own], units.centres[own], units.scales[own]), factors.take(own), fitted.model
        )
        for own in map(np.asarray, groups)
    ]
