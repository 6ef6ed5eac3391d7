"""The stored forms of factorization models. docs/formats.md describes them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from dist_escape.core.protocols import Escape, Step, resolve_searches
from dist_escape.factorization.engine.checkpoint import STEP
from dist_escape.factorization.engine.fitted import FitResult, Fitted, Posterior, SidePosterior
from dist_escape.factorization.engine.routes import is_large
from dist_escape.factorization.engine.sampling import prior_arrays, read_prior
from dist_escape.factorization.engine.sides import FittedSide, HeldSide
from dist_escape.factorization.engine.stored_factors import read_rows, stored_blocks
from dist_escape.factorization.models.base import RowModel
from dist_escape.factorization.models.bayesian import BayesianModel
from dist_escape.factorization.models.explicit import ExplicitModel
from dist_escape.factorization.models.implicit import ImplicitModel
from dist_escape.ratings.ids import IdTable
from dist_escape.ratings.ingest.features import FeatureScale
from dist_escape.ratings.layout import narrow_counts
from dist_escape.ratings.shard import ITEMS, SIDE_NAMES
from dist_escape.runtime.workers import local_memory
from dist_escape.storage.archive import Archive, Stage, staged
from dist_escape.storage.arrays import Record
from dist_escape.storage.location import Location
from dist_escape.storage.parameters import as_json, without_secrets
from dist_escape.storage.schema import Schema
from dist_escape.tables.encoding import Encoding


@dataclass(frozen=True)
class Format:
    kind: str
    version: int
    model: type[RowModel]
    schemas: Mapping[str, Schema]  # by their keys in the metadata

    def write(self, model: RowModel) -> dict[str, Any]:
        return {key: schema.write(model) for key, schema in self.schemas.items()}

    def read(self, saved: Mapping[str, Any]) -> RowModel:
        parts = [schema.read(saved[key]) for key, schema in self.schemas.items()]
        return self.model(**{name: value for part in parts for name, value in part.items()})


_TERMS = Schema("penalty lam lam_bias mean users_per_item nonnegative")
_OUTPUT = Schema("rating_mean rating_range", offset="mean")
_EVENT_TERMS = Schema(
    "penalty lam unobserved_weight confidence typical_strength strength_power alpha shape nonnegative"
)
_RESULT = Schema("objective sweeps stop_reason training held_out")
# Version 1 had no item counts, no baseline and no held-out scores.
EXPLICIT = Format("factorization", 2, ExplicitModel, {"terms": _TERMS, "output": _OUTPUT})
IMPLICIT = Format("factorization-implicit", 1, ImplicitModel, {"terms": _EVENT_TERMS})
BAYESIAN = Format(
    "factorization-bayesian",
    1,
    BayesianModel,
    {**EXPLICIT.schemas, "posterior": Schema("noise_variance typical_rows")},
)
_MOST_OF_MEMORY = 0.5  # for a model that is read whole
_COLD = Schema("cold_weights cold_variances stranger_variances")


def save_model(
    location: Location, stored: Format, result: FitResult, more: dict[str, Any], overwrite: bool
) -> None:
    """`more` is the estimator's own metadata."""
    fitted, baseline = result.fitted, result.fitted.biases_only
    metadata = _RESULT.write(result) | stored.write(fitted.model) | more
    metadata["bounds"] = [side.bounds.tolist() for side in fitted.sides]
    metadata["history"] = list(map(STEP.write, result.history))
    metadata["biases_only"] = baseline and EXPLICIT.write(baseline.model)
    if fitted.posterior:
        scales = [side.scale for side in fitted.posterior.sides]
        metadata["features"] = [
            {"columns": each.encoding.stored(), "centres": each.centres, "scales": each.scales}
            for each in scales
        ]
    sides = _named_sides(fitted)
    with staged(location, stored.kind, stored.version, overwrite=overwrite) as stage:
        records = (
            {}
            if fitted.item_counts is None
            else stage.write({"item_counts": fitted.item_counts.astype(np.int64)})
        )
        for name, ids in zip(SIDE_NAMES, fitted.ids, strict=True):
            records |= stage.write(ids.arrays(f"{name}_ids"))
        for name, side in sides.items():
            records |= side.write(stage, name)
        archive = stage.commit(
            metadata, records | (_write_priors(stage, fitted.posterior) if fitted.posterior else {})
        )
    # A side that has no lease on the files which were just replaced carries on from the new ones.
    for name, side in sides.items():
        if isinstance(side, HeldSide) and side.sources == location:
            side.held.take_from(stored_blocks(archive, name, side.bounds.tolist(), side.bounds))


