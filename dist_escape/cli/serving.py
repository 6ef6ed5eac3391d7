"""Commands that use any saved model: `evaluate` and `predict`."""

from collections.abc import Iterator, Sequence
from dataclasses import fields
from functools import partial
from typing import Any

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

exclude_option = click.option("--exclude", metavar="RATINGS", help="Leave out the pairs of a file or store.")
output_options = stacked(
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
    help="Give the ranking metrics at this n. Implicit: 10.",
)
@click.option(
    "--threshold", type=float, help="The least test rating that counts as relevant. Default: all do."
)
@exclude_option
@click.option(
    "--interval",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    metavar="LEVEL",
    help="Add an interval for each ranking metric, at a level such as 0.95.",
)
@click.option(
    "--per-user", metavar="FILE", help="Write each user's ranking metrics to a .csv or .parquet file."
)
@overwrite_option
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
    interval: float | None,
    per_user: str | None,
    overwrite: bool,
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
    if n is None and not loaded._IS_OF_EVENTS and (exclude or threshold is not None or interval or per_user):
        raise InputError(
            "--exclude, --threshold, --interval and --per-user apply to the ranking metrics. Add --top N."
        )
    test = read_ratings(ratings, reading, loaded, with_values=threshold is not None)
    result = {} if loaded._IS_OF_EVENTS else loaded.evaluate(test, baseline=True)
    if n or loaded._IS_OF_EVENTS:
        if not exclude:
            logger.info(
                "Items that a user has had are listed too, which lowers the scores. --exclude leaves them out."
            )
        seen = reader_for(reading, loaded).pair_set(exclude or None)
        scored = partial(loaded.evaluate_ranking, test, n or 10, seen, threshold, baseline=True)
        if per_user:
            from dist_escape.tables.writer import write_table

            write_table([scored(per_user=True)], per_user, overwrite=overwrite)
        result |= scored(interval=interval)
    emit(result, as_json)


@click.command()
@click.argument("model")
@click.argument("pairs", metavar="TABLE")
@click.option("--std", is_flag=True, help="Bayesian only: add the standard deviation of a new rating.")
@click.option(
    "--times", type=NumberList(float), help="Cox only: add the probability of surviving each of these."
)
@transpose_option
@output_options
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
    if std and not hasattr(loaded, "noise_std_"):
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
