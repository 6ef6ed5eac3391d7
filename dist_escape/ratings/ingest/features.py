"""Users' or items' own features, as people have them, as standardized numbers."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import dask
import numpy as np
import pandas as pd
import pyarrow as pa

from dist_escape.core.progress import logger
from dist_escape.errors import InputError
from dist_escape.ratings.ids import IdTable, as_ids
from dist_escape.ratings.ingest.side_tables import read_side_table
from dist_escape.runtime.outages import computed
from dist_escape.storage.location import PathLike
from dist_escape.tables.encoding import ColumnCode, Encoding
from dist_escape.tables.frames import as_pandas
from dist_escape.tables.survey import survey
from dist_escape.tables.table import shown

FeaturesLike: TypeAlias = pd.DataFrame | pd.Series | PathLike | None

_LEAST_COUNT, _MOST_LEVELS = 3, 200
_MOST_CODES = 30  # a column with so few whole numbers may be a category in disguise, and counts as both
_FARTHEST = 4.0  # standard deviations


@dataclass(frozen=True, eq=False)
class FeatureTable:
    ids: pa.Array  # distinct, in any order
    frame: pd.DataFrame


def read_features(
    given: FeaturesLike,
    role: str,
    known: IdTable,
    id_name: str | None,
    storage_options: dict[str, Any] | None,
) -> FeatureTable | None:
    """`role` is "user" or "item", and `id_name` what the ratings called that column."""
    if given is None:
        return None
    if isinstance(given, str | os.PathLike):
        ids, frame = read_side_table(given, known, storage_options, id_name, "Correct it, or leave it empty.")
    else:
        has_index = isinstance(given, pd.DataFrame | pd.Series) or dask.is_dask_collection(given)
        frame = as_pandas(computed(given)[0] if dask.is_dask_collection(given) else given)
        if not isinstance(frame, pd.DataFrame | pd.Series):
            raise InputError(
                f"{role}_features must be a frame indexed by id, or a file, not a {type(given).__name__}."
            )
        frame = pd.DataFrame(frame)
        # A frame that was just read has its ids in a column, and only row numbers as its index.
        named = [
            name
            for name in frame
            if name == id_name or str(name).casefold().replace("_", "") in (role, f"{role}id")
        ]
        if (named and frame.index.name is None) or not has_index:
            frame = frame.set_index((named or list(frame))[0])
        ids = as_ids(frame.index)
    if (repeated := pd.Index(ids.to_pandas()).duplicated()).any():
        raise InputError(
            f"{role}_features has the id {shown(ids[int(repeated.argmax())].as_py())} twice. Keep one row."
        )
    return FeatureTable(ids, frame.reset_index(drop=True))


@dataclass(frozen=True, eq=False)
class FeatureScale:
    encoding: Encoding
    centres: Sequence[float]
    scales: Sequence[float]

    @staticmethod
    def of(frame: pd.DataFrame, role: str) -> "FeatureScale":
        """From the rows that have ratings."""
        codes = list(Encoding.of(survey(frame, "|;,"), _LEAST_COUNT, _MOST_LEVELS).codes)
        logger.info(
            "%s features: %s",
            role,
            "; ".join(f"{name}: {what}" for name, what in Encoding(codes).summary().items()),
        )
        for position, code in enumerate(tuple(codes)):
            values = np.unique(code.encode(frame.iloc[:, position])) if code.kind == "number" else np.empty(0)
            if 2 < len(values := values[~np.isnan(values)]) <= _MOST_CODES and not (values % 1).any():
                codes.append(ColumnCode(code.name, "category", [str(int(value)) for value in values]))
        encoding = Encoding(codes)
        numbers = np.ma.masked_invalid(_finite(encoding, frame))
        is_number = np.array([not code.levels for code in encoding.codes for _ in code.names], bool)
        spreads = numbers.std(axis=0).filled(0)
        return FeatureScale(
            encoding,
            numbers.mean(axis=0).filled(0).tolist(),
            np.where(is_number & (spreads > 0), spreads, 1).tolist(),
        )

    def numbers(self, frame: pd.DataFrame) -> np.ndarray:
        """A missing number counts as the mean."""
        return np.nan_to_num((_finite(self.encoding, frame) - self.centres) / self.scales).clip(
            -_FARTHEST, _FARTHEST
        )

    def for_rows(self, table: FeatureTable | None, ids: IdTable) -> np.ndarray:
        """A row for each of `ids`. One that the table lacks is average in everything."""
        numbers = np.zeros((len(ids), len(self.centres)), np.float32)
        if table is not None:
            rows = ids.find(table.ids)
            numbers[rows[rows >= 0]] = self.numbers(table.frame[rows >= 0])
        return numbers


def _finite(encoding: Encoding, frame: pd.DataFrame) -> np.ndarray:
    numbers = encoding.dense(frame)
    for row, column in np.argwhere(np.isinf(numbers))[:1]:
        name = shown(encoding.names[column])
        raise InputError(f"The column {name} has infinity in row {row}. Correct it, or leave it empty.")
    return numbers


NO_FEATURES = FeatureScale(Encoding([]), [], [])
