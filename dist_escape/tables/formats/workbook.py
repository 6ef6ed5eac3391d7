"""Sheets of Excel and OpenDocument workbooks. A workbook is small, so the driver reads it whole."""

import io
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from dist_escape.errors import InputError
from dist_escape.tables.cells import as_text
from dist_escape.tables.files.input_file import InputFile
from dist_escape.tables.formats.layout import MAX_TITLE_ROWS, HeaderTest, detect_layout
from dist_escape.tables.options import ReadOptions, option
from dist_escape.tables.table import SAMPLE_ROWS, Part, Rows, find_column, listed, shown
from dist_escape.warning import warn

Line = tuple[int, list[Any]]  # the row's number as the spreadsheet shows it, and its cells


class SheetTable:
    is_untyped = True

    def __init__(
        self, name: str, lines: list[Line], options: ReadOptions, is_header: HeaderTest | None
    ) -> None:
        self.name = name
        # The table need not start in column A.
        first = min(next(index for index, cell in enumerate(cells) if cell != "") for _, cells in lines)
        lines = [(number, cells[first:]) for number, cells in lines]
        records = [(number, as_text(cells).to_pylist()) for number, cells in lines[:SAMPLE_ROWS]]
        layout = detect_layout(records, options, is_header, name, spaced=False)
        self.names, self.has_header = layout.names, layout.has_header
        self._lines = lines[layout.first_record :]
        self.estimated_rows = len(self._lines)
        self.traits = ["workbook", *["no header"] * (not layout.has_header)]

    def sample(self, column: int) -> pa.Array:
        return _column([cells[column] for _, cells in self._lines[:SAMPLE_ROWS]])

    def parts(self, columns: Sequence[int]) -> list[Part]:
        values = [_column([cells[column] for _, cells in self._lines]) for column in columns]
        return [partial(_rows, values, self.name, [number for number, _ in self._lines])]


def _column(cells: list[Any]) -> pa.Array:
    """Numbers stay numbers, so that no decimal mark has to be guessed."""
    if all(isinstance(cell, float) or cell == "" for cell in cells):
        return pa.array([None if cell == "" else cell for cell in cells], pa.float64())
    return as_text(cells)


def _rows(columns: list[pa.Array], name: str, numbers: list[int]) -> Iterator[Rows]:
    yield Rows(columns, lambda row: f"{name}, row {numbers[row]}")


def open_sheet(
    file: InputFile, options: ReadOptions, is_header: HeaderTest | None, preferred: str | None
) -> SheetTable | None:
    """The sheet that was asked for, or the only one that can be meant. None if there is no cell at all."""
    with file.open() as stream:
        content = io.BytesIO(stream.read())
    try:
        workbook = CalamineWorkbook.from_filelike(content)
        skipped = options.skip_rows or 0
        sheets = {name: _lines(workbook, name, skipped) for name in _sheets(workbook, file, options)}
    except CalamineError as error:
        raise InputError(
            f"{file} is not a spreadsheet that can be read ({error}). Remove any password, or save it as CSV."
        ) from None
    names = [name for name, lines in sheets.items() if lines]
    if len(names) > 1:
        headed = [name for name in names if is_header and _has_header(sheets[name], is_header)]
        meant = [name for name in names if name.strip().lower() == preferred] or headed
        if len(meant) != 1:
            raise InputError(f"{file} has the sheets {listed(names)}. Choose one with {option('sheet')}.")
        if others := [name for name in headed if name != meant[0]]:
            warn(
                f"{file}: the sheet {shown(meant[0])} is read, and not {listed(others)}. Choose with {option('sheet')}."
            )
        names = meant
    if not names:
        return None
    return SheetTable(f"{file}, sheet {shown(names[0])}", sheets[names[0]], options, is_header)


def _sheets(workbook: CalamineWorkbook, file: InputFile, options: ReadOptions) -> list[str]:
    sheets = [sheet for sheet in workbook.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in sheets]
    if options.sheet is None:
        return [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    if (position := find_column(names, options.sheet)) is None:
        raise InputError(
            f"{file} has no sheet {shown(options.sheet)}, but {listed(names)}. "
            f"Give a name or a 0-based position with {option('sheet')}."
        )
    return [names[position]]


def _lines(workbook: CalamineWorkbook, sheet: str, skip_rows: int) -> list[Line]:
    rows = workbook.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
    trimmed = ([cell.strip() if isinstance(cell, str) else cell for cell in row] for row in rows[skip_rows:])
    return [(n, cells) for n, cells in enumerate(trimmed, skip_rows + 1) if any(c != "" for c in cells)]


def _has_header(lines: list[Line], is_header: HeaderTest) -> bool:
    return any(is_header(as_text(cells).to_pylist()) for _, cells in lines[: MAX_TITLE_ROWS + 1])
