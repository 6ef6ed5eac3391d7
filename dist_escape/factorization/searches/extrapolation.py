"""Extrapolation: start the next sweep further along the move of the last one."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dist_escape.core.protocols import Run, ScheduledSearch
from dist_escape.factorization.engine.checkpoint import Remembering
from dist_escape.factorization.engine.problem import Factorization, State
from dist_escape.factorization.engine.routes import Factors
from dist_escape.factorization.kernels.factors import FactorBlock
from dist_escape.ratings.shard import ITEMS

_LONGEST_STEP = 0.9


class Extrapolation(ScheduledSearch[State], Remembering):
    """Sweeps from Q + step (Q - previous Q), with Nesterov's growing step.

    The sweep itself gives the objective, so no extra pass over the ratings is needed. If that is
    higher, the loop keeps the old state and takes a plain sweep, which restarts the step.
    """

    name = "extrapolate"
    timing = "as_sweep"

    def __init__(self) -> None:
        self._current: Factors | None = None
        self._previous: Factors | None = None  # the items before the last sweep
        self._momentum_count = 0  # sweeps along one path, since the start or the last jump

    def search(self, problem: Factorization, state: State, rng: np.random.Generator) -> State | None:
        if self._previous is None:
            return None
        step = min((self._momentum_count - 1) / (self._momentum_count + 1), _LONGEST_STEP)
        users, items = state.sides
        return problem.sweep(state, start=(users, items.map(_extrapolated, self._previous, step)))

    def after_step(self, run: Run[State], search: ScheduledSearch | None) -> None:
        items = run.state.sides[ITEMS]
        if not run.history[-1].accepted or items is self._current:
            return
        if search is None or isinstance(search, Extrapolation):
            self._momentum_count = self._momentum_count + 1 if search else min(self._momentum_count + 1, 2)
            self._previous = self._current if self._momentum_count > 1 else None
        elif not search.keeps_predictions:
            self._momentum_count, self._previous = int(run.state.is_swept), None
        self._current = items

    def memory(self) -> tuple[dict[str, Factors], dict[str, Any]]:
        return {"previous_items": self._previous} if self._previous else {}, {"streak": self._momentum_count}

    def recall(self, state: State, read: Callable[[str], Factors], saved: Mapping[str, Any]) -> None:
        self._current, self._momentum_count = state.sides[ITEMS], saved["streak"]
        self._previous = read("previous_items") if self._momentum_count > 1 else None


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
