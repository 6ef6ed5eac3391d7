"""`fit` and `tune`."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

import click

from dist_escape.cli import options
from dist_escape.cli.options import NumberList
from dist_escape.cli.rating_options import rating_options, read_ratings
from dist_escape.errors import InputError

if TYPE_CHECKING:
    from dist_escape.ratings.dataset import Ratings

_FRACTION = click.FloatRange(0, 1, min_open=True, max_open=True)
_ESTIMATORS = {
    "explicit": "MatrixFactorization",
    "implicit": "ImplicitFactorization",
    "bayesian": "BayesianFactorization",
}


def _escape(
    _context: click.Context, _parameter: click.Parameter, value: str | None
) -> list[str] | str | None:
    return value.split(",") if value and "," in value else value


def _weight(_context: click.Context, _parameter: click.Parameter, value: str | None) -> float | str | None:
    try:
        return None if value is None else float(value)
    except ValueError:
        return value


# A flag that is not given stays None, and the estimator's own default then holds.
_shared_options = options.stacked(
    click.option(
        "--model",
        "kind",
        type=click.Choice(list(_ESTIMATORS)),
        default="explicit",
        show_default=True,
        help="explicit predicts ratings, and bayesian does so better and with nothing to tune. "
        "implicit learns lists from clicks, plays, purchases or ratings.",
    ),
    click.option("--out", metavar="MODEL", help="Save the model here."),
    click.option(
        "--test-fraction", type=_FRACTION, metavar="F", help="Hold out this share, and score the model on it."
    ),
    click.option(
        "--split",
        type=click.Choice(["random", "time", "user-time"]),
        default="random",
        show_default=True,
        help="Hold out at random, the latest ratings, or each user's latest.",
    ),
    click.option(
        "--penalty",
        metavar="NAME",
        help="sqrt (default), count or paper. Implicit: frequency (default), count or constant.",
    ),
    click.option("--biases/--no-biases", default=None, help="Explicit only. Default: with biases."),
    click.option("--lam-bias", type=float, help="Explicit only: the penalty on the biases. Default: 3."),
    click.option(
        "--confidence",
        type=click.Choice(["auto", "log", "linear", "binary"]),
        help="Implicit only: how strengths count.",
    ),
    click.option("--alpha", type=float, help="Implicit only: weigh pairs as Spark's alpha does."),
    click.option("--nonnegative", is_flag=True, default=None, help="Keep all factors at 0 or above."),
    click.option(
        "--solver",
        type=click.Choice(["auto", "exact", "block", "cg"]),
        help="cg is for implicit only. Default: auto, by the rank.",
    ),
    click.option(
        "--escape",
        callback=_escape,
        help="auto (default), none, or any of scaling, random, greedy, rebalance, extrapolate, spectral, "
        "projection, continuation, with commas.",
    ),
    click.option("--sample-size", type=int, help="Rows a side in a joint search. Default: 50."),
    click.option("--max-sweeps", type=int, help="Default: 100. Implicit: 50."),
    click.option(
        "--tol", type=float, help="Least relative gain; 0 runs all sweeps. Default: 1e-4. Implicit: 1e-3."
    ),
    click.option("--dtype", type=click.Choice(["float32", "float64"]), help="Default: float32."),
    options.seed_option,
    options.overwrite_option,
    options.json_option,
    rating_options,
    options.cluster_options,
)


@dataclass(frozen=True)
class _Job:
    """The flags that are not parameters of the estimator."""

    source: str
    kind: str
    out: str | None
    test_fraction: float | None
    split: str
    seed: int
    overwrite: bool
    as_json: bool
    reading: dict[str, Any]

    @staticmethod
    def taken_from(flags: dict[str, Any]) -> "_Job":
        return _Job(**{field.name: flags.pop(field.name) for field in fields(_Job)})

    def estimator(self, flags: dict[str, Any], suffix: str = "") -> Any:
        """With its parameters and its output's path checked, before any data is read."""
        import dist_escape as de

        if self.kind == "bayesian" and suffix:
            raise InputError("--model bayesian has nothing to tune. Use `dist-escape fit`.")
        estimator = getattr(de, _ESTIMATORS[self.kind] + suffix)
        given = {
            name: None if value == "none" else value for name, value in flags.items() if value is not None
        }
        self.require_taken(given, estimator)
        model = estimator(random_state=self.seed, **given)
        model._settings()
        if self.out is not None:
            options.check_output(self.out, model._FORMAT.kind, self.overwrite, flags.get("checkpoint"))
        return model

    def require_taken(self, given: dict[str, Any], function: Callable[..., object]) -> None:
        for name in sorted(given.keys() - inspect.signature(function).parameters.keys()):
            raise InputError(
                f"--{name.replace('_', '-')} does not apply to --model {self.kind}. Leave it out."
            )

    def held_out(self, ratings: "Ratings", fraction: float | None) -> tuple["Ratings", "Ratings | None"]:
        return ratings.split(fraction, self.seed, by=self.split) if fraction else (ratings, None)

    def conclude(self, model: Any, known: "Ratings", test: "Ratings | None") -> dict[str, Any]:
        """Score and save. `known` are the ratings that were not held out for the test."""
        scores = {}
        try:
            if test:
                scores = model.evaluate(
                    test, **{"exclude": known} if model._IS_OF_EVENTS else {"baseline": True}
                )
                model._result = replace(model._result, held_out=model._result.held_out | {"test": scores})
        finally:
            if self.out is not None:
                model.save(self.out, overwrite=self.overwrite)
        names = {"n": "n_test", "n_users": "n_test_users"}
        return model.describe() | {names.get(name, name): value for name, value in scores.items()}


