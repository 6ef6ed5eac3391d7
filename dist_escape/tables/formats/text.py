"""A text file as blocks of whole lines in UTF-8, whatever its encoding and line endings."""

import codecs
import io
import math
import re
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from dist_escape.errors import InputError
from dist_escape.tables.files.input_file import InputFile
from dist_escape.tables.options import option
from dist_escape.tables.table import Rows, shown

MAX_LINE_BYTES = 16 << 20
BLOCK_BYTES = 4 << 20
PART_BYTES = 32 << 20
HEAD_BYTES = 64 << 10
HEAD_LINES = 60

# A Unicode non-character, so it cannot be confused with a file's own text.
UNDECODABLE = "\uffff"
ENCODING_REMEDY = f"Name the file's encoding with {option('encoding')}, such as cp1251, gbk or cp932."

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Western European text has accents among ASCII letters. Other scripts give long runs, or these lead bytes.
_WESTERN_RUN = re.compile(rb"[^\x81-\x83\x86-\x89\x8b\x8d\x8f\x90\x98\x9b\x9d]{1,2}")


@dataclass(frozen=True)
class Block:
    """Whole lines of valid UTF-8, ending in "\\n" only."""

    data: bytes
    text: "TextFile"
    offset: int
    guessed: frozenset[str] = frozenset()  # what stray bytes were taken for

    def where(self, line: int) -> str:
        """The place in the file of this block's 0-based `line`."""
        return f"{self.text.file}, line {self.text.lines_before(self.offset) + line + 1}"

    def require_decoded(self, rows: Rows) -> Rows:
        """Refuse undecodable bytes in the columns that are used; the others do no harm."""
        if self.guessed:
            rows = replace(rows, doubt=self.doubt_about(rows.columns))
        if self.data.isascii() or UNDECODABLE.encode() not in self.data:
            return rows
        for cells in rows.columns:
            if cells.type == pa.string():
                row = pc.index(pc.match_substring(cells, UNDECODABLE), True).as_py()
                if row >= 0:
                    raise InputError(f"{rows.where(row)}: the text is not in UTF-8. {ENCODING_REMEDY}")
        return rows

    def doubt_about(self, columns: list[pa.Array]) -> str | None:
        """A warning, if any of these cells depends on the guess that the file is Western European."""
        pattern = "|".join(map(re.escape, sorted(self.guessed)))
        for cells in columns:
            if pattern and cells.type == pa.string():
                row = pc.index(pc.match_substring_regex(cells, pattern), True).as_py()
                if row >= 0:
                    return (
                        f"{self.text.file} is not in UTF-8, so its encoding was guessed: Windows-1252 gives "
                        f"{shown(cells[row].as_py())}. Name it with {option('encoding')}, such as cp1252 for "
                        "Western or cp1250 for Central European text."
                    )
        return None


def after_last_line(data: bytes) -> int:
    # A final "\r" may be half of "\r\n".
    return data.rfind(b"\n") + 1 or data.rfind(b"\r", 0, -1) + 1


