"""Rows that sum up or average other rows, as spreadsheets add them.

A label such as "Total" makes a row a suspect, and so does being the first or the last. Arithmetic decides, since
"Average" is also a grade. The ledgers of a table's pieces add up to that of the table.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from dist_escape.errors import InputError
from dist_escape.tables.cells import folded, is_summary_label
from dist_escape.tables.quantities import Quantity
from dist_escape.tables.survey import holds_plain_numbers, numbers, plain_numbers
from dist_escape.tables.table import shown

_MOST_COLUMNS = 64  # the first ones are evidence enough
_FEW_SUSPECTS, _MOST_SUSPECTS = 10, 10_000
_LARGEST, _SAMPLED_ROWS = 1e100, 1000
_NUMBERS_AT_ONCE = 2**18
_ROUNDING = 2e-3  # as a share: a sum is often of more digits than its terms show
_BEYOND_CHANCE, _BEYOND_CHANCE_AT_AN_END = 1e-3, 0.1
_LEAST_TERMS = 4  # of a sum without a label


class SummaryRows(NamedTuple):
    labels: dict[int, str]  # by position; empty for a row without one
    doubts: list[str]

    @property
    def positions(self) -> np.ndarray:
        return np.array(sorted(self.labels), np.intp)

    @property
    def descriptions(self) -> list[str]:
        return [
            f"row {row}" + f" ({shown(label)})" * bool(label) for row, label in sorted(self.labels.items())
        ]


@dataclass(frozen=True)
class Ledger:
    """A tally has the shape (4, columns): the sums, the counts of numbers and of those but 0, and the squares."""

    n_rows: int = 0
    tally: np.ndarray = field(default_factory=lambda: np.zeros((4, 1)))
    # Of each suspect:
    positions: np.ndarray = field(default_factory=lambda: np.empty(0, np.intp))
    labels: np.ndarray = field(default_factory=lambda: np.empty(0, object))
    values: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    above: np.ndarray = field(default_factory=lambda: np.empty((0, 4, 0)))  # the tally of all rows before it

    @staticmethod
    def of(frame: pd.DataFrame) -> "Ledger":
        if 0 in frame.shape:
            return Ledger()
        labels, frame = dict[int, str](), frame.iloc[:, :_MOST_COLUMNS]
        for level in range(frame.index.nlevels):
            _note_labels(frame.index.get_level_values(level), labels)
        is_plain = holds_plain_numbers(frame)
        others = {k: _note_labels(frame.iloc[:, k], labels) for k in np.flatnonzero(~is_plain).tolist()}
        positions = _thinned(np.array(sorted({0, *labels, len(frame) - 1})))
        values, runs = np.empty((len(positions), len(is_plain))), np.empty((len(positions), 4, len(is_plain)))
        plain, step = np.flatnonzero(is_plain), max(1, _NUMBERS_AT_ONCE // len(frame))
        for some in (plain[first : first + step] for first in range(0, len(plain), step)):
            values[:, some], runs[..., some] = _at_and_between(plain_numbers(frame, some), positions)
        for k, is_label in others.items():
            column = _as_numbers(frame.iloc[:, k], is_label)[:, None]
            values[:, [k]], runs[..., [k]] = _at_and_between(column, positions)
        running = runs.cumsum(axis=0)
        above = np.concatenate([np.zeros_like(running[:1]), running[:-1]])
        texts = np.array([labels.get(row, "") for row in positions.tolist()], object)
        return Ledger(len(frame), running[-1], positions, texts, values, above)

    def __add__(self, other: "Ledger") -> "Ledger":
        if not (self.n_rows and other.n_rows):
            return self if self.n_rows else other
        suspects = [
            np.concatenate([self.positions, other.positions + self.n_rows]),
            np.concatenate([self.labels, other.labels]),
            np.concatenate([self.values, other.values]),
            np.concatenate([self.above, other.above + self.tally]),
        ]
        is_kept = suspects[1] != ""
        is_kept[[0, -1]] = True
        kept = _thinned(np.flatnonzero(is_kept))
        return Ledger(self.n_rows + other.n_rows, self.tally + other.tally, *(x[kept] for x in suspects))

    def summary_rows(self) -> SummaryRows:
        if not self.n_rows:
            return SummaryRows({}, [])
        if not any(self.labels):
            none = np.zeros(len(self.labels), bool)
            return SummaryRows(
                {int(self.positions[k]): "" for k in {0, len(none) - 1} if self._sums_all_others(k, none)}, []
            )
        keys = pd.Series([folded(label) for label in self.labels], dtype=object)
        is_labelled, is_single = (keys != "").to_numpy(), ~keys.duplicated(keep=False).to_numpy()
        is_bare = np.array([is_summary_label(key, alone=True) for key in keys]) & is_single
        is_at_an_end, found = np.isin(self.positions, [0, self.n_rows - 1]), np.zeros(len(keys), bool)
        # Which suspects are ordinary rows, and so among the terms, is not known beforehand.
        for likely in (is_labelled, keys.str.contains("tota|sum").to_numpy(bool), is_single & is_labelled):
            if (aside := likely | found).any():
                fits, chances = self._adds_up(aside)
                is_telling = chances < np.where(
                    is_bare & is_at_an_end, _BEYOND_CHANCE_AT_AN_END, _BEYOND_CHANCE
                )
                # A label is one of summaries if nearly all its rows add up, and one of them beyond chance.
                verdicts = pd.DataFrame({"fits": fits, "tells": is_telling}).groupby(keys).transform("mean")
                found |= aside & (verdicts["fits"] > 0.75).to_numpy() & (verdicts["tells"] > 0).to_numpy()
        for end in {0, len(keys) - 1}:
            found[end] |= not is_labelled[end] and self._sums_all_others(end, found)
        # A median beside a total is a summary too, though no tally can show it.
        found |= is_bare & np.isin(self.positions, self.positions[found, None] + [-1, 1])
        is_odd = (
            is_bare
            & ~found
            & (keys.str.contains("total").to_numpy(bool) | (self.positions == self.n_rows - 1))
        )
        doubts = [
            f"Row {row} (counting from 0) is labelled {shown(label)}, but its numbers are not the sums or means of "
            "other rows, so it is used as data. If it is a summary, remove it."
            for row, label in zip(self.positions[is_odd], self.labels[is_odd], strict=True)
        ]
        return SummaryRows(
            dict(zip(self.positions[found].tolist(), self.labels[found], strict=True)), doubts[:3]
        )

    def _adds_up(self, aside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether each suspect fits some run of the rows that are not `aside`, and how likely a row of data is to."""
        own = np.moveaxis(_tallies(self.values), 0, 1) * aside[:, None, None]
        above, whole = (self.above - own.cumsum(axis=0) + own)[aside], self.tally - own.sum(axis=0)
        # Summaries that follow each other share their runs.
        is_first = np.append(True, np.diff(self.positions[aside]) > 1)
        block = is_first.cumsum() - 1
        runs = np.diff(above[is_first], axis=0, prepend=0, append=whole[None])
        values, fits, chances = self.values[aside], np.zeros(len(aside), bool), np.ones(len(aside))
        is_given, digit = np.nan_to_num(values) != 0, _half_a_digit(values) + 1e-6 * np.abs(values)
        with np.errstate(all="ignore"):
            mean = whole[0] / whole[1]
            spread = np.fmax(np.sqrt(whole[3] / whole[1] - mean**2), digit)
            # A generous guess at the density of a column's numbers: a sum is far out, and a mean is not.
            density = 2 / spread / (1 + ((values - mean) / spread) ** 2) ** 2
            for terms in (whole[None], above, runs[block], runs[block + 1]):
                sums, counts = terms[:, 0], terms[:, 1]
                slack = np.maximum(digit, _ROUNDING * np.abs(sums))
                is_sum, is_mean = np.abs(values - sums) <= slack, np.abs(values - sums / counts) <= digit
                agree = is_given & (is_sum | is_mean)
                fit = 2 * agree.sum(axis=1) >= np.maximum(is_given.sum(axis=1), 1)
                # Small whole numbers agree easily in any column, as 1 + 2 = 3 does in one that counts.
                cells = np.fmin(np.fmax(density * np.where(is_sum, slack, digit), digit / np.abs(values)), 1)
                chance = np.prod(cells, axis=1, where=agree & (counts > 1) & (whole[1] > 2))
                fits[aside] |= fit
                chances[aside] = np.minimum(chances[aside], np.where(fit, chance, 1))
        return fits, chances

    def _sums_all_others(self, suspect: int, found: np.ndarray) -> bool:
        aside = found | (np.arange(len(found)) == suspect)
        sums, _, n_terms, _ = self.tally - _tallies(self.values[aside]).sum(axis=1)
        values = self.values[suspect]
        is_given = np.nan_to_num(values) != 0
        is_sum = np.abs(values - sums) <= np.maximum(_half_a_digit(values), 1e-6 * np.abs(sums))
        is_sum &= is_given & (n_terms >= _LEAST_TERMS) & (np.abs(values) >= 10 * _half_a_digit(values))
        return bool(is_sum.sum() >= max(2, 2 / 3 * is_given.sum()))


