"""What a fit is told besides its ratings."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from dist_escape.core.protocols import ScheduledSearch
from dist_escape.factorization.engine.exchange import Exchange, Sides
from dist_escape.factorization.engine.fitted import Fitted
from dist_escape.factorization.engine.problem import Factorization, State
from dist_escape.factorization.models.base import RowModel
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.storage.location import Location

# From these ranks on, they reach a given error sooner than the exact solver.
_BLOCKS_FROM, _GRADIENTS_FROM = 96, 48


@dataclass(frozen=True)
class Beginning:
    """What a recipe works out before the first sweep."""

    chosen: dict[str, Any]  # fields of the model, by name. A checkpoint stores them, so these names stay.
    sides: Sides  # an exact first half-step never computes these users
    biases_only: Sides | None = None  # the baseline, if it came by the way


@dataclass(frozen=True)
class Recipe(ABC):
    """A kind of model with the user's parameters for it: how it is made for given ratings, and how its fit begins."""

    checkpoint_kind: ClassVar[str]
    largest_sample: ClassVar[int] = 1000  # of a joint search, whose work on the driver grows with its cube
    solvers: ClassVar[tuple[str, ...]] = ("auto", "exact", "block")

    def is_well_conditioned(self, ratings: ShardedRatings) -> bool:
        """Whether a few conjugate gradient steps solve a row well."""
        return False

    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """Its parameters, as a checkpoint stores them."""

    @abstractmethod
    def model(self, exchange: Exchange) -> RowModel:
        """With any value in the place of what `begin` will choose."""

    @abstractmethod
    def begin(self, problem: Factorization, given: Sides | None, seed: int) -> Beginning:
        """`given` are the user's starting factors."""

    def problem(self, plain: Factorization, seed: int) -> Factorization:
        """What the loop runs, given the plain problem with all that was chosen."""
        return plain

    def completed(
        self, fitted: Fitted, problem: Factorization, state: State, beginning: Beginning | None
    ) -> Fitted:
        """With what this kind of model has besides its factors. A resumed fit has no `beginning`."""
        return fitted


@dataclass(frozen=True)
class FitSettings:
    recipe: Recipe
    rank: int
    nonnegative: bool
    solver: str
    new_searches: Callable[[], list[ScheduledSearch]]  # each fit needs its own
    max_sweeps: int
    tol: float
    patience: int | None
    dtype: np.dtype
    seed: int
    seed_is_given: bool
    checkpoint: Location | None
    checkpoint_every: int

    def row_solver(self, ratings: ShardedRatings) -> str:
        """`solver`, with "auto" decided."""
        if self.solver != "auto" or self.nonnegative:
            return "exact" if self.nonnegative else self.solver
        if self.rank >= _GRADIENTS_FROM and self.recipe.is_well_conditioned(ratings):
            return "cg"
        return "block" if self.rank >= _BLOCKS_FROM else "exact"
