"""One fit from start to end: the loop, with validation, early stopping and checkpoints around it."""

import dataclasses
import weakref
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dist_escape.core.loop import Loop, Run
from dist_escape.core.progress import logger, progress
from dist_escape.core.protocols import Step, search_name
from dist_escape.errors import InputError, OutOfSightError, StoreError
from dist_escape.factorization.engine import checkpoint as snapshots
from dist_escape.factorization.engine.auto_lam import automatic_lam
from dist_escape.factorization.engine.fitted import Fitted, Output
from dist_escape.factorization.engine.memory import is_tight, place_shards
from dist_escape.factorization.engine.problem import Factorization, State
from dist_escape.factorization.engine.settings import Settings
from dist_escape.factorization.engine.start import fit_biases, given_start, random_start, warm_start
from dist_escape.factorization.engine.validation import EarlyStopping
from dist_escape.factorization.models.explicit import Objective
from dist_escape.factorization.serving.scoring import Scorer
from dist_escape.ratings.dataset import Ratings
from dist_escape.ratings.layout import ITEMS, USERS, ShardSource
from dist_escape.runtime.affinity import drop_affinity
from dist_escape.runtime.blas import single_threaded_blas
from dist_escape.runtime.blocks import Blocks
from dist_escape.runtime.scheduler import current_client
from dist_escape.runtime.signals import deferred_interrupts
from dist_escape.runtime.workers import release_idle_memory
from dist_escape.storage.archive import Archive, find_archive
from dist_escape.storage.arrays import checksum
from dist_escape.storage.checkpoint import Checkpoint, warn_of_failed_save

Init = Fitted | Sequence[Any] | None

# Squares of the ratings, added up, must stay well inside float32.
_FLOAT32_RANGE = (1e-12, 1e12)


@dataclass(frozen=True)
class Outcome:
    fitted: Fitted
    objective: float
    history: Sequence[Step]
    sweeps: int
    stop_reason: str
    training: dict[str, Any]  # the size, fingerprint and column names of the ratings


def fit(
    ratings: Ratings,
    settings: Settings,
    init: Init = None,
    validation: Ratings | None = None,
    callback: Callable[[Step], Any] | None = None,
    shards: Sequence[Blocks[ShardSource]] | None = None,
) -> Outcome:
    """Fit `ratings`, whose `shards` may be on the workers already."""
    if settings.patience and validation is None:
        raise InputError("patience stops on the validation error. Give fit(validation=...) too.")
    checkpoint, saved = None, None
    if settings.checkpoint:
        identity = _identity(ratings, settings, init, validation)
        checkpoint = Checkpoint(settings.checkpoint, snapshots.KIND, snapshots.VERSION, identity)
        saved = checkpoint.load()
    stopping = EarlyStopping(settings.patience) if settings.patience else None
    with single_threaded_blas():
        problem = problem_of(ratings, settings, shards)
        if saved:
            problem, settings, run = _resume(problem, settings, saved, stopping)
        else:
            problem, state = _begin(problem, settings, init)
            run = Run(state, state.objective)
        return _Fit(problem, settings, checkpoint, stopping, callback).finish(run, validation)


def problem_of(
    ratings: Ratings, settings: Settings, shards: Sequence[Blocks[ShardSource]] | None = None
) -> Factorization:
    """The problem, with a lam of 1 where it is still to be chosen."""
    values = ratings._statistics
    size = max(abs(values.lowest), abs(values.highest))
    if settings.dtype == np.float32 and size and not _FLOAT32_RANGE[0] < size < _FLOAT32_RANGE[1]:
        raise InputError(
            f'Ratings as large as {size:g} do not suit float32. Rescale them, or use dtype="float64".'
        )
    # Rounded as the kernel will round it, so that every pass sees the same objective.
    mean = float(settings.dtype.type(values.mean)) if settings.biases else 0.0
    lam_bias = settings.lam_bias if settings.biases else None
    terms = Objective(
        settings.penalty, settings.lam or 1.0, lam_bias, mean, ratings.n_users / ratings.n_items
    )
    with_moments = any(getattr(search, "timing", None) == "after_sweep" for search in settings.searches)
    shards = shards or place_shards(ratings, settings.rank, settings.dtype)
    lean = is_tight(ratings, settings.rank, settings.dtype)
    if lean:
        release_idle_memory()
    return Factorization(ratings, shards, terms, settings.rank, settings.dtype, with_moments, lean)


