"""Watching the scores on held-out ratings, and stopping when they no longer improve."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

from dist_escape.core.protocols import Observer, Run, ScheduledSearch, Step
from dist_escape.factorization.engine.checkpoint import Remembering
from dist_escape.factorization.engine.fitted import Fitted
from dist_escape.factorization.engine.problem import Factorization, State
from dist_escape.factorization.engine.routes import Factors
from dist_escape.ratings.shard import ITEMS, USERS
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.storage.schema import Schema

_SCORES = Schema("", rmse="validation_rmse", mae="validation_mae", ndcg="validation_ndcg")


class HeldOut(Protocol):
    ratings: ShardedRatings

    def scores(self, fitted: Fitted) -> dict[str, float]:
        """Among them either "rmse" and "mae", or "ndcg"."""

    def beside_baseline(self, fitted: Fitted) -> dict[str, float]: ...


@dataclass
class Validation(Observer[State]):
    held_out: HeldOut
    problem: Factorization

    def annotate(self, run: Run[State], step: Step, search: ScheduledSearch | None) -> Step:
        if run.history and (not step.accepted or (search and search.keeps_predictions)):
            scores = _SCORES.write(run.history[-1])
        else:
            sides = [self.problem.exchange.view(*each) for each in enumerate(run.state.sides)]
            scores = self.held_out.scores(
                Fitted(sides, self.problem.model, self.problem.ratings.sides[ITEMS].counts)
            )
        return replace(step, **_SCORES.read(scores))


def validation_remark(step: Step) -> str:
    name, value = (
        ("RMSE", step.validation_rmse) if step.validation_ndcg is None else ("NDCG", step.validation_ndcg)
    )
    return "" if value is None else f", validation {name} {value:.4f}"


@dataclass
class EarlyStopping(Observer[State], Remembering):
    """Remembers the state with the lowest RMSE or the highest NDCG, and gives up `patience` sweeps after it."""

    patience: int
    best: State | None = None
    best_loss: float = 0.0
    best_sweep: int = 0

    def after_step(self, run: Run[State], search: ScheduledSearch | None) -> None:
        step = run.history[-1]
        loss = step.validation_rmse if step.validation_ndcg is None else -step.validation_ndcg
        if loss is not None and (self.best is None or loss < self.best_loss):
            self.best, self.best_loss, self.best_sweep = run.state, loss, run.sweeps

    def after_cycle(self, run: Run[State]) -> str | None:
        return "early_stopping" if run.sweeps - self.best_sweep >= self.patience else None

    def memory(self) -> tuple[dict[str, Factors], dict[str, Any]]:
        assert self.best
        factors = {"best_users": self.best.sides[USERS], "best_items": self.best.sides[ITEMS]}
        return factors, {"best": [self.best.objective, self.best_loss, self.best_sweep]}

    def recall(self, state: State, read: Callable[[str], Factors], saved: Mapping[str, Any]) -> None:
        objective, self.best_loss, self.best_sweep = saved["best"]
        self.best = State((read("best_users"), read("best_items")), objective)
