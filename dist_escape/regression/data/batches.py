"""The data of a fit, as one batch of rows in memory or as blocks of batches that tasks read."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dist_escape.regression.data.checks import require_finite, unmasked
from dist_escape.regression.data.gaps import NO_GAPS, Gaps
from dist_escape.regression.data.record import InputRecord
from dist_escape.regression.losses import FAMILIES
from dist_escape.regression.losses.base import Vectors, refuse_first
from dist_escape.runtime.blocks import Blocks


class RowBatch(NamedTuple):
    X: Any  # dense or sparse
    vectors: Vectors

    def rows(self, chosen: np.ndarray | slice) -> "RowBatch":
        return RowBatch(self.X[chosen], {role: values[chosen] for role, values in self.vectors.items()})


@dataclass(frozen=True)
class RowRules:
    """How a batch is checked, wherever it is read."""

    family: str = "gaussian"
    names: tuple[str, ...] | None = None
    skips_unknown_outcomes: bool = False  # as rows of weight 0, so that the others keep their numbers

    def usable(self, batch: RowBatch, first_row: int) -> tuple[RowBatch, int]:
        """With weights, and the number of rows that were skipped."""
        X = unmasked(batch.X)
        require_finite(X, self.names, first_row)
        vectors, n_skipped = self.usable_vectors(batch.vectors, first_row)
        if self.family == "gaussian" and "offset" in vectors:
            vectors["y"] = vectors["y"] - vectors.pop("offset")
        return RowBatch(X, vectors), n_skipped

    def usable_vectors(self, given: Vectors, first_row: int) -> tuple[Vectors, int]:
        vectors = {role: np.asarray(unmasked(values), float) for role, values in given.items()}
        vectors.setdefault("sample_weight", np.ones(len(vectors["y"])))
        is_unknown = (
            np.isnan(vectors["y"]) | np.isnan(vectors.get("time", 0.0))
        ) & self.skips_unknown_outcomes
        if is_unknown.any():
            vectors = {role: np.where(is_unknown, 0.0, values) for role, values in vectors.items()}
        weights = vectors["sample_weight"]
        remedy = "Weights must be finite and not negative."
        refuse_first(~np.isfinite(weights) | (weights < 0), "sample_weight", weights, first_row, remedy)
        for role, values in vectors.items():
            refuse_first(~np.isfinite(values), role, values, first_row, "Correct it, or drop the row.")
        if loss := FAMILIES[self.family]:
            loss.check(vectors, first_row)
        return vectors, int(is_unknown.sum())


@dataclass(frozen=True)
class RegressionData:
    shape: tuple[int, int]  # without the columns that mark gaps
    rows: RowBatch | Blocks[Iterable[RowBatch]]
    rules: RowRules
    record: InputRecord
    resolution: np.ndarray  # of each column, as `Standardization` takes it
    y: Any  # all outcomes, as a NumPy or a Dask array; None if only tasks read them
    lengths: Sequence[int] = ()  # of the blocks
    is_sparse: bool = False
    gaps: Gaps = field(default=NO_GAPS)
    fold_labels: Mapping[str, np.ndarray] = field(default_factory=dict)  # under "groups" and "cv", if given
    dropped: Sequence[int] = ()  # the positions of the user's rows that are not among these

    @property
    def is_lazy(self) -> bool:
        return not isinstance(self.rows, RowBatch)

    @property
    def width(self) -> int:
        return self.shape[1] + len(self.gaps.columns)


def joined(batches: Sequence[RowBatch]) -> RowBatch:
    if sparse.issparse(batches[0].X):
        X = sparse.csr_array(sparse.vstack([batch.X for batch in batches], format="csr", dtype=float))
        X.sum_duplicates()
    else:
        X = np.concatenate([unmasked(batch.X) for batch in batches], dtype=float)
    roles = batches[0].vectors
    return RowBatch(
        X, {role: np.concatenate([unmasked(batch.vectors[role]) for batch in batches]) for role in roles}
    )
