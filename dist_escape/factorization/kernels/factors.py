"""Factors as the kernels hold them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from dist_escape.factorization.kernels.summary import Summary, products_of
from dist_escape.numerics.jit import kernel
from dist_escape.numerics.vectors import CACHE_LINE, aligned_zeros, pointer_to

_LARGEST_REALIGNED = 6_000_000  # bytes


def padded_width(rank: int, dtype: DTypeLike) -> int:
    """`rank`, rounded up to whole cache lines."""
    return rank + -rank % (CACHE_LINE // np.dtype(dtype).itemsize)


@dataclass(frozen=True, eq=False)
class FactorBlock:
    """The factors and biases of a range of rows. Never changed once it has left the task that made it."""

    padded: np.ndarray  # (rows, padded_width), zero beyond `rank`
    bias: np.ndarray  # (rows,), zero in a model without biases
    rank: int
    summary: Summary | None = None  # what the task that made it has to tell the driver

    @staticmethod
    def zeros(rows: int, rank: int, dtype: DTypeLike) -> "FactorBlock":
        padded = aligned_zeros((rows, padded_width(rank, dtype)), dtype)
        return FactorBlock(padded, np.zeros(rows, dtype), rank)

    @staticmethod
    def of(
        factors: np.ndarray, bias: ArrayLike, dtype: DTypeLike, summary: Summary | None = None
    ) -> "FactorBlock":
        block = FactorBlock.zeros(len(factors), factors.shape[1], dtype)
        block.factors[:], block.bias[:] = factors, bias
        return replace(block, summary=summary)

    @staticmethod
    def of_rows(rows: np.ndarray, dtype: DTypeLike, summary: Summary | None = None) -> "FactorBlock":
        """The inverse of `with_bias`."""
        return FactorBlock.of(rows[:, :-1], rows[:, -1], dtype, summary)

    @staticmethod
    def joined(blocks: Sequence["FactorBlock"]) -> "FactorBlock":
        if len(blocks) == 1:
            return blocks[0]
        whole = FactorBlock.zeros(sum(map(len, blocks)), blocks[0].rank, blocks[0].dtype)
        np.concatenate([block.padded for block in blocks], out=whole.padded)
        np.concatenate([block.bias for block in blocks], out=whole.bias)
        return whole

    @property
    def factors(self) -> np.ndarray:
        return self.padded[:, : self.rank]

    @property
    def dtype(self) -> np.dtype:
        return self.bias.dtype

    def with_bias(self) -> np.ndarray:
        """A copy of the factors, with the bias as a further column."""
        return np.column_stack([self.factors, self.bias])

    def between(self, start: int, stop: int) -> "FactorBlock":
        return FactorBlock(self.padded[start:stop], self.bias[start:stop], self.rank)

    def take(self, rows: np.ndarray | slice) -> "FactorBlock":
        """A copy."""
        return FactorBlock.of(self.factors[rows], self.bias[rows], self.dtype)

    def __len__(self) -> int:
        return len(self.bias)

    def __sizeof__(self) -> int:
        # Dask places and spills blocks by this.
        return self.padded.nbytes + self.bias.nbytes

    def __reduce__(self) -> tuple[Any, ...]:
        # The padding is not sent.
        return _arrived, (np.ascontiguousarray(self.factors), self.bias, self.summary)


def _arrived(factors: np.ndarray, bias: np.ndarray, summary: Summary | None) -> FactorBlock:
    """A copy restores the padding and the alignment. For a large block, it costs more than alignment saves."""
    if factors.nbytes > _LARGEST_REALIGNED and factors.shape[1] == padded_width(factors.shape[1], bias.dtype):
        padded, bias = (np.require(each, requirements=("C", "A", "W")) for each in (factors, bias))
        return FactorBlock(padded, bias, factors.shape[1], summary)
    return FactorBlock.of(factors, bias, bias.dtype, summary)


def sorted_rows(blocks: Sequence[FactorBlock], rows: np.ndarray) -> FactorBlock:
    """A copy of some rows, in increasing order, of consecutive blocks."""
    taken, starts = (
        FactorBlock.zeros(len(rows), blocks[0].rank, blocks[0].dtype),
        np.cumsum([0, *map(len, blocks)]),
    )
    for block, start, (low, high) in zip(blocks, starts, pairwise(rows.searchsorted(starts)), strict=False):
        own = rows[low:high] - start
        block.padded.take(own, axis=0, out=taken.padded[low:high], mode="clip")
        block.bias.take(own, out=taken.bias[low:high], mode="clip")
    return taken


def affine(block: FactorBlock, matrix: np.ndarray) -> FactorBlock:
    """The block with rows (p, bias, 1) @ matrix. The map never mixes the bias into the factors."""
    matrix = matrix.astype(block.dtype)
    factors = block.factors @ matrix[:-2, :-2] + matrix[-1, :-2]
    bias = block.factors @ matrix[:-2, -2] + block.bias * matrix[-2, -2] + matrix[-1, -2]
    return FactorBlock.of(factors, bias, block.dtype)


def linear(block: FactorBlock, matrix: np.ndarray) -> FactorBlock:
    """The block with factors p @ matrix, and the same biases."""
    return FactorBlock.of(block.factors @ matrix.astype(block.dtype), block.bias, block.dtype)


class Addresses(NamedTuple):
    """A `FactorTable` as compiled code reads it."""

    addresses: np.ndarray  # of each row's factors
    bias: np.ndarray
    rank: int


class FactorTable:
    """Finds any row of some blocks by its address, which saves every task a copy of them."""

    def __init__(self, blocks: Sequence[FactorBlock], whole_gram: np.ndarray | None = None) -> None:
        """`whole_gram` is that of the side, where `blocks` have only some of its rows."""
        self.blocks, self._whole_gram = blocks, whole_gram  # the blocks also keep the addresses valid
        self.rank = blocks[0].rank
        self.bias = np.concatenate([block.bias for block in blocks])
        self.addresses = np.empty(len(self.bias), np.int64)
        start = 0
        for block in blocks:
            first, step = block.padded.ctypes.data, max(block.padded.shape[1], 1) * block.padded.itemsize
            self.addresses[start : start + len(block)] = np.arange(first, first + step * len(block), step)
            start += len(block)

    @property
    def compiled(self) -> Addresses:
        return Addresses(self.addresses, self.bias, self.rank)

    def take(self, rows: np.ndarray, columns: slice = slice(None), with_bias: bool = True) -> FactorBlock:
        """A copy of these rows, with zeros for -1."""
        first, last, _ = columns.indices(self.rank)
        block = FactorBlock.zeros(len(rows), last - first, self.bias.dtype)
        _copy_rows(self.compiled, rows.astype(np.int64, copy=False), first, last, block.padded)
        if with_bias:
            block.bias[:] = np.where(rows >= 0, self.bias[rows], 0)
        return block

    def gram(self) -> np.ndarray:
        """sum of q q^T. Blocks mostly bring their own parts."""
        if self._whole_gram is not None:
            return self._whole_gram
        return np.add.reduce([gram_of(block) for block in self.blocks])

    def __sizeof__(self) -> int:
        return sum(block.__sizeof__() for block in self.blocks) + self.bias.nbytes + self.addresses.nbytes

    def __reduce__(self) -> tuple[Any, ...]:
        return FactorTable, (self.blocks, self._whole_gram)


def gram_of(block: FactorBlock) -> np.ndarray:
    known = block.summary.gram if block.summary else None
    return products_of(block.factors) if known is None else known


@kernel(_nrt=False)
def _copy_rows(table: Addresses, rows: np.ndarray, first: int, last: int, padded: np.ndarray) -> None:
    for position, row in enumerate(rows):
        if row >= 0:
            source = pointer_to(table.addresses[row] + first * padded.itemsize, table.bias)
            for k in range(np.uint64(last - first)):
                padded[position, k] = source[k]
