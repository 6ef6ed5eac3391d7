"""Extrapolation: start the next sweep further along the move of the last one."""

from dataclasses import dataclass

import numpy as np

from dist_escape.factorization.engine.problem import Factorization, State
from dist_escape.factorization.kernels.factors import FactorBlock
from dist_escape.ratings.layout import ITEMS

_LONGEST_STEP = 0.9


@dataclass(frozen=True)
class Extrapolation:
    """Sweeps from Q + step (Q - previous Q), with Nesterov's growing step.

    The sweep itself gives the objective, so no extra pass over the ratings is needed. If that is
    higher, the loop keeps the old state and takes a plain sweep, which restarts the step.
    """

    name = "extrapolate"
    timing = "as_sweep"

    def search(self, problem: Factorization, state: State, rng: np.random.Generator) -> State | None:
        if state.previous_items is None:
            return None
        step = min((state.streak - 1) / (state.streak + 1), _LONGEST_STEP)
        start = state.sides[ITEMS].map(_extrapolated, state.previous_items, step)
        return problem.sweep_from(start, state, state.streak + 1)


def _extrapolated(current: FactorBlock, previous: FactorBlock, step: float) -> FactorBlock:
    block = FactorBlock.zeros(len(current), current.rank, current.dtype)
    for target, now, before in (
        (block.padded, current.padded, previous.padded),
        (block.bias, current.bias, previous.bias),
    ):
        np.subtract(now, before, out=target)
        target *= step
        target += now
    return block
