"""Factors in an archive: an array per block, whose last column is the bias."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dist_escape.factorization.kernels.factors import FactorBlock
from dist_escape.ratings.shard import overlapping, spans_of
from dist_escape.runtime.blocks import Blocks, evaluate
from dist_escape.storage.archive import Archive, Stage
from dist_escape.storage.arrays import Record


def write_block(block: FactorBlock, index: int, stage: Stage, name: str) -> tuple[str, Record]:
    return stage.write({f"{name}.{index}": block.with_bias()}).popitem()


def write_on_workers(stage: Stage, named: Mapping[str, Blocks[FactorBlock]]) -> dict[str, Record]:
    written = [
        each.map(write_block, Blocks.of(range(len(each))), stage, name) for name, each in named.items()
    ]
    return dict(record for side in evaluate(written, pinned=True) for record in side)


def stored_blocks(
    archive: Archive, name: str, saved_bounds: Sequence[int], bounds: np.ndarray
) -> Blocks[FactorBlock]:
    """Recipes that read the rows between `bounds`."""
    calls, edges = [], np.asarray(saved_bounds)
    for span in spans_of(bounds):
        records = {f"{name}.{k}": archive.records[f"{name}.{k}"] for k in overlapping(edges, *span)}
        calls.append((replace(archive, metadata={}, records=records), name, edges, *span))
    return Blocks.from_calls(read_rows, calls)


def read_rows(archive: Archive, name: str, saved_bounds: Sequence[int], start: int, stop: int) -> FactorBlock:
    """Rows [start, stop), however the blocks were cut when they were saved."""
    saved = overlapping(np.asarray(saved_bounds), start, stop)
    record = archive.records[f"{name}.{saved[0]}"]
    block = FactorBlock.zeros(stop - start, record["shape"][1] - 1, np.dtype(record["dtype"]))
    for index in saved:
        first = saved_bounds[index]
        rows = archive.read(f"{name}.{index}")[max(start - first, 0) : stop - first]
        target = block.between(max(first - start, 0), max(first - start, 0) + len(rows))
        target.factors[:], target.bias[:] = rows[:, :-1], rows[:, -1]
    return block