def _begin(problem: Factorization, settings: Settings, init: Init) -> tuple[Factorization, State]:
    given = (
        None
        if init is None or isinstance(init, Fitted)
        else [problem.checked(*side) for side in enumerate(init)]
    )
    biases = None
    if settings.lam is None or (settings.biases and not given):
        biases, noise = fit_biases(problem, settings.lam_bias)
        if settings.lam is None:
            problem = _with_lam(problem, automatic_lam(problem, noise))
    if given:
        return problem, given_start(problem, given[USERS], given[ITEMS])
    state = random_start(problem, biases if settings.biases else None, settings.seed)
    return problem, warm_start(problem, init.sides[ITEMS], state) if isinstance(init, Fitted) else state


def _resume(
    problem: Factorization, settings: Settings, saved: Archive, stopping: EarlyStopping | None
) -> tuple[Factorization, Settings, Run]:
    run, chosen = snapshots.restore(saved, problem.ratings, stopping), saved.metadata["chosen"]
    if run.sweeps > settings.max_sweeps:
        raise StoreError(
            f"The checkpoint {saved.location} is at sweep {run.sweeps}, past max_sweeps={settings.max_sweeps}. "
            "Raise max_sweeps, choose another checkpoint path, or delete this one."
        )
    logger.info("resuming from sweep %d of %s", run.sweeps, saved.location)
    return _with_lam(problem, chosen["lam"]), replace(settings, seed=chosen["seed"]), run


def _with_lam(problem: Factorization, lam: float) -> Factorization:
    return replace(problem, terms=replace(problem.terms, lam=lam))


