"""Commands that use a saved factorization: `evaluate`, `predict`, `recommend` and `similar`."""

from collections.abc import Iterator
from typing import Any

import click

from dist_escape.cli.options import cluster_options, emit, json_option, overwrite_option, stacked
from dist_escape.cli.rating_options import column_options, rating_options, read_ratings, reader_for
from dist_escape.errors import InputError

_count_option = click.option("-n", "--top", "n", type=click.IntRange(min=1), default=10, show_default=True)
_exclude_option = click.option("--exclude", metavar="RATINGS", help="Leave out the pairs of a file or store.")
_output_options = stacked(
    click.option("--out", metavar="FILE", help="A .csv or .parquet file. Default: CSV on standard output."),
    overwrite_option,
)


def load_factorization(path: str) -> Any:
    import dist_escape as de
    from dist_escape.factorization.api.base import FactorModel

    model = de.load(path)
    if not isinstance(model, FactorModel):
        raise InputError(f"That model is a {type(model).__name__}. Give one from `fit` or `tune`.")
    return model


@click.command()
@click.argument("model")
@click.argument("ratings")
@click.option(
    "-n", "--top", "n", type=click.IntRange(min=1), help="Also give precision, recall and NDCG at this n."
)
@click.option(
    "--threshold", type=float, help="The least test rating that counts as relevant. Default: all do."
)
@_exclude_option
@json_option
@rating_options
@cluster_options
def evaluate(
    model: str,
    ratings: str,
    n: int | None,
    threshold: float | None,
    exclude: str | None,
    as_json: bool,
    reading: dict[str, Any],
) -> None:
    """Measure a model on other ratings."""
    if n is None and (exclude or threshold is not None):
        raise InputError("--exclude and --threshold apply to the ranking metrics. Add --top N.")
    loaded = load_factorization(model)
    test = read_ratings(ratings, reading, loaded)
    result = loaded.evaluate(test)
    if n:
        seen = reader_for(reading, loaded).pair_set(exclude or None)
        result |= loaded.evaluate_ranking(test, n, seen, threshold)
    emit(result, as_json)


@click.command()
@click.argument("model")
@click.argument("pairs")
@_output_options
@column_options
def predict(model: str, pairs: str, out: str | None, overwrite: bool, **reading: Any) -> None:
    """Predict a rating for each (user, item) row of a file."""
    import pandas as pd

    from dist_escape.tables.writer import write_table

    loaded = load_factorization(model)

    def frames() -> Iterator[pd.DataFrame]:
        for users, items in loaded._reader(reading).pair_batches(pairs):
            predictions = loaded._fitted.predict_ids(users, items)
            yield pd.DataFrame(
                {"user": users.to_pandas(), "item": items.to_pandas(), "prediction": predictions}
            )

        # Without rows there is still a header.
        yield pd.DataFrame(columns=["user", "item", "prediction"])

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
    out: str | None,
    overwrite: bool,
    reading: dict[str, Any],
) -> None:
    """List the best items for some users, or for all."""
    from dist_escape.core.progress import logger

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
        logger.warning("The model does not know %d of these users. They get the best-rated items.", unseen)
    loaded.write_recommendations(out or "-", asked, n, seen, overwrite=overwrite)


@click.command()
@click.argument("model")
@click.argument("items", nargs=-1, required=True)
@_count_option
@_output_options
def similar(model: str, items: tuple[str, ...], n: int, out: str | None, overwrite: bool) -> None:
    """List the items most like the given ones."""
    from dist_escape.tables.writer import write_table

    write_table([load_factorization(model).similar_items(list(items), n)], out, overwrite=overwrite)
