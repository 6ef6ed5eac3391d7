"""Tables that are not laid out as a row for each observation: libsvm files, and those with a row for each variable."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from dist_escape.errors import InputError
from dist_escape.storage.location import PathLike
from dist_escape.tables.cells import as_text
from dist_escape.tables.files.finding import find_files
from dist_escape.tables.frames import FrameReader
from dist_escape.tables.table import SAMPLE_ROWS, Part, Rows, Table

_LIBSVM = re.compile(
    rb"(?:\s*#.*\n|[-+.\deE]+ *\r?\n)*\s*[-+.\deE]+"
    rb"(?:[ \t]+qid:\d+)?(?:[ \t]+\d+:[-+.\deE]+)+[ \t]*(?:#|\r?\n|\d*:?[-+.\deE]*$)"
)
_START_BYTES = 2**16


def read_libsvm(
    path: PathLike | Sequence[PathLike], storage_options: dict[str, Any] | None = None
) -> tuple[sparse.csr_array, np.ndarray] | None:
    """The matrix and the labels, or None for another format. Column j holds the feature that the file calls j."""
    parts: list[tuple[sparse.csr_matrix, np.ndarray]] = []
    for file in find_files(path, storage_options, None):
        with (file := file.inspected(None)).open() as stream:
            if not parts and not _LIBSVM.match(stream.read(_START_BYTES)):
                return None
        from sklearn.datasets import load_svmlight_file

        with file.open() as stream:
            try:
                parts.append(load_svmlight_file(stream, zero_based=True))
            except ValueError as error:
                raise InputError(
                    f"{file} starts as a libsvm file, but is not one: {error}. Correct it."
                ) from None
    for matrix, _ in parts:
        matrix.resize(matrix.shape[0], max(each.shape[1] for each, _ in parts))
    return sparse.csr_array(sparse.vstack([matrix for matrix, _ in parts])), np.concatenate(
        [y for _, y in parts]
    )


@dataclass
class TransposedTable:
    """A file whose first column names the variables, and whose other columns are the observations."""

    name: str
    names: list[str]
    columns: list[pa.Array]
    observations: list[str]
    traits: list[str]
    estimated_rows: int
    has_header: bool = True
    is_untyped: bool = True

    @staticmethod
    def of(tables: Sequence[Table]) -> "TransposedTable":
        frame = FrameReader(tables, verbatim=range(len(tables[0].names))).whole()
        if frame.shape[1] < 2:
            raise InputError(f"{tables[0].name} has a single column, so there is nothing to transpose.")
        cells = frame.to_numpy(object, na_value=None)
        names = [name or "" for name in as_text(cells[:, 0]).to_pylist()]
        return TransposedTable(
            tables[0].name,
            names,
            list(map(as_text, cells[:, 1:])),
            list(frame)[1:],
            ["transposed"],
            frame.shape[1] - 1,
        )

    def sample(self, column: int) -> pa.Array:
        return self.columns[column][:SAMPLE_ROWS]

    def parts(self, columns: Sequence[int]) -> list[Part]:
        rows = Rows(
            [self.columns[k] for k in columns], lambda row: f"{self.name}, under {self.observations[row]!r}"
        )
        return [lambda: iter([rows])]
