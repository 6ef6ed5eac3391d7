"""What the loop asks of a problem and of a search, and what it reports."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from dist_escape.errors import InputError


@runtime_checkable
class Problem(Protocol):
    """An objective with its alternating optimization. A state is any object, and is never changed in place."""

    def objective(self, state: Any) -> float:
        """The value to minimize; minus infinity says that it is unbounded."""

    def sweep(self, state: Any) -> Any:
        """The state after optimizing each block once."""


@runtime_checkable
class Search(Protocol):
    """A search over a subspace other than those of alternating optimization.

    Optional attributes:

    - `name`, for the history. The default is the name of the class.
    - `timing`: "stall" (the default) runs it once sweeps have stalled, "after_sweep" after every
      accepted sweep, and "as_sweep" in place of a sweep, as which it then counts.
    - `rounds`: how many times in a row it runs at a stall. The default is 1.
    """

    def search(self, problem: Any, state: Any, rng: np.random.Generator) -> Any:
        """A proposed state, or None. The loop drops a proposal that would raise the objective."""


@dataclass(frozen=True)
class Step:
    """One entry of a history, and the event that callbacks receive."""

    sweep: int  # sweeps finished so far
    search: str  # "ao" for a plain sweep
    objective: float  # after the step
    seconds: float  # since the start
    accepted: bool
    validation_rmse: float | None = None
    validation_mae: float | None = None


def search_name(search: Search) -> str:
    return str(getattr(search, "name", type(search).__name__))


def resolve_searches(escape: Any, named: Mapping[str, list[Search]]) -> list[Search]:
    """The searches that an `escape` argument stands for: None, a name, an object, or a list of these."""
    if escape is None:
        return []
    if isinstance(escape, list | tuple):
        return [search for entry in escape for search in resolve_searches(entry, named)]
    if isinstance(escape, str) and escape in named:
        return list(named[escape])
    if isinstance(escape, Search) and not isinstance(escape, type):
        return [escape]
    raise InputError(
        f"escape must be None, one of {', '.join(map(repr, named))}, an object with a search method, "
        f"or a list of these, not {escape!r}."
    )
