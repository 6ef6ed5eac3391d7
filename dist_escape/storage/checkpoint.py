"""Checkpoints: archives that remember which call they belong to."""

import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from dist_escape.core.progress import logger
from dist_escape.errors import StoreError, TransientError
from dist_escape.storage.archive import Archive, Stage, find_archive, staged
from dist_escape.storage.arrays import Record
from dist_escape.storage.location import Location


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
            with suppress(TransientError), staged(self.location, self.kind, self.version):
                pass
            return None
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
        return archive

    def save(
        self,
        metadata: dict[str, Any],
        arrays: Mapping[str, np.ndarray],
        write_on_workers: Callable[[Stage], dict[str, Record]] | None = None,
    ) -> Archive:
        """Replace the checkpoint atomically."""
        with staged(self.location, self.kind, self.version, overwrite=True) as stage:
            records = stage.write(arrays) | (write_on_workers(stage) if write_on_workers else {})
            return stage.commit({**metadata, "identity": self.identity}, records)


def warn_of_failed_save(error: StoreError) -> None:
    logger.warning("A checkpoint was not saved. The fit goes on, and will try again. %s", error)
