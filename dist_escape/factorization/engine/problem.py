"""Matrix factorization as a `Problem`: sweeps as Dask graphs over the shards."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dist_escape.errors import InputError
from dist_escape.factorization.engine.exchange import Addend, Exchange, Sides
from dist_escape.factorization.engine.routes import Factors, Opposite
from dist_escape.factorization.kernels.factors import FactorBlock
from dist_escape.factorization.kernels.summary import FactorMoments, Summary
from dist_escape.factorization.models.base import RowModel
from dist_escape.ratings.ids import IdTable
from dist_escape.ratings.shard import ITEMS, SIDE_NAMES, USERS
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.runtime.blocks import evaluate
from dist_escape.warning import warn


@dataclass(frozen=True)
class State:
    """Factors on the workers, and the few numbers that the driver knows of them."""

    sides: Sides
    objective: float
    moments: Sequence[FactorMoments] = ()  # of each side, if they are known
    is_swept: bool = False  # a sweep gave it


@dataclass(frozen=True)
class Factorization:
    """The problem of fitting `model`. Users' own searches may call `factors`, `state_of` and `sweep`."""

    exchange: Exchange
    model: RowModel
    with_moments: bool = False  # have each sweep report them, which saves a search its own round trip
    is_sampler: ClassVar[bool] = False

    @property
    def ratings(self) -> ShardedRatings:
        return self.exchange.ratings

    @property
    def rank(self) -> int:
        return self.exchange.rank

    @property
    def dtype(self) -> np.dtype:
        return self.exchange.dtype

    def objective(self, state: State) -> float:
        return state.objective

    def start(self, sides: Sides) -> State:
        # Any first sweep counts as an improvement.
        return State(sides, math.inf)

    def stored(self, state: State) -> tuple[dict[str, Factors], dict[str, np.ndarray]]:
        """Its factors and its arrays, by their names in a checkpoint."""
        # Computing the moments again would round differently, and a resumed fit must not differ at all.
        moments = np.array([[side.weighted, side.plain] for side in state.moments])
        return {"users": state.sides[USERS], "items": state.sides[ITEMS]}, {"moments": moments} if len(
            moments
        ) else {}

    def restored(
        self, read: Callable[[str], Factors], arrays: Mapping[str, np.ndarray], objective: float
    ) -> State:
        moments = [FactorMoments(*side) for side in arrays.get("moments", ())]
        return State((read("users"), read("items")), objective, moments)

    def sweep(self, state: State, start: Sides | None = None) -> State:
        """From `state`, or from the factors `start`."""
        (users, items), is_exact = start or state.sides, self.model.solver == "exact"
        items = items.map(self.model.prepared) if self.model.unobserved_weight else items
        sides, summaries = self.exchange.sweep(self.half_step, (users, items), state.sides[ITEMS], is_exact)
        return _state(sides, summaries, is_swept=True)

    def half_step(self, side: int, opposite: Factors, own: Factors) -> Factors:
        start = None if self.model.solver == "exact" else own
        return self.exchange.half_step(
            self.model, self.model.solve_shard, side, opposite, self.with_moments, start
        )

    def measure(self, sides: Sides) -> State:
        """The state of any factors, at the cost of a pass over the ratings."""
        return _state(sides, self.summaries(sides, with_error=True), is_swept=False)

    def summaries(self, sides: Sides, with_error: bool = False) -> list[Summary]:
        """The penalties and moments of `sides`, which the workers hold afterwards."""
        model, over_shards = self.model, self.exchange.over_shards
        items = Opposite(sides[ITEMS], bool(model.unobserved_weight)) if with_error else None
        parts = [
            over_shards(
                model.measure_shard,
                USERS,
                sides[USERS],
                items,
                USERS,
                addend=Addend(model.equations, items) if items else None,
            ),
            over_shards(model.measure_shard, ITEMS, sides[ITEMS], None, ITEMS),
        ]
        return self.exchange.totals(parts, keep=sides)

    def moments(self, state: State) -> Sequence[FactorMoments]:
        return state.moments or _moments(self.summaries(state.sides))

    def with_values(self, values: Mapping[str, Any]) -> "Factorization":
        return replace(self, model=replace(self.model, **values))

    def factors(self, state: State) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Copies of P, Q, the user biases and the item biases, on the driver."""
        users, items = map(FactorBlock.joined, evaluate(state.sides))
        return users.factors.copy(), items.factors.copy(), users.bias.copy(), items.bias.copy()

    def state_of(
        self,
        user_factors: ArrayLike,
        item_factors: ArrayLike,
        user_biases: ArrayLike = 0.0,
        item_biases: ArrayLike = 0.0,
    ) -> State:
        """The state with these factors and biases."""
        users = self.given(USERS, user_factors, user_biases)
        return self.measure((users, self.given(ITEMS, item_factors, item_biases)))

    def given(self, side: int, factors: ArrayLike, biases: ArrayLike = 0.0) -> Factors:
        """A user's arrays, checked."""
        name, shape = SIDE_NAMES[side], (len(self.ratings.ids[side]), self.rank)
        factors, biases = (_in_order_of(self.ratings.ids[side], each, name) for each in (factors, biases))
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
        if self.model.nonnegative and (factors < 0).any():
            raise InputError(
                f"Some {name} factors are negative, which nonnegative=True rules out. Clip them at 0."
            )
        whole = FactorBlock.of(factors, 0.0 if self.model.lam_bias is None else biases, self.dtype)
        return self.exchange.distribute(side, whole)


def _in_order_of(ids: IdTable, rows: ArrayLike, name: str) -> ArrayLike:
    """A frame goes by its index if that holds the ids, and by position if it only counts the rows."""
    if not isinstance(rows, pd.DataFrame | pd.Series) or len(rows) != len(ids):
        return rows
    counted = np.arange(len(ids))
    if rows.index.equals(pd.Index(counted)):
        return rows
    try:
        places = ids.find(rows.index)
    except InputError:  # labels that can be no ids
        return rows
    if np.array_equal(np.sort(places), counted):
        if rows.index.name is None and np.array_equal(rows.index, places):  # perhaps only former row numbers
            warn(
                f"The {name} factors are matched to {name}_ids by their index, which is in another order. "
                "To go by position instead, pass their values."
            )
        return rows.iloc[np.argsort(places)]
    if ((places >= 0) & (places != counted)).any():
        warn(
            f"The index of the {name} factors does not hold each of {name}_ids once, so their rows are taken by "
            "position. If it names them, reindex the frame by those ids; if not, pass its values."
        )
    return rows


def _moments(summaries: Sequence[Summary]) -> list[FactorMoments]:
    return [summary.moments for summary in summaries if summary.moments]


def _state(sides: Sides, summaries: Sequence[Summary], is_swept: bool) -> State:
    error = summaries[ITEMS if is_swept else USERS].error
    return State(sides, error + sum(summary.penalty for summary in summaries), _moments(summaries), is_swept)
