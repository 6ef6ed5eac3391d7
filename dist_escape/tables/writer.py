"""Writing results: as a stream, all or nothing, and safe to open in a spreadsheet."""

import csv
import gzip
import io
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from dist_escape.errors import InputError
from dist_escape.storage.location import Location, PathLike
from dist_escape.tables.atomic import new_file
from dist_escape.tables.cells import from_pandas, is_text, plain

_DELIMITERS = {".csv": ",", ".tsv": "\t"}


def write_table(
    frames: Iterable[pd.DataFrame],
    destination: PathLike | None,
    *,
    overwrite: bool = False,
    storage_options: dict[str, Any] | None = None,
) -> None:
    """Write frames with the same columns as one table. None is CSV on standard output.

    The suffix chooses the format: .parquet, or .csv or .tsv with an optional .gz. In CSV, text that a
    spreadsheet would run as a formula gets a leading apostrophe. Parquet keeps every value exact.
    """
    tables = map(_to_arrow, [frames] if isinstance(frames, pd.DataFrame) else frames)
    if destination is None or destination == "-":
        _write_text(tables, _print, ",")
        return
    location = Location.of(destination, storage_options)
    name = str(location).lower()
    delimiter = _DELIMITERS.get(os.path.splitext(name.removesuffix(".gz"))[1])
    if not delimiter and not name.endswith((".parquet", ".pq")):
        raise InputError(f"Cannot tell the format of {location}. End its name in .csv, .tsv or .parquet.")
    with new_file(location, overwrite=overwrite) as stream:
        if not delimiter:
            _write_parquet(tables, stream)
        elif name.endswith(".gz"):
            with gzip.GzipFile("", "wb", 6, stream) as packed:
                _write_text(tables, packed.write, delimiter)
        else:
            _write_text(tables, stream.write, delimiter)


def _print(data: bytes) -> None:
    """Bytes where the stream takes them, so that the output is UTF-8 in any locale."""
    if hasattr(sys.stdout, "buffer"):
        sys.stdout.flush()
        sys.stdout.buffer.write(data)
    else:
        sys.stdout.write(data.decode())


def _to_arrow(frame: pd.DataFrame) -> pa.Table:
    return pa.table([plain(from_pandas(cells)) for _, cells in frame.items()], list(map(str, frame.columns)))


def _write_parquet(tables: Iterator[pa.Table], stream: IO[bytes]) -> None:
    # An empty frame may not know its columns' types, so the first with rows sets the schema.
    first = pa.table({})
    for first in tables:
        if first.num_rows:
            break
    with pq.ParquetWriter(stream, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            if table.num_rows:
                writer.write_table(table.cast(first.schema))


def _write_text(tables: Iterator[pa.Table], write: Callable[[bytes], object], delimiter: str) -> None:
    for index, table in enumerate(tables):
        if index == 0:
            header = io.StringIO()
            names = _defused(pa.array(table.column_names, pa.string())).to_pylist()
            is_odd = any(";" in name or "\r" in name for name in names)
            style: Any = csv.QUOTE_ALL if is_odd else csv.QUOTE_MINIMAL
            csv.writer(header, delimiter=delimiter, lineterminator="\n", quoting=style).writerow(names)
            write(header.getvalue().encode())
        columns = [_defused(cells) if is_text(cells) else cells for cells in table.columns]
        # Arrow quotes all text or none. Semicolons count because many spreadsheets divide cells there.
        needs_quotes = any(
            is_text(cells) and pc.any(pc.match_substring_regex(cells, '[,;\t"\r\n]')).as_py()
            for cells in columns
        )
        sink = io.BytesIO()
        quoting = "needed" if needs_quotes else "none"
        options = pyarrow.csv.WriteOptions(include_header=False, delimiter=delimiter, quoting_style=quoting)
        pyarrow.csv.write_csv(pa.table(columns, table.column_names), sink, options)
        write(sink.getvalue())


def _defused(cells: pa.Array) -> pa.Array:
    """Text that a spreadsheet shows and does not run. A plain negative number is harmless."""
    is_negative_number = pc.match_substring_regex(cells, r"^-\d+(\.\d+)?$")
    marked = pc.replace_substring_regex(cells, r"^(\s*[-=+@]|[\t\r])", r"'\1", max_replacements=1)
    return pc.if_else(is_negative_number, cells, marked)
