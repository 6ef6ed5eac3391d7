"""Chooses the rank, lam and the columns' units by the error on held-out cells."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dist_escape.completion.cells import Units, come_in_runs, held_out
from dist_escape.completion.fitting import Effort, Settings, as_ratings, factorize
from dist_escape.core.progress import Progress
from dist_escape.factorization.engine.fitted import Fitted
from dist_escape.factorization.engine.sides import FittedSide
from dist_escape.factorization.kernels.factors import FactorBlock
from dist_escape.factorization.searches.projection import WEAK
from dist_escape.ratings.shard import ITEMS, USERS

_RANKS = (1, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20, 25, 32, 40, 50, 64, 80, 100, 128)
_RANKS_WITHOUT_GAIN = 2
# Strengths of the penalty, as `penalty_strength` has them. In standard units that is lam over the cells of a row.
_FIRST, _LEAST, _MOST = 0.05, 1e-9, 1.0
_STEP, _LONG_STEP = 2.0, 10.0  # of lam
# Ratios of errors: what pays for a higher rank, for another lam, and for a long step; and what rules a trial out.
_CLEARLY_LOWER, _LOWER, _STEEP_FALL, _HOPELESS = 0.995, 0.999, 0.85, 2.0
_AS_GOOD = 1.02  # for a lower rank on nearly exact data, where a spare factor makes far cells wild
_EXACT = 1e-7  # errors below this are rounding
_NEAR, _SPARE_FACTORS = (
    1.5,
    2,
)  # times the best error; how many more than the true rank stuck sweeps need for that
_MOSTLY_THERE = 0.7  # of the cells
_SURE_COUNT = 10  # a column's own held-out error counts for half at this many cells


@dataclass(frozen=True)
class Trial:
    settings: Settings
    units: Units
    fitted: Fitted
    misses: np.ndarray  # of the held-out cells, in standard deviations of their columns

    @property
    def error(self) -> float:
        return max(float(np.linalg.norm(self.misses)) / max(len(self.misses), 1) ** 0.5, _EXACT)


class Selection:
    """`cells` are in the `standard` units. A `rank` or a `lam` that is not None is kept."""

    def __init__(
        self,
        cells: pd.DataFrame,
        standard: Units,
        rank: int | None,
        lam: float | None,
        seed: int,
        bar: Progress,
    ) -> None:
        is_held = held_out(cells, np.random.default_rng(seed))
        self.held, self._training, self._standard = cells[is_held], cells[~is_held], standard
        self._rank, self._lam, self._bar = rank, lam, bar
        self._shape = int(cells["user"].max()) + 1, len(standard.columns)
        self._per_row = len(self._training) / self._shape[0]
        self._first = Settings(rank or 1, lam or _FIRST * self._per_row, biases=True, seed=seed)
        # Sweeps do not stick in a table that is mostly there, and the joint searches are slow in one.
        self._may_stick = len(cells) < _MOSTLY_THERE * self._shape[0] * self._shape[1]
        self._is_chained = self._may_stick and come_in_runs(cells, np.random.default_rng(seed))
        self._joint = Effort.PROJECTION if self._may_stick else Effort.SWEEPS
        self._errors: dict[int, float] = {}  # the lowest of each rank
        self._use(standard)

    def best(self) -> Trial:
        best = self._by_sweeps()
        # With nearly exact data, or along a band, a fit that is slightly worse may fill the far cells very differently.
        if is_delicate := self._is_chained or best.settings.lam <= WEAK * self._per_row:
            best = self._by_joint_searches(best)
        effort = self._joint if is_delicate else Effort.SWEEPS
        if not self._lam:  # which is meant for the standard units
            best = self._in_other_units(best, self._noise_as_unit(best), biases=True, effort=effort)
        if is_delicate:
            # A level for each column is one more thing that can drift along a band, if the data has none.
            uncentred = replace(best.units, centres=np.zeros(self._shape[1]))
            best = self._in_other_units(best, uncentred, biases=False, effort=effort)
        return self._with_least_lam(best) if is_delicate and self._may_stick and not self._lam else best

    def untested(self) -> Trial:
        """For a table that is too small to spare cells."""
        return self._try(self._first, None, Effort.SWEEPS)

    def _by_sweeps(self) -> Trial:
        """Up the ranks for as long as that helps, each from the best fit so far."""
        best, failures = self._along_lam(self.untested(), Effort.SWEEPS), 0
        for rank in [] if self._rank else sorted({min(rank, *self._shape) for rank in _RANKS} - {1}):
            if failures == _RANKS_WITHOUT_GAIN or best.error == _EXACT:
                break
            trial = self._try(replace(best.settings, rank=rank), best.fitted, Effort.SWEEPS)
            trial = self._along_lam(trial, Effort.SWEEPS)
            best, failures = (trial, 0) if trial.error < _CLEARLY_LOWER * best.error else (best, failures + 1)
        return best

    def _by_joint_searches(self, best: Trial) -> Trial:
        """Sweeps that stick make up for it with a spare factor or two, so the ranks just below get a second chance.

        They are tried upwards, since a spare factor also makes the joint searches slow and erratic.
        """
        enough = min(rank for rank, error in self._errors.items() if error <= _NEAR * best.error)
        untried = max((rank for rank in self._errors if rank < enough), default=0) + 1
        ranks = range(max(min(enough - _SPARE_FACTORS, untried), self._rank or 1), enough + 1)
        for rank in sorted({*ranks, best.settings.rank}):
            if (trial := self._searched(best, rank)).error <= _AS_GOOD * best.error:
                break
        else:
            return best
        # A weak factor may have been hidden by the error of the sweeps.
        while not self._rank and trial.error > _EXACT and trial.settings.rank < min(self._shape):
            higher = self._try(
                replace(trial.settings, rank=trial.settings.rank + 1), trial.fitted, self._joint
            )
            if higher.error * _AS_GOOD > trial.error:
                break
            trial = self._along_lam(higher, self._joint)
        return trial

    def _searched(self, best: Trial, rank: int) -> Trial:
        lam = self._lam or max(best.settings.lam / _LONG_STEP, _LEAST * self._per_row)
        start = best.fitted if rank == best.settings.rank else None
        trial = self._try(
            replace(best.settings, rank=rank, lam=lam),
            start,
            Effort.CONTINUATION if self._may_stick else Effort.SWEEPS,
        )
        return self._along_lam(trial, self._joint) if trial.error < _HOPELESS * best.error else trial

    def _with_least_lam(self, best: Trial) -> Trial:
        """Shrinkage that held-out cells hardly feel still adds up along a band."""
        self._use(best.units)
        limit = best.error / _LOWER
        while (lam := best.settings.lam / _LONG_STEP) >= _LEAST * self._per_row:
            if (trial := self._try(replace(best.settings, lam=lam), best.fitted, self._joint)).error > limit:
                break
            best = trial
        return best

    def _noise_as_unit(self, best: Trial) -> Units:
        """These give less weight to the columns that the others explain poorly."""
        columns, width = self.held["item"].to_numpy(), self._shape[1]
        counts, squares = np.bincount(columns, minlength=width), np.bincount(columns, best.misses**2, width)
        noise = np.sqrt((squares + _SURE_COUNT * best.error**2) / (counts + _SURE_COUNT))
        noise *= np.sqrt(np.mean((self._training["rating"] / noise[self._training["item"]]) ** 2))
        return replace(self._standard, scales=self._standard.scales * noise)

    def _in_other_units(self, best: Trial, units: Units, biases: bool, effort: Effort) -> Trial:
        self._use(units)
        side, stretch = best.fitted.sides[ITEMS], best.units.scales / units.scales
        old = side.gathered()
        block = FactorBlock.of(
            old.factors * stretch[:, None], (old.bias + best.fitted.model.mean) * stretch, old.dtype
        )
        # A fit starts from the columns alone.
        start = Fitted(
            [best.fitted.sides[USERS], FittedSide.of(side.ids, side.bounds, block)], best.fitted.model
        )
        trial = self._try(replace(best.settings, biases=biases), start, effort)
        return (
            min(best, self._along_lam(trial, effort), key=_error)
            if trial.error < _HOPELESS * best.error
            else best
        )

    def _along_lam(self, best: Trial, effort: Effort) -> Trial:
        """Downwards for as long as that helps, or else upwards."""
        start = best
        for direction in () if self._lam else (-1, 1):
            step = _STEP
            while _LEAST <= (lam := best.settings.lam * step**direction) / self._per_row <= _MOST:
                trial = self._try(replace(best.settings, lam=lam), best.fitted, effort)
                if trial.error < _LOWER * best.error:
                    best, step = trial, _LONG_STEP if trial.error < _STEEP_FALL * best.error else _STEP
                elif step == _STEP:
                    break
                else:
                    step = _STEP
            if best is not start:
                break
        return best

    def _use(self, units: Units) -> None:
        self._units, self._ratings = (
            units,
            as_ratings(self._training.assign(rating=self._in(units, self._training))),
        )

    def _in(self, units: Units, cells: pd.DataFrame) -> np.ndarray:
        standard, columns = self._standard, cells["item"].to_numpy()
        shifts, stretch = (standard.centres - units.centres) / units.scales, standard.scales / units.scales
        return cells["rating"].to_numpy() * stretch[columns] + shifts[columns]

    def _try(self, settings: Settings, start: Fitted | None, effort: Effort) -> Trial:
        fitted, units, rank = factorize(self._ratings, settings, start, effort), self._units, settings.rank
        rows, columns = self.held["user"].to_numpy(), self.held["item"].to_numpy()
        users, items = (side.gathered() for side in fitted.sides)
        estimates = np.vecdot(users.factors[rows], items.factors[columns]) + items.bias[columns]
        misses = self._in(units, self.held) - fitted.model.mean - estimates
        trial = Trial(settings, units, fitted, misses * (units.scales / self._standard.scales)[columns])
        self._errors[rank] = min(self._errors.get(rank, np.inf), trial.error)
        self._bar.advance(1, f"rank {rank}, lam {settings.lam:.3g}: held-out error {trial.error:.4g}")
        return trial


def _error(trial: Trial) -> float:
    return trial.error
