"""Users' zarr arrays as input: in blocks of whole rows, and as tables for the command line."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask.array
import numpy as np

from dist_escape.errors import InputError, TransientError
from dist_escape.regression.data.zarr_witness import WitnessedArray
from dist_escape.storage.location import Location

BLOCK_BYTES = 2**26


def from_zarr(array: Any) -> Any:
    """A Dask array whose blocks are bands of whole chunks, so that each chunk is read once."""
    rows = array.chunks[0]
    fitting = max(1, BLOCK_BYTES // max(8 * int(np.prod(array.shape[1:])), 1))
    # A band of long, narrow chunks may not fit in memory, and then they are read in parts.
    in_parts = rows > 4 * fitting and array.chunks[1:] != array.shape[1:]
    chunks = (fitting if in_parts else max(1, fitting // rows) * rows, *(-1,) * (array.ndim - 1))
    # A name made from the path would serve old blocks after the array is rewritten.
    name = f"from-zarr-{uuid.uuid4().hex}"
    witnessed = WitnessedArray.of(array)
    return dask.array.from_array(witnessed, chunks=chunks, name=name, meta=np.empty(0, array.dtype))


@dataclass(frozen=True)
class ZarrTable:
    """Columns are named by position. Selecting them is lazy, and X and y of one table are read in the same pass."""

    array: Any
    columns: list[str]

    @staticmethod
    def open(path: str, drop: Sequence[str]) -> "ZarrTable":
        import zarr

        location = Location.of(path)
        try:
            array = location.attempt("read", lambda: zarr.open_array(location.url, mode="r"))
        except TransientError:
            raise
        except (OSError, ValueError):
            raise InputError(f"{location} is not a zarr array. Give the path of one 2-D array.") from None
        if array.ndim != 2:
            raise InputError(f"{location} has the shape {array.shape}. Give the path of one 2-D array.")
        whole = ZarrTable(from_zarr(array), [str(j) for j in range(array.shape[1])])
        dropped = set(map(whole.name_of, drop))
        return ZarrTable(whole.array, [name for name in whole.columns if name not in dropped])

    def name_of(self, column: str) -> str:
        if column not in self.columns:
            raise InputError(
                f"The array has no column {column!r} to use. Give a position from 0 to "
                f"{self.array.shape[1] - 1} that is not dropped."
            )
        return column

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape[0], len(self.columns)

    def __getitem__(self, key: str | list[str]) -> Any:
        return self.array[:, int(key)] if isinstance(key, str) else ZarrTable(self.array, key)

    def to_dask_array(self) -> Any:
        # Dask's own indexing would split the chosen columns into several blocks.
        positions = [int(name) for name in self.columns]
        chunks = (self.array.chunks[0], (len(positions),))
        return self.array.map_blocks(_columns_of, positions, chunks=chunks, meta=self.array._meta)


def _columns_of(block: np.ndarray, positions: list[int]) -> np.ndarray:
    return block.take(positions, axis=1)
