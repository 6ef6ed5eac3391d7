"""New rows, in any form that a fit accepts, read as the fit read its own."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array
import numpy as np
import pandas as pd
from scipy import sparse

from dist_escape.errors import InputError
from dist_escape.regression.data import outcomes
from dist_escape.regression.data.arrays import as_matrix, as_vector, is_dask_frame
from dist_escape.regression.data.checks import Matrix, require_finite
from dist_escape.regression.data.inputs import TableLike, VectorLike
from dist_escape.regression.data.record import InputRecord
from dist_escape.regression.data.tables import DataFrameTable, FileTable, as_table
from dist_escape.regression.data.zarr_table import ZarrTable
from dist_escape.regression.losses import FAMILIES
from dist_escape.tables.encoding import ColumnCode, Encoding
from dist_escape.tables.table import shown


def response(family: str, eta: Any) -> Any:
    if (loss := FAMILIES[family]) is None:
        return eta
    return eta.map_blocks(loss.response) if isinstance(eta, dask.array.Array) else loss.response(eta)


@dataclass(frozen=True, eq=False)
class NewRows:
    source: Any  # a `DataFrameTable`, a `FileTable`, a `ZarrTable` or a matrix
    record: InputRecord
    names: Sequence[str] | None  # of the variables

    @staticmethod
    def of(X: TableLike, record: InputRecord, names: Sequence[str] | None) -> "NewRows":
        if names and not record.encoding:
            record = replace(record, encoding=Encoding([ColumnCode(name, "number") for name in names]))
        return NewRows(as_table(X) or X, record, names)

    def linear(
        self, coefficients: sparse.csr_array, intercepts: np.ndarray, offset: VectorLike = None
    ) -> Any:
        """Of shape (n, *intercepts.shape), with one row of `coefficients` for each intercept."""
        used = np.unique(coefficients.indices)
        model = _Model(coefficients.shape[1], used, coefficients[:, used].toarray().T, intercepts, self.names)
        if isinstance(self.source, FileTable):
            etas = np.concatenate([model.predict(self._matrix(frame)) for frame in self.frames()])
        elif isinstance(matrix := self._matrix(getattr(self.source, "frame", self.source)), dask.array.Array):
            model.require_width(matrix)
            etas = matrix.map_blocks(
                model.predict,
                drop_axis=1,
                new_axis=range(1, 1 + intercepts.ndim),
                chunks=(matrix.chunks[0], *((size,) for size in intercepts.shape)),
                meta=np.empty((0,) * (1 + intercepts.ndim)),
            )
        else:
            etas = model.predict(matrix)
        if offset is None and not self.record.has_offset:
            return etas
        return etas + self.vector("offset", offset, len(etas)).reshape(-1, *(1,) * intercepts.ndim)

    def vector(self, role: str, given: Any, n_rows: int) -> np.ndarray:
        """From the values, from a column's name, or else from the column that had this role in the fit."""
        if given is None or isinstance(given, str):
            name = self.record.roles.get(role) if given is None else given
            if name not in getattr(self.source, "columns", ()):
                lack = f"X has no column {shown(name)}" if name else "it has no name to look for in X"
                raise InputError(
                    f"The model needs {role} for these rows, and {lack}. Give its values or its column."
                )
            given = self._column(str(name))
        if role in self.record.labels:
            given = outcomes.coded(outcomes.at_hand(role, given), self.record.labels[role], role)
        return as_vector(role, given, n_rows, may_be_lazy=False)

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

    def _matrix(self, X: Any) -> Any:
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
            return self.record.matrix(X)
        meta = _as_frame(X._meta, self.record)
        return as_matrix(X.map_partitions(_as_frame, self.record, meta=meta))


def _as_frame(partition: pd.DataFrame, record: InputRecord) -> pd.DataFrame:
    return pd.DataFrame(record.matrix(partition), partition.index)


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
