"""A fit's state in zarr: to resume from, and to let the scheduler forget the tasks that led to it."""

import os
import uuid
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from tempfile import gettempdir
from typing import Any

import dask
import numpy as np

from dist_escape.core.loop import Run
from dist_escape.core.progress import logger
from dist_escape.core.protocols import Step
from dist_escape.errors import StoreError
from dist_escape.factorization.early_stopping import EarlyStopping
from dist_escape.factorization.kernels.moments import Moments
from dist_escape.factorization.problem import State
from dist_escape.factorization.stored_factors import read_on_workers, write_on_workers
from dist_escape.ratings.dataset import Ratings
from dist_escape.ratings.layout import ITEMS, USERS
from dist_escape.runtime.archive import Archive, blind_workers
from dist_escape.runtime.checkpoint import Checkpoint
from dist_escape.runtime.location import Location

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
    """The saved run, whose factors the workers read when they need them. Also refills `stopping`."""
    saved = archive.metadata

    def read(name: str, side: int) -> Any:
        if f"{name}.0" not in archive.records:
            return None
        return read_on_workers(archive, name, saved["bounds"][side], ratings._sides[side].bounds)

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


class Scratch:
    """A temporary checkpoint in a folder that all workers share, looked for when it is first needed."""

    def __init__(self, ratings: Ratings) -> None:
        name = f"dist-escape-{uuid.uuid4().hex}"
        folder = dask.config.get("temporary-directory", None) or gettempdir()
        self._candidates = [Location.of(os.path.join(folder, name))]
        if store := ratings._archive and ratings._archive.location:
            self._candidates.append(Location(f"{store.url}.{name}", store.storage_options))
        self._found: Sequence[Checkpoint] | None = None

    def checkpoint(self) -> Checkpoint | None:
        if self._found is None:
            shared = next(filter(_is_shared, self._candidates), None)
            self._found = [Checkpoint(shared, KIND, VERSION, {})] if shared else []
            if not shared:
                logger.warning(
                    "The workers share no writable folder, so the scheduler keeps every task of this fit. "
                    "Give a checkpoint path to bound that."
                )
        return next(iter(self._found), None)

    def remove(self) -> None:
        for checkpoint in self._found or ():
            with suppress(OSError):
                checkpoint.location.remove()


def _is_shared(place: Location) -> bool:
    try:
        (place / "probe").write_bytes(b"")
        shared = not blind_workers(place / "probe")
        place.remove()
    except (OSError, StoreError):
        return False
    return shared
