"""Moves each parcel from the task that cut it to the task that builds its shard."""

import io
from collections.abc import Sequence

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from dist_escape.ratings.parcels import Parcel
from dist_escape.runtime.blocks import Blocks
from dist_escape.runtime.scheduler import current_client

# Up to this many ratings, setting up a shuffle costs more than showing every parcel to every task.
DIRECT_LIMIT = 5_000_000


def exchange(
    routed: Blocks[list[Parcel]], n_shards: int, n_rows: int, in_memory: bool
) -> Blocks[list[Parcel]]:
    """From a list of parcels per part to a list of parcels per shard, in the order of the parts."""
    if n_rows <= DIRECT_LIMIT or n_shards == 1:
        return Blocks.from_calls(_pick, [(routed.whole(), shard) for shard in range(n_shards)])
    import dask.dataframe

    # A row of the shuffled frame is a whole parcel: a row per rating makes Dask's shuffle several times slower.
    frames = routed.map(_pack, Blocks.of(range(len(routed))))
    method = "p2p" if current_client() else "tasks" if in_memory else "disk"
    with dask.config.set({"dataframe.convert-string": False}):
        frame = dask.dataframe.from_delayed(
            [Delayed(key, frames.graph) for key in frames.keys], meta=_pack([], 0), verify_meta=False
        )
        shuffled = frame.set_index("shard", divisions=[*range(n_shards), n_shards - 1], shuffle_method=method)
        shuffled = shuffled.optimize()
        partitions = Blocks[pd.DataFrame](
            shuffled.__dask_keys__()[0][0], n_shards, dict(shuffled.__dask_graph__())
        )
    return partitions.map(_unpack)


def _pick(routed: Sequence[list[Parcel]], shard: int) -> list[Parcel]:
    return [parcels[shard] for parcels in routed]


def _pack(parcels: Sequence[Parcel], part: int) -> pd.DataFrame:
    contents = []
    for parcel in parcels:
        buffer = io.BytesIO()
        for column in parcel:
            np.save(buffer, column)
        contents.append(buffer.getvalue())
    shards = np.arange(len(parcels))
    content = pd.array(contents, dtype="large_binary[pyarrow]")
    return pd.DataFrame({"shard": shards, "part": np.full_like(shards, part), "content": content})


def _unpack(frame: pd.DataFrame) -> list[Parcel]:
    parcels = []
    for position in np.argsort(frame["part"].to_numpy()):
        content = frame["content"].iloc[position]
        buffer, parcel = io.BytesIO(content), []
        while buffer.tell() < len(content):
            parcel.append(np.load(buffer))
        parcels.append(parcel)
    return parcels
