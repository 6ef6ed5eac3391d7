"""Single zarr arrays, each with one writer and a checksum per chunk.

Zarr encodes and decodes in memory, and `Location` moves the bytes, so that every file system is treated alike.
"""

import math
from typing import Any

import numpy as np
import xxhash

from dist_escape.errors import InputError, StoreError
from dist_escape.storage.location import Location

# What the manifest says of one array: dtype, shape, rows per chunk and checksums.
Record = dict[str, Any]

_CHUNK_BYTES = 32 * 2**20
_ARRAY_FILE = "zarr.json"


def checksum(array: np.ndarray) -> str:
    """XXH3 of the values in C order."""
    return xxhash.xxh3_64_hexdigest(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)


def files_of(record: Record) -> list[str]:
    """The files of an array: its description, and then its chunks."""
    columns = "/0" * (len(record["shape"]) - 1)
    return [_ARRAY_FILE, *(f"c/{chunk}{columns}" for chunk in range(len(record["xxh3"])))]


def write_array(location: Location, values: np.ndarray) -> Record:
    """Store a numeric array of one or more dimensions. Writing it again is safe."""
    import zarr
    from zarr.codecs import BloscCodec, Crc32cCodec

    row_shape = tuple(max(length, 1) for length in values.shape[1:])
    pieces = math.ceil(values.nbytes / _CHUNK_BYTES) or 1
    rows = math.ceil(len(values) / pieces) or 1
    encoded: dict[str, Any] = {}
    array = zarr.create_array(
        zarr.storage.MemoryStore(encoded),
        shape=values.shape,
        chunks=(rows, *row_shape),
        dtype=values.dtype,
        # The CRC keeps damaged bytes from reaching the decompressor.
        compressors=[BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"), Crc32cCodec()],
        config={"write_empty_chunks": True},
    )
    starts = range(0, len(values) if values.size else 0, rows)
    checksums = [checksum(values[start : start + rows]) for start in starts]
    record = {"dtype": values.dtype.str, "shape": list(values.shape), "chunk_rows": rows, "xxh3": checksums}
    (location / _ARRAY_FILE).write_bytes(encoded[_ARRAY_FILE].to_bytes())
    for start, name in zip(starts, files_of(record)[1:], strict=True):
        array[start : start + rows] = values[start : start + rows]
        (location / name).write_bytes(encoded.pop(name).as_numpy_array().data)
    return record


def read_array(location: Location, record: Record) -> np.ndarray:
    """Read an array back, and verify every chunk."""
    import zarr
    from zarr.buffer import cpu

    values = np.empty(record["shape"], dtype=record["dtype"])
    rows, name = record["chunk_rows"], _ARRAY_FILE
    try:
        encoded: dict[str, Any] = {name: cpu.Buffer.from_bytes((location / name).read_bytes())}
        array = zarr.open_array(zarr.storage.MemoryStore(encoded), mode="r+", zarr_format=3)
        for chunk, name in enumerate(files_of(record)[1:]):
            encoded[name] = cpu.Buffer.from_bytes((location / name).read_bytes())
            span = slice(chunk * rows, (chunk + 1) * rows)
            values[span] = array[span]
            del encoded[name]
            if checksum(values[span]) != record["xxh3"][chunk]:
                raise ValueError("wrong checksum")
    except InputError:
        raise
    except (ValueError, RuntimeError, KeyError, TypeError, FileNotFoundError) as error:
        raise StoreError(
            f"{location / name} is {'missing' if isinstance(error, FileNotFoundError) else 'damaged'}. Restore it "
            "from a copy or write the whole again. If it was replaced while in use, open it again."
        ) from None
    return values
