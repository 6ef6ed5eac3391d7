"""A likelihood whose rows stay in their shards. The chains run on the driver, which gets only sums."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dist_escape.regression.data.batches import RowBatch, RowRules
from dist_escape.regression.data.checks import unmasked
from dist_escape.regression.data.folds import ALL_ROWS, Place
from dist_escape.regression.data.moments import Moments
from dist_escape.regression.engine.datasets import Models, MomentData, RowCounts, Setup
from dist_escape.regression.engine.newton.likelihood import Evaluation
from dist_escape.regression.engine.newton.solver import NewtonSolver
from dist_escape.regression.engine.solver import Solver
from dist_escape.regression.losses import FAMILIES
from dist_escape.regression.losses.base import Curvature
from dist_escape.runtime.blocks import Blocks
from dist_escape.runtime.passes import SharedPasses

_NUMBERS_AT_ONCE = 2**20  # of X, to stay in the processor's cache
_LEAST_ROWS_AT_ONCE = 1024
_FAR_FROM_ZERO = 10.0  # standard deviations


class Question(NamedTuple):
    """About the linear predictor [X - origin, 1] @ coefficients, on the rows of some cells."""

    cells: np.ndarray
    coefficients: np.ndarray
    before: np.ndarray | None = None  # other coefficients, to measure the shift from
    hessian_of: np.ndarray | None = None  # columns


class Answer(NamedTuple):
    value: float
    saturated: float
    shift: float
    powers: np.ndarray  # the sums of the linear predictor's powers 0, 1 and 2
    neg_grad: np.ndarray
    hessian: np.ndarray  # with the intercept last

    def joined(self, other: "Answer") -> "Answer":
        sums = Answer(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))  # type: ignore[operator]
        return sums._replace(shift=float(np.maximum(self.shift, other.shift)))


class ShardedData(MomentData):
    """The moments standardize it. It never leaves the driver."""

    def __init__(
        self,
        cells: list[Moments | None],
        setup: Setup,
        counts: RowCounts,
        rows: Blocks[Iterable[RowBatch]],
        places: Blocks[Place],
        rules: RowRules,
    ) -> None:
        super().__init__(cells, setup, counts)
        moments = self._total(setup.folds.parts(ALL_ROWS)[0])
        # Only a column that is far from zero would lose digits in the products, and most tables have none.
        is_far = moments.mean**2 * moments.weight > _FAR_FROM_ZERO**2 * moments.scatter.diagonal()
        self._origin = np.where(is_far, moments.mean, 0.0)[:-1]
        self.passes = SharedPasses(partial(_one_pass, rows, places, rules, self._origin))

    def _to_columns(self, train: np.ndarray, scales: np.ndarray, centres: np.ndarray) -> sparse.csc_array:
        """From an intercept and the coefficients of (imputed X - centres) * scales, to those of a `Question`."""
        gaps, d, width = self.setup.gaps, len(scales), len(self._origin)
        shifts, marks = gaps.shifts(self._total(train)), np.arange(d, width)
        constants = self._origin[:d] - centres
        constants[gaps.columns] += shifts * self._origin[marks]
        rows = np.concatenate([np.arange(d), marks, np.full(d + 1, width)])
        columns = np.concatenate([np.arange(d), gaps.columns, np.arange(d + 1)])
        values = np.concatenate([scales, shifts * scales[gaps.columns], constants * scales, [1.0]])
        return sparse.csc_array((values, (rows, columns)), shape=(width + 1, d + 1))

    def _solver(self, fold: int, cells: np.ndarray) -> Solver:
        design = self._design(cells)
        units = design.units.for_likelihood()
        to_columns = self._to_columns(cells, units.x_inverse * units.y_norm, units.x_mean)
        return NewtonSolver(
            self, fold, design, partial(ShardedLikelihood, self.passes, cells, to_columns, 1 / units.weight)
        )

    def _held_out(self, train: np.ndarray, test: np.ndarray, models: Models, by_ranking: bool) -> np.ndarray:
        d = len(self.setup.settings.penalty_factors)
        centres, rows = np.zeros(d), np.zeros((len(models.intercepts), d + 1))
        centres[models.used], rows[:, models.used], rows[:, -1] = (
            models.centres,
            models.coefficients,
            models.intercepts,
        )
        # Where the penalty is flat, many points are one model.
        distinct, places = np.unique(rows, axis=0, return_inverse=True)
        questions = [
            Question(test, each) for each in distinct @ self._to_columns(train, np.ones(d), centres).T
        ]
        values = np.array([answer.value for answer in self.passes.ask(questions)])[places.ravel()]
        return np.nan_to_num(2 * values / self.weight(test), nan=np.inf, posinf=np.inf)


@dataclass(frozen=True)
class ShardedLikelihood:
    passes: SharedPasses[Question, Answer]
    cells: np.ndarray
    to_columns: sparse.csc_array
    share: float

    def at(
        self, members: np.ndarray, values: np.ndarray, intercept: float, before: Evaluation | None
    ) -> Evaluation:
        coefficients = self.to_columns[:, np.append(members, -1)] @ np.append(values, intercept)
        (answer,) = self.passes.ask([Question(self.cells, coefficients, before.state[0] if before else None)])
        neg_grad = self.share * (answer.neg_grad @ self.to_columns)
        _, mean, square = answer.powers / answer.powers[0]
        spread = np.sqrt(np.maximum(square - mean**2, 0))
        return Evaluation(
            self.share * answer.value, neg_grad[-1], answer.shift, spread, (coefficients, neg_grad[:-1])
        )

    def neg_grad(self, at: Evaluation, members: np.ndarray | None = None) -> np.ndarray:
        return at.state[1] if members is None else at.state[1][members]

    def hessian(self, at: Evaluation, members: np.ndarray, is_exact: bool) -> Curvature:
        to_columns = self.to_columns[:, np.append(members, -1)]
        used = np.unique(to_columns.indices)
        (answer,) = self.passes.ask([Question(self.cells, at.state[0], None, used[:-1])])
        to_used = to_columns[used].toarray()
        whole = self.share * to_used.T @ answer.hessian @ to_used
        return Curvature(whole[:-1, :-1].copy(), whole[-1, :-1], whole[-1, -1])

    def saturated(self) -> float:
        return (
            self.share
            * self.passes.ask([Question(self.cells, np.zeros(self.to_columns.shape[0]))])[0].saturated
        )


def _one_pass(
    rows: Blocks[Iterable[RowBatch]],
    places: Blocks[Place],
    rules: RowRules,
    origin: np.ndarray,
    questions: list[Question],
) -> list[Answer]:
    asked = Blocks.of([questions], "questions").one()
    return (
        rows.map(_answer_block, places, rules, origin, asked).reduce(_join_answers, width=8).fused().result()
    )


def _answer_block(
    batches: Iterable[RowBatch], place: Place, rules: RowRules, origin: np.ndarray, questions: list[Question]
) -> list[Answer]:
    totals, step = None, max(_LEAST_ROWS_AT_ONCE, _NUMBERS_AT_ONCE // len(origin))
    room = np.empty((step, len(origin) + 1))
    room[:, -1] = 1.0
    for first_row, cells, batch in place.located(batches):
        batch = RowBatch(unmasked(batch.X), rules.usable_vectors(batch.vectors, first_row)[0])
        for first in range(0, len(cells), step):
            some = slice(first, first + step)
            part, X = batch.rows(some), room[: len(cells[some])]
            X[:, :-1] = part.X - origin if origin.any() else part.X
            answers = _answer_rows(RowBatch(X, part.vectors), cells[some], rules.family, questions)
            totals = _join_answers([totals, answers])
    return totals or []


def _answer_rows(
    batch: RowBatch, cells: np.ndarray, family: str, questions: Sequence[Question]
) -> list[Answer]:
    X, loss = batch.X, FAMILIES[family]
    assert loss is not None
    now = np.array([each.coefficients for each in questions])
    changes = now - [each.coefficients if each.before is None else each.before for each in questions]
    both = np.concatenate([now, changes])
    etas, shifts = np.split(np.ascontiguousarray((X @ both.T).T), 2)
    residuals, parts, losses = np.zeros(etas.shape), [], {}
    for k, question in enumerate(questions):
        if (key := question.cells.tobytes()) not in losses:
            rows = np.flatnonzero(question.cells[cells] & (batch.vectors["sample_weight"] > 0))
            among: Any = slice(None) if len(rows) == len(cells) else rows
            part = loss({role: values[among] for role, values in batch.vectors.items()})
            losses[key] = among, part, part.saturated
        among, part, saturated = losses[key]
        fit, hessian = part.at(etas[k, among]), np.empty(0)
        residuals[k, among] = fit.residuals
        if question.hessian_of is not None:
            hessian = part.hessian(fit, X.take(np.append(question.hessian_of, -1), axis=1)[among].T).among
        powers = np.array([len(fit.eta), fit.eta.sum(), fit.eta @ fit.eta])
        parts.append((fit.value, saturated, np.abs(shifts[k, among]).max(initial=0), powers, hessian))
    with np.errstate(over="ignore", invalid="ignore"):
        return [
            Answer(*part[:-1], neg_grad, part[-1])
            for part, neg_grad in zip(parts, residuals @ X, strict=True)
        ]


def _join_answers(parts: Sequence[list[Answer] | None]) -> list[Answer]:
    """A part without rows has no answers."""
    first, *others = [part for part in parts if part] or [[]]
    with np.errstate(over="ignore", invalid="ignore"):
        for other in others:
            first = list(map(Answer.joined, first, other))
    return first
