"""One fit from start to end: the loop, with validation, early stopping and checkpoints around it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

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
from dist_escape.factorization.engine.start import random_start, start_from, warm_start
from dist_escape.factorization.engine.validation import EarlyStopping, HeldOut, Validation, validation_remark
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
# From this rank on, the block solver reaches a given error sooner than the exact one.
_BLOCKS_FROM, _BLOCK_SIZE = 96, 32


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
        beginning = None
        if saved:
            run, chosen = _resume(saved, problem, settings, remembering), dict(saved.metadata["chosen"])
            settings = replace(settings, seed=chosen.pop("seed"))
        else:
            beginning, state = _begin(problem, settings, init)
            run, chosen = Run(state, state.objective), beginning.chosen
        problem = problem.with_values(chosen)
        cutter = LineageCutter(problem.exchange)
        with (
            deferred_interrupts(checkpoint is not None) as interrupt,
            progress("sweep", settings.max_sweeps) as bar,
        ):
            bar.advance(run.sweeps, f"rank {settings.rank}, lam {problem.model.lam:.4g}")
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
            Loop(problem, searches, *limits, observers=observers).finish(run)
            state = next((each.best for each in stopping if each.best), run.state)
            sides = [problem.exchange.collect(side, state.sides[side], cutter) for side in (USERS, ITEMS)]
        baseline = settings.recipe.baseline(problem, beginning)
    fitted = Fitted(sides, problem.model, ratings.sides[ITEMS].counts, baseline)
    training = {"n_ratings": ratings.n_ratings, "fingerprint": ratings.fingerprint()}
    training["columns"] = ratings.columns
    return FitResult(fitted, state.objective, run.history, run.sweeps, str(run.stop_reason), training)


def problem_of(
    ratings: ShardedRatings, settings: FitSettings, exchange: Exchange | None = None
) -> Factorization:
    """The problem, with stand-ins for what the recipe is still to choose."""
    exchange = replace(exchange or place_shards(ratings, settings.rank, settings.dtype), rank=settings.rank)
    by_blocks = settings.solver == "block" or (settings.solver == "auto" and settings.rank >= _BLOCKS_FROM)
    import os

    block_size = int(os.environ.get("BS", _BLOCK_SIZE)) if by_blocks and not settings.nonnegative else 0
    model = replace(settings.recipe.model(exchange), nonnegative=settings.nonnegative, block_size=block_size)
    return Factorization(
        exchange, model, any(each.timing == "after_sweep" for each in settings.new_searches())
    )


def _begin(problem: Factorization, settings: FitSettings, init: Init) -> tuple[Beginning, State]:
    given = None
    if not (init is None or isinstance(init, Fitted)):
        given = problem.given(USERS, init[USERS]), problem.given(ITEMS, init[ITEMS])
    beginning = settings.recipe.begin(problem, given)
    if given:
        return beginning, start_from(problem, given[ITEMS], beginning.item_biases)
    state = random_start(problem, beginning, settings.seed)
    return beginning, warm_start(problem, init.sides[ITEMS], state) if isinstance(init, Fitted) else state


def _resume(
    saved: Archive, problem: Factorization, settings: FitSettings, remembering: Sequence[Remembering]
) -> Run[State]:
    run = restore(saved, problem.exchange, remembering)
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
        "escape": [[search.name, search.settings()] for search in settings.new_searches()],
        "init": [checksum(np.asarray(factors, dtype=np.float64)) for factors in start],
        "validation": held_out.ratings.fingerprint() if held_out else None,
    }