@dataclass(frozen=True)
class TextFile:
    """Offsets count the bytes of the text once it is unpacked and in UTF-8."""

    file: InputFile
    encoding: str | None  # None is UTF-8, in which stray Western European bytes are Windows-1252

    @staticmethod
    def of(file: InputFile, start: bytes, encoding: str | None) -> "TextFile":
        """`start` is the file's first bytes."""
        encoding = codecs.lookup(encoding).name if encoding else _evident_encoding(start)
        is_binary = len(re.findall(rb"[\x00\x02-\x08\x0e-\x19]", start)) > 2 + len(start) // 25
        if is_binary and not (encoding or "").startswith(("utf-16", "utf-32")):
            raise InputError(
                f"{file} is binary, or not in the encoding given. Use CSV, JSON lines, Parquet or Excel, "
                f"or correct {option('encoding')}."
            )
        return TextFile(file, "utf-8" if encoding == "utf-8-sig" else encoding)

    @property
    def _is_transcoded(self) -> bool:
        return self.encoding not in (None, "utf-8")

    @property
    def _is_seekable(self) -> bool:
        file = self.file
        return not (self._is_transcoded or file.packing or file.is_on_the_web or file.size is None)

    def head(self, skip_lines: int = 0) -> "Head":
        """The first lines after `skip_lines`."""
        lines: list[bytes] = []
        size = start = 0
        with closing(self._raw_blocks(0, None, after_last_line, HEAD_BYTES)) as blocks:
            for offset, data in blocks:
                if offset == 0 and data.startswith(codecs.BOM_UTF8):
                    start, data = len(codecs.BOM_UTF8), data.removeprefix(codecs.BOM_UTF8)
                fresh = data.splitlines(keepends=True)
                start += sum(map(len, fresh[:skip_lines]))
                lines += fresh[skip_lines:]
                size += sum(map(len, fresh[skip_lines:]))
                skip_lines = max(0, skip_lines - len(fresh))
                has_enough = len(lines) >= HEAD_LINES and size > HEAD_BYTES // 2 and not data.isspace()
                if has_enough or size > 2 * MAX_LINE_BYTES:
                    return Head(self, start, lines, is_whole_file=False)
        return Head(self, start, lines, is_whole_file=True)

    def blocks(
        self, start: int, stop: int | None, cut: Callable[[bytes], int] = after_last_line
    ) -> Iterator[Block]:
        """The text between two offsets. `cut` finds the end of the last whole record in some bytes."""
        for offset, data in self._raw_blocks(start, stop, cut, BLOCK_BYTES):
            yield self.block(data, offset)

    def block(self, data: bytes, offset: int) -> Block:
        guessed: set[str] = set()

        def repaired(match: re.Match[bytes]) -> bytes:
            if _is_utf8(match[0]):
                return match[0]
            if self.encoding is not None or not _WESTERN_RUN.fullmatch(match[0]):
                return UNDECODABLE.encode()
            guessed.update(match[0].decode("cp1252"))
            return match[0].decode("cp1252").encode()

        if not _is_utf8(data):
            data = re.sub(rb"[\x80-\xff]+", repaired, data)
        if b"\r" in data:
            data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        return Block(data, self, offset, frozenset(guessed))

    def ranges(self, start: int, may_split: Callable[[bytes], bool]) -> list[tuple[int, int | None]]:
        """Offsets that divide the text from `start` on. `may_split` sees the lines after each division."""
        size = (self.file.size or 0) - start
        if not self._is_seekable or size <= BLOCK_BYTES:
            return [(start, None)]
        count = 2 * math.ceil(size / (2 * PART_BYTES))
        edges = {start}
        with self.file.open() as stream:
            for index in range(1, count):
                position = start + size * index // count
                stream.seek(position)
                window = stream.read(HEAD_BYTES)
                line_end = re.search(rb"\r\n|\n|\r(?=[^\n])", window)
                if line_end and may_split(window[line_end.end() : after_last_line(window)]):
                    edges.add(position + line_end.end())
        ordered = sorted(edges)
        return [*pairwise(ordered), (ordered[-1], None)]

    def lines_before(self, offset: int) -> int:
        """Counted only when a message needs it, which keeps the parts of a file independent."""
        count, previous = 0, b""
        for chunk in self._chunks(0, offset, BLOCK_BYTES):
            count += chunk.count(b"\n") + chunk.count(b"\r") - (previous + chunk).count(b"\r\n")
            previous = chunk[-1:]
        return count

    def _raw_blocks(
        self, start: int, stop: int | None, cut: Callable[[bytes], int], size: int
    ) -> Generator[tuple[int, bytes], None, None]:
        pending = b""
        for chunk in self._chunks(start, stop, size):
            data = pending + chunk
            end = cut(data)
            pending = data[end:]
            if end:
                yield start, data[:end]
                start += end
            if len(pending) > MAX_LINE_BYTES:
                raise InputError(
                    f"{Block(b'', self, start).where(0)}: the row is longer than the limit of "
                    f"{MAX_LINE_BYTES >> 20} MiB. Look for a quote that is never closed. "
                    "JSON needs one object on each line."
                )
        if pending:
            yield start, pending

    def _chunks(self, start: int, stop: int | None, size: int) -> Iterator[bytes]:
        with self.file.open() as stream:
            read = self._transcoder(stream) if self._is_transcoded else stream.read
            position = stream.seek(start) if self._is_seekable and start else 0
            while stop is None or position < stop:
                chunk = read(size if stop is None else min(size, stop - position))
                if not chunk:
                    return
                yield chunk[max(0, start - position) : None if stop is None else stop - position]
                position += len(chunk)

    def _transcoder(self, stream: Any) -> Callable[[int], bytes]:
        text = io.TextIOWrapper(stream, self.encoding, newline="")

        def read(size: int) -> bytes:
            try:
                return text.read(size).encode()
            except UnicodeError:
                raise InputError(
                    f"{self.file} is cut short, or is not {self.encoding} text. {ENCODING_REMEDY}"
                ) from None

        return read


@dataclass(frozen=True)
class Head:
    """The first lines of a file as they are, line ends included, from which its layout is detected."""

    text: TextFile
    start: int
    lines: list[bytes]
    is_whole_file: bool

    def offset(self, line: int) -> int:
        return self.start + sum(map(len, self.lines[:line]))

    def block(self, first_line: int = 0) -> Block:
        return self.text.block(b"".join(self.lines[first_line:]), self.offset(first_line))

    def estimated_rows(self, first_line: int) -> int:
        rows = self.lines[first_line:]
        size = self.text.file.unpacked_size
        if self.is_whole_file or not rows or not size:
            return len(rows)
        stored = b"".join(rows).decode(errors="replace").encode(self.text.encoding or "utf-8", "replace")
        return max(len(rows), size * len(rows) // len(stored))

    def traits(self) -> list[str]:
        mixed = not self.text.encoding and not _is_utf8(b"".join(self.lines))
        encoding = "Windows-1252" if mixed else (self.text.encoding or "").upper()
        return [trait for trait in (encoding, self.text.file.packing) if trait]


def may_be_in(start: bytes, encoding: str) -> bool:
    """False for a file whose first bytes show that it is in one of the encodings that are detected."""
    if _evident_encoding(start):
        return False
    lines = start[: after_last_line(start) or None]
    return "a".encode(encoding) == b"a" if lines.isascii() else not _is_utf8(lines)


def _evident_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte that goes with each ASCII character.
    for encoding, zeros, letters in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if start[zeros::2].count(0) > len(start) / 4 and 0 not in start[letters:16:2]:
            return encoding
    return None


def _is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False
