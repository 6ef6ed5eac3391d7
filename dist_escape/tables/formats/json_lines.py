"""One JSON object on each line. Arrow parses each block; one of mixed types goes through `json`."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.json

from dist_escape.errors import InputError
from dist_escape.tables.cells import as_text
from dist_escape.tables.formats.text import ENCODING_REMEDY, UNDECODABLE, Block, Head, TextFile
from dist_escape.tables.table import SAMPLE_ROWS, Part, Rows, shown


class JsonLinesTable:
    has_header = is_untyped = True

    def __init__(self, head: Head) -> None:
        self._text, self._start = head.text, head.start
        self.name = str(head.text.file)
        self._sample = [record for _, record in islice(_records(head.block()), SAMPLE_ROWS)]
        self.names = list(dict.fromkeys(key for record in self._sample for key in record))
        self.traits = ["JSON lines", *head.traits()]
        self.estimated_rows = head.estimated_rows(0)

    def sample(self, column: int) -> pa.Array:
        return as_text(record.get(self.names[column]) for record in self._sample)

    def parts(self, columns: Sequence[int]) -> list[Part]:
        keys = [self.names[column] for column in columns]
        reader = _JsonParser(self._text, pa.schema([(key, self._likely_type(key)) for key in keys]))
        return [partial(reader.read, *span) for span in self._text.ranges(self._start, lambda lines: True)]

    def _likely_type(self, key: str) -> pa.DataType:
        kinds = {type(record.get(key)) for record in self._sample}
        return pa.string() if str in kinds else pa.float64() if float in kinds else pa.int64()


@dataclass(frozen=True)
class _JsonParser:
    text: TextFile
    schema: pa.Schema

    def read(self, start: int, stop: int | None) -> Iterator[Rows]:
        for block in self.text.blocks(start, stop):
            columns = self._parse_regular(block.data) or self._parse_irregular(block)
            yield block.require_decoded(Rows(columns, partial(_where, block)))

    def _parse_regular(self, data: bytes) -> list[pa.Array] | None:
        if not data.startswith(b"{"):
            return None
        try:
            table = pyarrow.json.read_json(
                pa.BufferReader(data),
                pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1),
                pyarrow.json.ParseOptions(explicit_schema=self.schema, unexpected_field_behavior="ignore"),
            )
        except pa.ArrowInvalid:
            return None
        return [cells.combine_chunks() for cells in table.columns]

    def _parse_irregular(self, block: Block) -> list[pa.Array]:
        keys = self.schema.names
        rows = [[record.get(key) for key in keys] for _, record in _records(block)]
        return [as_text(row[index] for row in rows) for index in range(len(keys))]


def _lines(block: Block) -> Iterator[tuple[int, str]]:
    return ((number, line) for number, line in enumerate(block.data.decode().split("\n")) if line.strip())


def _records(block: Block) -> Iterator[tuple[int, dict[str, Any]]]:
    for number, line in _lines(block):
        try:
            record = json.loads(line)
        except (ValueError, RecursionError):
            record = None
        if not isinstance(record, dict):
            remedy = "Each line must hold one whole object; jq -c '.[]' turns a JSON array into such lines."
            raise InputError(
                f"{block.where(number)}: {shown(line)} is not a JSON object. "
                f"{ENCODING_REMEDY if UNDECODABLE in line else remedy}"
            )
        yield number, record


def _where(block: Block, row: int) -> str:
    return block.where(next(islice(_lines(block), row, None))[0])
