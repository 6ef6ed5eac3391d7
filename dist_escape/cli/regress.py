"""`dist-escape regress`: a sparse regression of one column of a table on the others."""

from typing import Any

import click
from click.core import ParameterSource

from dist_escape.cli.options import (
    NumberList,
    check_output,
    checkpoint_option,
    cluster_options,
    emit,
    json_option,
    overwrite_option,
    seed_option,
)
from dist_escape.cli.read_options import read_options
from dist_escape.cli.regression_tables import open_table, transpose_option
from dist_escape.errors import InputError
from dist_escape.tables.options import ReadOptions
from dist_escape.warning import warn

_CHOOSING = ("folds", "criterion", "scoring", "n_lambdas", "lambda_min_ratio")
_ROLE_FLAGS = ("target", "time", "weight", "offset", "strata")
_ACCOUNT = ("summary_rows", "left_out", "encoded", "imputed", "respelled")
_MOST_SHOWN, _MOST_COLUMNS_SHOWN = 20, 4


@click.command()
@click.argument("table")
@click.option("--target", metavar="COLUMN", help="The column to predict. For cox, that of the event.")
@click.option(
    "--family",
    type=click.Choice(["gaussian", "binomial", "poisson", "cox"]),
    default="gaussian",
    show_default=True,
    help="The target is a number, yes or no, a count, or an event after some time.",
)
@click.option("--time", metavar="COLUMN", help="For cox: the time until the event or the censoring.")
@click.option("--strata", metavar="COLUMN", help="For cox: groups with a baseline hazard each.")
@click.option(
    "--offset", metavar="COLUMN", help="Added to the linear predictor, as the log of an exposure is."
)
@transpose_option
@click.option("--drop", multiple=True, metavar="COLUMN", help="Leave this column out. May be repeated.")
@click.option("--weight", metavar="COLUMN", help="The column of sample weights.")
@click.option("--unpenalized", multiple=True, metavar="COLUMN", help="Always keep it. May be repeated.")
@click.option("--lam", type=float, help="Fit at this lambda instead of choosing one.")
@click.option("--gamma", type=NumberList(float), help="Gammas to try, such as 3,10,inf. With --lam: 3.")
@click.option("--penalty", type=click.Choice(["mcp", "scad"]), default="mcp", show_default=True)
@click.option("--ridge", type=NumberList(float), help="Ridges to try, such as 0,0.02,0.1. Default: 0.")
@click.option("--n-lambdas", type=int, default=50, show_default=True, help="Lambdas to try.")
@click.option(
    "--lambda-min-ratio", type=float, default=0.01, show_default=True, help="Smallest over largest lambda."
)
@click.option("--folds", type=click.IntRange(min=2), default=5, show_default=True, help="Folds of rows.")
@click.option(
    "--criterion",
    type=click.Choice(["best", "1se", "bic", "ebic"]),
    default="best",
    show_default=True,
    help="How to choose the point.",
)
@click.option(
    "--scoring",
    type=click.Choice(["deviance", "auc", "concordance"]),
    default="deviance",
    show_default=True,
    help="How folds are scored.",
)
@click.option(
    "--escape",
    type=click.Choice(["auto", "selective", "scaling", "none"]),
    default="auto",
    show_default=True,
    help="The searches that follow coordinate descent.",
)
@click.option("--rho-min", type=float, default=0.3, show_default=True, help="For selective scaling.")
@click.option("--intercept/--no-intercept", "fit_intercept", default=True, help="Fit an intercept.")
@click.option("--tol", type=float, default=1e-9, show_default=True, help="Largest stationarity error.")
@click.option("--max-sweeps", type=int, default=10_000, show_default=True, help="For each descent.")
@click.option("--out", metavar="MODEL", help="Save the model here.")
@overwrite_option
@checkpoint_option
@seed_option
@json_option
@read_options
@cluster_options
def regress(
    table: str,
    drop: tuple[str, ...],
    transpose: bool,
    unpenalized: tuple[str, ...],
    out: str | None,
    overwrite: bool,
    as_json: bool,
    options: ReadOptions,
    **settings: Any,
) -> None:
    """Fit a sparse linear model (MC+) to a table.

    TABLE is a file, whose columns may hold numbers, categories, dates and gaps; a libsvm file; or a 2-D array whose
    path ends in .zarr. A COLUMN is a name or a position counted from 0.
    """
    from dist_escape.storage.location import Location

    columns = {flag: column for flag in _ROLE_FLAGS if (column := settings.pop(flag)) is not None}
    if ("time" in columns) != (settings["family"] == "cox"):
        raise InputError("--family cox and --time go together. Give both, with the event as --target.")
    model = _estimator(**settings)
    if out:
        check_output(out, model._KIND, overwrite, settings["checkpoint"])
    X, labels = open_table(table, options, drop, transpose)
    if labels is not None and (columns or drop):
        raise InputError(
            f"A libsvm file has its target in front and no named columns. Leave --{next(iter(columns), 'drop')} out."
        )
    if labels is None and "target" not in columns:
        raise InputError("Missing option '--target'. Name the column to predict.")
    names = {flag: X.name_of(column) for flag, column in columns.items()}
    y = (names["time"], names["target"]) if "time" in names else names.get("target", labels)
    if click.get_current_context().get_parameter_source("family") is ParameterSource.DEFAULT:
        _warn_if_yes_or_no(X, names.get("target"), labels)
    model.set_params(penalty_factors={_variable(X, name): 0.0 for name in unpenalized} or None)
    model.fit(X, y, sample_weight=names.get("weight"), offset=names.get("offset"), strata=names.get("strata"))
    if out:
        model.save(out, overwrite=overwrite)
    _report(model, names | ({"model": str(Location.of(out))} if out else {}), as_json)


