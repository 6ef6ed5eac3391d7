"""Users' zarr arrays, read only by tasks that have proof of seeing the driver's array.

Zarr takes a chunk that is not there for one that holds the fill value. So a worker in another folder,
or with another disk, would read zeros without any error.
"""

import os
import sys
import uuid
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import dask.array
import numpy as np
import xxhash
from dask._task_spec import convert_legacy_graph
from dask.core import flatten, toposort
from dask.highlevelgraph import MaterializedLayer
from dask.task_spec import Alias, DataNode

from dist_escape.errors import StorageError, TransientError
from dist_escape.storage.location import Location
from dist_escape.storage.witness import out_of_sight

if TYPE_CHECKING:
    import zarr

_SAMPLE_BYTES = 4096


@dataclass(frozen=True, eq=False)
class WitnessedArray:
    """Indexes like the array. The proof is a sample of its stored bytes: its description, and two chunks'."""

    array: "zarr.Array"
    place: Location
    sample: dict[str, str | None]

    @staticmethod
    def of(array: "zarr.Array") -> "WitnessedArray":
        from zarr.core.sync import sync

        array = _with_absolute_path(array)
        store: Any = array.store
        name = store.fs.unstrip_protocol(store.path) if hasattr(store, "fs") else str(store)
        place = Location.of(f"{name}/{array.path}".rstrip("/"))
        description = "zarr.json" if array.metadata.zarr_format == 3 else ".zarray"
        keys = place.attempt("read", lambda: [description, *sync(_corner_chunks(array))])
        return WitnessedArray(array, place, place.attempt("read", lambda: _sample(array, keys)))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def ndim(self) -> int:
        return self.array.ndim

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    def __getitem__(self, key: Any) -> Any:
        try:
            values = self.place.attempt("read", lambda: self.array[key])
            # Afterwards, so that it also shows that the array was not replaced during the read.
            if self.place.attempt("read", lambda: _sample(self.array, list(self.sample))) == self.sample:
                return values
        except (FileNotFoundError, StorageError) as error:
            if isinstance(error, TransientError):
                raise
        raise out_of_sight(self.place)


def with_witnesses(lazy: dask.array.Array) -> dask.array.Array:
    """A user's Dask array, with each zarr array that it was made from replaced by a witnessed one."""
    if "zarr" not in sys.modules:
        return lazy
    kind = sys.modules["zarr"].Array
    witnessed = {
        key: DataNode(key, WitnessedArray.of(array))
        for layer in lazy.dask.layers.values()
        if isinstance(layer, MaterializedLayer) and len(layer) == 1
        for key, array in layer.items()
        if isinstance(array, kind)
    }
    if not witnessed:
        return lazy
    # Under new names, or the cluster might serve blocks that it has read without proof. Dask's own `clone` loses
    # the links of slices.
    graph, suffix = convert_legacy_graph({**lazy.dask, **witnessed}), uuid.uuid4().hex
    renamed: dict[Any, Any] = {}
    for key in toposort(graph):
        if key in witnessed or not renamed.keys().isdisjoint(getattr(graph[key], "dependencies", ())):
            renamed[key] = (f"{key[0]}-{suffix}", *key[1:]) if isinstance(key, tuple) else f"{key}-{suffix}"
    nodes = {
        renamed.get(key, key): node.substitute(renamed, key=renamed[key]) if key in renamed else node
        for key, node in graph.items()
    }
    name = f"witnessed-{suffix}"
    nodes |= {
        (name, *key[1:]): Alias((name, *key[1:]), renamed.get(key, key))
        for key in flatten(lazy.__dask_keys__())
    }
    return dask.array.Array(nodes, name, lazy.chunks, meta=lazy._meta)


def _with_absolute_path(array: "zarr.Array") -> "zarr.Array":
    import zarr

    store = array.store
    if isinstance(store, zarr.storage.LocalStore):
        store = zarr.storage.LocalStore(store.root.absolute(), read_only=True)
    elif isinstance(store, zarr.storage.ZipStore) and store.read_only:
        store = zarr.storage.ZipStore(os.path.abspath(store.path), mode="r")
    else:
        return array
    return zarr.Array(zarr.AsyncArray(array.metadata, zarr.storage.StorePath(store, array.path)))


async def _corner_chunks(array: "zarr.Array") -> list[str]:
    """The keys of the first and the last chunk, where these are stored."""
    shape = array.shards or array.chunks
    last = tuple(max(size - 1, 0) // step for size, step in zip(array.shape, shape, strict=True))
    corners = [array.metadata.encode_chunk_key(corner) for corner in ((0,) * array.ndim, last)]
    return [key for key in corners if await (array.store_path / key).exists()]


def _sample(array: "zarr.Array", keys: list[str]) -> dict[str, str | None]:
    from zarr.abc.store import SuffixByteRequest
    from zarr.core.sync import sync

    ends = {k: sync((array.store_path / k).get(byte_range=SuffixByteRequest(_SAMPLE_BYTES))) for k in keys}
    return {k: None if end is None else xxhash.xxh3_64_hexdigest(end.to_bytes()) for k, end in ends.items()}
