"""Which columns of a table become variables, and how."""

import operator
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dist_escape.regression.data.designs import resolution_of
from dist_escape.regression.data.gaps import Gaps
from dist_escape.regression.data.record import InputRecord
from dist_escape.tables.encoding import ColumnCode, Encoding
from dist_escape.tables.survey import Survey, survey
from dist_escape.tables.table import is_unnamed, shown
from dist_escape.warning import warn

_MOST_LEVELS = 500
# Of a column's cells, by its levels that recur. Below that it holds names or free text.
_LEAST_COVERED = 0.25
# Distinct whole numbers under a name of the first kind are ids. Under one of the second they must also count up.
_ID_NAME = re.compile(r"(?i:row[_ .]?(names?|ids?|numbers?|num|no|index)?|id|.*[_ .]id)|.*[a-z]I[dD]")
_COUNTER_NAME = re.compile(
    r"(?i:#|index|idx|level_0|no\.?|nr\.?|number|obs|observation|case|record|serial|order)"
)
_LEAST_TELLING_ROWS = 5


@dataclass(frozen=True)
class TableSurvey:
    columns: list[Survey]
    # Of the columns that might be ids: those that hold distinct whole numbers, and those that count up by 1.
    distinct: frozenset[str]
    counting: frozenset[str]

    @staticmethod
    def of(frame: pd.DataFrame, counted: Collection[str]) -> "TableSurvey":
        columns, distinct, counting = survey(frame, "|", counted), set(), set()
        for k, found in enumerate(columns):
            is_suspect = k == 0 or _ID_NAME.fullmatch(found.name) or _COUNTER_NAME.fullmatch(found.name)
            if is_suspect and (not len(frame) or (found.kind == "number" and not found.n_missing)):
                values = ColumnCode(found.name, "number").encode(frame.iloc[:, k])[:, 0]
                if (values == values.round()).all() and len(np.unique(values)) == len(values):
                    distinct.add(found.name)
                if found.name in distinct and (np.diff(values) == 1).all():
                    counting.add(found.name)
        return TableSurvey(columns, frozenset(distinct), frozenset(counting))

    def __add__(self, other: "TableSurvey") -> "TableSurvey":
        columns = list(map(operator.add, self.columns, other.columns))
        return TableSurvey(columns, self.distinct & other.distinct, self.counting & other.counting)

    @property
    def n_rows(self) -> int:
        return self.columns[0].n_rows


def survey_piece(frames: Iterable[pd.DataFrame], counted: Collection[str]) -> TableSurvey | None:
    """None for a piece without rows."""
    return total_survey(TableSurvey.of(frame, counted) for frame in frames)


def total_survey(surveys: Iterable[TableSurvey | None]) -> TableSurvey | None:
    total: TableSurvey | None = None
    for more in filter(None, surveys):
        total = total + more if total else more
    return total


@dataclass(frozen=True)
class Predictors:
    record: InputRecord
    gaps: Gaps
    resolution: np.ndarray

    @staticmethod
    def of(
        found: TableSurvey, roles: Mapping[str, str], kept: Collection[str], has_header: bool
    ) -> "Predictors":
        """Of the columns that have none of the `roles`. Those that the user asked for, `kept`, are never ids."""
        columns = [each for each in found.columns if each.name not in roles.values()]
        codes, left_out, imputed = [], {}, {}
        for each in columns:
            reason = None if each.name in kept else _as_ids(each, found, has_header)
            code = ColumnCode(each.name, "unused") if reason else ColumnCode.of(each, 1, _MOST_LEVELS)
            covered = sum(each.counts[level] for level in code.levels if each.counts[level] > 1)
            if (
                each.kind == "text"
                and not reason
                and covered < _LEAST_COVERED * (each.n_rows - each.n_missing)
            ):
                reason, code = "names or free text", ColumnCode(each.name, "unused")
            if code.kind == "unused":
                left_out[each.name] = reason or "empty"
            if code.kind == "category" and len(code.levels) == len(each.counts) == 2:
                code = replace(code, kind="flag")
            if code.kind == "category" and sum(each.counts[level] for level in code.levels) == each.n_rows:
                code = replace(code, is_complete=True)
            if each.n_missing and code.kind in ("number", "date", "flag"):
                imputed[each.name] = each.n_missing
            codes.append(code)
        widths = [len(code.names) for code in codes]
        with_gaps = [k for k, code in enumerate(codes) if code.name in imputed]
        gaps = Gaps(
            (np.cumsum(widths, dtype=int) - 1)[with_gaps], np.array([columns[k].typical for k in with_gaps])
        )
        resolution = resolution_of(np.repeat([each.epsilon for each in columns], widths))
        return Predictors(InputRecord(Encoding(codes), None, left_out, imputed, roles), gaps, resolution)


def _as_ids(column: Survey, table: TableSurvey, has_header: bool) -> str | None:
    name, is_telling = column.name, column.n_rows >= _LEAST_TELLING_ROWS
    if is_unnamed(name.strip()):
        return "unnamed, as row numbers are"
    if is_telling and name in table.distinct and _ID_NAME.fullmatch(name):
        return "ids or row numbers"
    if is_telling and name in table.counting:
        if _COUNTER_NAME.fullmatch(name) or (not has_header and column.typical <= column.n_rows):
            return "row numbers"
        if column.n_rows >= 4 * _LEAST_TELLING_ROWS and column.typical == (column.n_rows + 1) / 2:
            warn(
                f"The column {shown(name)} counts the rows, and is used as a variable. If it is no trend, drop it."
            )
    return None
