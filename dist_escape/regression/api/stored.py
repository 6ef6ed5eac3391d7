"""The stored form of a surface. The arrays have a first axis over the result and the surfaces behind it."""

from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

import numpy as np
from scipy import sparse

from dist_escape.regression.api.coefficients import Coefficients
from dist_escape.regression.data.record import InputRecord
from dist_escape.regression.engine.solutions import SOURCE_NAMES
from dist_escape.storage.archive import Archive, save_archive
from dist_escape.storage.location import Location
from dist_escape.storage.schema import Schema

VERSION = 2  # the first had one family and one penalty, and read only numbers
SURFACE_KIND = "mcp-surface"

_AXES = Schema("gammas lambdas x_norm")
_OVER_THE_GRID = Schema("intercept objective unexplained stationarity_error separated")
_SCALARS = Schema("column_names y_norm n_samples escape tol family penalty ridge null_deviance")


@dataclass(frozen=True, eq=False, repr=False)
class StoredSurface:
    """The fields of `MCPSurface`, which explains them."""

    gammas: np.ndarray
    lambdas: np.ndarray
    coef: Coefficients
    intercept: np.ndarray
    objective: np.ndarray
    unexplained: np.ndarray
    stationarity_error: np.ndarray
    source: np.ndarray
    x_norm: np.ndarray
    y_norm: float
    column_names: tuple[str, ...] | None  # None if X had none
    n_samples: int  # rows with a positive weight
    escape: str | None
    tol: float
    surfaces: dict[str, Self]
    separated: np.ndarray = field(default_factory=lambda: np.zeros((), bool))
    family: str = "gaussian"
    penalty: str = "mcp"
    ridge: float = 0.0
    null_deviance: float | None = None
    _record: InputRecord = field(default_factory=InputRecord)


S = TypeVar("S", bound=StoredSurface)


def save_surface(
    surface: StoredSurface,
    location: Location,
    overwrite: bool,
    kind: str,
    more_metadata: dict[str, Any],
    more_arrays: dict[str, np.ndarray],
) -> None:
    """Estimators add their own metadata and arrays."""
    layers: list[StoredSurface] = [surface, *surface.surfaces.values()]
    rows = sparse.vstack([layer.coef.sparse for layer in layers], format="csr")
    sources, grids = np.stack([layer.source for layer in layers]), list(map(_OVER_THE_GRID.write, layers))
    arrays = {
        **_AXES.write(surface),
        "coef_offsets": rows.indptr.astype(np.int64),
        "coef_columns": rows.indices.astype(np.int32),
        "coef_values": rows.data,
        "source": (sources[..., None] == SOURCE_NAMES).argmax(axis=-1).astype(np.uint8),
        **{name: np.stack([grid[name] for grid in grids]) for name in grids[0]},
    }
    arrays["separated"] = arrays["separated"].astype(np.uint8)
    arrays |= {} if surface._record.fills is None else {"fills": surface._record.fills}
    metadata = _SCALARS.write(surface) | {"input": surface._record.stored()} | more_metadata
    metadata |= {"surfaces": ["result", *surface.surfaces], "sources": SOURCE_NAMES.tolist()}
    save_archive(location, kind, VERSION, metadata, arrays | more_arrays, overwrite=overwrite)


def read_surface(archive: Archive, kind: type[S]) -> S:
    metadata = archive.require(archive.kind, VERSION).metadata
    arrays = {name: archive.read(name) for name in archive.records}
    shared = _AXES.read(arrays) | _SCALARS.read(metadata)
    shared["column_names"] = metadata["column_names"] and tuple(metadata["column_names"])
    if "input" in metadata:
        shared["_record"] = InputRecord.read(metadata["input"], arrays.get("fills"))
    arrays["separated"] = arrays.get("separated", np.zeros(arrays["source"].shape)).astype(bool)
    layered = _OVER_THE_GRID.read(arrays) | {"source": np.array(metadata["sources"])[arrays["source"]]}
    n_layers, n_gamma, n_lambda = arrays["source"].shape
    points, d = n_gamma * n_lambda, len(arrays["x_norm"])
    parts = arrays["coef_values"], arrays["coef_columns"], arrays["coef_offsets"]
    rows = sparse.csr_array(parts, shape=(n_layers * points, d))
    result, *layers = (
        kind(
            coef=Coefficients(rows[i * points : (i + 1) * points], (n_gamma, n_lambda, d)),
            surfaces={},
            **{name: values[i] for name, values in layered.items()},
            **shared,
        )
        for i in range(n_layers)
    )
    return replace(result, surfaces=dict(zip(metadata["surfaces"][1:], layers, strict=True)))
