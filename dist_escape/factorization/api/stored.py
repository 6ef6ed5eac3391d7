"""The stored form of a factorization model. docs/formats.md describes it."""

from dataclasses import asdict
from typing import Any

import numpy as np

from dist_escape.core.protocols import Search, Step, search_name
from dist_escape.factorization.engine.fit import Outcome
from dist_escape.factorization.engine.fitted import Fitted, FittedSide, Output
from dist_escape.factorization.engine.stored_factors import read_rows, write_block, write_on_workers
from dist_escape.factorization.kernels.factors import FactorBlock
from dist_escape.factorization.models.explicit import Objective
from dist_escape.ratings.ids import IdTable
from dist_escape.ratings.layout import SIDE_NAMES, spans_of
from dist_escape.storage.archive import Archive, staged
from dist_escape.storage.location import Location

KIND = "factorization"
VERSION = 1
# These belong to one run and one place, and may hold credentials.
_NEVER_STORED = ("checkpoint", "storage_options")


def save_model(
    location: Location,
    outcome: Outcome,
    parameters: dict[str, Any],
    selection: dict[str, Any] | None,
    overwrite: bool,
) -> None:
    fitted = outcome.fitted
    metadata = {
        "parameters": {
            name: _plain(value) for name, value in parameters.items() if name not in _NEVER_STORED
        },
        "selection": selection,
        "terms": asdict(fitted.terms),
        "output": asdict(fitted.output),
        "bounds": [side.bounds.tolist() for side in fitted.sides],
        "history": [asdict(step) for step in outcome.history],
        **{name: getattr(outcome, name) for name in ("objective", "sweeps", "stop_reason", "training")},
    }
    with staged(location, KIND, VERSION, overwrite=overwrite) as stage:
        records: dict[str, Any] = {}
        for name, side in zip(SIDE_NAMES, fitted.sides, strict=True):
            records |= stage.write(side.ids.arrays(f"{name}_ids"))
            if isinstance(side.held, FactorBlock):
                for index, span in enumerate(spans_of(side.bounds)):
                    records |= write_block(side.held.between(*span), index, stage, f"{name}s")
            else:
                records |= write_on_workers(stage, {f"{name}s": side.held})
        stage.commit(metadata, records)


def read_outcome(archive: Archive) -> Outcome:
    saved = archive.require(KIND, VERSION).metadata
    sides = [
        FittedSide.local(
            IdTable.read(f"{name}_ids", archive.records, archive.read),
            bounds,
            read_rows(archive, f"{name}s", bounds, 0, bounds[-1]),
        )
        for name, bounds in zip(SIDE_NAMES, saved["bounds"], strict=True)
    ]
    fitted = Fitted(sides, Objective(**saved["terms"]), Output(**saved["output"]))
    history = [Step(**step) for step in saved["history"]]
    return Outcome(
        fitted, saved["objective"], history, saved["sweeps"], saved["stop_reason"], saved["training"]
    )


def _plain(value: Any) -> Any:
    """A parameter as JSON. Code is never stored: a search object leaves its name, and a generator nothing."""
    if isinstance(value, list | tuple | range | np.ndarray):
        return [_plain(entry) for entry in value]
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, type | np.dtype):
        return np.dtype(value).name
    if isinstance(value, Search):
        return search_name(value)
    return value if isinstance(value, int | float | str) else None
