"""From an archive to whichever MC+ result it holds."""

from dist_escape.errors import StoreError
from dist_escape.regression.api.estimator import MCPModel, MCPRegressor
from dist_escape.regression.api.result import MCPSurface
from dist_escape.regression.api.selection import MCPRegressorCV
from dist_escape.regression.api.stored import SURFACE_KIND, VERSION, read_surface
from dist_escape.storage.archive import Archive


def load_archive(archive: Archive) -> MCPSurface | MCPModel:
    if archive.kind == SURFACE_KIND:
        return read_surface(archive.require(SURFACE_KIND, VERSION))
    for estimator in (MCPRegressor, MCPRegressorCV):
        if archive.kind == estimator._KIND:
            return estimator._from_archive(archive.require(archive.kind, VERSION))
    raise StoreError(
        f"{archive.location} holds {archive.kind!r}, unknown to this release. Upgrade dist-escape."
    )
