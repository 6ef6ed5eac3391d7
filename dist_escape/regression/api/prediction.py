"""New rows, in any form that a fit accepts, read as the fit read its own."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask
import dask.array
import numpy as np
import pandas as pd
from scipy import sparse

from dist_escape.errors import InputError
from dist_escape.regression.data import outcomes
from dist_escape.regression.data.arrays import as_matrix, as_vector, computed_together, squeezed, without_rows
from dist_escape.regression.data.checks import Matrix, require_finite
from dist_escape.regression.data.inputs import TableLike
from dist_escape.regression.data.predictors import MOST_LEVELS
from dist_escape.regression.data.record import InputRecord
from dist_escape.regression.data.surveying import summary_rows_of
from dist_escape.regression.data.tables import DataFrameTable, FileTable, as_table
from dist_escape.regression.data.zarr_table import ZarrTable
from dist_escape.regression.losses import FAMILIES
from dist_escape.regression.losses.base import Vectors
from dist_escape.runtime.outages import losses_as_transient
from dist_escape.runtime.scheduler import current_client
from dist_escape.tables.encoding import ColumnCode, Encoding
from dist_escape.tables.pairing import (
    are_of_one_frame,
    beside_partition,
    paired,
    share_labels,
    warn_of_open_order,
)
from dist_escape.tables.row_order import RowOrder, is_dask_frame
from dist_escape.tables.spellings import places_among
from dist_escape.tables.summary_rows import ledger_of
from dist_escape.tables.table import listed, shown
from dist_escape.warning import warn

_FEW_NEW = 0.05  # of the rows


def response(family: str, eta: Any) -> Any:
    if (loss := FAMILIES[family]) is None:
        return eta
    return eta.map_blocks(loss.response) if isinstance(eta, dask.array.Array) else loss.response(eta)


def row_by_row(predict: Callable[[Any, Any], Any], X: Any, offset: Any, dtype: Any = None) -> Any:
    """`predict(X, offset)`, with a warning if Dask may order X's rows differently each time.

    If each row has one value of a known `dtype`, the result can still be assigned to the frame. That is no reason
    to spare the warning, since Dask may shuffle once for each column that is selected afterwards.
    """
    with losses_as_transient(current_client()):
        values = predict(X, offset)
        if not (is_dask_frame(X) and RowOrder.of(X).may_vary):
            return values
    warn_of_open_order()
    is_column = are_of_one_frame(X, offset)
    if dtype is None or not (offset is None or isinstance(offset, str) or is_column):
        return values
    by_label, meta = is_column and share_labels(X, offset), pd.Series([], X._meta.index, dtype)
    assignable = _Assignable(values.dask, values.name, values.chunks, meta=values._meta)
    assignable.series = X.map_partitions(
        _of_partition, offset, by_label, predict, dtype, meta=meta, align_dataframes=False
    )
    return assignable


class _Assignable(dask.array.Array):
    """A frame's `assign` calls what can be called, and so gets a series of its own partitions, not positions."""

    series: Any

    def __call__(self, frame: Any) -> Any:
        if not is_dask_frame(frame):
            return self.compute()
        if not are_of_one_frame(frame, self.series):
            raise InputError("These predictions are for another Dask frame. Assign them to that one.")
        return self.series


def _of_partition(
    rows: pd.DataFrame, offset: Any, by_label: bool, predict: Callable[[Any, Any], Any], dtype: Any
) -> pd.Series:
    offset = beside_partition("offset", rows, offset, by_label) if isinstance(offset, pd.Series) else offset
    return pd.Series(predict(rows, offset) if len(rows) else [], rows.index, dtype)


