"""`load`: any saved model, by the kind that its manifest names."""

from typing import Any

from dist_escape.errors import StoreError
from dist_escape.storage.archive import Archive, open_archive
from dist_escape.storage.location import Location, PathLike


def load(path: PathLike, *, storage_options: dict[str, Any] | None = None, lazy: bool | None = None) -> Any:
    """Read back what a model's or a surface's `save` wrote. Nothing in the files is run as code.

    While another process replaces the model, this gives the old one or the new one.

    Parameters
    ----------
    path : a path or URL.
    storage_options : for fsspec.
    lazy : leave a side of a factorization that is over 200 MB in its files, from which tasks read the blocks that
        they need. Its factors are then a Dask array, and the files must stay in place. If this process may write
        there, a later `save` to the path keeps them for as long as the model lives. By default a side is left only
        if the model would take more than half of this process's memory.
    """
    return open_archive(Location.of(path, storage_options)).read_whole(lambda archive: _load(archive, lazy))


def _load(archive: Archive, lazy: bool | None) -> Any:
    if archive.kind.startswith("factorization"):
        return _load_factorization(archive, lazy)
    if archive.kind.startswith("mcp") and "checkpoint" not in archive.kind:
        return _load_regression(archive)
    hint = " In Python, open_ratings opens a store." if archive.kind == "ratings" else ""
    remedy = f"Give the path of a saved model.{hint}"
    raise StoreError(f"{archive.location} holds {archive.kind!r}, which is not a model. {remedy}")


def _load_factorization(archive: Archive, lazy: bool | None) -> Any:
    import dist_escape as de
    from dist_escape.factorization.api.recommender import read_recommender

    # Importing a recommender registers its kind.
    for name in (name for name, home in de._HOMES.items() if home.startswith("factorization.api.")):
        getattr(de, name)
    if (model := read_recommender(archive, lazy)) is None:
        raise _unknown(archive)
    return model


def _load_regression(archive: Archive) -> Any:
    from dist_escape import MCPClassifier, MCPClassifierCV, MCPRegressor, MCPRegressorCV, MCPSurface
    from dist_escape.regression.api.stored import SURFACE_KIND, read_surface

    if archive.kind == SURFACE_KIND:
        return read_surface(archive, MCPSurface)
    for estimator in (MCPRegressor, MCPRegressorCV, MCPClassifier, MCPClassifierCV):
        if archive.kind == estimator._KIND:
            return estimator._from_archive(archive)
    raise _unknown(archive)


def _unknown(archive: Archive) -> StoreError:
    return StoreError(f"{archive.location} holds {archive.kind!r}, a newer kind. Upgrade dist-escape.")
