"""Commands that use a saved model: `evaluate`, `predict`, `recommend` and `similar`."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields
from functools import partial
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from dist_escape.cli.options import (
    CLUSTER_FLAGS,
    NumberList,
    cluster_options,
    emit,
    json_option,
    overwrite_option,
    stacked,
)
from dist_escape.cli.rating_options import column_options, rating_options, read_ratings, reader_for
from dist_escape.cli.regression_tables import evaluate_table, predicted_frames, transpose_option
from dist_escape.core.progress import logger
from dist_escape.errors import InputError
from dist_escape.tables.options import ReadOptions

if TYPE_CHECKING:
    import pandas as pd

_count_option = click.option("-n", "--top", "n", type=click.IntRange(min=1), default=10, show_default=True)
_exclude_option = click.option("--exclude", metavar="RATINGS", help="Leave out the pairs of a file or store.")
_labels_option = click.option(
    "--labels", metavar="FILE", help="Add titles from this table of item ids and titles."
)
_output_options = stacked(
    click.option("--out", metavar="FILE", help="A .csv or .parquet file. Default: CSV on standard output."),
    overwrite_option,
)


def load_factorization(path: str) -> Any:
    import dist_escape as de

    if _is_regression(model := de.load(path)):
        raise InputError(f"That is a regression ({type(model).__name__}). Give a model from `fit` or `tune`.")
    return model


def _is_regression(model: object) -> bool:
    return not hasattr(model, "recommend")


def _load(path: str, regression_flags: Sequence[str]) -> Any:
    """Any model. Flags that belong to the other kind of model are refused."""
    import dist_escape as de

    model, context = de.load(path), click.get_current_context()
    shared = {"out", "overwrite", "as_json", *CLUSTER_FLAGS, *(field.name for field in fields(ReadOptions))}
    for flag in context.command.params:
        is_given = context.get_parameter_source(str(flag.name)) is ParameterSource.COMMANDLINE
        is_own = flag.name in shared or (flag.name in regression_flags) == _is_regression(model)
        if isinstance(flag, click.Option) and is_given and not is_own:
            raise InputError(f"{flag.opts[-1]} does not apply to a {type(model).__name__}. Leave it out.")
    return model


@click.command()
@click.argument("model")
@click.argument("ratings", metavar="TABLE")
@click.option(
    "-n",
    "--top",
    "n",
    type=click.IntRange(min=1),
    help="Give precision, recall and NDCG at this n. Implicit: 10.",
)
@click.option(
    "--threshold", type=float, help="The least test rating that counts as relevant. Default: all do."
)
@_exclude_option
@click.option("--target", metavar="COLUMN", help="For regression, if it is not named as in the fit.")
@transpose_option
@json_option
@rating_options
@cluster_options
def evaluate(
    model: str,
    ratings: str,
    n: int | None,
    threshold: float | None,
    exclude: str | None,
    target: str | None,
    transpose: bool,
    as_json: bool,
    reading: dict[str, Any],
) -> None:
    """Measure a model on other ratings, events or rows."""
    if _is_regression(loaded := _load(model, ("target", "transpose"))):
        options = ReadOptions(**{field.name: reading[field.name] for field in fields(ReadOptions)})
        emit(evaluate_table(loaded, ratings, target, options, transpose), as_json)
        return
    if n is None and not loaded._IS_OF_EVENTS and (exclude or threshold is not None):
        raise InputError("--exclude and --threshold apply to the ranking metrics. Add --top N.")
    test = read_ratings(ratings, reading, loaded)
    result = {} if loaded._IS_OF_EVENTS else loaded.evaluate(test, baseline=True)
    if n or loaded._IS_OF_EVENTS:
        if not exclude:
            logger.info(
                "Items that a user has had are listed too, which lowers the scores. --exclude leaves them out."
            )
        seen = reader_for(reading, loaded).pair_set(exclude or None)
        result |= loaded.evaluate_ranking(test, n or 10, seen, threshold, baseline=True)
    emit(result, as_json)


@click.command()
@click.argument("model")
@click.argument("pairs", metavar="TABLE")
@click.option("--std", is_flag=True, help="Bayesian only: add the standard deviation of a new rating.")
@click.option(
    "--times", type=NumberList(float), help="Cox only: add the probability of surviving each of these."
)
@transpose_option
@_output_options
@column_options
def predict(
    model: str,
    pairs: str,
    std: bool,
    times: list[float] | None,
    transpose: bool,
    out: str | None,
    overwrite: bool,
    **reading: Any,
) -> None:
    """Predict for each row of a file.

    That is the rating of its user and item, or the target of a regression.
    """
    import pandas as pd

    from dist_escape.factorization.serving.uncertainty import rating_std
    from dist_escape.tables.writer import write_table

    if _is_regression(loaded := _load(model, ("times", "transpose"))):
        write_table(
            predicted_frames(loaded, pairs, reading["options"], transpose, times), out, overwrite=overwrite
        )
        return
    if std and not loaded._fitted.posterior:
        raise InputError("--std needs a model that knows its uncertainty. Fit one with --model bayesian.")
    results = {"prediction": loaded._fitted.predict_ids} | (
        {"std": partial(rating_std, loaded._fitted)} if std else {}
    )

    def frames() -> Iterator[pd.DataFrame]:
        for users, items in loaded._reader(reading).pair_batches(pairs):
            ids = {"user": users.to_pandas(), "item": items.to_pandas()}
            yield pd.DataFrame(ids | {name: result(users, items) for name, result in results.items()})
        # Without rows there is still a header.
        yield pd.DataFrame(columns=["user", "item", *results])

    write_table(frames(), out, overwrite=overwrite)


@click.command()
@click.argument("model")
@click.argument("users", nargs=-1)
@click.option("--users", "users_file", metavar="FILE", help="For the users in this file or store.")
@click.option("--all", "everyone", is_flag=True, help="For every user of the model.")
@click.option(
    "--fold-in", metavar="RATINGS", help="For the users of these ratings, whose pairs are left out."
)
@_count_option
@_exclude_option
@click.option("--items", metavar="FILE", help="List only the items in this file.")
@click.option("--exclude-items", metavar="FILE", help="Never list the items in this file.")
@_labels_option
@_output_options
@rating_options
@cluster_options
def recommend(
    model: str,
    users: tuple[str, ...],
    users_file: str | None,
    everyone: bool,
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
    """List the best items for some users, or for all."""
    if bool(users) + bool(users_file) + everyone + bool(fold_in) != 1:
        raise InputError("Say for whom: give user ids, or --users FILE, or --all, or --fold-in RATINGS.")
    if fold_in and exclude:
        raise InputError("--fold-in leaves out its own ratings. Drop --exclude.")
    loaded = load_factorization(model)
    asked: Any = list(users) or None
    reader = reader_for(reading, loaded)
    if users_file:
        asked = reader.ids_in_file(users_file, 0).values
    seen: Any = read_ratings(fold_in, reading, loaded) if fold_in else reader.pair_set(exclude or None)
    if fold_in:
        loaded, asked = loaded.fold_in(seen), seen.user_ids
    if not (fold_in or exclude):
        logger.info("Items that a user has rated are listed too. --exclude RATINGS leaves them out.")
    if asked is not None and (unseen := int((loaded._fitted.sides[0].ids.find(asked) < 0).sum())):
        instead = "most popular" if loaded._IS_OF_EVENTS else "best-rated"
        logger.warning("The model does not know %d of these users. They get the %s items.", unseen, instead)
    chosen = (reader.ids_in_file(path, 1).values if path else None for path in (items, exclude_items))
    _write_lists(loaded._recommendations(asked, n, seen, *chosen), loaded, labels, out, overwrite)


@click.command()
@click.argument("model")
@click.argument("items", nargs=-1, required=True)
@_count_option
@click.option(
    "--min-ratings",
    type=click.IntRange(min=0),
    metavar="N",
    help="List only items with so many. Default: up to 10.",
)
@_labels_option
@_output_options
def similar(
    model: str,
    items: tuple[str, ...],
    n: int,
    min_ratings: int | None,
    labels: str | None,
    out: str | None,
    overwrite: bool,
) -> None:
    """List the items most like the given ones."""
    loaded = load_factorization(model)
    _write_lists(
        [loaded.similar_items(list(items), n, min_ratings=min_ratings)], loaded, labels, out, overwrite
    )


def _write_lists(
    frames: Iterable["pd.DataFrame"], model: Any, labels: str | None, out: str | None, overwrite: bool
) -> None:
    """With `labels`, the title of the listed item, which is in the second column, is added as the last."""
    from dist_escape.ratings.ingest.side_tables import read_titles
    from dist_escape.tables.writer import write_table

    if labels:
        ids = model._fitted.ids[1]
        titles = read_titles(labels, ids, model._outcome.training.get("columns", {}).get("item"))
        frames = (frame.assign(title=titles.take(ids.find(frame.iloc[:, 1])).to_pandas()) for frame in frames)
    write_table(frames, out, overwrite=overwrite)