@dataclass(frozen=True, eq=False)
class NewRows:
    source: Any  # a `DataFrameTable`, a `FileTable`, a `ZarrTable` or a matrix
    record: InputRecord
    names: Sequence[str] | None  # of the variables
    given: Mapping[str, Any]  # by role: values, a column's name, or None for the column of the fit

    @staticmethod
    def of(X: TableLike, record: InputRecord, names: Sequence[str] | None, **given: Any) -> "NewRows":
        """An offset is among the `given` roles if the model needs one."""
        if names and not record.encoding:
            record = replace(record, encoding=Encoding([ColumnCode(name, "number") for name in names]))
        if given.get("offset") is None:
            given = {role: x for role, x in given.items() if role != "offset"}
            given |= {"offset": None} if record.has_offset else {}
        X, given = paired(X, given)
        if (table := as_table(X)) and record.encoding:
            named = [name for name in given.values() if isinstance(name, str) and name in table.columns]
            wanted = [code.name for code in record.encoding.used] + [*record.roles.values(), *named]
            table = table.spelled_as(wanted)
        return NewRows(table or X, record, names, given)

    def linear(self, coefficients: sparse.csr_array, intercepts: np.ndarray) -> Any:
        """Of shape (n, *intercepts.shape), with one row of `coefficients` for each intercept."""
        etas = self._without_offset(coefficients, intercepts)
        if "offset" not in self.given:
            return etas
        offset = self._numbers("offset", self._values("offset"), len(etas), dask.is_dask_collection(etas))
        return etas + offset.reshape(-1, *(1,) * intercepts.ndim)

    def in_memory(
        self, coefficients: np.ndarray, intercept: float, skips_summaries: bool = False
    ) -> tuple[np.ndarray, Vectors]:
        """The linear predictor of one model without the offset, and all that was given, from one pass."""
        eta = self._without_offset(sparse.csr_array(coefficients[None]), np.asarray(intercept))
        values = computed_together({"eta": eta} | {role: self._values(role) for role in self.given})
        eta = values.pop("eta")
        rows, n_rows = self._summary_rows() if skips_summaries else np.empty(0, int), len(eta)
        eta = np.delete(eta, rows)
        return eta, {
            role: self._numbers(role, without_rows(role, x, rows, n_rows), len(eta), False)
            for role, x in values.items()
        }

    def _summary_rows(self) -> np.ndarray:
        if isinstance(self.source, FileTable):
            # All columns, leniently, since those that the model does not use may hold anything.
            found = ledger_of(
                self.source.frames(set(self.source.columns), (), is_strict=False)
            ).summary_rows()
        elif isinstance(self.source, DataFrameTable):
            found = summary_rows_of(self.source.read())
        else:
            return np.empty(0, int)
        for message in InputRecord(summary_rows=found.descriptions, doubts=found.doubts).warnings():
            warn(message)
        return found.positions

    def _without_offset(self, coefficients: sparse.csr_array, intercepts: np.ndarray) -> Any:
        used = np.unique(coefficients.indices)
        model = _Model(coefficients.shape[1], used, coefficients[:, used].toarray().T, intercepts, self.names)
        if isinstance(self.source, FileTable):
            return np.concatenate([model.predict(self._matrix(frame, used)) for frame in self.frames()])
        matrix = self._matrix(getattr(self.source, "frame", self.source), used)
        if not isinstance(matrix, dask.array.Array):
            return model.predict(matrix)
        model.require_width(matrix)
        return matrix.map_blocks(
            model.predict,
            drop_axis=1,
            new_axis=range(1, 1 + intercepts.ndim),
            chunks=(matrix.chunks[0], *((size,) for size in intercepts.shape)),
            meta=np.empty((0,) * (1 + intercepts.ndim)),
        )

    def _values(self, role: str) -> Any:
        if not ((given := self.given[role]) is None or isinstance(given, str)):
            return squeezed(given)
        name = self.record.roles.get(role) if given is None else given
        if name not in getattr(self.source, "columns", ()):
            lack = f"X has no column {shown(name)}" if name else "it has no name to look for in X"
            raise InputError(
                f"The model needs {role} for these rows, and {lack}. Give its values or its column."
            )
        return self._column(str(name))

    def _numbers(self, role: str, values: Any, n_rows: int, may_be_lazy: bool) -> Any:
        labels = (
            self._event_labels(values)
            if role == "y" and "time" in self.given
            else self.record.labels.get(role)
        )
        if labels is not None:
            values = outcomes.coded(outcomes.at_hand(role, values), labels, role)
        return as_vector(role, values, n_rows, may_be_lazy)

    def _event_labels(self, values: Any) -> np.ndarray | None:
        """The fit's, for its own column or its own words. Another column may be coded the other way round."""
        labels, fitted = self.record.labels.get("y"), self.record.roles.get("y")
        named = self.given["y"] if isinstance(self.given["y"], str) else None
        if outcomes.column_name(values) == fitted:
            return labels
        found = np.array(sorted(outcomes.label_counts(outcomes.at_hand("y", values)), key=str))
        has_words = labels is not None and labels.dtype.kind in "OU" and found.dtype.kind in "OU"
        if has_words and not (outcomes.marks_censoring(fitted) or outcomes.marks_censoring(named)):
            return labels
        labels = outcomes.event_labels(found, named)
        if doubt := outcomes.doubt_about_event(named or values, labels):
            warn(doubt)
        return labels

    def frames(self, roles: Collection[str] = ()) -> Iterator[pd.DataFrame]:
        """Of a file: the fit's columns in their order, and those of its `roles`."""
        codes = self.record.encoding.used if self.record.encoding else []
        others = [name for name in self.source.columns if name not in self.record.roles.values()]
        wanted = [code.name for code in codes] if self.record.encoding else others
        wanted += [
            self.record.roles[role] for role in roles if self.record.roles.get(role) in self.source.columns
        ]
        verbatim = {code.name for code in codes if code.levels}
        for frame in self.source.frames(set(wanted), verbatim):
            yield frame[wanted]

    def _column(self, name: str) -> Any:
        if isinstance(self.source, FileTable):
            return pd.concat([frame[name] for frame in self.source.frames({name}, ())])
        if isinstance(self.source, ZarrTable):
            return self.source[name]
        return self.source.frame[self.source.frame.columns[self.source.columns.index(name)]]

    def _matrix(self, X: Any, used: np.ndarray) -> Any:
        encoding = self.record.encoding
        if isinstance(X, ZarrTable):
            return as_matrix((X[list(map(X.name_of, self.names))] if self.names else X).to_dask_array())
        if encoding is None or not isinstance(self.source, DataFrameTable | FileTable):
            return as_matrix(X)
        columns, needed = self.record.columns, [code.name for code in encoding.used]
        if list(columns) == list(map(str, range(X.shape[1]))):  # the fit's frame had no names of its own
            X = X.rename(columns=dict(zip(X.columns, columns, strict=True)))
        known = set(needed)
        given = [name for name in map(str, X.columns.tolist()) if name in known]
        if given != needed and len(given) == len(needed):
            raise InputError(
                "The columns of X are those of the fit, but in another order. Put them in the fit's order."
            )
        if not is_dask_frame(X):
            return _variables(X, self.record, used)
        meta = _as_frame(X._meta, self.record, used)
        return as_matrix(X.map_partitions(_as_frame, self.record, used, meta=meta))


