"""From what users pass as X, y and the rest to `RegressionData`. Values are checked where they are read."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import dask.array
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from dist_escape.core.progress import progress
from dist_escape.errors import InputError
from dist_escape.regression.data import outcomes
from dist_escape.regression.data.arrays import as_matrix, as_vector, vectors_in_blocks
from dist_escape.regression.data.batches import RegressionData, RowBatch, RowRules
from dist_escape.regression.data.designs import resolution_of
from dist_escape.regression.data.gaps import Gaps
from dist_escape.regression.data.predictors import Predictors, TableSurvey, survey_piece, total_survey
from dist_escape.regression.data.record import InputRecord
from dist_escape.regression.data.tables import NamedTable, as_table
from dist_escape.regression.data.zarr_table import ZarrTable
from dist_escape.regression.losses.base import Vectors
from dist_escape.runtime.blocks import Blocks
from dist_escape.runtime.workers import check_worker_versions
from dist_escape.storage.location import PathLike
from dist_escape.tables.encoding import Encoding
from dist_escape.tables.survey import numbers

# Dask and zarr arrays are array-like, and so are the frames of polars, Arrow and Dask.
TableLike: TypeAlias = "ArrayLike | pd.DataFrame | sparse.sparray | PathLike | NamedTable | ZarrTable"
VectorLike: TypeAlias = "ArrayLike | str | None"  # a string names a column of X

_NUMBERS_AT_ONCE = 2**23  # that a task encodes
_MOST_NUMBERS_IN_MEMORY = 2**27  # that the categories of a frame may grow to on the driver


@dataclass(frozen=True)
class Intake:
    family: str = "gaussian"
    is_classifier: bool = False
    kept: Collection[str] = ()  # columns that the user named, which are never taken for ids
    storage_options: dict[str, Any] | None = None

    def data(self, X: TableLike, y: VectorLike, **others: VectorLike) -> RegressionData:
        """`others` are `sample_weight`, `offset` and `strata`."""
        roles, table = outcomes.by_role(self.family, y, **others), as_table(X, self.storage_options)
        names = {role: given for role, given in roles.items() if isinstance(given, str)}
        if names and not (table or isinstance(X, ZarrTable)):
            role, name = next(iter(names.items()))
            raise InputError(f"{role} is the name {name!r}, but X has no named columns. Give the values.")
        names = {role: (table or X).name_of(name) for role, name in names.items()}  # type: ignore[union-attr]
        for role, name in names.items():
            if (first := list(names)[list(names.values()).index(name)]) != role:
                raise InputError(f"{first} and {role} both name {name!r}. Give each its own column.")
        data = self._of_table(table, roles, names) if table else self._of_array(X, roles, names)
        known = {
            role: given.name
            for role, given in roles.items()
            if isinstance(getattr(given, "name", None), str) and hasattr(given, "index")
        }
        return replace(data, record=replace(data.record, roles=known | names, has_offset="offset" in roles))

    def _of_array(self, X: Any, roles: dict[str, Any], names: dict[str, str]) -> RegressionData:
        columns = None
        if isinstance(X, ZarrTable):
            roles = roles | {role: X[name] for role, name in names.items()}
            columns = tuple(name for name in X.columns if name not in names.values())
            X = X[list(columns)].to_dask_array()
        matrix, dtype = as_matrix(X), getattr(X, "dtype", np.dtype(float))
        is_lazy, is_narrow = isinstance(matrix, dask.array.Array), dtype in (np.float32, np.float16)
        vectors, labels = self._vectors(roles, matrix.shape[0], is_lazy)
        rules = RowRules(self.family, columns, isinstance(roles["y"], pd.Series) or bool(names))
        resolution = resolution_of(np.full(matrix.shape[1], np.finfo(str(dtype)).eps if is_narrow else 0.0))
        data = RegressionData(
            matrix.shape,
            RowBatch(matrix, vectors),
            rules,
            InputRecord(labels=labels),
            resolution,
            vectors["y"],
        )
        if not is_lazy:
            return replace(data, is_sparse=sparse.issparse(matrix))
        rows = Blocks.of_collection(matrix).map(_one_batch, vectors_in_blocks(vectors, matrix.chunks[0]))
        is_sparse = sparse.issparse(dask.array.utils.meta_from_array(matrix))
        return replace(data, rows=rows, lengths=matrix.chunks[0], is_sparse=is_sparse)

    def _of_table(self, table: NamedTable, roles: dict[str, Any], names: dict[str, str]) -> RegressionData:
        if not set(table.columns) - set(names.values()):
            raise InputError(
                "No column of X is left to predict from. Check the names, --drop and --delimiter."
            )
        source = table.read()
        found, lengths = self._survey(source, names)
        predictors = Predictors.of(found, names, self.kept, table.has_header)
        encoding, unread = predictors.record.encoding, names
        assert encoding is not None
        if isinstance(source, pd.DataFrame):
            roles, unread = (
                roles | {role: source.iloc[:, table.columns.index(name)] for role, name in names.items()},
                {},
            )
        variables = tuple(encoding.names)
        is_swollen = (
            len(variables) > 2 * len(found.columns)
            and found.n_rows * len(variables) > _MOST_NUMBERS_IN_MEMORY
        )
        is_lazy = is_swollen or not isinstance(source, pd.DataFrame)
        vectors, labels = self._vectors(
            {r: x for r, x in roles.items() if r not in unread}, found.n_rows, is_lazy
        )
        labels |= self._surveyed_labels(found, unread)
        coder = _Coder(encoding, predictors.gaps, unread, labels)
        if not is_lazy:
            rows: Any = coder.batch(source, vectors)
        else:
            if isinstance(source, pd.DataFrame):
                pieces = list(coder.cut(source))
                source, lengths = Blocks.of([piece] for piece in pieces), list(map(len, pieces))
            rows = source.map(_EncodedPiece, vectors_in_blocks(vectors, lengths), coder)
        record, rules = replace(predictors.record, labels=labels), RowRules(self.family, variables, True)
        shape = found.n_rows, len(variables)
        return RegressionData(
            shape, rows, rules, record, predictors.resolution, vectors.get("y"), lengths, gaps=predictors.gaps
        )

    def _survey(
        self, source: pd.DataFrame | Blocks, names: Mapping[str, str]
    ) -> tuple[TableSurvey, list[int]]:
        """Also the rows of each piece."""
        if isinstance(source, pd.DataFrame):
            surveys: list[TableSurvey | None] = [TableSurvey.of(source, ())]
        else:
            check_worker_versions()
            counted = [name for role, name in names.items() if outcomes.has_labels(role, self.family)]
            with progress("surveying the table", len(source)) as work:
                surveys = source.map(survey_piece, counted).compute(work.advance)
        if not (found := total_survey(surveys)) or not found.n_rows:
            raise InputError("X has no rows (0 samples). Check what made it.")
        return found, [each.n_rows if each else 0 for each in surveys]

    def _vectors(
        self, roles: Mapping[str, Any], n_rows: int, is_lazy: bool
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        vectors, labels = {}, {}
        for role, values in roles.items():
            if outcomes.has_labels(role, self.family):
                values = outcomes.at_hand(role, values)
                distinct = outcomes.distinct_labels(role, values)
                if (
                    to_code := outcomes.labels_to_code(role, self.family, distinct, self.is_classifier)
                ) is not None:
                    values, labels[role] = outcomes.coded(values, to_code, role), to_code
                elif values.dtype == object:
                    values = pd.Series(values)
            elif isinstance(values, pd.Series) and pd.api.types.infer_dtype(values) in (
                "string",
                "categorical",
            ):
                outcomes.refuse_words(role, values.name, values.dropna().unique().tolist())
            vectors[role] = as_vector(role, values, n_rows, is_lazy)
        return vectors, labels

    def _surveyed_labels(self, found: TableSurvey, names: Mapping[str, str]) -> dict[str, Any]:
        labels, columns = {}, {column.name: column for column in found.columns}
        for role, name in names.items():
            distinct = np.array(sorted(columns[name].counts))
            if not outcomes.has_labels(role, self.family):
                outcomes.refuse_words(role, name, distinct.tolist() if columns[name].kind == "text" else [])
            elif (
                to_code := outcomes.labels_to_code(role, self.family, distinct, self.is_classifier)
            ) is not None:
                labels[role] = to_code
        return labels


def _one_batch(X: np.ndarray, vectors: Vectors) -> Iterable[RowBatch]:
    return [RowBatch(X, vectors)]


@dataclass(frozen=True)
class _Coder:
    encoding: Encoding
    gaps: Gaps
    names: Mapping[str, str]  # the columns that tasks read for some roles
    labels: Mapping[str, Any]

    def cut(self, frame: pd.DataFrame) -> Iterator[pd.DataFrame]:
        step = max(1, _NUMBERS_AT_ONCE // len(self.encoding.names))
        return (frame.iloc[first : first + step] for first in range(0, len(frame), step))

    def batch(self, frame: pd.DataFrame, vectors: Vectors) -> RowBatch:
        return RowBatch(
            self.gaps.marked(as_matrix(self.encoding.dense(frame))),
            vectors | vectors_of(frame, self.names, self.labels),
        )


def vectors_of(frame: pd.DataFrame, names: Mapping[str, str], labels: Mapping[str, Any]) -> Vectors:
    """The named columns, by their roles."""
    columns = {role: frame.iloc[:, list(map(str, frame.columns)).index(name)] for role, name in names.items()}
    return {
        role: outcomes.coded(cells, labels[role], role) if role in labels else numbers(cells, names[role])
        for role, cells in columns.items()
    }


@dataclass(frozen=True)
class _EncodedPiece:
    """It is encoded each time that it is read, so that it takes little memory in between."""

    frames: Iterable[pd.DataFrame]
    vectors: Vectors
    coder: _Coder

    def __iter__(self) -> Iterator[RowBatch]:
        first = 0
        for frame in (part for whole in self.frames for part in self.coder.cut(whole)):
            yield self.coder.batch(
                frame, {role: x[first : first + len(frame)] for role, x in self.vectors.items()}
            )
            first += len(frame)
