"""`fit` and `tune`."""

from typing import Any

import click

from dist_escape.cli.options import (
    NumberList,
    check_output,
    checkpoint_option,
    cluster_options,
    emit,
    json_option,
    overwrite_option,
    seed_option,
    stacked,
)
from dist_escape.cli.rating_options import rating_options, read_ratings
from dist_escape.errors import InputError

_FRACTION = click.FloatRange(0, 1, min_open=True, max_open=True)


def _escape(_context: click.Context, _parameter: click.Parameter, value: str) -> Any:
    names = value.split(",")
    return None if value == "none" else names if len(names) > 1 else value


def _lam(_context: click.Context, _parameter: click.Parameter, value: str) -> Any:
    try:
        return float(value)
    except ValueError:
        return value


_shared_options = stacked(
    click.option("--out", metavar="MODEL", help="Save the model here."),
    click.option(
        "--test-fraction", type=_FRACTION, metavar="F", help="Hold out this share, and report its error."
    ),
    click.option(
        "--penalty", type=click.Choice(["sqrt", "count", "paper"]), default="sqrt", show_default=True
    ),
    click.option("--biases/--no-biases", default=True, show_default=True),
    click.option("--lam-bias", type=float, default=3.0, show_default=True, help="Penalty on the biases."),
    click.option(
        "--escape",
        default="auto",
        show_default=True,
        callback=_escape,
        help="auto, none, or any of scaling, random, greedy, rebalance, extrapolate, spectral, with commas.",
    ),
    click.option(
        "--sample-size", type=int, default=50, show_default=True, help="Rows a side in a joint search."
    ),
    click.option("--max-sweeps", type=int, default=100, show_default=True),
    click.option(
        "--tol", type=float, default=1e-4, show_default=True, help="Least relative gain; 0 runs all sweeps."
    ),
    click.option("--dtype", type=click.Choice(["float32", "float64"]), default="float32", show_default=True),
    seed_option,
    overwrite_option,
    json_option,
    rating_options,
    cluster_options,
)


@click.command()
@click.argument("source")
@click.option("--rank", type=int, default=32, show_default=True)
@click.option(
    "--lam", default="auto", show_default=True, callback=_lam, help="The penalty's weight, or auto."
)
@click.option("--init", metavar="MODEL", help="Start from this earlier model.")
@click.option(
    "--validation-fraction", type=_FRACTION, metavar="F", help="Hold out this share to watch the error."
)
@click.option("--patience", type=int, metavar="N", help="Stop N sweeps after the lowest validation error.")
@checkpoint_option
@click.option("--checkpoint-every", type=int, default=5, show_default=True, metavar="SWEEPS")
@_shared_options
def fit(
    source: str,
    init: str | None,
    validation_fraction: float | None,
    out: str | None,
    test_fraction: float | None,
    seed: int,
    overwrite: bool,
    as_json: bool,
    reading: dict[str, Any],
    **parameters: Any,
) -> None:
    """Factorize a ratings file or store."""
    import dist_escape as de
    from dist_escape.cli.serving import load_factorization
    from dist_escape.factorization.api.stored import KIND

    model = de.MatrixFactorization(random_state=seed, **parameters)
    settings = model._settings()
    if settings.patience and not validation_fraction:
        raise InputError("--patience stops on the validation error. Add --validation-fraction.")
    if out is not None:
        check_output(out, KIND, overwrite, parameters["checkpoint"])
    earlier = load_factorization(init) if init else None
    train, test = _held_out(read_ratings(source, reading), test_fraction, seed)
    train, validation = _held_out(train, validation_fraction, seed)
    model.fit(train, init=earlier, validation=validation)
    emit(_conclude(model, test, out, overwrite), as_json)


@click.command()
@click.argument("source")
@click.option("--ranks", type=NumberList(int), default="32", show_default=True, help="Such as 10,32,64.")
@click.option("--lams", type=NumberList(float), help="Such as 0.8,1.2,2. Default: around the automatic lam.")
@click.option("--folds", type=int, default=5, show_default=True)
@click.option("--metric", type=click.Choice(["rmse", "mae"]), default="rmse", show_default=True)
@_shared_options
def tune(
    source: str,
    folds: int,
    out: str | None,
    test_fraction: float | None,
    seed: int,
    overwrite: bool,
    as_json: bool,
    reading: dict[str, Any],
    **parameters: Any,
) -> None:
    """Choose lam and rank by cross-validation, then fit."""
    import dist_escape as de
    from dist_escape.factorization.api.stored import KIND

    model = de.MatrixFactorizationCV(cv=folds, random_state=seed, **parameters)
    model._plan()
    if out is not None:
        check_output(out, KIND, overwrite, None)
    train, test = _held_out(read_ratings(source, reading), test_fraction, seed)
    model.fit(train)
    grid = model.cv_results_.groupby(["rank", "lam"], as_index=False)[["rmse", "mae"]].mean()
    result = {**_conclude(model, test, out, overwrite), f"cv_{model.metric}": model.best_score_}
    if as_json:
        result["grid"] = grid.to_dict("records")
    else:
        click.echo(f"{grid.to_string(index=False, float_format='{:.4f}'.format)}\n")
    emit(result, as_json)


def _held_out(ratings: Any, fraction: float | None, seed: int) -> tuple[Any, Any]:
    return ratings.split(fraction, seed) if fraction else (ratings, None)


def _conclude(model: Any, test: Any, out: str | None, overwrite: bool) -> dict[str, Any]:
    if out is not None:
        model.save(out, overwrite=overwrite)
    if test is None:
        return dict(model.describe())
    errors = model.evaluate(test)
    return {**model.describe(), "n_test": errors.pop("n"), **errors}