def _as_frame(partition: pd.DataFrame, record: InputRecord, used: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(_variables(partition, record, used), partition.index)


def _variables(frame: pd.DataFrame, record: InputRecord, used: np.ndarray) -> np.ndarray:
    """With a warning where a column behind the `used` variables has new levels, unless these are just rare ones."""
    assert record.encoding is not None
    matrix, names = record.matrix(frame), list(map(str, frame.columns.tolist()))
    for code in record.encoding.owners_of(used):
        # Of a column with more levels than the fit keeps, new ones are to be expected.
        if not 0 < len(code.levels) < MOST_LEVELS:
            continue
        unknown = code.unknown_levels(frame.iloc[:, names.index(code.name)])
        is_respelled = (places_among(code.levels, unknown.to_numpy()) >= 0).any()
        if is_respelled or len(unknown) > _FEW_NEW * len(frame) * (code.kind != "flag"):
            warn(
                f"The column {shown(code.name)} has {listed(unknown.unique().tolist(), 3)} in "
                f"{unknown.index.nunique():,} of {len(frame):,} rows, where the fit knows {listed(code.levels, 5)}. "
                "A new level counts as a missing cell. If it is an old one, write it as the fit had it."
            )
    return matrix


@dataclass(frozen=True, eq=False)
class _Model:
    width: int
    used: np.ndarray
    slopes: np.ndarray
    intercepts: np.ndarray
    names: Sequence[str] | None

    def require_width(self, X: Matrix) -> None:
        if X.shape[1] != self.width:
            raise InputError(
                f"X has {X.shape[1]} features, but the fit is expecting {self.width} features as input."
            )

    def predict(self, X: Matrix, block_info: dict | None = None) -> np.ndarray:
        self.require_width(X)
        require_finite(X, self.names, block_info[0]["array-location"][0][0] if block_info else 0)
        X = sparse.csr_array(X) if sparse.issparse(X) else X
        products = X[:, self.used] @ self.slopes
        return products.reshape(X.shape[0], *self.intercepts.shape) + self.intercepts
