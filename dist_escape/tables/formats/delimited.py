"""Delimited text. Arrow parses each block; one that it cannot take goes through Python's `csv`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from dist_escape.errors import InputError
from dist_escape.tables.formats.dialect import Dialect, detect_dialect, has_whole_records
from dist_escape.tables.formats.layout import HeaderTest, detect_layout
from dist_escape.tables.formats.text import ENCODING_REMEDY, UNDECODABLE, Block, Head, TextFile
from dist_escape.tables.options import ReadOptions, option
from dist_escape.tables.table import SAMPLE_ROWS, Part, Rows, shown
from dist_escape.warning import warn


class DelimitedTable:
    is_untyped = True

    def __init__(self, head: Head, options: ReadOptions, is_header: HeaderTest | None) -> None:
        self._text = head.text
        self.name = str(head.text.file)
        data = head.block().data
        self._dialect = Dialect(options.delimiter) if options.delimiter else detect_dialect(data)
        records = list(islice(self._dialect.records(self._dialect.standardized(data)), SAMPLE_ROWS))
        if not records:
            raise InputError(f"{self.name} has only empty cells.")
        layout = detect_layout(records, options, is_header, self.name, self._dialect.delimiter in " \t")
        self.names = [name.replace(UNDECODABLE, "\ufffd") for name in layout.names]
        self.has_header = layout.has_header
        self._undecodable_names = {index for index, name in enumerate(layout.names) if UNDECODABLE in name}
        self._width, self._head = layout.width, head.block()

        body = records[layout.first_record :]
        self._sample = [cells for _, cells in body]
        first_line = body[0][0] if body else len(head.lines)
        self._start = head.offset(first_line)
        self.estimated_rows = head.estimated_rows(first_line)
        self.traits = ["CSV", str(self._dialect), *head.traits()]
        if layout.titles:
            first_line = (options.skip_rows or 0) + records[layout.titles][0] + 1
            self.traits.append(f"table starts on line {first_line}")
        if not layout.has_header:
            self.traits.append("no header")

    def sample(self, column: int) -> pa.Array:
        return pa.array([cells[column] for cells in self._sample if column < len(cells)], pa.string())

    def parts(self, columns: Sequence[int]) -> list[Part]:
        for column in self._undecodable_names.intersection(columns):
            name = shown(self.names[column])
            raise InputError(f"{self.name}: the column name {name} is not UTF-8 text. {ENCODING_REMEDY}")
        if doubt := self._head.doubt_about([pa.array([self.names[column] for column in columns])]):
            warn(doubt)
        parser = BlockParser(self._dialect, len(self.names), self._width, tuple(columns))
        spans = self._text.ranges(self._start, has_whole_records)
        return [partial(_read, self._text, parser, *span) for span in spans]


def _read(text: TextFile, parser: "BlockParser", start: int, stop: int | None) -> Iterator[Rows]:
    return map(parser.parse, text.blocks(start, stop, parser.dialect.after_last_record))


@dataclass(frozen=True)
class BlockParser:
    dialect: Dialect
    n_names: int
    width: int
    columns: tuple[int, ...]

    def parse(self, block: Block) -> Rows:
        data = self.dialect.standardized(block.data)
        columns = self._parse_regular(data)
        if b'"' in data:
            self._require_closed_quotes(block, len(columns[0]) if columns else None)
        columns = columns or self._parse_irregular(data, block)
        return block.require_decoded(Rows(columns, partial(self._where, data, block)))

    def _require_closed_quotes(self, block: Block, rows: int | None) -> None:
        """Both parsers would take the following rows as part of the cell, and lose them."""
        lines = block.data.removesuffix(b"\n") + b"\n"
        if rows == lines.count(b"\n") and lines.count(b'"', lines.rfind(b"\n", 0, -1) + 1) % 2 == 0:
            return
        end = self.dialect.after_closed_quotes(lines)
        if end < len(lines):
            where = block.where(lines.count(b"\n", 0, end))
            raise InputError(f"{where}: a quote is opened and never closed. Close or remove it.")

    def _parse_regular(self, data: bytes) -> list[pa.Array] | None:
        """The columns; None if there are rows of another width, blank rows, or spaces before quotes."""
        has_quotes = b'"' in data
        if has_quotes and b" " in data and f'{self.dialect.character} "'.encode() in data:
            return None
        # Columns after the named ones are read to be sure that they are empty.
        wanted = [str(column) for column in (*self.columns, *range(self.n_names, self.width))]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(
                    column_names=list(map(str, range(self.width))),
                    use_threads=False,
                    block_size=len(data) + 1,
                ),
                pyarrow.csv.ParseOptions(delimiter=self.dialect.character, newlines_in_values=has_quotes),
                pyarrow.csv.ConvertOptions(
                    include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string()), check_utf8=False
                ),
            )
        except pa.ArrowInvalid:
            return None
        columns = [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]
        if b" " in data or b"\t" in data or not data.isascii():
            columns = [pc.utf8_trim_whitespace(cells) for cells in columns]
        columns, unnamed = columns[: len(self.columns)], columns[len(self.columns) :]
        may_have_blank_row = all(pc.min(pc.binary_length(cells)).as_py() == 0 for cells in columns)
        if may_have_blank_row or any(pc.max(pc.binary_length(cells)).as_py() for cells in unnamed):
            return None
        return columns

    def _parse_irregular(self, data: bytes, block: Block) -> list[pa.Array]:
        columns: list[list[str]] = [[] for _ in self.columns]
        for line, cells in self.dialect.records(data):
            if len(cells) < self.n_names or any(cells[self.n_names :]):
                raise self._wrong_width(cells, block.where(line))
            for kept, column in zip(columns, self.columns, strict=True):
                kept.append(cells[column])
        return [pa.array(cells, pa.string()) for cells in columns]

    def _wrong_width(self, cells: list[str], where: str) -> InputError:
        remedy = (
            "Complete or remove the row"
            if len(cells) < self.n_names
            else "Put quotes around cells that contain the delimiter"
        )
        return InputError(
            f"{where}: the row {shown(self.dialect.delimiter.join(cells))} has {len(cells)} "
            f"cell{'s' * (len(cells) != 1)}, but the table has {self.n_names} separated by {self.dialect}. "
            f"{remedy}; if the layout is misread, set {option('delimiter')} or {option('skip_rows')}."
        )

    def _where(self, data: bytes, block: Block, row: int) -> str:
        line, _ = next(islice(self.dialect.records(data), row, None))
        return block.where(line)
