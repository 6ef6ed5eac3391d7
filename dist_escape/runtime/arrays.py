"""Single zarr arrays, each with one writer and a checksum per chunk."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from dist_escape.errors import StoreError
from dist_escape.runtime.location import Location

# What the manifest says of one array: dtype, shape, rows per chunk and checksums.
Record = dict[str, Any]

_CHUNK_BYTES = 32 * 2**20


def checksum(array: np.ndarray) -> str:
    """XXH3 of the values in C order."""
    return xxhash.xxh3_64_hexdigest(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)


def write_array(location: Location, values: np.ndarray) -> Record:
    """Store a numeric array of one or more dimensions. Writing it again is safe."""
    import zarr
    from zarr.codecs import BloscCodec, Crc32cCodec

    row_shape = tuple(max(length, 1) for length in values.shape[1:])
    pieces = math.ceil(values.nbytes / _CHUNK_BYTES) or 1
    rows = math.ceil(len(values) / pieces) or 1
    array = zarr.create_array(
        _zarr_store(location, read_only=False),
        shape=values.shape,
        chunks=(rows, *row_shape),
        dtype=values.dtype,
        # The CRC keeps damaged bytes from reaching the decompressor.
        compressors=[BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"), Crc32cCodec()],
        config={"write_empty_chunks": True},
        overwrite=True,
    )
    checksums = []
    for start in range(0, len(values) if values.size else 0, rows):
        array[start : start + rows] = values[start : start + rows]
        checksums.append(checksum(values[start : start + rows]))
    if location.is_local:
        _flush(Path(location.url))
    return {"dtype": values.dtype.str, "shape": list(values.shape), "chunk_rows": rows, "xxh3": checksums}


def read_array(location: Location, record: Record) -> np.ndarray:
    """Read an array back. Zarr fills a missing chunk with zeros, so every chunk is verified."""
    import zarr

    values = np.empty(record["shape"], dtype=record["dtype"])
    rows, part = record["chunk_rows"], location / "zarr.json"
    try:
        array = zarr.open_array(_zarr_store(location, read_only=True), mode="r", zarr_format=3)
        for chunk, expected in enumerate(record["xxh3"]):
            part = location / "/".join(["c", str(chunk), *"0" * (values.ndim - 1)])
            span = slice(chunk * rows, (chunk + 1) * rows)
            values[span] = array[span]
            if checksum(values[span]) != expected:
                raise ValueError("wrong checksum")
    except (ValueError, RuntimeError, KeyError, TypeError, FileNotFoundError):
        raise StoreError(
            f"{part} is {'damaged' if part.exists() else 'missing'}. Restore it from a copy or write the whole "
            "again. If it was replaced while in use, open it again."
        ) from None
    return values


def _zarr_store(location: Location, *, read_only: bool) -> Any:
    from zarr.storage import FsspecStore, LocalStore

    if location.is_local:
        return LocalStore(location.url, read_only=read_only)
    return FsspecStore.from_url(location.url, location.storage_options, read_only=read_only)


def _flush(folder: Path) -> None:
    """The old copy is deleted once this one is committed, so this one must survive a crash of the machine."""
    for path in folder.rglob("*"):
        if path.is_file():
            with path.open("r+b") as file:
                os.fsync(file.fileno())
