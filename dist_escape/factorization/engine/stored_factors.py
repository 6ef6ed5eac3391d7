"""Factors in an archive: an array per block, whose last column is the bias."""

from collections.abc import Sequence

import numpy as np

from dist_escape.factorization.kernels.factors import FactorBlock
from dist_escape.ratings.shard import overlapping
from dist_escape.storage.archive import Archive, Stage
from dist_escape.storage.arrays import Record


def write_block(block: FactorBlock, index: int, stage: Stage, name: str) -> tuple[str, Record]:
    return stage.write({f"{name}.{index}": block.with_bias()}).popitem()


def read_rows(archive: Archive, name: str, saved_bounds: Sequence[int], start: int, stop: int) -> FactorBlock:
    """Rows [start, stop), however the blocks were cut when they were saved."""
    record = archive.records[f"{name}.0"]
    block = FactorBlock.zeros(stop - start, record["shape"][1] - 1, np.dtype(record["dtype"]))
    for index in overlapping(np.asarray(saved_bounds), start, stop):
        first = saved_bounds[index]
        rows = archive.read(f"{name}.{index}")[max(start - first, 0) : stop - first]
        target = block.between(max(first - start, 0), max(first - start, 0) + len(rows))
        target.factors[:], target.bias[:] = rows[:, :-1], rows[:, -1]
    return block