@dataclass
class _Fit:
    problem: Factorization
    settings: Settings
    checkpoint: Checkpoint | None
    stopping: EarlyStopping | None
    callback: Callable[[Step], Any] | None

    def finish(self, run: Run, validation: Ratings | None) -> Outcome:
        settings, ratings = self.settings, self.problem.ratings
        loop = Loop(self.problem, settings.searches, settings.max_sweeps, settings.tol, settings.seed)
        loop.validate = _validator(self.problem, validation) if validation else None
        loop.after_step, loop.after_cycle = self._after_step, self._after_cycle
        self._steps_at_cut = len(run.history)
        self._cutter = snapshots.LineageCutter(self.problem)
        with (
            ExitStack() as cleanup,
            deferred_interrupts(enabled=self.checkpoint is not None) as self._interrupt,
            progress("sweep", settings.max_sweeps) as self._bar,
        ):
            cleanup.callback(self._cutter.close)
            self._bar.advance(run.sweeps, f"rank {settings.rank}, lam {self.problem.terms.lam:.4g}")
            loop.finish(run)
            state = (self.stopping and self.stopping.best) or run.state
            fitted = Fitted.of(self.problem, state)
            if (client := current_client()) and any(isinstance(side.held, Blocks) for side in fitted.sides):
                drop_affinity(client)
                # Factors that stay on the workers are recomputed from the scratch snapshot if one is lost.
                weakref.finalize(fitted, cleanup.pop_all().close)
        training = {
            "n_ratings": ratings.n_ratings,
            "fingerprint": ratings._fingerprint(),
            "columns": ratings._columns,
        }
        return Outcome(fitted, state.objective, run.history, run.sweeps, str(run.stop_reason), training)

    def _after_step(self, run: Run) -> str | None:
        if self.stopping:
            self.stopping.observe(run)
        return "callback" if self.callback and self.callback(run.history[-1]) is True else None

    def _after_cycle(self, run: Run) -> str | None:
        last = run.history[-1]
        error = "" if last.validation_rmse is None else f", validation RMSE {last.validation_rmse:.4f}"
        self._bar.advance(1, f"objective {run.objective:.7g}{error}")
        if self.stopping:
            run.stop_reason = run.stop_reason or self.stopping.reason(run)
        is_last = run.stop_reason is not None or run.sweeps == self.settings.max_sweeps
        interrupted = self._interrupt.requested
        cut_is_due = not is_last and len(run.history) - self._steps_at_cut >= snapshots.STEPS_BETWEEN_CUTS
        cut_is_due = cut_is_due and current_client() is not None
        save_is_due = is_last or interrupted or run.sweeps % self.settings.checkpoint_every == 0
        if self.checkpoint and (save_is_due or cut_is_due):
            self._save(run, self.checkpoint)
        elif cut_is_due:
            self._cutter.cut(run, self.stopping)
            self._steps_at_cut = len(run.history)
        if interrupted:
            logger.warning("stopped at sweep %d; the same call resumes from the last checkpoint", run.sweeps)
            self._interrupt.raise_if_requested()
        return None

    def _save(self, run: Run, checkpoint: Checkpoint) -> None:
        self._steps_at_cut = len(run.history)
        # A fit that a callback stopped is not finished: the same call carries on.
        resumable = replace(run, stop_reason=None) if run.stop_reason == "callback" else run
        chosen = {"lam": self.problem.terms.lam, "seed": self.settings.seed}
        try:
            archive = snapshots.save(checkpoint, self.problem.ratings, resumable, self.stopping, chosen)
        except StoreError as error:
            if isinstance(error, OutOfSightError) and not find_archive(checkpoint.location):
                raise  # a wrong path, which no later save would get past
            warn_of_failed_save(error)
            return
        if current_client():
            # Carrying on from the files cuts the lineage, and drops recipes over the files that were just replaced.
            run.state = snapshots.restore(archive, self.problem.ratings, self.stopping).state


def _validator(problem: Factorization, validation: Ratings) -> Callable[[State], tuple[float, float]]:
    ids = [side.ids for side in problem.ratings._sides]
    scorer = Scorer(validation, ids, Output.of(problem))
    latest: dict[object, dict[str, float]] = {}

    def validate(state: State) -> tuple[float, float]:
        nonlocal latest
        if state.predictions not in latest:
            latest = {state.predictions: scorer(state.sides)}
        return latest[state.predictions]["rmse"], latest[state.predictions]["mae"]

    return validate


def _identity(ratings: Ratings, settings: Settings, init: Init, validation: Ratings | None) -> dict[str, Any]:
    """All that shapes the path of a fit. `max_sweeps` only ends it, so it may be raised."""
    start = [init.sides[ITEMS].array("factors")] if isinstance(init, Fitted) else init or ()
    return {
        "ratings": ratings._fingerprint(),
        **{
            name: getattr(settings, name)
            for name in ("rank", "penalty", "biases", "lam_bias", "tol", "patience")
        },
        "lam": settings.lam or "auto",
        "dtype": settings.dtype.name,
        "random_state": settings.seed if settings.seed_is_given else None,
        "escape": [_described(search) for search in settings.searches],
        "init": [checksum(np.asarray(factors, dtype=np.float64)) for factors in start],
        "validation": validation._fingerprint() if validation else None,
    }


def _described(search: Any) -> list[Any]:
    values = (
        dataclasses.asdict(search)
        if dataclasses.is_dataclass(search) and not isinstance(search, type)
        else {}
    )
    return [
        search_name(search),
        {key: value for key, value in values.items() if isinstance(value, int | float | str)},
    ]
