"""The stored form of a factorization model. docs/formats.md describes it."""

from typing import Any

import numpy as np

from dist_escape.core.protocols import Escape, Step, resolve_searches
from dist_escape.factorization.engine.checkpoint import STEP
from dist_escape.factorization.engine.exchange import FittedSide
from dist_escape.factorization.engine.fitted import FitResult, Fitted
from dist_escape.factorization.engine.stored_factors import read_rows
from dist_escape.factorization.models.explicit import ExplicitModel
from dist_escape.ratings.ids import IdTable
from dist_escape.ratings.shard import SIDE_NAMES
from dist_escape.storage.archive import Archive, staged
from dist_escape.storage.location import Location
from dist_escape.storage.parameters import as_json, without_secrets
from dist_escape.storage.schema import Schema

KIND = "factorization"
VERSION = 1
_TERMS = Schema("penalty lam lam_bias mean users_per_item")
_OUTPUT = Schema("rating_mean rating_range", offset="mean")
_RESULT = Schema("objective sweeps stop_reason training")


def save_model(
    location: Location, result: FitResult, given: dict[str, Any], selection: dict | None, overwrite: bool
) -> None:
    """`given` are the estimator's parameters."""
    fitted, named = result.fitted, {"escape": _names(given["escape"]), "dtype": np.dtype(given["dtype"]).name}
    metadata = _RESULT.write(result) | {
        "parameters": as_json(without_secrets(given | named)),
        "selection": selection,
        "terms": _TERMS.write(fitted.model),
        "output": _OUTPUT.write(fitted.model),
        "bounds": [side.bounds.tolist() for side in fitted.sides],
        "history": list(map(STEP.write, result.history)),
    }
    with staged(location, KIND, VERSION, overwrite=overwrite) as stage:
        records: dict[str, Any] = {}
        for name, side in zip(SIDE_NAMES, fitted.sides, strict=True):
            records |= stage.write(side.ids.arrays(f"{name}_ids")) | side.write(stage, f"{name}s")
        stage.commit(metadata, records)


def read_result(archive: Archive) -> FitResult:
    saved = archive.require(KIND, VERSION).metadata
    sides = [
        FittedSide.of(
            IdTable.read(f"{name}_ids", archive.records, archive.read),
            np.array(bounds),
            read_rows(archive, f"{name}s", bounds, 0, bounds[-1]),
        )
        for name, bounds in zip(SIDE_NAMES, saved["bounds"], strict=True)
    ]
    fitted = Fitted(sides, ExplicitModel(**_TERMS.read(saved["terms"]) | _OUTPUT.read(saved["output"])))
    history = [Step(**STEP.read(step)) for step in saved["history"]]
    return FitResult(fitted, history=history, **_RESULT.read(saved))


def _names(escape: Escape) -> object:
    """A search object leaves only its name."""
    if isinstance(escape, list | tuple):
        return list(map(_names, escape))
    return escape if escape is None or isinstance(escape, str) else resolve_searches(escape, {})[0].name
