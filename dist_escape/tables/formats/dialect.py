"""Delimiters and quotes: how lines divide into cells."""

import importlib.util
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

from dist_escape.tables.cells import is_number
from dist_escape.tables.formats.text import MAX_LINE_BYTES, after_last_line

# In order of preference, where two divide the lines equally well.
_CANDIDATES = ("::", "\t", ";", ",", "|", " ")
# Spaces between words are ordinary text; between numbers they suggest a delimiter.
_LEFTOVER_DELIMITER = re.compile(r"::|[\t;,|]|\d +[-\d]")
# The parsers take one character, so longer delimiters are replaced with this control character.
_STAND_IN = "\x1f"
_TIME_GAP = re.compile(rb"(?<=\d) (?=\d\d?:\d\d)")
_BARE_SPACE = re.compile(rb"[^\s,;|] ")
_QUOTED = rb'"[^"]*+(?:""[^"]*+)*+"'

Record = tuple[int, list[str]]  # the 0-based line on which a row starts, and its cells


def _own_csv_module() -> Any:
    """The limit on a cell's size belongs to the module, so ours is raised on a copy that nobody else uses."""
    spec = importlib.util.find_spec("_csv")
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.field_size_limit(4 * MAX_LINE_BYTES)
    return module


_CSV = _own_csv_module()


@dataclass(frozen=True)
class Dialect:
    delimiter: str

    def __str__(self) -> str:
        return {"\t": "tabs", " ": "spaces"}.get(self.delimiter, repr(self.delimiter))

    @property
    def character(self) -> str:
        """The delimiter of text that went through `standardized`."""
        return self.delimiter if len(self.delimiter.encode()) == 1 else _STAND_IN

    def standardized(self, data: bytes) -> bytes:
        """The same lines with a one-character delimiter, and quotes escaped by doubling."""
        data = self._with_doubled_quotes(data)
        if self.delimiter == " ":
            if any(gap in data for gap in (b"\t", b"  ", b" \n", b"\n ")) or data != data.strip(b" "):
                data = _replace_unquoted(data, rb"[ \t]{2,}|\t", b" ")
                return _replace_unquoted(data, rb"(?m:^ | $)", b"")
        elif self.character == _STAND_IN:
            if b'"' not in data:
                return data.replace(self.delimiter.encode(), _STAND_IN.encode())
            return _replace_unquoted(data, self._gap, _STAND_IN.encode())
        return data

    def records(self, data: bytes) -> Iterator[Record]:
        """The rows of standardized text, trimmed, without the blank ones. Slow, but it knows the lines."""
        reader = _CSV.reader(io.StringIO(data.decode()), delimiter=self.character, skipinitialspace=True)
        line = 0
        for cells in reader:
            trimmed = [cell.strip() for cell in cells]
            if any(trimmed):
                yield line, trimmed
            line = reader.line_num

    def after_last_record(self, data: bytes) -> int:
        """The end of the last line that does not end inside quotes."""
        end = after_last_line(data)
        if b'"' not in data or data.count(b'"', 0, end) % 2 == 0:
            return end
        # An odd count can also come from a quote inside a cell, as in: 12" single.
        return self.after_closed_quotes(data[:end])

    def after_closed_quotes(self, data: bytes) -> int:
        """The end of the lines before the first quoted cell that does not close properly."""
        whole = self._whole_records.match(self._with_doubled_quotes(data))
        return whole.end() if whole else 0

    def _with_doubled_quotes(self, data: bytes) -> bytes:
        """Rewrite each line that is well formed only if a backslash escapes a quote. Lengths stay."""
        if b"\\" not in data or b'\\"' not in data:
            return data
        lines = data.splitlines(keepends=True)
        for index, line in enumerate(lines):
            if b'\\"' in line and not self._well_formed.fullmatch(line):
                doubled = line.replace(b'\\"', b'""')
                lines[index] = doubled if self._well_formed.fullmatch(doubled) else line
        return b"".join(lines)

    @property
    def _gap(self) -> bytes:
        return rb"[ \t]" if self.delimiter == " " else re.escape(self.delimiter.encode())

    @cached_property
    def _whole_records(self) -> re.Pattern[bytes]:
        # Text after a closing quote is tolerated within a line. Across lines it means that two stray
        # quotes have paired up, and would swallow the rows between them.
        one_line = rb'(?:%b|(?!"))(?:(?!%b)[^\r\n])*+' % (_QUOTED.replace(b'^"', rb'^"\r\n'), self._gap)
        padding = b"" if self.delimiter == " " else b" *+"
        cell = rb"%b(?>%b%b(?=%b|[\r\n])|%b)" % (padding, _QUOTED, padding, self._gap, one_line)
        return re.compile(rb'(?:[^"\r\n]*+[\r\n]|%b(?:%b%b)*+[\r\n])*+' % (cell, self._gap, cell))

    @cached_property
    def _well_formed(self) -> re.Pattern[bytes]:
        cell = rb'(?: *+%b|(?:(?!%b)[^"\r\n])*+)' % (_QUOTED, self._gap)
        return re.compile(rb"%b(?:%b%b)*+\s*" % (cell, self._gap, cell))


def has_whole_records(lines: bytes) -> bool:
    """Whether no quoted cell runs from one of these lines into another."""
    return bool(lines) and all(line.count(b'"') % 2 == 0 for line in lines.splitlines())


def detect_dialect(data: bytes) -> Dialect:
    """The delimiter that divides the first lines into the most regular rows."""
    # Wide tables show their delimiter in a few lines.
    data = data[: after_last_line(data[: 1 << 18]) or None]
    dialects = [Dialect(delimiter) for delimiter in _CANDIDATES if delimiter.encode() in data]
    # Spaces would divide a table of tabs just as well, and cut its times and its names of several words.
    lines = _TIME_GAP.sub(b"", data).splitlines()
    if sum(_BARE_SPACE.search(line) is None for line in lines) > len(lines) / 2 and len(dialects) > 1:
        dialects = [dialect for dialect in dialects if dialect.delimiter != " "]
    fits = {dialect: fit for dialect in dialects if (fit := _fit(dialect, data))}
    return max(fits, key=fits.__getitem__, default=Dialect(","))


def _fit(dialect: Dialect, data: bytes) -> float:
    rows = [cells for _, cells in islice(dialect.records(dialect.standardized(data)), 200)]
    widths = Counter(len(cells) for cells in rows if len(cells) > 1)
    if not widths:
        return 0
    width, count = widths.most_common(1)[0]
    # A wrong delimiter leaves the right one inside its cells.
    cells = [cell for row in rows if len(row) == width for cell in row[:20]]
    clean = sum(is_number(cell) or not _LEFTOVER_DELIMITER.search(cell) for cell in cells)
    return count / len(rows) * (1 + clean / len(cells))


def _replace_unquoted(data: bytes, pattern: bytes, replacement: bytes) -> bytes:
    if b'"' not in data:
        return re.sub(pattern, replacement, data)
    # A quote opens a cell only at the cell's start, so never straight after a letter or a digit.
    either = rb"((?<!\w)%b)|%b" % (_QUOTED, pattern)
    return re.sub(either, lambda match: match[1] or replacement, data)
