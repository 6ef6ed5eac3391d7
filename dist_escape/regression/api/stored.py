"""The stored form of a surface. The arrays have a first axis over the result and the surfaces behind it."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from dist_escape.regression.api.coefficients import Coefficients
from dist_escape.regression.api.result import MCPSurface
from dist_escape.regression.engine.solutions import SOURCES
from dist_escape.storage.archive import Archive, save_archive
from dist_escape.storage.location import Location, PathLike

VERSION = 1
SURFACE_KIND = "mcp-surface"

_OVER_THE_GRID = ("intercept", "objective", "unexplained", "stationarity_error")
_SCALARS = ("y_norm", "n_samples", "escape", "tol")


def save_surface(
    surface: MCPSurface,
    path: PathLike,
    overwrite: bool,
    storage_options: dict[str, Any] | None,
    kind: str = SURFACE_KIND,
    more_metadata: dict[str, Any] | None = None,
    more_arrays: dict[str, np.ndarray] | None = None,
) -> None:
    """Estimators add their own metadata and arrays."""
    layers = [surface, *surface.surfaces.values()]
    rows = sparse.vstack([layer.coef.sparse for layer in layers], format="csr")
    sources = np.stack([layer.source for layer in layers])
    arrays = {
        "gammas": surface.gammas,
        "lambdas": surface.lambdas,
        "x_norm": surface.x_norm,
        "coef_offsets": rows.indptr.astype(np.int64),
        "coef_columns": rows.indices.astype(np.int32),
        "coef_values": rows.data,
        "source": (sources[..., None] == np.array(SOURCES)).argmax(axis=-1).astype(np.uint8),
        **{name: np.stack([getattr(layer, name) for layer in layers]) for name in _OVER_THE_GRID},
        **(more_arrays or {}),
    }
    metadata = {
        "surfaces": ["result", *surface.surfaces],
        "sources": SOURCES,
        "column_names": surface.column_names,
        **{name: getattr(surface, name) for name in _SCALARS},
        **(more_metadata or {}),
    }
    save_archive(Location.of(path, storage_options), kind, VERSION, metadata, arrays, overwrite=overwrite)


def read_surface(archive: Archive) -> MCPSurface:
    metadata = archive.metadata
    shared: dict[str, Any] = {name: archive.read(name) for name in ("gammas", "lambdas", "x_norm")}
    shared |= {name: metadata[name] for name in _SCALARS}
    shared["column_names"] = metadata["column_names"] and tuple(metadata["column_names"])
    layered = {name: archive.read(name) for name in _OVER_THE_GRID}
    layered["source"] = np.array(metadata["sources"])[archive.read("source")]
    n_layers, n_gamma, n_lambda = layered["source"].shape
    points, d = n_gamma * n_lambda, len(shared["x_norm"])
    parts = tuple(archive.read(f"coef_{name}") for name in ("values", "columns", "offsets"))
    rows = sparse.csr_array(parts, shape=(n_layers * points, d))
    result, *layers = (
        MCPSurface(
            coef=Coefficients(rows[i * points : (i + 1) * points], (n_gamma, n_lambda, d)),
            surfaces={},
            **{name: values[i] for name, values in layered.items()},
            **shared,
        )
        for i in range(n_layers)
    )
    return replace(result, surfaces=dict(zip(metadata["surfaces"][1:], layers, strict=True)))
