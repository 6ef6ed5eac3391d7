"""The first pass over a table: which of its rows are data, and what their columns hold."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import TypeAlias

import pandas as pd

from dist_escape.core.progress import progress
from dist_escape.errors import InputError
from dist_escape.regression.data.predictors import TableSurvey, total_survey
from dist_escape.runtime.blocks import Blocks
from dist_escape.runtime.workers import check_worker_versions
from dist_escape.tables.summary_rows import Ledger, SummaryRows, WithoutRows, ledger_of, summary_rows_in

Source: TypeAlias = pd.DataFrame | Blocks[Iterable[pd.DataFrame]]


@dataclass(frozen=True, eq=False)
class SurveyedTable:
    """All but `summaries` are of the table without its summary rows."""

    source: Source
    survey: TableSurvey
    lengths: list[int]  # of the pieces
    summaries: SummaryRows

    @staticmethod
    def of(source: Source, counted: Collection[str]) -> "SurveyedTable":
        """In the columns `counted`, distinct numbers are counted too."""
        if isinstance(source, pd.DataFrame):
            summaries = summary_rows_in(source)
            (source,) = WithoutRows([source], summaries.positions)
            surveys: list[TableSurvey | None] = [TableSurvey.of(source, ())]
        else:
            source, surveys, summaries = _in_pieces(source, counted)
        if not (found := total_survey(surveys)) or not found.n_rows:
            raise InputError("X has no rows (0 samples). Check what made it.")
        return SurveyedTable(source, found, [each.n_rows if each else 0 for each in surveys], summaries)


def summary_rows_of(source: Source) -> SummaryRows:
    if isinstance(source, pd.DataFrame):
        return summary_rows_in(source)
    return sum(source.map(ledger_of).compute(), Ledger()).summary_rows()


def _in_pieces(
    source: Blocks[Iterable[pd.DataFrame]], counted: Collection[str]
) -> tuple[Source, list[TableSurvey | None], SummaryRows]:
    """One pass, and a second only if there are summary rows to leave out."""
    check_worker_versions()
    with progress("surveying the table", len(source)) as work:
        ledgers, surveys = zip(*source.map(_examine, counted).compute(work.advance), strict=True)
    summaries = sum(ledgers, Ledger()).summary_rows()
    if len(rows := summaries.positions):
        bounds = pairwise([0, *accumulate(each.n_rows for each in ledgers)])
        source = source.map(WithoutRows, Blocks.of(rows[(rows >= a) & (rows < b)] - a for a, b in bounds))
        surveys = tuple(found for _, found in source.map(_examine, counted).compute())
    for found in surveys:
        if isinstance(found, InputError):
            raise found
    return source, list(surveys), summaries


def _examine(
    frames: Iterable[pd.DataFrame], counted: Collection[str]
) -> tuple[Ledger, TableSurvey | InputError | None]:
    """An error is handed back, since a summary row may be its cause. A piece without rows has no survey."""
    ledger, found, error = Ledger(), None, None
    for frame in frames:
        ledger += Ledger.of(frame)
        try:
            found = None if error else total_survey([found, TableSurvey.of(frame, counted)])
        except InputError as refusal:
            error = refusal
    return ledger, error or found
