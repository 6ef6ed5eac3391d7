"""`compile`: tiny fits of each kind, so that the real ones find their kernels in the cache."""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import click

import dist_escape as de
from dist_escape.core.progress import logger, progress
from dist_escape.errors import InputError


def _factorize(estimator: str, folder: Path) -> None:
    import pyarrow as pa

    from dist_escape.factorization.serving.id_lists import IdFinder
    from dist_escape.ratings.ids import IdTable

    de.synthetic_ratings(folder / "parts", 25_000, 600, 300, text_ids=True)
    ratings = de.ingest(folder / "parts", folder / "store", implicit="Implicit" in estimator, shards=2)
    train, test = ratings.split()
    model = getattr(de, estimator)(max_sweeps=20).fit(train)
    # Means would come with a remark on how poor these lists are.
    model.evaluate(test, **{"per_user": True} if "Implicit" in estimator else {})
    model.recommend(exclude=train)
    model.recommend(model.user_ids_[0])
    model.recommend_for({1: model.item_ids_[:3], 2: []})
    model.similar_items(model.item_ids_[0])
    # A request finds integer ids by a kernel of their own.
    IdFinder(IdTable(pa.array([0]))).rows([0])


def _regress(families: list[str], _: Path) -> None:
    import numpy as np

    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 6)) + rng.normal(size=(60, 1))
    y = X[:, 0] + rng.normal(size=60)
    outcomes = {"gaussian": y, "binomial": y > 0, "cox": np.column_stack([np.exp(y), X[:, 1] > -1])}
    for family in families:
        de.MCPRegressorCV(family=family, gammas=[3], n_lambdas=5, cv=2).fit(X, outcomes[family])


_JOBS = {
    "explicit": partial(_factorize, "MatrixFactorization"),
    "implicit": partial(_factorize, "ImplicitFactorization"),
    "bayesian": partial(_factorize, "BayesianFactorization"),
    "regression": partial(_regress, ["gaussian"]),
    "families": partial(_regress, ["binomial", "cox"]),
}


@click.command("compile")
@click.argument("jobs", nargs=-1, type=click.Choice(list(_JOBS)))
def compile(jobs: tuple[str, ...]) -> None:
    """Compile now what the first fits would.

    It covers the default settings of these JOBS, or of all, on this kind of processor.
    It ends at once if that has been done.
    """
    import dask

    from dist_escape.numerics.compile_cache import is_kept, keep

    for job in jobs or _JOBS:
        if is_kept(f"compiled-{job}"):
            continue
        if not keep("writable"):
            raise InputError("No folder can keep the compiled code. Set NUMBA_CACHE_DIR to one that can.")
        logger.info("compiling: %s", job)
        with (
            tempfile.TemporaryDirectory() as scratch,
            dask.config.set(scheduler="synchronous"),
            warnings.catch_warnings(action="ignore"),
            progress(job),  # which keeps the tiny fits from reporting
        ):
            _JOBS[job](Path(scratch))
        keep(f"compiled-{job}")
