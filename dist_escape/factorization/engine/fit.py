"""One fit from start to end: the loop, with validation, early stopping and checkpoints around it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from dist_escape.core.loop import Loop
from dist_escape.core.observers import Callback, SweepProgress
from dist_escape.core.progress import logger, progress
from dist_escape.core.protocols import Observer, Run, Step
from dist_escape.errors import InputError, StoreError
from dist_escape.factorization.engine.checkpoint import (
    VERSION,
    Checkpointing,
    LineageCutter,
    Remembering,
    restore,
)
from dist_escape.factorization.engine.exchange import Exchange
from dist_escape.factorization.engine.fitted import FitResult, Fitted
from dist_escape.factorization.engine.memory import place_shards
from dist_escape.factorization.engine.problem import Factorization, State
from dist_escape.factorization.engine.settings import Beginning, FitSettings
from dist_escape.factorization.engine.start import absolute, warm_start
from dist_escape.factorization.engine.validation import EarlyStopping, HeldOut, Validation, validation_remark
from dist_escape.factorization.kernels.factors import FactorBlock
from dist_escape.ratings.shard import ITEMS, USERS
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.runtime.blas import single_threaded_blas
from dist_escape.runtime.signals import deferred_interrupts
from dist_escape.storage.archive import Archive
from dist_escape.storage.arrays import checksum
from dist_escape.storage.checkpoint import Checkpoint
from dist_escape.storage.schema import Schema

Init = Fitted | Sequence[ArrayLike] | None

_IDENTITY = Schema("rank tol patience")


def fit(
    ratings: ShardedRatings,
    settings: FitSettings,
    init: Init = None,
    held_out: HeldOut | None = None,
    callback: Callable[[Step], object] | None = None,
    exchange: Exchange | None = None,
) -> FitResult:
    """Fit `ratings`, whose shards may be with an `exchange` already."""
    if settings.patience and held_out is None:
        raise InputError("patience stops on the validation error. Give fit(validation=...) too.")
    checkpoint = None
    if settings.checkpoint:
        identity = _identity(ratings, settings, init, held_out)
        checkpoint = Checkpoint(settings.checkpoint, settings.recipe.checkpoint_kind, VERSION, identity)
    saved, searches = checkpoint.load() if checkpoint else None, settings.new_searches()
    stopping = [EarlyStopping(settings.patience)] if settings.patience else []
    remembering = [each for each in (*searches, *stopping) if isinstance(each, Remembering)]
    with single_threaded_blas():
        problem = problem_of(ratings, settings, exchange)
        beginning = None if saved else _begin(problem, settings, init)
        chosen = beginning.chosen if beginning else dict(cast(Archive, saved).metadata["chosen"])
        settings = replace(settings, seed=chosen.pop("seed", settings.seed))
        problem = settings.recipe.problem(problem.with_values(chosen), settings.seed)
        searches = [search for search in searches if search.prepare(problem)]
        if beginning:
            run = Run(problem.start(beginning.sides), math.inf)
        else:
            run = _resume(cast(Archive, saved), problem, settings, remembering)
        cutter = LineageCutter(problem.exchange)
        with (
            deferred_interrupts(checkpoint is not None) as interrupt,
            progress("sweep", settings.max_sweeps) as bar,
        ):
            bar.advance(
                run.sweeps, f"rank {settings.rank}" + f", lam {problem.model.lam:.4g}" * ("lam" in chosen)
            )
            observers: list[Observer[State]] = [
                *([Validation(held_out, problem)] if held_out else []),
                *stopping,
                Callback(callback),
                SweepProgress(bar, validation_remark),
                Checkpointing(
                    checkpoint, cutter, problem, settings, chosen, remembering, interrupt, len(run.history)
                ),
            ]
            limits = settings.max_sweeps, settings.tol, settings.seed
            samples = problem.is_sampler
            Loop(
                problem,
                searches,
                *limits,
                observers=observers,
                accepts_all=samples,
                notices_crawls=not samples,
            ).finish(run)
            state = next((each.best for each in stopping if each.best), run.state)
            sides = [problem.exchange.collect(side, state.sides[side], cutter) for side in (USERS, ITEMS)]
        fitted = Fitted(sides, problem.model, ratings.sides[ITEMS].counts)
        fitted = settings.recipe.completed(fitted, problem, state, beginning)
    training = {"n_ratings": ratings.n_ratings, "fingerprint": ratings.fingerprint()}
    training |= {"columns": ratings.columns, "reading": ratings.reading.stored()}
    return FitResult(fitted, state.objective, run.history, run.sweeps, str(run.stop_reason), training)


def problem_of(
    ratings: ShardedRatings, settings: FitSettings, exchange: Exchange | None = None
) -> Factorization:
    """The problem, with stand-ins for what the recipe is still to choose."""
    rank, solver = settings.rank, settings.row_solver(ratings)
    exchange = replace(exchange or place_shards(ratings, rank, settings.dtype, solver), rank=rank)
    model = replace(settings.recipe.model(exchange), nonnegative=settings.nonnegative, solver=solver)
    return Factorization(
        exchange, model, any(each.timing == "after_sweep" for each in settings.new_searches())
    )


def _begin(problem: Factorization, settings: FitSettings, init: Init) -> Beginning:
    given = None
    if not (init is None or isinstance(init, Fitted)):
        given = problem.given(USERS, init[USERS]), problem.given(ITEMS, init[ITEMS])
    beginning, model = settings.recipe.begin(problem, given, settings.seed), problem.model
    sides = [each.map(absolute) if model.nonnegative else each for each in beginning.sides]
    if isinstance(init, Fitted):
        for side in (ITEMS,) if model.solver == "exact" else (USERS, ITEMS):
            sides[side] = warm_start(
                problem.exchange, side, init.sides[side], sides[side], model.lam_bias is not None
            )
    return replace(beginning, sides=(sides[USERS], sides[ITEMS]))


def _resume(
    saved: Archive, problem: Factorization, settings: FitSettings, remembering: Sequence[Remembering]
) -> Run[State]:
    run = restore(saved, problem, remembering)
    if run.sweeps > settings.max_sweeps:
        raise StoreError(
            f"The checkpoint {saved.location} is at sweep {run.sweeps}, past max_sweeps={settings.max_sweeps}. "
            "Raise max_sweeps, choose another checkpoint path, or delete this one."
        )
    logger.info("resuming from sweep %d of %s", run.sweeps, saved.location)
    return run


def _identity(
    ratings: ShardedRatings, settings: FitSettings, init: Init, held_out: HeldOut | None
) -> dict[str, Any]:
    """All that shapes the path of a fit. `max_sweeps` only ends it, so it may be raised."""
    start: Sequence[Any]
    if isinstance(init, Fitted) and init.sides[ITEMS].stays_in_parts:
        start = [init.sides[ITEMS].blocks().map(_column_sums).compute()]
    else:
        start = [init.sides[ITEMS].array("factors")] if isinstance(init, Fitted) else init or ()
    return {
        "ratings": ratings.fingerprint(),
        **_IDENTITY.write(settings),
        **settings.recipe.identity(),
        # These two are left out at their defaults, as they are in a checkpoint of format version 1.
        **({"nonnegative": True} if settings.nonnegative else {}),
        **({"solver": settings.solver} if settings.solver != "auto" else {}),
        "dtype": settings.dtype.name,
        "random_state": settings.seed if settings.seed_is_given else None,
        "escape": [
            [search.name, search.settings()] for search in settings.new_searches() if not search.is_optional
        ],
        "init": [checksum(np.asarray(factors, dtype=np.float64)) for factors in start],
        "validation": held_out.ratings.fingerprint() if held_out else None,
    }


def _column_sums(block: FactorBlock) -> np.ndarray:
    return block.factors.sum(axis=0, dtype=np.float64)