@dataclass(frozen=True)
class WithoutRows:
    """Consecutive frames, less the rows at some positions."""

    frames: Iterable[pd.DataFrame]
    positions: np.ndarray

    def __iter__(self) -> Iterator[pd.DataFrame]:
        first = 0
        for frame in self.frames:
            own = self.positions[(self.positions >= first) & (self.positions < first + len(frame))] - first
            yield frame.iloc[np.delete(np.arange(len(frame)), own)] if len(own) else frame
            first += len(frame)


def summary_rows_in(frame: pd.DataFrame) -> SummaryRows:
    """Of a whole table. In a tall one of numbers alone, a sum would stand out, which is quicker to rule out."""
    first = frame.iloc[:, :_MOST_COLUMNS] if len(frame) > 10 * _SAMPLED_ROWS else None
    if first is not None and frame.index.dtype.kind in "iufM" and holds_plain_numbers(first).all():
        sizes = np.abs(plain_numbers(first.iloc[-_SAMPLED_ROWS:-1], np.arange(first.shape[1])))
        ends = np.abs(plain_numbers(first.iloc[[0, -1]], np.arange(first.shape[1])))
        if (ends > np.nan_to_num(sizes).max(axis=0, initial=0)).sum(axis=1).max() < 2:
            return SummaryRows({}, [])
    return Ledger.of(frame).summary_rows()


