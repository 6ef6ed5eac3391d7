"""Survival: Cox's partial likelihood, with Efron's rule for ties, in strata.

The d events of one time and stratum form a group. Its k-th event sees the risk of all who are still there, less
k / d of the group's own. Each counts with the group's mean weight, as in R's survival package.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from dist_escape.errors import InputError
from dist_escape.regression.kernels.risk_sets import concordance, running_sums, sums_by_bin
from dist_escape.regression.losses.base import Columns, Curvature, Fit, Loss, Vectors, refuse_first


class Baseline(NamedTuple):
    """The cumulative hazard at a linear predictor of 0, after each time that has an event."""

    strata: np.ndarray
    times: np.ndarray
    log_hazards: np.ndarray


class CoxLoss(Loss):
    has_intercept = adds_over_rows = False
    ranking = "concordance"

    def __init__(self, vectors: Vectors) -> None:
        super().__init__(vectors)
        self._times, self._strata = vectors["time"], vectors.get("strata", np.zeros(len(self.y)))
        self._events = events = np.flatnonzero(self.y)
        keys = self._strata + 1j * self._times  # NumPy sorts these by stratum, and then by time
        self._groups, self._first_events, group, sizes = np.unique(
            keys[events], return_index=True, return_inverse=True, return_counts=True
        )
        self._group, count = group, len(sizes)
        self._is_first = np.diff(self._groups.real, prepend=np.nan) != 0
        # The last group that each row is at risk in, or `count` for none.
        last = np.searchsorted(self._groups, keys, side="right") - 1
        self._last = np.where(np.append(self._groups.real, np.nan)[last] == self._strata, last, count)
        # The same, but with a further bin for the events of each group that has several.
        self._tied, self._bins, is_tied = np.flatnonzero(sizes > 1), self._last.copy(), sizes[group] > 1
        self._bins[events[is_tied]] = count + 1 + np.searchsorted(self._tied, group[is_tied])
        places = np.empty(len(events))
        places[np.argsort(group, kind="stable")] = np.arange(len(events))
        self._shares = (places - (np.cumsum(sizes) - sizes)[group]) / sizes[group]
        self._event_weights = (np.bincount(group, self.weights[events], count) / sizes)[group]
        self._saturated = self._event_weights @ np.log(
            self._event_weights * sizes[group] * (1 - self._shares)
        )

    @staticmethod
    def check(vectors: Vectors, first_row: int) -> None:
        events, times = vectors["y"], vectors["time"]
        remedy = "Use 1 for an event and 0 for a censored time, in the column after the times."
        refuse_first((events != 0) & (events != 1), "The event", events, first_row, remedy)
        refuse_first(times < 0, "time", times, first_row, "Times cannot be negative.")

    @staticmethod
    def null_intercept(mean: float) -> float:
        if mean <= 0:
            raise InputError("There is no event, only censored times, so there is nothing to learn from.")
        return 0.0

    @staticmethod
    def response(eta: np.ndarray) -> np.ndarray:
        return eta

    @property
    def saturated(self) -> float:
        return float(self._saturated)

    def at(self, eta: np.ndarray) -> Fit:
        with np.errstate(all="ignore"):
            logs, risks, exposed = self._risks(eta)
            observed = self.weights * self.y
            value = self._event_weights @ np.log(exposed) - observed @ logs - self._saturated
            steps = self._event_weights / exposed
            hazards = np.append(self._cumulative(steps), 0)[self._last]
            hazards[self._events] -= np.bincount(self._group, self._shares * steps)[self._group]
            expected = risks * hazards
        return Fit(value if np.isfinite(expected.sum()) else np.inf, observed - expected, expected, eta)

    def hessian(self, fit: Fit, columns: Columns, dtype: DTypeLike = np.float64) -> Curvature:
        means = self._risk_set_means(fit.eta, columns).astype(dtype, copy=False)
        among = super().hessian(fit, columns, dtype).among
        among -= means.T @ means
        return Curvature(among, np.zeros(len(among)), 0.0)

    def baseline(self, eta: np.ndarray) -> Baseline:
        hazards = self._cumulative(self._event_weights / self._risks(eta)[2])
        return Baseline(
            self._groups.real.copy(), self._groups.imag.copy(), np.log(hazards) - np.max(eta + self.offset)
        )

    def concordance(self, eta: np.ndarray) -> float:
        return concordance(eta + self.offset, self._times, self.y > 0, self.weights, self._strata)

    def _risks(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's log risk over the largest, its weighted risk, and the total that each event sees."""
        logs = eta + self.offset
        logs -= logs.max()
        risks = self.weights * np.exp(logs)
        leaving = np.bincount(self._last, risks, len(self._groups) + 1)[:-1, None]
        own = np.bincount(self._group, risks[self._events])[self._group]
        return logs, risks, running_sums(leaving, self._is_first, True)[self._group, 0] - self._shares * own

    def _risk_set_means(self, eta: np.ndarray, columns: Columns) -> np.ndarray:
        """M, such that M'M is the weighted sum of m m' over the events, with m the mean of the rows that one sees.

        A group's m lie on a line, so two rows serve however many events are tied: their centre and their spread.
        """
        _, risks, exposed = self._risks(eta)
        count, group, tied = len(self._groups), self._group, self._tied
        sums = sums_by_bin(columns, risks, self._bins, count + 1 + len(tied))
        leaving, dying = sums[:count], sums[count + 1 :]
        leaving[tied] += dying
        at_risk = running_sums(leaving, self._is_first, True)
        # Over each group's whole risk, as the square of a tiny risk would underflow.
        whole = exposed[self._first_events]
        weights = self._event_weights * (whole[group] / exposed) ** 2
        totals = np.bincount(group, weights, count)
        centres = np.bincount(group, weights * self._shares, count) / totals
        spreads = np.bincount(group, weights * (self._shares - centres[group]) ** 2, count)
        at_risk[tied] -= centres[tied, None] * dying
        at_risk *= (np.sqrt(totals) / whole)[:, None]
        return np.concatenate([at_risk, dying * (np.sqrt(spreads) / whole)[tied, None]])

    def _cumulative(self, steps: np.ndarray) -> np.ndarray:
        by_group = np.bincount(self._group, steps).astype(float)
        return running_sums(by_group[:, None], self._is_first, False)[:, 0]
