"""Parquet files, divided by row groups."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import pyarrow as pa
import pyarrow.parquet as pq

from dist_escape.errors import InputError
from dist_escape.tables.files.input_file import InputFile
from dist_escape.tables.table import SAMPLE_ROWS, Part, Rows

PART_ROWS = 2_000_000
BATCH_CELLS = 4_000_000
_PANDAS_INDEX = r"__index_level_\d+__|__null_dask_index__"


class ParquetTable:
    has_header, is_untyped = True, False

    def __init__(self, file: InputFile) -> None:
        if file.packing not in (None, "zip"):
            raise InputError(f"{file} is a Parquet file inside {file.packing}. Unpack it first.")
        self._file = file
        self.name = str(file)
        with _opened(file) as parquet:
            self._schema, metadata = parquet.schema_arrow, parquet.metadata
        # pandas stores an unnamed index under such a name; it is not one of the user's columns.
        self.names = [name for name in self._schema.names if not re.fullmatch(_PANDAS_INDEX, name)]
        self._group_rows = [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]
        self.estimated_rows = int(metadata.num_rows)
        self.traits = ["Parquet"]

    def sample(self, column: int) -> pa.Array:
        name = self.names[column]
        kind = self._schema.types[self._schema.names.index(name)]
        # Only text needs a sample to be understood, and taking one may fetch a whole row group.
        if pa.types.is_string(kind) or pa.types.is_large_string(kind):
            with _opened(self._file) as parquet:
                for batch in parquet.iter_batches(SAMPLE_ROWS, columns=[name]):
                    return batch.column(0)
        return pa.nulls(0, kind)

    def parts(self, columns: Sequence[int]) -> list[Part]:
        names = [self.names[column] for column in columns]
        most = min(PART_ROWS, max(PART_ROWS // 8, math.ceil(self.estimated_rows / 2)))
        parts: list[Part] = []
        groups: list[int] = []
        first_row = rows = 0
        for group, count in enumerate(self._group_rows):
            if groups and rows + count > most:
                parts.append(partial(_read, self._file, names, groups, first_row))
                groups, first_row, rows = [], first_row + rows, 0
            groups.append(group)
            rows += count
        return [*parts, partial(_read, self._file, names, groups, first_row)] if groups else []


def _read(file: InputFile, names: list[str], groups: list[int], first_row: int) -> Iterator[Rows]:
    with _opened(file) as parquet:
        size = max(1, BATCH_CELLS // len(names))
        for batch in parquet.iter_batches(size, row_groups=groups, columns=names, use_threads=False):
            yield Rows([batch.column(name) for name in names], partial(_where, file, first_row))
            first_row += batch.num_rows


def _where(file: InputFile, first_row: int, row: int) -> str:
    return f"{file}, row {first_row + row + 1}"


@contextmanager
def _opened(file: InputFile) -> Iterator[pq.ParquetFile]:
    with file.open(random_access=True) as stream:
        try:
            yield pq.ParquetFile(stream, page_checksum_verification=True)
        except pa.ArrowException as error:
            raise InputError(f"{file} is not a whole Parquet file: {error}") from None
