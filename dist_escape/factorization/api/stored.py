"""The stored forms of factorization models. docs/formats.md describes them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dist_escape.core.protocols import Escape, Step, resolve_searches
from dist_escape.factorization.api.saving import Contents, SavedContents, StoredKind
from dist_escape.factorization.engine.checkpoint import STEP
from dist_escape.factorization.engine.fitted import (
    FitResult,
    Fitted,
    FittedBayesian,
    FittedRatings,
    Posterior,
    SidePosterior,
)
from dist_escape.factorization.engine.sampling import prior_arrays, read_prior
from dist_escape.factorization.engine.sides import FittedSide
from dist_escape.factorization.models.base import RowModel
from dist_escape.factorization.models.bayesian import BayesianModel
from dist_escape.factorization.models.explicit import ExplicitModel
from dist_escape.factorization.models.implicit import ImplicitModel
from dist_escape.ratings.ingest.features import FeatureScale
from dist_escape.ratings.layout import narrow_counts
from dist_escape.ratings.shard import ITEMS, SIDE_NAMES
from dist_escape.storage.archive import Archive
from dist_escape.storage.schema import Schema
from dist_escape.tables.encoding import Encoding


@dataclass(frozen=True)
class Format(StoredKind):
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
_COLD = Schema("cold_weights cold_variances stranger_variances")


def contents_of(result: FitResult, stored: Format, selection: dict[str, Any] | None) -> Contents:
    fitted = result.fitted
    baseline = fitted.biases_only if isinstance(fitted, FittedRatings) else None
    metadata = _RESULT.write(result) | stored.write(fitted.model) | {"selection": selection}
    metadata["bounds"] = [side.bounds.tolist() for side in fitted.sides]
    metadata["history"] = list(map(STEP.write, result.history))
    metadata["biases_only"] = baseline and EXPLICIT.write(baseline.model)
    sides = _named("", fitted.sides) | (_named("biases_only_", baseline.sides) if baseline else {})
    arrays = {} if fitted.item_counts is None else {"item_counts": fitted.item_counts.astype(np.int64)}
    if isinstance(fitted, FittedBayesian):
        learned = fitted.posterior.sides
        metadata["features"] = [
            {"columns": each.encoding.stored(), "centres": each.centres, "scales": each.scales}
            for each in (side.scale for side in learned)
        ]
        sides |= _named("variance_", [side.variances for side in learned])
        sides["pattern_items"] = fitted.posterior.pattern
        for name, side in zip(SIDE_NAMES, learned, strict=True):
            arrays |= prior_arrays(f"{name}_prior", side.prior)
            arrays |= {f"{name}_prior.{key}": values for key, values in _COLD.write(side).items()}
    ids = {f"{name}_ids": own for name, own in zip(SIDE_NAMES, fitted.ids, strict=True)}
    return Contents(metadata, ids, sides, arrays)


def _named(prefix: str, sides: Sequence[FittedSide]) -> dict[str, FittedSide]:
    return {f"{prefix}{name}s": side for name, side in zip(SIDE_NAMES, sides, strict=True)}


def read_result(contents: SavedContents, stored: Format) -> FitResult:
    saved, archive = contents.metadata, contents.archive
    ids = [contents.ids(f"{name}_ids") for name in SIDE_NAMES]

    def sides(prefix: str) -> Sequence[FittedSide]:
        return [contents.side(f"{prefix}{name}s", own) for name, own in zip(SIDE_NAMES, ids, strict=True)]

    model = stored.read(saved)
    counts = narrow_counts(contents.array("item_counts")) if "item_counts" in archive.records else None
    baseline = (
        Fitted(sides("biases_only_"), EXPLICIT.read(saved["biases_only"]))
        if saved.get("biases_only")
        else None
    )
    fitted: Fitted
    if isinstance(model, BayesianModel):
        learned = list(map(partial(_read_side, archive), SIDE_NAMES, sides("variance_"), saved["features"]))
        posterior = Posterior(learned, contents.side("pattern_items", ids[ITEMS]))
        fitted = FittedBayesian(sides(""), model, counts, baseline, posterior=posterior)
    elif isinstance(model, ExplicitModel):
        fitted = FittedRatings(sides(""), model, counts, baseline)
    else:
        fitted = Fitted(sides(""), model, counts)
    history = [Step(**STEP.read(step)) for step in saved["history"]]
    return FitResult(fitted, history=history, **_RESULT.read(saved))


def _read_side(archive: Archive, name: str, variances: FittedSide, features: dict[str, Any]) -> SidePosterior:
    arrays = {key: archive.read(key) for key in archive.only(f"{name}_prior.").records}
    cold = _COLD.read({key.partition(".")[2]: values for key, values in arrays.items()})
    scale = FeatureScale(Encoding.read(features["columns"]), features["centres"], features["scales"])
    return SidePosterior(variances, read_prior(f"{name}_prior", arrays), scale, **cold)


def named_parameters(given: dict[str, Any]) -> dict[str, Any]:
    """With names in the place of objects."""
    named = {"escape": _names(given.get("escape")), "dtype": np.dtype(given["dtype"]).name}
    return {name: named.get(name, value) for name, value in given.items()}


def _names(escape: Escape) -> object:
    """A search object leaves only its name."""
    if isinstance(escape, list | tuple):
        return list(map(_names, escape))
    return escape if escape is None or isinstance(escape, str) else resolve_searches(escape, {})[0].name
