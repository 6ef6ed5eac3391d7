"""The layout of the Netflix Prize: a line such as `1:` names the item of all the rows below it."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import pyarrow as pa

from dist_escape.tables.cells import is_missing, is_number
from dist_escape.tables.formats.delimited import BlockParser
from dist_escape.tables.formats.dialect import Dialect, detect_dialect
from dist_escape.tables.formats.layout import MAX_TITLE_ROWS
from dist_escape.tables.formats.text import Head, TextFile
from dist_escape.tables.options import ReadOptions
from dist_escape.tables.table import SAMPLE_ROWS, Part, Rows

ITEM_BLOCKS = "a block for each item"

# A spreadsheet pads the line to the width of the others, and may quote it.
_ITEM_LINE = re.compile(rb'(?m)^[ \t]*"?(\d+):"?[ \t,;|"]*$')
_ROW_START = re.compile(rb'(?m)^(?=[ \t,;|"]*[^\s,;|"])')
_STARTS_WITH_A_NUMBER = re.compile(rb'(?m)^[ \t"]*\d+"?[ \t]*([,;|\t]|$)')


def first_item_line(data: bytes) -> int | None:
    """The 0-based line on which the first block starts, if the text is in this layout."""
    match = _ITEM_LINE.search(data)
    if match is None or _STARTS_WITH_A_NUMBER.search(data, 0, match.start()):
        return None
    line = data.count(b"\n", 0, match.start())
    return line if line <= MAX_TITLE_ROWS else None


class ItemBlocksTable:
    has_header = is_untyped = True

    def __init__(self, head: Head, first_line: int, options: ReadOptions) -> None:
        self._text, self._start = head.text, head.offset(first_line)
        self.name = str(head.text.file)
        data = head.block(first_line).data
        rows = _ITEM_LINE.sub(b"", data)
        self._dialect = Dialect(options.delimiter) if options.delimiter else detect_dialect(rows)
        data = self._dialect.standardized(_with_items(data, b"", self._dialect)[0])
        self._sample = [cells for _, cells in islice(self._dialect.records(data), SAMPLE_ROWS)]
        used = max((max(i for i, cell in enumerate(cells) if cell) + 1 for cells in self._sample), default=2)
        self.names = ["item", *self._names(used)]
        self._width = max([used, *map(len, self._sample[:1])])
        self.estimated_rows = head.estimated_rows(first_line) if self._sample else 0
        self.traits = [ITEM_BLOCKS, str(self._dialect), *head.traits()]

    def _names(self, used: int) -> list[str]:
        """The published files have the user, and then a rating, a date or both. Others must be named."""
        kinds = [self._kind(column) for column in range(2, used)]
        has_users = all(cell.isalnum() for cell in self.sample(1).to_pylist()[:20])
        if has_users and kinds in ([], ["rating"], ["date"], ["rating", "date"]):
            return ["user", *kinds]
        return [str(column) for column in range(1, used)]

    def _kind(self, column: int) -> str:
        cells = [cell for cell in self.sample(column).to_pylist() if not is_missing(cell)]
        numbers = [abs(float(re.sub(r"\D.*", "", cell) or 0)) for cell in cells if is_number(cell)]
        if 2 * len(numbers) >= len(cells) and max(numbers, default=0) <= 100:
            return "rating"
        return "other" if numbers and max(numbers) < 1e4 else "date"

    def sample(self, column: int) -> pa.Array:
        return pa.array([cells[column] for cells in self._sample if column < len(cells)], pa.string())

    def parts(self, columns: Sequence[int]) -> list[Part]:
        parser = BlockParser(self._dialect, len(self.names), self._width, tuple(columns))
        return [partial(_ItemBlockParser(self._text, parser).read, self._start)]


@dataclass(frozen=True)
class _ItemBlockParser:
    text: TextFile
    parser: BlockParser

    def read(self, start: int) -> Iterator[Rows]:
        item = b""
        for block in self.text.blocks(start, None):
            data, item = _with_items(block.data, item, self.parser.dialect)
            yield self.parser.parse(replace(block, data=data))


def _with_items(data: bytes, item: bytes, dialect: Dialect) -> tuple[bytes, bytes]:
    """Each row with its item in front, on the line where it was; and the item that is still open."""
    pieces = _ITEM_LINE.split(data)
    items, blocks = [item, *pieces[1::2]], pieces[::2]
    delimiter = dialect.delimiter.encode()
    prefixed = (_prefixed(rows, own + delimiter) for own, rows in zip(items, blocks, strict=True))
    return b"".join(prefixed), items[-1]


def _prefixed(rows: bytes, prefix: bytes) -> bytes:
    lines = rows.strip(b"\n")
    if not lines[:1].isdigit() or re.search(rb"\n\D", lines):
        return _ROW_START.sub(lambda _: prefix, rows)
    return rows.replace(lines, prefix + lines.replace(b"\n", b"\n" + prefix), 1)
