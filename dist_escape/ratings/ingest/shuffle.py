"""Moves each parcel from the task that cut it to the task that builds its shard."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
from dask.delayed import Delayed

from dist_escape.runtime.blocks import Blocks
from dist_escape.runtime.scheduler import current_client

# Up to this many ratings, setting up a shuffle costs more than showing every parcel to every task.
DIRECT_LIMIT = 5_000_000


def exchange(
    routed: Blocks[pa.Array], n_shards: int, n_rows: int, in_memory: bool
) -> Blocks[list[pa.Buffer]]:
    """From the parcels of each part to the parcels of each shard, in the order of the parts."""
    on_cluster = current_client() is not None
    # Threads that hold everything in memory anyway have nothing to move.
    if n_rows <= DIRECT_LIMIT or (in_memory and not on_cluster):
        return Blocks.from_calls(_pick, [(routed.whole(), shard) for shard in range(n_shards)])
    import dask.dataframe

    # A row of the shuffled frame is a whole parcel: a row per rating makes Dask's shuffle several times slower.
    frames = Blocks.from_calls(_as_frame, [(routed.one(part), part) for part in range(len(routed))])
    partitions = [Delayed(key, frames.graph) for key in frames.keys]
    meta = _as_frame(pa.array([], pa.large_binary()), 0)
    frame = dask.dataframe.from_delayed(partitions, meta, verify_meta=False)
    divisions = [*range(n_shards), n_shards - 1]
    method = "p2p" if on_cluster else "disk"
    shuffled = frame.set_index("shard", divisions=divisions, shuffle_method=method).optimize()
    graph = dict(shuffled.__dask_graph__())
    return Blocks[pd.DataFrame](shuffled.__dask_keys__()[0][0], n_shards, graph).map(_in_order)


def _pick(routed: Sequence[pa.Array], shard: int) -> list[pa.Buffer]:
    return [parcels[shard].as_buffer() for parcels in routed]


def _as_frame(parcels: pa.Array, part: int) -> pd.DataFrame:
    shards = np.arange(len(parcels))
    values = pd.arrays.ArrowExtensionArray(parcels)
    columns = {"shard": shards, "part": np.full_like(shards, part), "parcel": values}
    return pd.DataFrame(columns, copy=False)


def _in_order(frame: pd.DataFrame) -> list[pa.Buffer]:
    parcels = pa.array(frame["parcel"])
    return [parcels[position].as_buffer() for position in np.argsort(frame["part"].to_numpy()).tolist()]
