"""The tasks of a surface, and which of them waits for which.

A[g], B[g]        one chain each down lambda                      independent
C[g]              searches from each point of A[g]
lasso, order[b]   "auto": the other plain order, in bands of lambdas
swap[g]           "auto": swaps from the best of all of these
restart[r][g]     "auto": round r, from columns g - 1, g and g + 1 of the round before

A checkpoint stores each result under the name of its stage, so these names never change. Where a
graph covers only a part of the grid, the name has a suffix that says which.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dist_escape.regression.engine import stages
from dist_escape.regression.engine.checkpoint import SavedColumns
from dist_escape.regression.engine.datasets import Dataset
from dist_escape.regression.engine.solutions import Solutions
from dist_escape.regression.kernels.path import SCALE_ALL, SCALE_SELECTED, SWAP, THRIFTY
from dist_escape.runtime.blocks import Blocks

SEARCHES = {None: 0, "scaling": SCALE_ALL, "selective": SCALE_SELECTED, "auto": SCALE_SELECTED}
_BANDS = 8
_RESTART_ROUNDS = 2


@dataclass(frozen=True)
class Sheet:
    """One of the surfaces that a call fits."""

    fold: int
    ridge: float
    name: str  # in a checkpoint


@dataclass(frozen=True)
class SurfaceGraph:
    """Builds the tasks for one sheet."""

    data: Blocks[Dataset]
    sheet: Sheet
    lambdas: np.ndarray  # a row for each gamma
    gammas: np.ndarray
    saved: SavedColumns | None
    task_counts: list[int]  # receives the size of each stage that a checkpoint keeps
    suffix: str = ""

    def plain(self, starts: Sequence[Solutions | None] = ()) -> Blocks[Solutions]:
        """Surface A, a block per gamma. It may go on from the last points of an earlier one."""
        each = zip(self.gammas.tolist(), starts or [None] * len(self.gammas), strict=True)
        return self._tasks("A", stages.chain, [(gamma, 0, start) for gamma, start in each])

    def escapes(
        self, plain: Blocks[Solutions], escape: str | None, is_brief: bool = False
    ) -> dict[str, Blocks[Solutions]]:
        """Each further surface, in the order of their making. The last is the result.

        `is_brief` leaves out those that "auto" makes mostly to be compared with.
        """
        searches, each = SEARCHES[escape] | THRIFTY * bool(self.suffix), list(enumerate(self.gammas.tolist()))
        if escape is None:
            return {}
        if is_brief and escape == "auto":
            return self._swaps_and_restarts(plain, [plain])
        carried = self._tasks(
            "B", stages.chain, [(gamma, searches, plain.one(g) if self.suffix else None) for g, gamma in each]
        )
        local = self._tasks("C", stages.escape_from, [(gamma, searches, plain.one(g)) for g, gamma in each])
        surfaces = {"B": carried, "C": local}
        if escape != "auto":
            pairs = [(local.one(g), carried.one(g)) for g, _ in each]
            return surfaces | {"best": Blocks.from_calls(Solutions.improved_by, pairs)}
        surfaces["gamma-order"] = order = self._gamma_order()
        return surfaces | self._swaps_and_restarts(plain, [local, carried, order])

    def _swaps_and_restarts(
        self, plain: Blocks[Solutions], sources: list[Blocks[Solutions]]
    ) -> dict[str, Blocks[Solutions]]:
        # For a part of the grid, scaling costs more than all else on correlated data, and changes no choice.
        each, searches = (
            list(enumerate(self.gammas.tolist())),
            SWAP | THRIFTY if self.suffix else SCALE_SELECTED | SWAP,
        )
        calls: list[Any] = [(gamma, searches, *(source.one(g) for source in sources)) for g, gamma in each]
        surfaces = {"swap": (best := self._tasks("swap", stages.swap_from, calls))}
        before = None
        for round_ in range(1, _RESTART_ROUNDS + 1):
            name, around = f"restart{round_}", [[g, *self._beside(g)] for g, _ in each]
            calls = [
                (
                    gamma,
                    searches,
                    plain.one(g),
                    best.some(around[g]),
                    before.some(around[g]) if before else [],
                )
                for g, gamma in each
            ]
            before, best = best, self._tasks(name, stages.restart, calls)
            surfaces[name] = best
        return surfaces

    def tested(self, surface: Blocks[Solutions], by_ranking: bool) -> Blocks[Solutions]:
        """With each point's score on the fold's test rows."""
        return surface.map(_tested, self.data.one(), self.sheet.fold, by_ranking)

    def _gamma_order(self) -> Blocks[Solutions]:
        lasso = self._tasks("lasso", stages.chain, [(np.inf, 0)])
        size = self.lambdas.shape[1]
        rows = np.array_split(np.arange(size), 1 if self.suffix else min(_BANDS, size))
        calls = [(self.gammas, band, lasso.one()) for band in rows]
        bands = self._tasks("order", stages.gamma_order, calls, [self.lambdas] * len(rows))
        count = len(self.gammas)
        return Blocks.from_calls(stages.column_of, [(bands.whole(), g, count) for g in range(count)])

    def _beside(self, g: int) -> list[int]:
        return [other for other in (g - 1, g + 1) if 0 <= other < len(self.gammas)]

    def _tasks(
        self,
        stage: str,
        work: Callable[..., Solutions],
        calls: Iterable[Sequence[Any]],
        lambdas: Sequence[np.ndarray] = (),
    ) -> Blocks[Solutions]:
        task = _StageTask(stage, self.suffix, work, self.sheet, self.saved)
        blocks = Blocks.from_calls(
            task, [(self.data.one(), i, (lambdas or self.lambdas)[i], *call) for i, call in enumerate(calls)]
        )
        self.task_counts.append(len(blocks))
        return blocks


@dataclass(frozen=True)
class _StageTask:
    """Does one task of a stage, unless the checkpoint has its result."""

    name: str
    suffix: str
    work: Callable[..., Solutions]
    sheet: Sheet
    saved: SavedColumns | None

    @property
    def __name__(self) -> str:
        """What Dask's dashboard shows."""
        return f"mcp_{self.name}"

    def __call__(self, data: Dataset, index: int, *arguments: object) -> Solutions:
        name = f"{self.sheet.name}.{self.name}{self.suffix}.{index}"

        def work() -> Solutions:
            return self.work(data.solver(self.sheet.fold, self.sheet.ridge), *arguments)

        return self.saved.result(name, work, data.unsaved) if self.saved else work()


def _tested(fits: Solutions, data: Dataset, fold: int, by_ranking: bool) -> Solutions:
    points = fits.points.copy()
    points["held_out"] = data.held_out(fold, fits, by_ranking)
    return Solutions(fits.beta, points)
