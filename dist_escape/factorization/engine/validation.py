"""Watching the error on held-out ratings, and stopping when it no longer falls."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

from dist_escape.core.protocols import Observer, Run, ScheduledSearch, Step
from dist_escape.factorization.engine.checkpoint import Remembering
from dist_escape.factorization.engine.exchange import Factors
from dist_escape.factorization.engine.problem import State
from dist_escape.factorization.models.explicit import ExplicitModel
from dist_escape.ratings.shard import ITEMS, USERS
from dist_escape.ratings.sharded import ShardedRatings


class HeldOut(Protocol):
    ratings: ShardedRatings

    def scores(self, sides: Sequence[Factors], model: ExplicitModel) -> dict[str, float]: ...


@dataclass
class Validation(Observer[State]):
    held_out: HeldOut
    model: ExplicitModel

    def annotate(self, run: Run[State], step: Step, search: ScheduledSearch | None) -> Step:
        if run.history and (not step.accepted or (search and search.keeps_predictions)):
            rmse, mae = run.history[-1].validation_rmse, run.history[-1].validation_mae
        else:
            scores = self.held_out.scores(run.state.sides, self.model)
            rmse, mae = scores["rmse"], scores["mae"]
        return replace(step, validation_rmse=rmse, validation_mae=mae)


def validation_remark(step: Step) -> str:
    return "" if step.validation_rmse is None else f", validation RMSE {step.validation_rmse:.4f}"


@dataclass
class EarlyStopping(Observer[State], Remembering):
    """Remembers the state with the lowest validation RMSE, and gives up `patience` sweeps after it."""

    patience: int
    best: State | None = None
    best_rmse: float = 0.0
    best_sweep: int = 0

    def after_step(self, run: Run[State], search: ScheduledSearch | None) -> None:
        rmse = run.history[-1].validation_rmse
        if rmse is not None and (self.best is None or rmse < self.best_rmse):
            self.best, self.best_rmse, self.best_sweep = run.state, rmse, run.sweeps

    def after_cycle(self, run: Run[State]) -> str | None:
        return "early_stopping" if run.sweeps - self.best_sweep >= self.patience else None

    def memory(self) -> tuple[dict[str, Factors], dict[str, Any]]:
        assert self.best
        factors = {"best_users": self.best.sides[USERS], "best_items": self.best.sides[ITEMS]}
        return factors, {"best": [self.best.objective, self.best_rmse, self.best_sweep]}

    def recall(self, state: State, read: Callable[[str], Factors], saved: Mapping[str, Any]) -> None:
        objective, self.best_rmse, self.best_sweep = saved["best"]
        self.best = State((read("best_users"), read("best_items")), objective)
