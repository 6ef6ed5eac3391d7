"""From what users pass as X, y and the rest to `RegressionData`. Values are checked where they are read."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import dask.array
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from dist_escape.errors import InputError
from dist_escape.regression.data import outcomes
from dist_escape.regression.data.arrays import as_matrix, as_vector, squeezed, vectors_in_blocks, without_rows
from dist_escape.regression.data.batches import RegressionData, RowBatch, RowRules
from dist_escape.regression.data.designs import resolution_of
from dist_escape.regression.data.gaps import Gaps
from dist_escape.regression.data.outcomes import Labels
from dist_escape.regression.data.predictors import Predictors, TableSurvey
from dist_escape.regression.data.record import InputRecord
from dist_escape.regression.data.surveying import Source, SurveyedTable
from dist_escape.regression.data.tables import NamedTable, as_table
from dist_escape.regression.data.zarr_table import ZarrTable
from dist_escape.regression.losses.base import Vectors
from dist_escape.runtime.blocks import Blocks
from dist_escape.storage.location import PathLike
from dist_escape.tables.encoding import Encoding
from dist_escape.tables.pairing import paired
from dist_escape.tables.row_order import is_dask_frame
from dist_escape.tables.survey import numbers

# Dask and zarr arrays are array-like, and so are the frames of polars, Arrow and Dask.
TableLike: TypeAlias = "ArrayLike | pd.DataFrame | sparse.sparray | PathLike | NamedTable | ZarrTable"
VectorLike: TypeAlias = "ArrayLike | str | None"  # a string names a column of X

_NUMBERS_AT_ONCE = 2**23  # that a task encodes
_MOST_NUMBERS_IN_MEMORY = 2**27  # that the categories of a frame may grow to on the driver
_FOR_FOLDS = ("groups", "cv")


@dataclass(frozen=True)
class Intake:
    family: str = "gaussian"
    is_classifier: bool = False
    kept: Collection[str] = ()  # columns that the user named, which are never taken for ids
    storage_options: dict[str, Any] | None = None

    def data(self, X: TableLike, y: VectorLike, **others: VectorLike) -> RegressionData:
        """`others` are `sample_weight`, `offset` and `strata`, and the labels `groups` and `cv`."""
        X, roles = paired(*outcomes.by_role(self.family, X, y, **others))
        if self.family == "cox":
            roles = {role: squeezed(given) for role, given in roles.items()}
        table = as_table(X, self.storage_options)
        names = {role: given for role, given in roles.items() if isinstance(given, str)}
        if names and not (table or isinstance(X, ZarrTable)):
            role, name = next(iter(names.items()))
            raise InputError(f"{role} is the name {name!r}, but X has no named columns. Give the values.")
        names = {role: (table or X).name_of(name) for role, name in names.items()}  # type: ignore[union-attr]
        for role, name in names.items():
            if (first := list(names)[list(names.values()).index(name)]) != role:
                raise InputError(f"{first} and {role} both name {name!r}. Give each its own column.")
        data = self._of_table(table, roles, names) if table else self._of_array(X, roles, names)
        record, given = data.record, names.get("y", roles["y"])
        known = {role: own for role, values in roles.items() if (own := outcomes.column_name(values))} | names
        doubt = outcomes.doubt_about_event(given, record.labels.get("y")) if self.family == "cox" else None
        record = replace(
            record,
            roles=known,
            has_offset="offset" in roles,
            doubts=[*filter(None, [doubt]), *record.doubts],
        )
        return replace(data, record=record)

    def _of_array(self, X: Any, roles: dict[str, Any], names: dict[str, str]) -> RegressionData:
        columns = None
        if isinstance(X, ZarrTable):
            roles = roles | {role: X[name] for role, name in names.items()}
            columns = tuple(name for name in X.columns if name not in names.values())
            X = X[list(columns)].to_dask_array()
        matrix, dtype = as_matrix(X), getattr(X, "dtype", np.dtype(float))
        is_lazy, is_narrow = isinstance(matrix, dask.array.Array), dtype in (np.float32, np.float16)
        given = self._vectors(roles, names, matrix.shape[0], is_lazy)
        vectors = given.vectors
        rules = RowRules(self.family, columns, isinstance(roles["y"], pd.Series) or bool(names))
        resolution = resolution_of(np.full(matrix.shape[1], np.finfo(str(dtype)).eps if is_narrow else 0.0))
        data = RegressionData(
            matrix.shape,
            RowBatch(matrix, vectors),
            rules,
            given.recorded(InputRecord()),
            resolution,
            given.y,
            fold_labels=given.fold_labels,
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
        counted = [name for role, name in names.items() if outcomes.has_labels(role, self.family)]
        surveyed = SurveyedTable.of(table.read(), counted)
        source, found, lengths, summaries = (
            surveyed.source,
            surveyed.survey,
            surveyed.lengths,
            surveyed.summaries,
        )
        predictors = Predictors.of(found, names, self.kept, table.has_header)
        encoding = predictors.record.encoding
        assert encoding is not None
        is_in_memory = isinstance(source, pd.DataFrame)
        unread = {role: name for role, name in names.items() if not (is_in_memory or role in _FOR_FOLDS)}
        n_given = found.n_rows + len(summaries.labels)
        roles = {
            role: _column(source, table.columns.index(names[role]))
            if role in names
            else without_rows(role, values, summaries.positions, n_given)
            for role, values in roles.items()
            if role not in unread
        }
        variables = tuple(encoding.names)
        is_swollen = (
            len(variables) > 2 * len(found.columns)
            and found.n_rows * len(variables) > _MOST_NUMBERS_IN_MEMORY
        )
        is_lazy = is_swollen or not is_in_memory
        given = self._vectors(roles, names, found.n_rows, is_lazy)
        given.labels.update(self._surveyed_labels(found, unread))
        record = replace(
            predictors.record,
            summary_rows=summaries.descriptions,
            doubts=[*summaries.doubts, *predictors.record.doubts],
        )
        record, vectors = given.recorded(record), given.vectors
        coder = _Coder(encoding, predictors.gaps, unread, record.labels)
        if isinstance(source, pd.DataFrame) and not is_lazy:
            rows: Any = coder.batch(source, vectors)
        else:
            if isinstance(source, pd.DataFrame):
                pieces = list(coder.cut(source))
                source, lengths = Blocks.of([piece] for piece in pieces), list(map(len, pieces))
            rows = source.map(_EncodedPiece, vectors_in_blocks(vectors, lengths), coder)
        return RegressionData(
            (found.n_rows, len(variables)),
            rows,
            RowRules(self.family, variables, True),
            record,
            predictors.resolution,
            given.y,
            lengths,
            gaps=predictors.gaps,
            fold_labels=given.fold_labels,
            dropped=summaries.positions.tolist(),
        )

    def _vectors(
        self, roles: Mapping[str, Any], names: Mapping[str, str], n_rows: int, is_lazy: bool
    ) -> "_Given":
        given = _Given(
            {role: outcomes.column_name(values) or role for role, values in roles.items()} | dict(names)
        )
        for role, values in roles.items():
            if role in _FOR_FOLDS:
                given.fold_labels[role] = np.asarray(values)
                continue
            if outcomes.has_labels(role, self.family):
                original, values = values, outcomes.at_hand(role, values)
                counts = outcomes.label_counts(values)
                labels = Labels.of(
                    role, self.family, counts, values.dtype, self.is_classifier, names.get(role)
                )
                given.labels[role] = labels
                if labels.to_code is not None:
                    values = outcomes.coded(values, labels.to_code, role)
                elif values.dtype == object:
                    values = pd.Series(values)
                if labels.to_code is not None and is_dask_frame(original) and isinstance(values, np.ndarray):
                    # This copy only deals the folds. The fit reads each label in the same pass as its row.
                    given.y = values if role == "y" else given.y
                    values = outcomes.coded(original, labels.to_code, role)
            elif isinstance(values, pd.Series) and pd.api.types.infer_dtype(values) in (
                "string",
                "categorical",
            ):
                outcomes.refuse_words(role, values.name, values.dropna().unique().tolist())
            given.vectors[role] = as_vector(role, values, n_rows, is_lazy)
        given.y = given.vectors.get("y") if given.y is None else given.y
        return given

    def _surveyed_labels(self, found: TableSurvey, names: Mapping[str, str]) -> dict[str, Labels]:
        labels, columns = {}, {column.name: column for column in found.columns}
        for role, name in names.items():
            counts = columns[name].counts
            if outcomes.has_labels(role, self.family):
                labels[role] = Labels.of(role, self.family, counts, None, self.is_classifier, name)
            elif columns[name].kind == "text":
                outcomes.refuse_words(role, name, sorted(counts))
        return labels


@dataclass
class _Given:
    """All that the rows have besides X, by its roles."""

    names: dict[str, str]  # of their columns, or else of the roles
    vectors: dict[str, Any] = field(default_factory=dict)
    labels: dict[str, Labels] = field(default_factory=dict)
    fold_labels: dict[str, np.ndarray] = field(default_factory=dict)
    y: Any = None

    def recorded(self, record: InputRecord) -> InputRecord:
        to_code = {role: each.to_code for role, each in self.labels.items() if each.to_code is not None}
        respelled = {self.names[role]: each.respelled for role, each in self.labels.items() if each.respelled}
        return replace(record, labels=to_code, respelled=respelled | dict(record.respelled))


def _column(source: Source, position: int) -> pd.Series:
    if isinstance(source, pd.DataFrame):
        return source.iloc[:, position]
    return pd.concat(
        [cells for piece in source.map(_columns_of_piece, position).compute() for cells in piece]
    )


def _columns_of_piece(frames: Iterable[pd.DataFrame], position: int) -> list[pd.Series]:
    return [frame.iloc[:, position].copy() for frame in frames]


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
