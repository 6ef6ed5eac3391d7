"""A fit's state in zarr: to resume from, and to let the scheduler forget the tasks that led to it."""

import uuid
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from dist_escape.core.loop import Run
from dist_escape.core.progress import logger
from dist_escape.core.protocols import Step
from dist_escape.errors import StoreError
from dist_escape.factorization.engine.fitted import LARGEST_ON_DRIVER
from dist_escape.factorization.engine.problem import Factorization, State
from dist_escape.factorization.engine.stored_factors import read_on_workers, write_on_workers
from dist_escape.factorization.engine.validation import EarlyStopping
from dist_escape.factorization.kernels.moments import Moments
from dist_escape.ratings.dataset import Ratings
from dist_escape.ratings.layout import ITEMS, USERS
from dist_escape.runtime.blocks import Blocks, evaluate
from dist_escape.runtime.scheduler import current_client
from dist_escape.storage.archive import Archive
from dist_escape.storage.checkpoint import Checkpoint
from dist_escape.storage.retries import without_retries

KIND = "checkpoint-factorization"
VERSION = 1
# Without a checkpoint of the user's, the scheduler's graph is cut after this many steps.
STEPS_BETWEEN_CUTS = 60

_RUN_FIELDS = ("objective", "sweeps", "stop_reason", "plain_sweep_due", "fruitless_at")


def save(
    checkpoint: Checkpoint, ratings: Ratings, run: Run, stopping: EarlyStopping | None, chosen: dict[str, Any]
) -> Archive:
    """Write the run. `chosen` is what the fit settled for itself: lam and the seed."""
    state: State = run.state
    blocks = {"users": state.sides[USERS], "items": state.sides[ITEMS]}
    if state.previous_items:
        blocks["previous_items"] = state.previous_items
    metadata = {
        **{field: getattr(run, field) for field in _RUN_FIELDS},
        "history": [asdict(step) for step in run.history],
        "streak": state.streak,
        "bounds": [side.bounds.tolist() for side in ratings._sides],
        "chosen": chosen,
    }
    if stopping and stopping.best:
        blocks |= {"best_users": stopping.best.sides[USERS], "best_items": stopping.best.sides[ITEMS]}
        metadata["best"] = [stopping.best.objective, stopping.best_rmse, stopping.best_sweep]
    # Computing them again would round differently, and a resumed fit must not differ at all.
    arrays = (
        {"moments": np.array([[side.weighted, side.plain] for side in state.moments])}
        if state.moments
        else {}
    )
    return checkpoint.save(metadata, arrays, lambda stage: write_on_workers(stage, blocks))


def restore(archive: Archive, ratings: Ratings, stopping: EarlyStopping | None) -> Run:
    """The saved run, whose factors a cluster's workers read when they need them. Also refills `stopping`."""
    saved = archive.metadata

    def read(name: str, side: int) -> Any:
        if f"{name}.0" not in archive.records:
            return None
        blocks = read_on_workers(archive, name, saved["bounds"][side], ratings._sides[side].bounds)
        return blocks if current_client() else blocks.persist()

    if stopping and "best" in saved:
        objective, stopping.best_rmse, stopping.best_sweep = saved["best"]
        stopping.best = State((read("best_users", USERS), read("best_items", ITEMS)), objective)
    sides = read("users", USERS), read("items", ITEMS)
    moments = None
    if "moments" in archive.records:
        users, items = archive.read("moments")
        moments = Moments(*users), Moments(*items)
    state = State(sides, saved["objective"], moments, read("previous_items", ITEMS), saved["streak"])
    history = [Step(**step) for step in saved["history"]]
    return Run(state, history=history, **{field: saved[field] for field in _RUN_FIELDS})


class LineageCutter:
    """Lets the scheduler forget the tasks behind a state, in a fit that has no checkpoint.

    Small factors pass through the driver. Large ones pass through a folder inside the store, which is the
    only place that every worker must see, whenever it joins.
    """

    def __init__(self, problem: Factorization) -> None:
        self._ratings = ratings = problem.ratings
        size = (ratings.n_users + 2 * ratings.n_items) * (problem.rank + 1) * problem.dtype.itemsize
        self._scratch = None
        if ratings._archive and size > LARGEST_ON_DRIVER:
            folder = ratings._archive.location / f"scratch-{uuid.uuid4().hex}"
            self._scratch = Checkpoint(folder, KIND, VERSION, {})
        self._has_failed = False

    def cut(self, run: Run, stopping: EarlyStopping | None) -> None:
        if self._scratch is None:
            run.state = _through_the_driver(run.state)
            if stopping and stopping.best:
                stopping.best = _through_the_driver(stopping.best)
            return
        try:
            archive = save(self._scratch, self._ratings, run, stopping, {})
        except StoreError as error:
            if not self._has_failed:
                logger.warning(
                    "The scheduler keeps every task of this fit; a checkpoint bounds that. %s", error
                )
            self._has_failed = True
        else:
            run.state = restore(archive, self._ratings, stopping).state

    def close(self) -> None:
        if self._scratch:
            with without_retries(), suppress(StoreError):
                self._scratch.location.remove()


def _through_the_driver(state: State) -> State:
    held = [*state.sides, *([state.previous_items] if state.previous_items else [])]
    users, items, *previous = (Blocks.of(blocks, "factors") for blocks in evaluate(fetch=held)[1])
    return replace(state, sides=(users, items), previous_items=next(iter(previous), None))
