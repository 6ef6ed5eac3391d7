"""Ids and vectors as Parquet, laid out so that the inner product of a user's and an item's is their score.

With biases, an item is (q, its bias, 1) and a user is (p, 1, the mean plus their bias).
"""

from contextlib import ExitStack
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dist_escape.errors import StoreError
from dist_escape.factorization.engine.sides import FittedSide
from dist_escape.factorization.kernels.factors import FactorBlock
from dist_escape.factorization.serving.embedding import Embedding, Encoder, rows_of
from dist_escape.ratings.shard import ITEMS, SIDE_NAMES, USERS, spans_of
from dist_escape.storage.location import Location
from dist_escape.tables.atomic import new_file

_NUMBERS_AT_ONCE = 8_000_000


def export_vectors(embedding: Embedding, folder: Location, overwrite: bool) -> None:
    if folder.kind() == "file":
        raise StoreError(f"{folder} is a file. Give a folder, into which the export writes its own files.")
    sides = {which: side for which, side in ((USERS, embedding.users), (ITEMS, embedding.items)) if side}
    # Neither file takes its place before both are whole.
    with ExitStack() as drafts:
        streams = {
            which: drafts.enter_context(
                new_file(folder / f"{SIDE_NAMES[which]}s.parquet", overwrite=overwrite)
            )
            for which in sides
        }
        for which, side in sides.items():
            _write(side, which, embedding.encoder, streams[which])


def _write(side: FittedSide, which: int, encoder: Encoder, stream: IO[bytes]) -> None:
    width = side.rank + 2 * encoder.has_biases
    vector = pa.list_(pa.from_numpy_dtype(side.dtype), width)
    schema = pa.schema({SIDE_NAMES[which]: side.ids.values.type, "vector": vector})
    cuts = np.union1d(side.bounds, np.arange(0, len(side.ids), _NUMBERS_AT_ONCE // width))
    with pq.ParquetWriter(stream, schema, use_dictionary=False) as writer:
        for start, stop in spans_of(cuts):
            numbers = _laid_out(rows_of(side, np.arange(start, stop)), which, encoder)
            vectors = pa.FixedSizeListArray.from_arrays(numbers.reshape(-1), width)
            writer.write_table(pa.table([side.ids.values[start:stop], vectors], schema=schema))


def _laid_out(block: FactorBlock, which: int, encoder: Encoder) -> np.ndarray:
    if not encoder.has_biases:
        return block.factors
    ones = np.ones_like(block.bias)
    more = (block.bias, ones) if which == ITEMS else (ones, block.bias + block.dtype.type(encoder.mean))
    return np.column_stack([block.factors, *more])
