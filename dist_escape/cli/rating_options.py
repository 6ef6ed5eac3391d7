"""The flags that say how to take ratings from a source."""

import functools
from dataclasses import asdict, fields
from typing import TYPE_CHECKING, Any

import click

from dist_escape.cli.options import Command, stacked
from dist_escape.cli.read_options import read_options
from dist_escape.tables.options import ReadOptions

if TYPE_CHECKING:
    from dist_escape.factorization.api.base import FactorModel
    from dist_escape.ratings.dataset import Ratings
    from dist_escape.ratings.ingest.arguments import ArgumentReader

_REMARKS = ("unused_columns", "missing_ids", "real_ids", "lookalike_ids", "empty", "options")


def column_options(command: Command) -> Command:
    return stacked(
        click.option("--user", metavar="COLUMN", help="Name or 0-based position of the user column."),
        click.option("--item", metavar="COLUMN", help="Likewise for the item."),
        read_options,
    )(command)


def rating_options(command: Command) -> Command:
    """Add the flags, and pass them to the command as `reading`, the keyword arguments of `ingest`."""

    @stacked(
        column_options,
        click.option("--rating", metavar="COLUMN", help="Likewise for the rating."),
        click.option("--no-rating", is_flag=True, help="Count each event once, whatever its columns say."),
        click.option("--timestamp", metavar="COLUMN", help="Likewise for the time, which settles repeats."),
        click.option("--no-timestamp", is_flag=True, help="Keep no times, and settle repeats by file order."),
        click.option(
            "--duplicates",
            type=click.Choice(["last", "mean", "sum", "error"]),
            help="What to do with a pair that has several rows. Default: last for ratings, sum for events.",
        ),
        click.option(
            "--missing", multiple=True, metavar="VALUE", help='Means "not rated", as 99 may. May be repeated.'
        ),
        click.option(
            "--missing-user",
            multiple=True,
            metavar="ID",
            help="Stands for no user, as 0 or guest may. May be repeated. '' says that every id is real.",
        ),
        click.option("--missing-item", multiple=True, metavar="ID", help="Likewise for no item."),
        click.option("--wide", is_flag=True, help="A row for each user, and a column for each item."),
        click.option(
            "--shards", type=click.IntRange(min=1), metavar="N", help="Shards a side. Default: by size."
        ),
    )
    @functools.wraps(command)
    def with_reading(options: ReadOptions, no_rating: bool, no_timestamp: bool, **arguments: Any) -> Any:
        flags = ("user", "item", "rating", "timestamp", "duplicates", "wide", "shards")
        reading = {flag: arguments.pop(flag) for flag in flags} | asdict(options)
        reading |= {flag: arguments.pop(flag) or None for flag in ("missing", "missing_user", "missing_item")}
        reading |= {
            role: False for role, ignored in (("rating", no_rating), ("timestamp", no_timestamp)) if ignored
        }
        return command(reading=reading, **arguments)

    return with_reading


def reader_for(reading: dict[str, Any], model: "FactorModel") -> "ArgumentReader":
    """What reads a command's files by these flags, for a fitted or an unfitted `model`."""
    from dist_escape.ratings.ingest.arguments import ArgumentReader

    names = [field.name for field in fields(ReadOptions)]
    given = {name: value for name, value in reading.items() if name not in (*names, "duplicates", "shards")}
    given["options"] = ReadOptions(**{name: reading[name] for name in names})
    if model.__sklearn_is_fitted__():
        return model._reader(given)
    return ArgumentReader(given=given, implicit=model._IS_OF_EVENTS)


def read_ratings(
    source: str, reading: dict[str, Any], model: "FactorModel", with_values: bool = False
) -> "Ratings":
    """Open a store or ingest a file in memory, and say on standard error what was understood.

    `with_values` reads the ratings even if the model's own rows each counted once.
    """
    from dist_escape.core.progress import logger
    from dist_escape.ratings.dataset import Ratings

    reader = reader_for(reading, model)
    reader = reader.with_values() if with_values else reader
    ratings = Ratings(reader.ratings(source, None, reading["duplicates"], reading["shards"]))
    facts = ratings.describe()
    logger.info(f"{ratings.n_ratings:,} ratings by {ratings.n_users:,} users of {ratings.n_items:,} items")
    if "source" in facts:
        columns = ", ".join(f"{role}={name!r}" for role, name in facts["columns"].items())
        rows = f"{facts['repeats']:,} repeats, {facts['rows_skipped']:,} rows skipped"
        rows += "".join(f", {count:,} for {reason}" for reason, count in facts.get("skipped", {}).items())
        remarks = [f"{key.replace('_', ' ')}: {facts[key]!r}" for key in _REMARKS if key in facts]
        logger.info("read as %s", "; ".join([facts["source"], columns, rows, *remarks]))
    return ratings
