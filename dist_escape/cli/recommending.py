"""Commands that use a saved recommender: `recommend`, `explain`, `similar`, `fold-in` and `export`."""

import csv
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import click

from dist_escape.cli.options import check_output, cluster_options, overwrite_option, stacked
from dist_escape.cli.rating_options import rating_options, read_ratings, reader_for
from dist_escape.cli.serving import exclude_option, load_factorization, output_options
from dist_escape.core.progress import logger
from dist_escape.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_count_option = click.option("-n", "--top", "n", type=click.IntRange(min=1), default=10, show_default=True)
_labels_option = click.option(
    "--labels", metavar="FILE", help="Add titles from this table of item ids and titles."
)
_side_choice = click.Choice(["users", "items"])
_history_options = stacked(
    click.option(
        "--history",
        metavar="ITEM,ITEM",
        multiple=True,
        help='For a basket or a visit, oldest first. Put an id that has a comma in "quotes".',
    ),
    click.option("--histories", metavar="RATINGS", help="For the events or ratings in this file or store."),
)


def _files(*names: str | None) -> list[Any]:
    from dist_escape.factorization.serving.arguments.containers import NamedFile

    return [NamedFile(name) if name else None for name in names]


@click.command()
@click.argument("model")
@click.argument("users", nargs=-1)
@click.option("--users", "users_file", metavar="FILE", help="For the users in this file or store.")
@click.option("--all", "everyone", is_flag=True, help="For every user of the model.")
@_history_options
@click.option("--repeats", is_flag=True, help="Also list the items that are in a history.")
@click.option(
    "--fold-in", metavar="RATINGS", help="For the users of these ratings, whose pairs are left out."
)
@_count_option
@exclude_option
@click.option(
    "--items",
    metavar="FILE",
    help="List only the items in this file. With the header user,item, each user's own.",
)
@click.option("--exclude-items", metavar="FILE", help="Never list the items in this file; likewise.")
@_labels_option
@output_options
@rating_options
@cluster_options
def recommend(
    model: str,
    users: tuple[str, ...],
    users_file: str | None,
    everyone: bool,
    history: tuple[str, ...],
    histories: str | None,
    repeats: bool,
    fold_in: str | None,
    n: int,
    exclude: str | None,
    items: str | None,
    exclude_items: str | None,
    labels: str | None,
    out: str | None,
    overwrite: bool,
    reading: dict[str, Any],
) -> None:
    """List the best items for some users, for all, or for histories."""
    has_history = bool(history or histories)
    if sum(map(bool, (users, users_file, everyone, history, histories, fold_in))) != 1:
        raise InputError(
            "Say for whom: give user ids, or --users FILE, or --all, or --history ITEM,ITEM, or --histories RATINGS, "
            "or --fold-in RATINGS."
        )
    if exclude and (fold_in or has_history):
        flag = "--fold-in" if fold_in else "A history"
        raise InputError(f"{flag} leaves out its own ratings. Drop --exclude, or use --exclude-items.")
    if repeats and not has_history:
        raise InputError("--repeats applies to --history and --histories. Leave it out.")
    loaded = load_factorization(model)
    reader, filters = reader_for(reading, loaded), _files(items, exclude_items)
    if has_history:
        given = _history(history, histories, reading, loaded)
        frames = loaded._recommendations_for(given, n, *filters, repeats, reader.given)
        _write(frames, loaded, labels, out, overwrite)
        return
    asked: Any = reader.ids_in_file(users_file, 0).values if users_file else list(users) or None
    seen: Any = read_ratings(fold_in, reading, loaded) if fold_in else reader.pair_set(exclude or None)
    if fold_in:
        loaded, asked = loaded.fold_in(seen), seen.user_ids
    if not (fold_in or exclude):
        logger.info("Items that a user has rated are listed too. --exclude RATINGS leaves them out.")
    known = loaded._embedding.users
    if asked is not None and known and (unseen := int((known.ids.find(asked) < 0).sum())):
        logger.warning(
            "The model does not know %d of these users. They get the %s items.", unseen, _fallback(loaded)
        )
    _write(loaded._recommendations(asked, n, seen, *filters, reader.given), loaded, labels, out, overwrite)


@click.command()
@click.argument("model")
@click.argument("explained", metavar="ITEM")
@_history_options
@click.option("-n", "--top", "n", type=click.IntRange(min=1), default=5, show_default=True)
@_labels_option
@output_options
@rating_options
def explain(
    model: str,
    explained: str,
    history: tuple[str, ...],
    histories: str | None,
    n: int,
    labels: str | None,
    out: str | None,
    overwrite: bool,
    reading: dict[str, Any],
) -> None:
    """Divide an item's score among the items of one history."""
    if bool(history) == bool(histories):
        raise InputError("Give the history, with either --history ITEM,ITEM or --histories RATINGS.")
    loaded = load_factorization(model)
    shares = loaded.explain(_history(history, histories, reading, loaded), [explained], n)
    _write([shares], loaded, labels, out, overwrite)


