"""Checkpoints: archives that remember which call they belong to."""

import json
import random
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from dist_escape.core.progress import logger
from dist_escape.errors import StoreError, TransientError, WriteConflict
from dist_escape.storage.archive import Archive, Stage, find_archive, staged
from dist_escape.storage.arrays import Record
from dist_escape.storage.generations import tidy
from dist_escape.storage.location import Location

_ATTEMPTS_TO_BEGIN = 8


@dataclass(frozen=True)
class Checkpoint:
    """The saved progress of one call. `identity` holds, as JSON, the data's fingerprint and each setting."""

    location: Location
    kind: str
    version: int
    identity: dict[str, Any]

    def load(self) -> Archive | None:
        """What was saved last, or None for a first run. Another call's checkpoint is refused."""
        archive = find_archive(self.location)
        if archive is None:
            # A path that cannot be written to is refused now. Later failures are only warnings.
            with suppress(TransientError, WriteConflict), staged(self.location, self.kind, self.version):
                pass
            return None
        self._require_own(archive)
        tidy(self.location)  # a finished fit saves nothing more
        return archive

    def load_or_begin(self, metadata: dict[str, Any]) -> Archive:
        """For a checkpoint that is saved just once. Of two calls that begin it together, one joins the other."""
        for attempt in range(_ATTEMPTS_TO_BEGIN):
            with suppress(WriteConflict):
                return self.load() or self.save(metadata, {}, overwrite=False)
            time.sleep(random.SystemRandom().uniform(0, 0.05 * 2**attempt))
        return self.load() or self.save(metadata, {}, overwrite=False)

    def _require_own(self, archive: Archive) -> None:
        saved = archive.require(self.kind, self.version).metadata["identity"]
        own = json.loads(json.dumps(self.identity))
        differences = [
            f"{name} ({saved.get(name)!r} there, {own.get(name)!r} here)"
            for name in own | saved
            if saved.get(name) != own.get(name)
        ]
        if differences:
            raise StoreError(
                f"The checkpoint {self.location} belongs to another fit. It differs in {', '.join(differences)}. "
                "Repeat that call, choose another checkpoint path, or delete this one."
            )

    def save(
        self,
        metadata: dict[str, Any],
        arrays: Mapping[str, np.ndarray],
        write_on_workers: Callable[[Stage], dict[str, Record]] | None = None,
        *,
        overwrite: bool = True,
    ) -> Archive:
        """Replace the checkpoint atomically, unless another call has taken its path meanwhile."""
        if existing := find_archive(self.location):
            self._require_own(existing)
        with staged(self.location, self.kind, self.version, overwrite=overwrite and bool(existing)) as stage:
            records = stage.write(arrays) | (write_on_workers(stage) if write_on_workers else {})
            return stage.commit({**metadata, "identity": self.identity}, records)


def warn_of_failed_save(error: StoreError) -> None:
    logger.warning("A checkpoint was not saved. The fit goes on, and will try again. %s", error)