def _named_sides(fitted: Fitted) -> dict[str, FittedSide]:
    groups = {"": fitted.sides, "biases_only_": fitted.biases_only.sides if fitted.biases_only else ()}
    groups["variance_"] = [side.variances for side in fitted.posterior.sides] if fitted.posterior else ()
    named = {
        f"{prefix}{name}s": side
        for prefix, sides in groups.items()
        for name, side in zip(SIDE_NAMES, sides, strict=False)
    }
    return named | ({"pattern_items": fitted.posterior.pattern} if fitted.posterior else {})


def read_result(archive: Archive, stored: Format, lazy: bool | None) -> FitResult:
    saved = archive.require(stored.kind, stored.version).metadata
    ids = [IdTable.read(f"{name}_ids", archive.records, archive.read) for name in SIDE_NAMES]
    if lazy is None:
        size = sum(
            math.prod(each["shape"]) * np.dtype(each["dtype"]).itemsize for each in archive.records.values()
        )
        lazy = size > _MOST_OF_MEMORY * local_memory()

    lease = cache(archive.lease)

    def read(name: str, side: int) -> FittedSide:
        bounds, record = saved["bounds"][side], archive.records[f"{name}.0"]
        edges, rank, dtype = np.array(bounds), record["shape"][1] - 1, np.dtype(record["dtype"])
        if lazy and is_large(bounds[-1], rank, dtype):
            blocks = stored_blocks(archive, name, bounds, edges)
            return HeldSide(ids[side], edges, rank, dtype, blocks, lease() or archive.location)
        return FittedSide.of(ids[side], edges, read_rows(archive, name, bounds, 0, bounds[-1]))

    def sides(prefix: str) -> Sequence[FittedSide]:
        return [read(f"{prefix}{name}s", side) for side, name in enumerate(SIDE_NAMES)]

    fitted = Fitted(
        sides(""),
        stored.read(saved),
        narrow_counts(archive.read("item_counts")) if "item_counts" in archive.records else None,
    )
    if saved.get("biases_only"):
        fitted = replace(
            fitted, biases_only=Fitted(sides("biases_only_"), EXPLICIT.read(saved["biases_only"]))
        )
    if "features" in saved:
        learned = list(map(partial(_read_side, archive), SIDE_NAMES, sides("variance_"), saved["features"]))
        fitted = replace(fitted, posterior=Posterior(learned, read("pattern_items", ITEMS)))
    history = [Step(**STEP.read(step)) for step in saved["history"]]
    return FitResult(fitted, history=history, **_RESULT.read(saved))


def _write_priors(stage: Stage, posterior: Posterior) -> dict[str, Record]:
    records: dict[str, Record] = {}
    for name, side in zip(SIDE_NAMES, posterior.sides, strict=True):
        arrays = prior_arrays(f"{name}_prior", side.prior) | {
            f"{name}_prior.{key}": x for key, x in _COLD.write(side).items()
        }
        records |= stage.write(arrays)
    return records


def _read_side(archive: Archive, name: str, variances: FittedSide, features: dict[str, Any]) -> SidePosterior:
    arrays = {key: archive.read(key) for key in archive.only(f"{name}_prior.").records}
    cold = _COLD.read({key.partition(".")[2]: values for key, values in arrays.items()})
    scale = FeatureScale(Encoding.read(features["columns"]), features["centres"], features["scales"])
    return SidePosterior(variances, read_prior(f"{name}_prior", arrays), scale, **cold)


def stored_parameters(given: dict[str, Any]) -> dict[str, Any]:
    named = {"escape": _names(given.get("escape")), "dtype": np.dtype(given["dtype"]).name}
    return as_json(without_secrets({name: named.get(name, value) for name, value in given.items()}))


def _names(escape: Escape) -> object:
    """A search object leaves only its name."""
    if isinstance(escape, list | tuple):
        return list(map(_names, escape))
    return escape if escape is None or isinstance(escape, str) else resolve_searches(escape, {})[0].name
