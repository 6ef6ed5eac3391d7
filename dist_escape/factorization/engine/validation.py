"""Stopping when the validation error no longer falls."""

from dataclasses import dataclass, replace

from dist_escape.core.loop import Run
from dist_escape.factorization.engine.problem import State


@dataclass
class EarlyStopping:
    """Remembers the state with the lowest validation RMSE, and gives up `patience` sweeps after it."""

    patience: int
    best: State | None = None
    best_rmse: float | None = None
    best_sweep: int = 0

    def observe(self, run: Run) -> None:
        rmse = run.history[-1].validation_rmse
        assert rmse is not None
        if self.best_rmse is None or rmse < self.best_rmse:
            self.best, self.best_rmse, self.best_sweep = (
                replace(run.state, previous_items=None),
                rmse,
                run.sweeps,
            )

    def reason(self, run: Run) -> str | None:
        return "early_stopping" if run.sweeps - self.best_sweep >= self.patience else None
