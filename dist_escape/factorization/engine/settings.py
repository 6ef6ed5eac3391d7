"""What a fit is told besides its ratings."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dist_escape.core.protocols import ScheduledSearch
from dist_escape.storage.location import Location


@dataclass(frozen=True)
class FitSettings:
    rank: int
    lam: float | None  # None: automatic
    penalty: str
    biases: bool
    lam_bias: float
    new_searches: Callable[[], list[ScheduledSearch]]  # each fit needs its own
    max_sweeps: int
    tol: float
    patience: int | None
    dtype: np.dtype
    seed: int
    seed_is_given: bool
    checkpoint: Location | None
    checkpoint_every: int
