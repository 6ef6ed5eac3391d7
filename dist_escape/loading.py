"""`load`: any saved model, by the kind that its manifest names."""

from typing import Any

from dist_escape.errors import StoreError
from dist_escape.storage.archive import Archive, open_archive
from dist_escape.storage.location import Location, PathLike


def load(path: PathLike, *, storage_options: dict[str, Any] | None = None) -> Any:
    """Read back what a model's or a surface's `save` wrote. Nothing in the files is run as code."""
    archive = open_archive(Location.of(path, storage_options))
    if archive.kind == "factorization":
        return _load_factorization(archive)
    if archive.kind.startswith("mcp") and "checkpoint" not in archive.kind:
        from dist_escape.regression.saving import load_archive

        return load_archive(archive)
    remedy = "Give the path of a saved model." + " In Python, open_ratings opens a store." * (
        archive.kind == "ratings"
    )
    raise StoreError(f"{archive.location} holds {archive.kind!r}, which is not a model. {remedy}")


def _load_factorization(archive: Archive) -> Any:
    import pandas as pd

    from dist_escape.factorization.api.estimator import MatrixFactorization
    from dist_escape.factorization.api.selection import MatrixFactorizationCV
    from dist_escape.factorization.api.stored import read_outcome

    outcome, selection = read_outcome(archive), archive.metadata["selection"]
    model = (MatrixFactorizationCV if selection else MatrixFactorization)(**archive.metadata["parameters"])
    model._result = outcome
    if selection:
        model.cv_results_, model.best_score_ = pd.DataFrame(selection["results"]), selection["best_score"]
    return model
