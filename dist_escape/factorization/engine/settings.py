"""What a fit is told besides its ratings."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from dist_escape.core.protocols import ScheduledSearch
from dist_escape.factorization.engine.exchange import Exchange, Factors, Sides
from dist_escape.factorization.engine.fitted import Fitted
from dist_escape.factorization.engine.problem import Factorization
from dist_escape.factorization.models.base import RowModel
from dist_escape.storage.location import Location


@dataclass(frozen=True)
class Beginning:
    """What a recipe works out before the first sweep."""

    chosen: dict[str, Any]  # fields of the model, by name. A checkpoint stores them, so these names stay.
    item_sizes: np.ndarray  # of each item's random factors
    item_biases: Factors | None = None
    biases_only: Sides | None = None  # the baseline, if it came by the way


@dataclass(frozen=True)
class Recipe(ABC):
    """A kind of model with the user's parameters for it: how it is made for given ratings, and how its fit begins."""

    checkpoint_kind: ClassVar[str]
    largest_sample: ClassVar[int] = 1000  # of a joint search, whose work on the driver grows with its cube

    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """Its parameters, as a checkpoint stores them."""

    @abstractmethod
    def model(self, exchange: Exchange) -> RowModel:
        """With any value in the place of what `begin` will choose."""

    @abstractmethod
    def begin(self, problem: Factorization, given: Sides | None) -> Beginning:
        """`given` are the user's starting factors."""

    def baseline(self, problem: Factorization, beginning: Beginning | None) -> Fitted | None:
        """The model of biases alone, where that is of interest. A resumed fit has no `beginning`."""
        return None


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
