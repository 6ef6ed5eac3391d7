"""The observers that every kind of job uses."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dist_escape.core.progress import Progress
from dist_escape.core.protocols import Observer, Run, S, ScheduledSearch, Step


def asks_to_stop(answer: object) -> bool:
    """Whether a callback returned True, as Python or NumPy has it. Others return whatever their last call did."""
    if isinstance(answer, np.ndarray | np.generic) and answer.size == 1:
        answer = answer.item()
    return answer is True


@dataclass
class Callback(Observer[S]):
    """A user's function, which is given each step and stops the run by returning True."""

    function: Callable[[Step], object] | None

    def after_step(self, run: Run[S], search: ScheduledSearch[S] | None) -> str | None:
        return "callback" if self.function and asks_to_stop(self.function(run.history[-1])) else None


@dataclass
class SweepProgress(Observer[S]):
    bar: Progress
    remark: Callable[[Step], str] | None = None

    def after_cycle(self, run: Run[S]) -> None:
        remark = self.remark(run.history[-1]) if self.remark else ""
        self.bar.advance(1, f"objective {run.objective:.7g}{remark}")