def _warn_if_yes_or_no(X: Any, target: str | None, labels: Any) -> None:
    """Judged by the first rows, so that a large table is not read twice."""
    import pandas as pd

    if labels is None and hasattr(X, "frames"):
        labels = next(X.frames([target], ()), pd.DataFrame()).get(target)
    values = pd.Series(labels).dropna()
    if values.dtype.kind in "biuf" and set(values.unique()) in ({0, 1}, {-1, 1}):
        warn(
            "The target looks like yes or no, but is fitted as a number. "
            "Give --family binomial for probabilities, or --family gaussian to keep this fit."
        )


def _variable(X: Any, name: str) -> str:
    """A column, or one level of one as the output spells it."""
    if not hasattr(X, "name_of"):
        return name
    column, is_level, level = name.partition("=")
    return f"{X.name_of(column)}={level}" if is_level and name not in X.columns else str(X.name_of(name))


def _estimator(
    lam: float | None,
    gamma: list[float] | None,
    ridge: list[float] | None,
    escape: str,
    seed: int,
    **settings: Any,
) -> Any:
    import dist_escape as de

    choosing = {name: settings.pop(name) for name in _CHOOSING}
    settings["escape"] = None if escape == "none" else escape
    single, choosy = de.MCPRegressor, de.MCPRegressorCV
    if settings["family"] == "binomial":
        single, choosy, _ = de.MCPClassifier, de.MCPClassifierCV, settings.pop("family")
    settings |= {"ridge": ridge if len(ridge) > 1 else ridge[0]} if ridge else {}
    if lam is None:
        choosing["cv"] = choosing.pop("folds")
        return choosy(gammas=gamma, random_state=seed, **choosing, **settings)
    source_of = click.get_current_context().get_parameter_source
    for name in _CHOOSING:
        if source_of(name) is not ParameterSource.DEFAULT:
            raise InputError(f"--{name.replace('_', '-')} chooses lambda, which --lam fixes. Give one.")
    for flag, values in {"gamma": gamma, "ridge": ridge}.items():
        if values and len(values) > 1:
            raise InputError(
                f"--lam fits one point, and so takes one --{flag}. Leave --lam out to try several."
            )
    return single(lam, *(gamma or ()), **settings)


def _report(model: Any, more: dict[str, Any], as_json: bool) -> None:
    from dist_escape.regression.api.result import SOURCE_WORDS
    from dist_escape.regression.data.record import spelling_words

    result, coefficients = model.describe(), model.coefficients()
    result = {name: result[name] for name in ("rows", "features")} | more | result
    shares = dict(zip(model.surface_.feature_names, getattr(model, "selection_frequency_", ()), strict=False))
    if as_json:
        firmness = {name: share for name, share in shares.items() if share or name in coefficients}
        emit(
            result
            | {"coefficients": coefficients.to_dict()}
            | ({"selection_frequency": firmness} if shares else {}),
            as_json,
        )
        return
    # With enough digits to be given back: gamma 1.000001 must not read as the forbidden 1.
    result |= {name: f"{result[name]:.8g}" for name in ("lam", "gamma", "ridge")}
    result["source"] = SOURCE_WORDS[result["source"]]
    result.pop("doubts", None)  # Each was a warning.
    if "respelled" in result:
        result["respelled"] = {
            name: ", ".join(spelling_words(*pair) for pair in list(pairs.items())[:_MOST_COLUMNS_SHOWN])
            for name, pairs in result["respelled"].items()
        }
    emit(result | {part: _shortened(result[part]) for part in _ACCOUNT if part in result}, as_json)
    if len(coefficients):
        scale = f" of the log odds of {result['modelled_class']!r}" if "modelled_class" in result else ""
        click.echo(
            f"\ncoefficients{scale}, the most influential first"
            + ", and the share of folds that chose each" * bool(shares)
        )
    shown = coefficients.iloc[:_MOST_SHOWN]
    names = [name if name.isprintable() else repr(name) for name in shown.index]
    for label, (name, value) in zip(names, shown.items(), strict=True):
        click.echo(
            f"  {label:<{max(map(len, names))}}  {value:< 11.5g}{f'  {shares[name]:4.0%}' if shares else ''}".rstrip()
        )
    if len(coefficients) > len(shown):
        click.echo(f"  and {len(coefficients) - len(shown):,} more (--json lists all)")


def _shortened(part: dict[str, object] | list[str]) -> list[object]:
    most = _MOST_COLUMNS_SHOWN
    first: list[object] = [dict(list(part.items())[:most])] if isinstance(part, dict) else [*part[:most]]
    return first + [f"and {len(part) - most:,} more"] * (len(part) > most)