@click.command()
@click.argument("model")
@click.argument("ids", metavar="[ITEMS]...", nargs=-1)
@click.option("--all", "everything", is_flag=True, help="For every item of the model.")
@click.option("--side", type=_side_choice, default="items", show_default=True, help="What to compare.")
@_count_option
@click.option("--among", metavar="FILE", help="List only the items in this file.")
@click.option("--exclude-items", metavar="FILE", help="Never list the items in this file.")
@click.option(
    "--min-ratings",
    type=click.IntRange(min=0),
    metavar="N",
    help="List only items with so many. Default: up to 10.",
)
@_labels_option
@output_options
@cluster_options
def similar(
    model: str,
    ids: tuple[str, ...],
    everything: bool,
    side: str,
    n: int,
    among: str | None,
    exclude_items: str | None,
    min_ratings: int | None,
    labels: str | None,
    out: str | None,
    overwrite: bool,
) -> None:
    """List the items, or the users, most like the given ones."""
    if bool(ids) == everything:
        raise InputError(f"Say for which {side}: give their ids, or --all.")
    if side == "users" and (among or exclude_items or labels or min_ratings is not None):
        raise InputError(
            "--among, --exclude-items, --min-ratings and --labels apply to items. Leave them out."
        )
    loaded, asked = load_factorization(model), list(ids) or None
    if side == "users":
        frames = loaded._similar_users(asked, n)
    else:
        frames = loaded._similar_items(asked, n, *_files(among, exclude_items), min_ratings)
    _write(frames, loaded, labels, out, overwrite)


@click.command("fold-in")
@click.argument("model")
@click.argument("ratings")
@click.option("--side", type=_side_choice, default="users", show_default=True, help="What to add.")
@click.option("--out", metavar="PATH", required=True, help="Where to save the new model.")
@overwrite_option
@rating_options
@cluster_options
def fold_in(model: str, ratings: str, side: str, out: str, overwrite: bool, reading: dict[str, Any]) -> None:
    """Add the users, or the items, of new ratings to a model."""
    loaded = load_factorization(model)
    check_output(out, loaded._FORMAT.kind, overwrite, None)
    extended = loaded.fold_in(read_ratings(ratings, reading, loaded), side=side)
    extended.save(out, overwrite=overwrite)
    before, after = (each.describe()[f"n_{side}"] for each in (loaded, extended))
    logger.info(f"added {after - before:,} {side} to the model's {before:,}")


@click.command()
@click.argument("model")
@click.option("--out", metavar="FOLDER", required=True, help="Gets items.parquet and users.parquet.")
@overwrite_option
@cluster_options
def export(model: str, out: str, overwrite: bool) -> None:
    """Write ids and vectors for a vector index.

    The inner product of a user's vector and an item's is their score, biases included.
    """
    load_factorization(model).export(out, overwrite=overwrite)


def _fallback(model: Any) -> str:
    return "most popular" if model._IS_OF_EVENTS else "best-rated"


def _history(listed: tuple[str, ...], path: str | None, reading: dict[str, Any], model: Any) -> Any:
    from dist_escape.factorization.serving.arguments.baskets import lacks_ratings

    if not listed:
        is_bare = lacks_ratings(model._arguments(reader_for(reading, model).given), path)
        return _files(path)[0] if is_bare else read_ratings(str(path), reading, model)
    finder = model._embedding.item_finder
    items = [item for text in listed for item in _items_in(text, finder)]
    if unknown := [item for item, row in zip(items, finder.rows(items), strict=True) if row < 0]:
        instead = (
            f"The list is of the {_fallback(model)} items." if unknown == items else "They are passed over."
        )
        if unknown == items and all(map(os.path.isfile, items)):
            raise InputError(f"--history takes item ids, and {items[0]} is a file. Give that as --histories.")
        logger.warning(
            "The model does not know %d of these items, such as %r. %s", len(unknown), unknown[0], instead
        )
    return items


def _items_in(text: str, finder: Any) -> list[str]:
    if finder.rows([text])[0] >= 0:
        return [text]
    cells = next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True), [])
    return [cell if finder.rows([cell])[0] >= 0 else cell.strip() for cell in cells if cell.strip()]


def _write(
    frames: Iterable["pd.DataFrame"], model: Any, labels: str | None, out: str | None, overwrite: bool
) -> None:
    """With `labels`, the title of the listed item, which is in the second column, is added as the last."""
    from dist_escape.ratings.ingest.side_tables import read_titles
    from dist_escape.tables.writer import write_table

    if labels:
        ids = model._embedding.items.ids
        titles = read_titles(labels, ids, model._training.get("columns", {}).get("item"))

        def titled(frame: "pd.DataFrame") -> "pd.DataFrame":
            items = frame.iloc[:, 1].dropna()
            return frame.assign(title=titles.take(ids.find(items)).to_pandas().set_axis(items.index))

        frames = map(titled, frames)
    write_table(frames, out, overwrite=overwrite)
