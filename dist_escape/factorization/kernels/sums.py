"""Solving rows from their normal equations, where those were added up from parts.

A row's equations are the lower triangle of [Z, t]'[Z, t], line by line: (rank + 2)(rank + 3) / 2 numbers.
Few rows come this way, so they are solved one by one, in float64.
"""

from collections.abc import Iterator

import numpy as np

from dist_escape.factorization.kernels.factors import FactorBlock
from dist_escape.factorization.kernels.float64 import Prior, solve_systems

_NUMBERS_AT_ONCE = 2**18
_NO_NOISE = np.empty((0, 0))
_NO_PRIOR = Prior(np.empty(0), np.inf, np.empty((0, 0)), np.empty((0, 0)))


def triangle_size(rank: int) -> int:
    return (rank + 2) * (rank + 3) // 2


def solve_sums(
    triangles: np.ndarray, prior: Prior, rank: int, nonnegative: bool, noise: np.ndarray | None
) -> tuple[FactorBlock, float]:
    """As `solve_rows`."""
    block, value = FactorBlock.zeros(len(triangles), rank, triangles.dtype), 0.0
    for rows, systems in _systems(triangles, rank, prior, with_prior=True):
        moves = _NO_NOISE if noise is None else noise[rows].astype(np.float64)
        value += float(np.vdot(moves, moves))
        points = solve_systems(systems, rank * nonnegative, moves)
        value += _value(systems, points)
        _write(points, block.between(rows.start, rows.stop))
        if noise is not None:
            noise[rows] = moves
    return block, value


def improve_sums(triangles: np.ndarray, prior: Prior, own: FactorBlock, block_size: int) -> FactorBlock:
    """As `improve_rows`."""
    block, rank = FactorBlock.zeros(len(own), own.rank, own.dtype), own.rank
    for rows, systems in _systems(triangles, rank, prior, with_prior=True):
        unknowns = systems.shape[1] - 1
        points = own.between(rows.start, rows.stop).with_bias()[:, :unknowns].astype(np.float64)
        for first in range(0, rank, block_size):
            chosen = np.r_[first : min(first + block_size, rank), rank : unknowns + 1]
            part = np.ascontiguousarray(systems[:, chosen][:, :, chosen])
            part[:, -1, :-1] -= np.einsum("rij,rj->ri", systems[:, chosen[:-1], :-1], points)
            points[:, chosen[:-1]] += solve_systems(part, 0, _NO_NOISE)
        _write(points, block.between(rows.start, rows.stop))
    return block


def loss_of_sums(triangles: np.ndarray, prior: Prior, own: FactorBlock) -> float:
    """On the ratings alone."""
    points = own.with_bias().astype(np.float64)
    chunks = _systems(triangles, own.rank, prior, with_prior=False)
    return sum(_value(systems, points[rows, : systems.shape[1] - 1]) for rows, systems in chunks)


def normal_equations(triangles: np.ndarray, rank: int) -> Iterator[tuple[slice, np.ndarray]]:
    """Of a model without biases, and on the ratings alone."""
    return _systems(triangles, rank, _NO_PRIOR, with_prior=False)


def _systems(
    triangles: np.ndarray, rank: int, prior: Prior, with_prior: bool
) -> Iterator[tuple[slice, np.ndarray]]:
    """Symmetric matrices over the unknowns and t, for some rows at a time."""
    has_bias = prior.lam_bias < np.inf
    lines = np.r_[: rank + has_bias, rank + 1]
    high, low = np.maximum.outer(lines, lines), np.minimum.outer(lines, lines)
    places, step = high * (high + 1) // 2 + low, max(1, _NUMBERS_AT_ONCE // len(lines) ** 2)
    for first in range(0, len(triangles), step):
        rows = slice(first, first + step)
        systems = triangles[rows].take(places, axis=1).astype(np.float64)
        if with_prior:
            systems[:, range(rank), range(rank)] += prior.lam[rows, None]
            systems[:, rank, rank] += prior.lam_bias if has_bias else 0.0
            systems[:, : len(prior.shared), : len(prior.shared)] += prior.shared
            if size := prior.linear.shape[1]:
                systems[:, -1, :size] += prior.linear[rows]
                systems[:, :size, -1] += prior.linear[rows]
        yield rows, systems


def _value(systems: np.ndarray, points: np.ndarray) -> float:
    extended = np.column_stack([points, np.full(len(points), -1.0)])
    return float(np.vdot(extended, systems @ extended[:, :, None]))


def _write(points: np.ndarray, block: FactorBlock) -> None:
    block.factors[:], block.bias[:] = points[:, : block.rank], points[:, block.rank :].sum(axis=1)