def ledger_of(frames: Iterable[pd.DataFrame]) -> Ledger:
    return sum(map(Ledger.of, frames), Ledger())


def _note_labels(cells: pd.Series | pd.Index, labels: dict[int, str]) -> np.ndarray | None:
    """Adds to the `labels` of the rows, and returns which cells have one. None unless the cells may be text."""
    if cells.dtype.kind not in "OUT":
        return None
    try:
        codes, distinct = pd.factorize(cells)
    except (TypeError, NotImplementedError):  # cells that are lists
        return None
    texts = np.array(
        [x if isinstance(x, str) and is_summary_label(x) else "" for x in distinct] + [""], object
    )
    is_label = (texts != "")[codes]
    for row in _thinned(np.flatnonzero(is_label)).tolist():
        labels.setdefault(row, texts[codes[row]])
    return is_label


def _as_numbers(cells: pd.Series, is_label: np.ndarray | None) -> np.ndarray:
    """NaN for all that is no number."""
    values = np.full(len(cells), np.nan)
    if is_label is not None and any(Quantity.of(str(x)) for x in cells[~is_label].dropna().iloc[:5]):
        with suppress(InputError):  # The survey names the cell.
            values[~is_label] = numbers(cells[~is_label], "")
    return values


def _at_and_between(values: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows at the positions, and the columns' tally from each to the next."""
    at = np.where(np.abs(values[positions]) < _LARGEST, values[positions], np.nan)
    if len(positions) <= _FEW_SUSPECTS:
        # The quick way, for columns without gaps. BLAS would wake its threads for the squares.
        with np.errstate(all="ignore"):
            runs = np.array(
                [
                    (x.sum(0), np.full(x.shape[1], len(x)), (x != 0).sum(0), np.einsum("ij,ij->j", x, x))
                    for x in np.split(np.asfortranarray(values), positions[1:])
                ]
            )
            if runs[:, 3].sum() < _LARGEST:
                return at, runs
    return at, np.add.reduceat(_tallies(values), positions, axis=1).swapaxes(0, 1)


def _tallies(values: np.ndarray) -> np.ndarray:
    is_known = np.abs(values) < _LARGEST
    known = np.where(is_known, values, 0.0)
    return np.stack([known, is_known, known != 0, known**2])


def _half_a_digit(values: np.ndarray) -> np.ndarray:
    """How far each value may be from what it was rounded from."""
    slack = np.zeros(values.shape)
    for digits in range(8, -1, -1):
        slack[np.abs(values - values.round(digits)) <= 1e-12 * np.abs(values)] = 0.5001 * 10.0**-digits
    return slack


def _thinned(places: np.ndarray) -> np.ndarray:
    half = _MOST_SUSPECTS // 2
    return places if len(places) <= _MOST_SUSPECTS else np.append(places[:half], places[-half:])
