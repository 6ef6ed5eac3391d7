"""A fit's state in zarr: to resume from, and to let the scheduler forget the tasks that led to it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from dist_escape.core.progress import logger
from dist_escape.core.protocols import Observer, Run, Step
from dist_escape.errors import OutOfSightError, StoreError
from dist_escape.factorization.engine.exchange import Exchange
from dist_escape.factorization.engine.problem import Factorization, State
from dist_escape.factorization.engine.routes import Factors, is_large
from dist_escape.factorization.engine.settings import FitSettings
from dist_escape.factorization.engine.stored_factors import write_on_workers
from dist_escape.ratings.shard import ITEMS, USERS
from dist_escape.runtime.blocks import Blocks, evaluate
from dist_escape.runtime.scheduler import current_client
from dist_escape.runtime.signals import Interrupt
from dist_escape.storage.archive import Archive, find_archive
from dist_escape.storage.checkpoint import Checkpoint, warn_of_failed_save
from dist_escape.storage.generations import new_scratch_name, tidy
from dist_escape.storage.leases import Lease
from dist_escape.storage.schema import Schema

VERSION = 2  # the first had no validation_ndcg in its history
STEP = Schema("sweep search objective seconds accepted validation_rmse validation_mae validation_ndcg")
_RUN = Schema("objective sweeps stop_reason plain_sweep_due", fruitless_at="last_failed_search")
# Without a checkpoint of the user's, the scheduler's graph is cut after this many steps.
STEPS_BETWEEN_CUTS = 60


class Remembering(ABC):
    """A search or an observer whose memory is part of a checkpoint."""

    @abstractmethod
    def memory(self) -> tuple[dict[str, Factors], dict[str, Any]]:
        """Factors and JSON values by their stored names. A name of factors ends in "users" or "items"."""

    @abstractmethod
    def recall(self, state: State, read: Callable[[str], Factors], saved: Mapping[str, Any]) -> None: ...


def restore(archive: Archive, problem: Factorization, remembering: Sequence[Remembering]) -> Run[State]:
    saved, exchange = archive.metadata, problem.exchange

    def read(name: str) -> Factors:
        return exchange.read(archive, name, _side_of(name), saved["bounds"][_side_of(name)])

    arrays = {name: archive.read(name) for name in archive.records if not name.rpartition(".")[2].isdecimal()}
    state = problem.restored(read, arrays, saved["objective"])
    for each in remembering:
        each.recall(state, read, saved)
    return Run(state, history=[Step(**STEP.read(step)) for step in saved["history"]], **_RUN.read(saved))


class LineageCutter:
    """Lets the scheduler forget the tasks behind some factors, in a fit that has no checkpoint.

    Small factors pass through the driver. Large ones pass through a folder inside the store, which is the
    only place that every worker must see, whenever it joins.

    Large factors also stay on the workers after the fit, and lost ones are made again from files. So this object,
    which the model keeps, has leases on those files: that folder or the checkpoint, and the store.
    """

    def __init__(self, factors: Exchange) -> None:
        ratings, self._exchange, self._has_failed = factors.ratings, factors, False
        rows = ratings.n_users + 2 * ratings.n_items
        self._is_large = bool(current_client()) and is_large(rows, factors.rank + 1, factors.dtype)
        self._scratch: Checkpoint | None = None
        self._leases: dict[str, Lease | None] = {}
        if ratings.archive:
            tidy(ratings.archive.location)
            self.keep("store", ratings.archive)

    def keep(self, role: str, archive: Archive | None) -> None:
        """Have the files of `archive` outlast its replacement, and let go of those that had this role."""
        if archive and self._is_large:
            with suppress(StoreError):  # the fit needs them only once it reads them, and says so then
                self._leases[role] = archive.lease()

    def cut(self, named: Mapping[str, Factors]) -> None:
        store = self._exchange.ratings.archive
        if not (store and self._is_large):
            for factors, blocks in zip(named.values(), evaluate(list(named.values())), strict=True):
                factors.take_from(Blocks.of(blocks, "factors"))
            return
        try:
            if self._scratch is None:
                name = new_scratch_name()
                self._leases["scratch"] = Lease(store.location, name, tidy)
                self._scratch = Checkpoint(store.location / name, "checkpoint-scratch", VERSION, {})
            _save(self._scratch, self._exchange, named, {}, {})
        except StoreError as error:
            if not self._has_failed:
                logger.warning("The scheduler keeps this fit's tasks; a checkpoint bounds that. %s", error)
            self._has_failed = True


@dataclass
class Checkpointing(Observer[State]):
    """Saves a run, or else only cuts its lineage. It must come after the observers that may stop the run."""

    checkpoint: Checkpoint | None
    cutter: LineageCutter
    problem: Factorization
    settings: FitSettings
    chosen: dict[str, Any]
    remembering: Sequence[Remembering]
    interrupt: Interrupt
    steps_at_cut: int

    def __post_init__(self) -> None:
        if self.checkpoint and self.steps_at_cut:  # the run was resumed
            self.cutter.keep("checkpoint", find_archive(self.checkpoint.location))

    def after_cycle(self, run: Run[State]) -> None:
        is_last = run.stop_reason is not None or run.sweeps == self.settings.max_sweeps
        interrupted = self.interrupt.requested
        is_long = len(run.history) - self.steps_at_cut >= STEPS_BETWEEN_CUTS
        cut_is_due = is_long and not is_last and current_client()
        save_is_due = is_last or interrupted or run.sweeps % self.settings.checkpoint_every == 0
        if cut_is_due or (self.checkpoint and save_is_due):
            self.steps_at_cut = len(run.history)
            (named, arrays), values = self.problem.stored(run.state), {"streak": 0}
            for factors, more in (each.memory() for each in self.remembering):
                named, values = named | factors, values | more
            if self.checkpoint:
                self._save(self.checkpoint, run, named, values, arrays)
            else:
                self.cutter.cut(named)
        if interrupted:
            logger.warning("stopped at sweep %d; the same call resumes from the last checkpoint", run.sweeps)
            self.interrupt.raise_if_requested()

    def _save(
        self, checkpoint: Checkpoint, run: Run[State], named: dict[str, Factors], values: dict, arrays: dict
    ) -> None:
        metadata = _RUN.write(run) | values | {"history": list(map(STEP.write, run.history))}
        metadata["bounds"] = [side.bounds.tolist() for side in self.problem.ratings.sides]
        metadata["chosen"] = self.chosen | {"seed": self.settings.seed}
        if run.stop_reason == "callback":  # such a fit is not finished: the same call carries on
            metadata["stop_reason"] = None
        try:
            self.cutter.keep("checkpoint", _save(checkpoint, self.problem.exchange, named, metadata, arrays))
        except StoreError as error:
            if isinstance(error, OutOfSightError) and not find_archive(checkpoint.location):
                raise  # a wrong path, which no later save would get past
            warn_of_failed_save(error)


def _save(
    checkpoint: Checkpoint, exchange: Exchange, named: Mapping[str, Factors], metadata: dict, arrays: dict
) -> Archive:
    archive = checkpoint.save(metadata, arrays, lambda stage: write_on_workers(stage, named))
    # Carrying on from the files cuts the lineage, and drops recipes over the files that were just replaced.
    for name, factors in named.items() if current_client() else ():
        side = _side_of(name)
        factors.take_from(exchange.read(archive, name, side, exchange.ratings.sides[side].bounds.tolist()))
    return archive


def _side_of(name: str) -> int:
    return USERS if name.endswith("users") else ITEMS
