"""The paper's scaling search: one side, together with a common scale v of the other."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from dist_escape.core.protocols import ScheduledSearch
from dist_escape.factorization.engine.problem import Factorization, State
from dist_escape.factorization.kernels.factors import linear
from dist_escape.ratings.shard import USERS

_FARTHEST = 12.0  # of log v


@dataclass
class Scaling(ScheduledSearch[State]):
    """Minimizes L(P, v Q) over P and v, where `side` is that of P.

    For a fixed v the best P is a half-step. What remains is convex in v^2, and least where the two
    sides' penalties are equal, so a root finder on log v needs only a handful of half-steps.
    """

    side: int
    name = "scaling"

    def settings(self) -> dict[str, int | float | str]:
        return {"side": self.side}

    def search(self, problem: Factorization, state: State, rng: np.random.Generator) -> State | None:
        fixed, fixed_summary = state.sides[1 - self.side], problem.summaries(state.sides)[1 - self.side]
        if fixed_summary.factor_penalty == 0:
            return None
        best: State | None = None
        identity = np.eye(problem.rank)
        known: dict[float, float] = {}

        def imbalance(log_v: float) -> float:
            nonlocal best
            if log_v not in known:
                scaled = fixed.map(linear, math.exp(log_v) * identity)
                solved = problem.half_step(
                    self.side, scaled, state.sides[self.side].map(linear, math.exp(-log_v) * identity)
                )
                (summary,) = problem.exchange.totals([solved], keep=[solved, scaled])
                scaled_penalty = math.exp(2 * log_v) * fixed_summary.factor_penalty
                objective = summary.error + summary.penalty + scaled_penalty + fixed_summary.bias_penalty
                if best is None or objective < best.objective:
                    best = State((solved, scaled) if self.side == USERS else (scaled, solved), objective)
                known[log_v] = math.log(max(summary.factor_penalty / scaled_penalty, 1e-300))
            return known[log_v]

        # The imbalance falls by at most 4 per unit of log v, so its root is at least this far away.
        near, far = 0.0, float(np.clip(imbalance(0.0) / 3, -_FARTHEST, _FARTHEST))
        while imbalance(near) * imbalance(far) > 0 and abs(far) < _FARTHEST:
            near, far = far, float(np.clip(3 * far, -_FARTHEST, _FARTHEST))
        if imbalance(near) * imbalance(far) < 0:
            brentq(imbalance, near, far, xtol=math.sqrt(np.finfo(problem.dtype).eps) / 10)
        return best
