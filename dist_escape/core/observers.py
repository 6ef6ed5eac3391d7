"""The observers that every kind of job uses."""

from collections.abc import Callable
from dataclasses import dataclass

from dist_escape.core.progress import Progress
from dist_escape.core.protocols import Observer, Run, S, ScheduledSearch, Step


@dataclass
class Callback(Observer[S]):
    """A user's function, which is given each step and stops the run by returning True."""

    function: Callable[[Step], object] | None

    def after_step(self, run: Run[S], search: ScheduledSearch[S] | None) -> str | None:
        return "callback" if self.function and self.function(run.history[-1]) is True else None


@dataclass
class SweepProgress(Observer[S]):
    bar: Progress
    remark: Callable[[Step], str] | None = None

    def after_cycle(self, run: Run[S]) -> None:
        remark = self.remark(run.history[-1]) if self.remark else ""
        self.bar.advance(1, f"objective {run.objective:.7g}{remark}")
