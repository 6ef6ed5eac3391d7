"""What the loop asks of a problem, a search and an observer, and what it reports."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, is_dataclass
from typing import Any, Generic, Protocol, TypeVar, runtime_checkable

import numpy as np

from dist_escape.checks import check_choice
from dist_escape.errors import InputError

S = TypeVar("S")  # a state
TIMINGS = ("as_sweep", "after_sweep", "stall")


@runtime_checkable
class Problem(Protocol):
    """An objective with its alternating optimization. A state is any object, and is never changed in place."""

    def objective(self, state: Any) -> float:
        """The value to minimize; minus infinity says that it is unbounded.

        Parameters
        ----------
        state : the start, or what a sweep or a search has returned.
        """

    def sweep(self, state: Any) -> Any:
        """The state after optimizing each block once.

        Parameters
        ----------
        They are those of `Problem.objective`.
        """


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
        """A proposed state, or None. The loop drops a proposal that would raise the objective.

        Parameters
        ----------
        problem : what is being minimized.
        state : the current state, which must not be changed.
        rng : the NumPy generator for any random numbers, so that seeds and checkpoints keep working.
        """


Escape = str | Search | Sequence["str | Search"] | None


@dataclass(frozen=True)
class Step:
    """One entry of a history, and the event that callbacks receive.

    Attributes
    ----------
    sweep : how many sweeps have been finished.
    search : what took the step; "ao" for a plain sweep.
    objective : its value after the step.
    seconds : since the start of the fit.
    accepted : False if the step found no better point.
    validation_rmse, validation_mae, validation_ndcg : the scores on the validation data, or None.
    """

    sweep: int
    search: str
    objective: float
    seconds: float
    accepted: bool
    # An observer fills these in.
    validation_rmse: float | None = None
    validation_mae: float | None = None
    validation_ndcg: float | None = None


@dataclass
class Run(Generic[S]):
    """All that the loop knows between two cycles. Saving it and handing it back resumes exactly."""

    state: S
    objective: float
    sweeps: int = 0
    history: list[Step] = field(default_factory=list)
    stop_reason: str | None = None
    plain_sweep_due: bool = False  # the last stand-in for a sweep failed
    last_failed_search: float | None = None  # the objective at which the searches last found nothing


class Observer(Generic[S]):
    """Watches a run, in the order in which observers were given. A returned reason ends the run."""

    def annotate(self, run: Run[S], step: Step, search: "ScheduledSearch[S] | None") -> Step:
        """`step` as the history is to have it. `search` is None for a plain sweep."""
        return step

    def after_step(self, run: Run[S], search: "ScheduledSearch[S] | None") -> str | None:
        return None

    def after_cycle(self, run: Run[S]) -> str | None:
        return None


class ScheduledSearch(Observer[S]):
    """A `Search` with all that the loop asks of it. It belongs to one run, which it may watch and remember."""

    name: str
    timing = "stall"
    rounds = 1
    keeps_predictions = False  # its moves change the penalty alone
    is_optional = False  # it may stand aside, and a checkpoint does not name it

    def prepare(self, problem: Any) -> bool:
        """Before the run. False leaves the search out of it."""
        return True

    def is_due(self, has_stalled: bool, is_crawling: bool) -> bool:
        """For the timing "stall". Sweeps crawl if they gain slowly, yet are far from done."""
        return has_stalled

    def search(self, problem: Any, state: S, rng: np.random.Generator) -> S | None:
        raise NotImplementedError

    def settings(self) -> dict[str, int | float | str]:
        """What a checkpoint compares, to tell this search from others of its name. The keys are stored."""
        return {}


class _UsersSearch(ScheduledSearch[S]):
    def __init__(self, given: Search) -> None:
        self._given, self.rounds = given, getattr(given, "rounds", 1)
        self.name = str(getattr(given, "name", type(given).__name__))
        self.timing = check_choice("A search's timing", getattr(given, "timing", "stall"), TIMINGS)

    def search(self, problem: Problem, state: S, rng: np.random.Generator) -> S | None:
        return self._given.search(problem, state, rng)

    def settings(self) -> dict[str, int | float | str]:
        values: dict = asdict(self._given) if is_dataclass(self._given) else {}
        return {key: value for key, value in values.items() if isinstance(value, int | float | str)}


def resolve_searches(escape: Escape, named: Mapping[str, Sequence[ScheduledSearch]]) -> list[ScheduledSearch]:
    """The searches that an `escape` argument stands for."""
    if escape is None:
        return []
    if isinstance(escape, list | tuple):
        return [search for entry in escape for search in resolve_searches(entry, named)]
    if isinstance(escape, str) and escape in named:
        return list(named[escape])
    if isinstance(escape, Search) and not isinstance(escape, type):
        return [_UsersSearch(escape)]
    raise InputError(
        f"escape must be None, one of {', '.join(map(repr, named))}, an object with a search method, "
        f"or a list of these, not {escape!r}."
    )
