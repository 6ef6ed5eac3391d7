"""Matrix factorization as a `Problem`: sweeps as Dask graphs over the shards."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dist_escape.errors import InputError
from dist_escape.factorization.kernels.factors import FactorBlock
from dist_escape.factorization.kernels.moments import Moments
from dist_escape.factorization.models.explicit import Objective, Summary, measure_shard, solve_shard, total
from dist_escape.ratings.dataset import Ratings
from dist_escape.ratings.layout import ITEMS, SIDE_NAMES, USERS, ShardSource
from dist_escape.runtime.blocks import Blocks, call, evaluate

Sides = tuple[Blocks[FactorBlock], Blocks[FactorBlock]]


@dataclass(frozen=True)
class State:
    """Factors on the workers, chunked like the shards, and the few numbers that the driver knows of them."""

    sides: Sides
    objective: float
    moments: tuple[Moments, Moments] | None = None
    previous_items: Blocks[FactorBlock] | None = None  # before the last sweep
    streak: int = 0  # sweeps along one path, since the start or the last jump
    predictions: object = field(default_factory=object)  # shared by states that predict alike


@dataclass(frozen=True)
class Factorization:
    """The problem of fitting `ratings`. Users' own searches may call `factors`, `state_of` and `sweep`."""

    ratings: Ratings
    shards: Sequence[Blocks[ShardSource]]
    terms: Objective
    rank: int
    dtype: np.dtype
    with_moments: bool = False  # have each sweep report them, which saves a search its own round trip
    # Keep the users only as the half-step that gives them, so that two copies never exist at once.
    lean: bool = False

    def objective(self, state: State) -> float:
        return state.objective

    def sweep(self, state: State) -> State:
        return self.sweep_from(state.sides[ITEMS], state, streak=min(state.streak + 1, 2))

    def sweep_from(self, start: Blocks[FactorBlock], state: State, streak: int) -> State:
        """Solve the users against `start`, then the items, in one round trip."""
        users = self.half_step(USERS, start)
        items = self.half_step(ITEMS, users)
        previous = state.sides[ITEMS] if streak > 1 else None
        keep = [items, start if self.lean else users, *([previous] if previous else [])]
        (items, held, *rest), ([summaries],) = evaluate(
            keep, [call(_totals, users.whole(), items.whole())], pinned=True
        )
        sides = (self.half_step(USERS, held) if self.lean else held, items)
        return _state(sides, summaries, ITEMS, previous_items=next(iter(rest), None), streak=streak)

    def half_step(self, side: int, opposite: Blocks[FactorBlock]) -> Blocks[FactorBlock]:
        return self.shards[side].map_blocks(
            solve_shard, opposite.whole(), side, self.terms, self.with_moments
        )

    def measure(self, sides: Sides) -> State:
        """The state of any factors, at the cost of a pass over the ratings."""
        held, summaries = self.summaries(sides, with_error=True)
        return _state(held, summaries, USERS)

    def summaries(self, sides: Sides, with_error: bool = False) -> tuple[Sides, Sequence[Summary]]:
        """`sides`, now held by the workers, and their penalties and moments."""
        opposite = (sides[ITEMS].whole() if with_error else None, None)
        parts = [
            self.shards[side].map(measure_shard, sides[side], opposite[side], side, self.terms).whole()
            for side in (USERS, ITEMS)
        ]
        (users, items), ([summaries],) = evaluate(sides, [call(_totals, *parts)])
        return (users, items), summaries

    def with_known_moments(self, state: State) -> tuple[State, tuple[Moments, Moments]]:
        if state.moments is None:
            sides, summaries = self.summaries(state.sides)
            state = replace(state, sides=sides, moments=_moments(summaries))
        assert state.moments is not None
        return state, state.moments

    def distribute(self, side: int, whole: FactorBlock) -> Blocks[FactorBlock]:
        return Blocks.of([whole.between(*span) for span in self.ratings._sides[side].spans], "factors")

    def factors(self, state: State) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Copies of P, Q, the user biases and the item biases, on the driver."""
        users, items = (FactorBlock.joined(blocks) for blocks in evaluate(fetch=state.sides)[1])
        return users.factors.copy(), items.factors.copy(), users.bias.copy(), items.bias.copy()

    def state_of(
        self, user_factors: Any, item_factors: Any, user_biases: Any = 0.0, item_biases: Any = 0.0
    ) -> State:
        """The state with these factors and biases."""
        users = self.distribute(USERS, self.checked(USERS, user_factors, user_biases))
        return self.measure((users, self.distribute(ITEMS, self.checked(ITEMS, item_factors, item_biases))))

    def checked(self, side: int, factors: Any, biases: Any = 0.0) -> FactorBlock:
        name, shape = SIDE_NAMES[side], (len(self.ratings._sides[side].ids), self.rank)
        try:
            factors = np.asarray(factors, dtype=np.float64)
        except (TypeError, ValueError):
            raise InputError(f"The {name} factors must be an array of numbers.") from None
        if factors.shape != shape:
            raise InputError(
                f"The {name} factors have shape {factors.shape}, but {shape} is needed: "
                f"a row for each of {name}_ids, and a column for each unit of rank."
            )
        if not (np.isfinite(factors).all() and np.isfinite(biases).all()):
            raise InputError(f"The {name} factors hold NaN or infinity. Give finite numbers.")
        return FactorBlock.of(factors, 0.0 if self.terms.lam_bias is None else biases, self.dtype)


def _totals(*sides: Sequence[FactorBlock | Summary]) -> list[Summary]:
    return [total(parts) for parts in sides]


def _moments(summaries: Sequence[Summary]) -> tuple[Moments, Moments] | None:
    users, items = (summary.moments for summary in summaries)
    return (users, items) if users and items else None


def _state(sides: Sides, summaries: Sequence[Summary], error_side: int, **path: Any) -> State:
    objective = summaries[error_side].error + sum(summary.penalty for summary in summaries)
    return State(sides, objective, _moments(summaries), **path)
