"""A table in a file, which has measurements to fill and, beside them, labels to keep."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd

from dist_escape.errors import InputError
from dist_escape.storage.location import PathLike
from dist_escape.tables.cells import is_missing, is_number
from dist_escape.tables.frames import FrameReader
from dist_escape.tables.opening import open_tables
from dist_escape.tables.options import ReadOptions
from dist_escape.tables.summary_rows import summary_rows_in
from dist_escape.tables.survey import Survey, numbers, survey
from dist_escape.tables.table import is_unnamed, listed, shown
from dist_escape.warning import warn

_REMEDY = "Correct it, leave it empty to have it filled, or pass the column through with --keep."
_CODE = r"0\d+|\d{16,}"  # a number that would not be written back as it came
_DATE = r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d"


@dataclass(frozen=True)
class MeasuredFile:
    whole: pd.DataFrame  # with labels as they are written, and measurements as numbers
    measured: list[str]
    summaries: dict[int, str]  # rows of totals or means, by position

    @staticmethod
    def read(path: PathLike, options: ReadOptions, keep: Sequence[str]) -> "MeasuredFile":
        reader = FrameReader(open_tables(path, options, None), options.decimal, remedy=_REMEDY)
        reader.require_distinct_names()
        kept = set(map(reader.position_of, keep)) | {k for k in (0,) if is_unnamed(reader.names[k])}
        whole = replace(reader, verbatim=reader.positions).whole()
        kept |= {k for k, (_, cells) in enumerate(whole.items()) if _holds_codes(cells)}
        typed = replace(reader, verbatim=kept).whole()
        found = summary_rows_in(typed)
        for doubt in found.doubts:
            warn(doubt)
        rows = typed.drop(index=found.positions)
        candidates = survey(rows.drop(columns=typed.columns[sorted(kept)]), separators="")
        if not (measured := [column.name for column in candidates if _is_measured(column)]):
            raise InputError(
                f"None of the columns {listed(reader.names)} holds numbers to fill. Check the file."
            )
        # A summary's label may stand in a column of numbers, where it cannot stay.
        values = {
            name: cells if cells.dtype.kind in "iuf" else pd.Series(numbers(cells, name), rows.index)
            for name, cells in rows[measured].items()
        }
        sums = typed.loc[found.positions, measured].apply(pd.to_numeric, errors="coerce")
        parts = whole.drop(columns=measured), pd.DataFrame(values).reindex(whole.index).fillna(sums)
        return MeasuredFile(pd.concat(parts, axis=1)[whole.columns], measured, found.labels)

    @property
    def measurements(self) -> pd.DataFrame:
        return self.whole[self.measured].drop(index=list(self.summaries))

    @property
    def labels(self) -> list[str]:
        return self.whole.columns.drop(self.measured).to_list()

    def with_filled(self, filled: pd.DataFrame) -> pd.DataFrame:
        """A column without gaps stays as it was read."""
        gappy = filled.columns[self.measurements.isna().any()]
        values = self.whole[gappy].fillna(filled[gappy]).astype(self.whole[gappy].dtypes)
        parts = self.whole.drop(columns=gappy), values
        return pd.concat(parts, axis=1)[self.whole.columns]


def _holds_codes(cells: pd.Series) -> bool:
    if cells.dtype.kind in "iu":
        return bool(cells.abs().max() > 2**53)
    if pd.api.types.infer_dtype(cells) != "string":
        return cells.dtype.kind in "bm"
    written = cells.dropna().str.strip()
    written = written[~written.map(is_missing).astype(bool) & (written != "?")]
    if written.empty or not written.str.fullmatch(r"\d+").all():
        return False
    return bool(written.str.fullmatch(_CODE).any() or written.str.fullmatch(_DATE).all())


def _is_measured(column: Survey) -> bool:
    """Text is a label, unless it stands among more numbers, whose gaps would then be left without a word."""
    words = {text: count for text, count in column.counts.items() if not is_number(str(text))}
    if column.kind == "text" and 2 * sum(words.values()) < column.counts.total():
        raise InputError(
            f"The column {shown(column.name)} holds numbers, but also {listed(list(words), 3)}. {_REMEDY}"
        )
    return column.kind in ("number", "empty")
