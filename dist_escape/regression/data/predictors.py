"""Which columns of a table become variables, and how."""

import operator
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dist_escape.regression.data import identifiers
from dist_escape.regression.data.designs import resolution_of
from dist_escape.regression.data.gaps import Gaps
from dist_escape.regression.data.identifiers import Numbering
from dist_escape.regression.data.record import InputRecord
from dist_escape.tables.encoding import ColumnCode, Encoding
from dist_escape.tables.quantities import unlike_quantities
from dist_escape.tables.spellings import unmerged_codes
from dist_escape.tables.survey import Survey, survey
from dist_escape.tables.table import listed, shown

MOST_LEVELS = 500
# Of a column's cells, by its levels that recur. Below that it holds names or free text.
_LEAST_COVERED = 0.25


@dataclass(frozen=True)
class TableSurvey:
    columns: list[Survey]
    numberings: Mapping[str, Numbering]

    @staticmethod
    def of(frame: pd.DataFrame, counted: Collection[str]) -> "TableSurvey":
        ids = filter(identifiers.is_named_as_ids, map(str, frame.columns.tolist()))
        columns = survey(frame, "|", [*counted, *ids])
        return TableSurvey(columns, identifiers.numberings(frame, columns))

    def __add__(self, other: "TableSurvey") -> "TableSurvey":
        mine, theirs = self.numberings, other.numberings
        shared = {name: each + theirs[name] for name, each in mine.items() if name in theirs}
        return TableSurvey(
            list(map(operator.add, self.columns, other.columns)),
            shared if self.n_rows and other.n_rows else mine or theirs,
        )

    @property
    def n_rows(self) -> int:
        return self.columns[0].n_rows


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
        columns = [each.in_one_spelling() for each in found.columns if each.name not in roles.values()]
        codes, left_out, imputed, respelled, doubts = [], {}, {}, {}, []
        for each in columns:
            numbering, is_kept = found.numberings.get(each.name), each.name in kept
            reason = None if is_kept else identifiers.why_no_variable(each, numbering, has_header)
            code, reason = (ColumnCode(each.name, "unused"), reason) if reason else _code_of(each)
            codes.append(code)
            if reason:
                left_out[each.name] = reason
                continue
            if each.n_missing and code.kind in ("number", "date", "flag"):
                imputed[each.name] = each.n_missing
            if each.respelled:
                respelled[each.name] = each.respelled
            if code.kind == "number" and (numbering or each.counts) and not is_kept:
                n_ids = len(each.counts) if identifiers.is_named_as_ids(each.name) else 0
                doubts.append(identifiers.doubt_about(each, numbering, each is found.columns[0], n_ids))
            elif code.kind == "category" and not is_kept and (unlike := _unlike_numbers(each)):
                doubts.append(f"The column {shown(each.name)} is used as a category, since it has {unlike}.")
            elif code.levels and not is_kept and (alike := unmerged_codes(code.levels)):
                doubts.append(
                    f"The column {shown(each.name)} has {listed(alike)}, which are kept apart as codes whose case "
                    "matters. If it does not, write them in one case."
                )
        widths = [len(code.names) for code in codes]
        with_gaps = [k for k, code in enumerate(codes) if code.name in imputed]
        gaps = Gaps(
            (np.cumsum(widths, dtype=int) - 1)[with_gaps], np.array([columns[k].typical for k in with_gaps])
        )
        resolution = resolution_of(np.repeat([each.epsilon for each in columns], widths))
        record = InputRecord(
            Encoding(codes),
            None,
            left_out,
            imputed,
            roles,
            respelled=respelled,
            doubts=list(filter(None, doubts)),
        )
        return Predictors(record, gaps, resolution)


def _code_of(column: Survey) -> tuple[ColumnCode, str | None]:
    """With the reason, if the column is left out."""
    code, counts = ColumnCode.of(column, 1, MOST_LEVELS), column.counts
    covered = sum(counts[level] for level in code.levels if counts[level] > 1)
    if column.kind == "text" and covered < _LEAST_COVERED * (column.n_rows - column.n_missing):
        return ColumnCode(column.name, "unused"), _unlike_numbers(column) or "names or free text"
    if code.kind == "category" and len(code.levels) == len(counts) == 2:
        code = replace(code, kind="flag")
    if code.kind == "category" and sum(counts[level] for level in code.levels) == column.n_rows:
        code = replace(code, is_complete=True)
    return code, "empty" if code.kind == "unused" else None


def _unlike_numbers(column: Survey) -> str | None:
    pair = unlike_quantities([text for text, _ in column.counts.most_common(MOST_LEVELS)])
    return pair and f"numbers that are not written alike, such as {shown(pair[0])} and {shown(pair[1])}"