@click.command()
@click.argument("source")
@click.option("--rank", type=int, help="Default: 32. Implicit: 64.")
@click.option("--lam", callback=_weight, help="The penalty's weight, or auto (default).")
@click.option("--unobserved-weight", callback=_weight, help="Implicit only: a number, or auto (default).")
@click.option("--init", metavar="MODEL", help="Start from this earlier model.")
@click.option(
    "--validation-fraction", type=_FRACTION, metavar="F", help="Hold out this share to watch the score."
)
@click.option("--patience", type=int, metavar="N", help="Stop N sweeps after the best validation score.")
@click.option(
    "--user-features", metavar="FILE", help="Bayesian only: a table whose first column is the user."
)
@click.option("--item-features", metavar="FILE", help="Bayesian only: likewise for the items.")
@options.checkpoint_option
@click.option("--checkpoint-every", type=int, metavar="SWEEPS", help="Default: 5.")
@_shared_options
def fit(validation_fraction: float | None, **flags: Any) -> None:
    """Factorize a file or a store of ratings or events."""
    from dist_escape.cli.serving import load_factorization

    job = _Job.taken_from(flags)
    inputs = {name: path for name in ("init", "user_features", "item_features") if (path := flags.pop(name))}
    model = job.estimator(flags)
    job.require_taken(inputs, model.fit)
    if flags["patience"] and not validation_fraction:
        raise InputError("--patience stops on the validation error. Add --validation-fraction.")
    if "init" in inputs:
        inputs["init"] = load_factorization(inputs["init"])
    known, test = job.held_out(read_ratings(job.source, job.reading, model), job.test_fraction)
    train, validation = job.held_out(known, validation_fraction)
    model.fit(train, validation=validation, **inputs)
    options.emit(job.conclude(model, known, test), job.as_json)


@click.command()
@click.argument("source")
@click.option("--ranks", type=NumberList(int), help="Such as 10,32,64. Default: 32. Implicit: 64.")
@click.option("--lams", type=NumberList(float), help="Such as 0.8,1.2,2. Default: around the automatic lam.")
@click.option("--unobserved-weights", type=NumberList(float), help="Implicit only. Default: likewise.")
@click.option("--folds", "cv", type=int, default=5, show_default=True)
@click.option(
    "--metric", metavar="NAME", help="rmse (default) or mae. Implicit: ndcg (default), recall or precision."
)
@_shared_options
def tune(**flags: Any) -> None:
    """Choose lam and rank by cross-validation, then fit."""
    job = _Job.taken_from(flags)
    model = job.estimator(flags, "CV")
    train, test = job.held_out(read_ratings(job.source, job.reading, model), job.test_fraction)
    grid = model.fit(train)._mean_scores()
    result = job.conclude(model, train, test) | {f"cv_{model.metric}": model.best_score_}
    if job.as_json:
        result["grid"] = grid.to_dict("records")
    else:
        click.echo(f"{grid.to_string(index=False, float_format='{:.4f}'.format)}\n")
    options.emit(result, job.as_json)
