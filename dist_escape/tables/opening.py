"""Choosing the reader for each file, by its content."""

import re
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from itertools import groupby
from typing import Any

from dist_escape.errors import InputError, StoreError
from dist_escape.storage.location import PathLike
from dist_escape.tables.files.finding import find_files
from dist_escape.tables.files.input_file import InputFile
from dist_escape.tables.files.names import base_name, is_named
from dist_escape.tables.formats.delimited import DelimitedTable
from dist_escape.tables.formats.item_blocks import ITEM_BLOCKS, ItemBlocksTable, first_item_line
from dist_escape.tables.formats.json_lines import JsonLinesTable
from dist_escape.tables.formats.layout import HeaderTest
from dist_escape.tables.formats.parquet import ParquetTable
from dist_escape.tables.formats.text import HEAD_BYTES, TextFile, may_be_in
from dist_escape.tables.options import DETECT, ReadOptions, option
from dist_escape.tables.table import Table, listed
from dist_escape.warning import warn

_FOREIGN = {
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
_WORKBOOK = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_JSON_START = re.compile(rb'(?:\s*(?://|#|```).*\n)*\s*(?:\[\s*)?\{\s*"')


@dataclass(frozen=True)
class Sought:
    """What the caller is looking for, which tells a header from data, and the table from its companions."""

    stem: str  # of its usual file name
    is_header: HeaderTest
    continues: Callable[[Table, Table], bool]  # whether the second table holds more rows like the first's
    earlier: ReadOptions = DETECT  # what was said of the files that these follow
    is_as_earlier: Callable[[Table], bool] = bool  # whether a table has the columns of those


def open_tables(
    source: PathLike | Sequence[PathLike],
    options: ReadOptions,
    storage_options: dict[str, Any] | None = None,
    *,
    sought: Sought | None = None,
    may_be_empty: bool = False,
) -> list[Table]:
    """The tables at `source` that have rows, in order."""
    files = find_files(source, storage_options, sought.stem if sought else None)

    def open_one(file: InputFile) -> Table | InputError | None:
        try:
            inspected = file.inspected(sought.stem if sought else None)
            if sought and sought.earlier != DETECT:
                return _open_sequel(inspected, options, sought)
            return _open_table(inspected, options, sought)
        except InputError as error:
            if file.folder is None or isinstance(error, StoreError):
                raise
            return error  # it may turn out to be a mere companion

    # Remote files answer slowly, and there may be thousands.
    with ThreadPoolExecutor(16) as pool:
        outcomes = list((map if files[0].origin.is_local or len(files) == 1 else pool.map)(open_one, files))
    opened = []
    for folder, group in groupby(zip(files, outcomes, strict=True), lambda pair: pair[0].folder):
        found = [(file, table) for file, table in group if table is not None]
        for table in _without_companions(dict(found), sought) if folder and sought else [t for _, t in found]:
            if isinstance(table, InputError):
                raise table
            opened.append(table)
    # Spark and Dask write empty files for empty partitions.
    tables = [table for table in opened if table.estimated_rows]
    if not tables and not may_be_empty:
        name = str(files[0]) if len(files) == 1 else f"Each of {files[0]} and {len(files) - 1} more"
        cause = "has a header but no rows" if opened else "is empty"
        remedy = f"Check {option('skip_rows')}." if options.skip_rows else "Export it again."
        raise InputError(f"{name} {cause}. {remedy}")
    return tables


def _without_companions(found: dict[InputFile, Any], sought: Sought) -> list[Table | InputError]:
    """Of a data set's folder, what its zip file gives: `ratings.csv` without `movies.csv`."""

    def is_main(file: InputFile, table: Table | InputError) -> bool:
        in_blocks = (
            not isinstance(table, InputError) and ITEM_BLOCKS in table.traits and "rating" in table.names
        )
        return in_blocks or is_named(file.path, sought.stem)

    main = {file: table for file, table in found.items() if is_main(file, table)}
    others = {file: table for file, table in found.items() if file not in main}
    first = next(iter(main.values()), None)
    if first is None or isinstance(first, InputError) or not others:
        return list((main or found).values())
    unread = [file for file, table in others.items() if isinstance(table, InputError)]
    alike = [file for file, table in others.items() if file not in unread and sought.continues(first, table)]
    remedy = "To choose yourself, name the files and not their folder."
    if len(alike) < len(others):
        if alike or unread:
            names = listed([base_name(file.path) for file in alike + unread])
            warn(f"{first.name} is read, but not {names}. {remedy}")
        first.traits.append(f"without {listed([base_name(file.path) for file in others])}")
        return list(main.values())
    if type(first) is not ParquetTable and all(type(table) is ParquetTable for table in others.values()):
        warn(f"The Parquet files beside {first.name} are read, and not that file. {remedy}")
        return list(others.values())
    names = listed([base_name(file.path) for file in alike])
    warn(f"{names} will be read together with {first.name}. {remedy}")
    return list(found.values())


def describe(tables: Sequence[Table]) -> str:
    traits = dict.fromkeys(trait for table in tables for trait in table.traits)
    return ", ".join([f"{len(tables):,} file{'s' * (len(tables) > 1)}", *traits])


def _open_sequel(file: InputFile, options: ReadOptions, sought: Sought) -> Table | None:
    """With the options of the earlier files, unless this one is evidently written in another way."""
    earlier = sought.earlier
    if earlier.encoding and not options.encoding:
        with file.open() as stream:
            if may_be_in(stream.read(HEAD_BYTES), earlier.encoding):
                options = replace(options, encoding=earlier.encoding)
    given = {name: value for name, value in asdict(options).items() if value is not None}
    as_earlier = replace(replace(earlier, encoding=None), **given)
    if earlier.sheet is None:
        with suppress(InputError):
            table = _open_table(file, options, sought)
            if table is None or (table.has_header and sought.is_header(table.names)):
                return table
    with suppress(InputError):
        if (table := _open_table(file, as_earlier, sought)) and sought.is_as_earlier(table):
            return table
    return _open_table(file, options, sought)


def _open_table(file: InputFile, options: ReadOptions, sought: Sought | None) -> Table | None:
    is_header = sought.is_header if sought else None
    with file.open() as stream:
        start = stream.read(512)
    # The control character tells Parquet from a column named PAR1.
    if options.format == "parquet" or (options.format is None and start.startswith(b"PAR1\x15")):
        return ParquetTable(file)
    if options.format is None and start.startswith(_WORKBOOK):
        from dist_escape.tables.formats.workbook import open_sheet

        return open_sheet(file, options, is_header, sought.stem if sought else None)
    if options.format is None:
        for magic, kind in _FOREIGN.items():
            if re.match(magic, start):
                raise InputError(f"{file} is {kind}. Give the table as CSV, JSON lines, Parquet or Excel.")
    head = TextFile.of(file, start, options.encoding).head(options.skip_rows or 0)
    data = head.block().data
    if not data.strip():
        if head.is_whole_file:
            return None
        raise InputError(f"{file} starts with very many blank lines. Pass them with {option('skip_rows')}.")
    if options.format == "jsonl" or (options.format is None and _JSON_START.match(data)):
        return JsonLinesTable(head)
    if sought and (line := first_item_line(data)) is not None:
        return ItemBlocksTable(head, line, options)
    return DelimitedTable(head, options, is_header)
