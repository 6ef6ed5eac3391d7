"""`ingest` and `generate`."""

from typing import Any

import click

from dist_escape.cli.options import cluster_options, emit, json_option, overwrite_option, seed_option
from dist_escape.cli.rating_options import rating_options


@click.command()
@click.argument("source", nargs=-1, required=True)
@click.argument("store")
@click.option("--implicit", is_flag=True, help="A log of events: no rating is needed, and repeats add up.")
@overwrite_option
@json_option
@rating_options
@cluster_options
def ingest(
    source: tuple[str, ...],
    store: str,
    implicit: bool,
    overwrite: bool,
    as_json: bool,
    reading: dict[str, Any],
) -> None:
    """Lay ratings files out as a sharded store.

    SOURCE is one or more files, folders, globs or URLs. Files that join a store are read as its own rows were.
    """
    import dist_escape as de

    ratings = de.ingest(list(source), store, implicit=implicit or None, overwrite=overwrite, **reading)
    emit(ratings.describe(), as_json)


@click.command()
@click.argument("folder")
@click.option(
    "--ratings", "n_ratings", type=int, default=1_000_000, show_default=True, help="How many ratings."
)
@click.option(
    "--users", "n_users", type=int, default=20_000, show_default=True, help="At most so many users."
)
@click.option("--items", "n_items", type=int, default=5_000, show_default=True, help="At most so many items.")
@click.option("--rank", type=int, default=8, show_default=True, help="Of the planted factors.")
@click.option("--noise", type=float, default=0.7, show_default=True, help="Standard deviation, in stars.")
@click.option("--text-ids", is_flag=True, help="Give the users text ids.")
@click.option(
    "--blockbuster", type=float, default=0.0, metavar="SHARE", help="Share of users who rate item 0."
)
@seed_option
@cluster_options
def generate(folder: str, seed: int, **shape: Any) -> None:
    """Write synthetic ratings as Parquet files."""
    import dist_escape as de

    de.synthetic_ratings(folder, random_state=seed, **shape)
