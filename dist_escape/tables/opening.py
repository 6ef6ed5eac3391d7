"""Choosing the reader for each file, by its content."""

import re
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from dist_escape.errors import InputError
from dist_escape.runtime.location import PathLike
from dist_escape.tables.delimited import DelimitedTable
from dist_escape.tables.files import InputFile, find_files
from dist_escape.tables.json_lines import JsonLinesTable
from dist_escape.tables.layout import HeaderTest
from dist_escape.tables.options import ReadOptions, option
from dist_escape.tables.parquet import ParquetTable
from dist_escape.tables.table import Table
from dist_escape.tables.text import TextFile

_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "an Excel workbook",
    rb"\x93NUMPY": "a NumPy file",
    rb"\x80[\x02-\x05]": "a pickle",
    rb"SQLite format": "an SQLite database",
    rb"ARROW1|FEA1": "an Arrow or Feather file",
    rb"%PDF": "a PDF document",
    rb"%%MatrixMarket": "a Matrix Market file (scipy.io.mmread reads those)",
    rb"(?s).{257}ustar": "a tar archive",
    rb"(?i)\s*<(!doctype|html|\?xml)": "a web page or XML",
    rb"version https://git-lfs": "a Git LFS pointer",
}
_JSON_START = re.compile(rb'(?:\s*(?://|#|```).*\n)*\s*(?:\[\s*)?\{\s*"')


def open_tables(
    source: PathLike | Sequence[PathLike],
    options: ReadOptions,
    storage_options: dict[str, Any] | None = None,
    *,
    is_header: HeaderTest | None = None,
    preferred_member: str | None = None,
) -> list[Table]:
    """The tables at `source` that have rows, in order. `preferred_member` chooses within a zip file."""
    files = find_files(source, storage_options)

    def open_one(file: InputFile) -> Table | None:
        return _open_table(file.inspected(preferred_member), options, is_header)

    # Remote files answer slowly, and there may be thousands.
    with ThreadPoolExecutor(1 if files[0].origin.is_local else 16) as pool:
        opened = [table for table in pool.map(open_one, files) if table]
    # Spark and Dask write empty files for empty partitions.
    tables = [table for table in opened if table.estimated_rows]
    if not tables:
        name = str(files[0]) if len(files) == 1 else f"Each of {files[0]} and {len(files) - 1} more"
        cause = "has a header but no rows" if opened else "is empty"
        remedy = f"Check {option('skip_rows')}." if options.skip_rows else "Export it again."
        raise InputError(f"{name} {cause}. {remedy}")
    return tables


def describe(tables: Sequence[Table]) -> str:
    traits = dict.fromkeys(trait for table in tables for trait in table.traits)
    return ", ".join([f"{len(tables):,} file{'s' * (len(tables) > 1)}", *traits])


def _open_table(file: InputFile, options: ReadOptions, is_header: HeaderTest | None) -> Table | None:
    with file.open() as stream:
        start = stream.read(512)
    # The control character tells Parquet from a column named PAR1.
    if options.format == "parquet" or (options.format is None and start.startswith(b"PAR1\x15")):
        return ParquetTable(file)
    if options.format is None:
        for magic, kind in _FOREIGN.items():
            if re.match(magic, start):
                raise InputError(f"{file} is {kind}. Give the table as CSV, JSON lines or Parquet.")
    head = TextFile.of(file, start, options.encoding).head(options.skip_rows or 0)
    data = head.block().data
    if not data.strip():
        if head.is_whole_file:
            return None
        raise InputError(f"{file} starts with very many blank lines. Pass them with {option('skip_rows')}.")
    if options.format == "jsonl" or (options.format is None and _JSON_START.match(data)):
        return JsonLinesTable(head)
    return DelimitedTable(head, options, is_header)
