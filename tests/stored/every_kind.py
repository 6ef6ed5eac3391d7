"""One archive of every kind and variant that release 0.2.0 writes, and that release's own answers from each.

It uses only the public names, and sizes that it lowers, so that a release can run it:

python -m tests.stored.every_kind FOLDER
"""

import json
import math
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import dist_escape as de

HALF_WAY, LAST_SWEEP = 5, 8
GRID = {"n_lambdas": 4, "lambda_min_ratio": 0.1, "gammas": [math.inf, 4.0]}
NUMBERS = ["x0", "x1", "x2", "x3"]
MIXED = [*NUMBERS, "gappy", "colour", "answer", "day", "constant"]

# The source of each store, and the options of its ingest.
STORES = {
    "plain": (lambda log: log[["user", "item", "rating"]], {"shards": 2}),
    "timed": (lambda log: log[["name", "title", "rating", "timestamp"]], {"user": "name", "item": "title"}),
    "dated": (
        lambda log: log[["user", "item", "rating"]].assign(date=pd.to_datetime(log["timestamp"], unit="s")),
        {},
    ),
    "clicks": (
        lambda log: repeated(log)[["name", "item", "timestamp"]],
        {"user": "name", "implicit": True, "shards": 2},
    ),
    "plays": (lambda log: repeated(log)[["user", "item", "plays"]], {"rating": "plays", "implicit": True}),
}
# The class, the store and the parameters of each factorization. Those without "CV" also leave a checkpoint.
FACTORIZATIONS = {
    "explicit": ("MatrixFactorization", "plain", {"rank": 3, "tol": 0}),
    "validated": ("MatrixFactorization", "timed", {"rank": 2, "lam": 0.3, "tol": 0, "patience": 50}),
    "nonnegative": (
        "MatrixFactorization",
        "plain",
        {"rank": 2, "lam": 0.3, "tol": 0, "nonnegative": True, "biases": False},
    ),
    "explicit-cv": ("MatrixFactorizationCV", "plain", {"ranks": 2, "lams": [0.3, 1.0], "cv": 2}),
    "clicks": ("ImplicitFactorization", "clicks", {"rank": 3, "tol": 0}),
    "plays": (
        "ImplicitFactorization",
        "plays",
        {"rank": 3, "tol": 0, "lam": 0.1, "alpha": 2.0, "confidence": "linear"},
    ),
    "clicks-cv": (
        "ImplicitFactorizationCV",
        "clicks",
        {"ranks": 2, "lams": [0.1], "unobserved_weights": [0.2, 0.5], "cv": 2},
    ),
    "bayesian": ("BayesianFactorization", "timed", {"rank": 2}),
    "features": ("BayesianFactorization", "plain", {"rank": 2}),
}
# The class, the parameters, the columns of X and of y, and the columns that are given by keyword.
# Without columns of X, it is an array. Each also leaves a checkpoint.
REGRESSIONS = {
    "surface": ("mcp_surface", GRID, MIXED, "y", {}),
    "surface-binomial": ("mcp_surface", {**GRID, "family": "binomial", "penalty": "scad"}, None, "yes", {}),
    "gaussian": ("MCPRegressor", {"lam": 0.1, "ridge": 0.1}, MIXED, "y", {"sample_weight": "weight"}),
    "array": (
        "MCPRegressor",
        {"lam": 0.1, "penalty": "scad", "gamma": 3.7, "fit_intercept": False},
        None,
        "y",
        {},
    ),
    "shares": (
        "MCPRegressor",
        {"lam": 0.02, "family": "binomial"},
        NUMBERS,
        "share",
        {"sample_weight": "trials"},
    ),
    "poisson": ("MCPRegressor", {"lam": 0.1, "family": "poisson"}, MIXED, "count", {"offset": "exposure"}),
    "cox": ("MCPRegressor", {"lam": 0.1, "family": "cox"}, NUMBERS, ["time", "status"], {"strata": "site"}),
    "gaussian-cv": ("MCPRegressorCV", {**GRID, "cv": 2, "ridge": [0, 0.5]}, MIXED, "y", {}),
    "poisson-bic": (
        "MCPRegressorCV",
        {**GRID, "family": "poisson", "criterion": "bic"},
        NUMBERS,
        "count",
        {},
    ),
    "cox-cv": ("MCPRegressorCV", {**GRID, "family": "cox", "cv": 2}, NUMBERS, ["time", "status"], {}),
    "classifier": ("MCPClassifier", {"lam": 0.08}, MIXED, "label", {}),
    "classifier-cv": ("MCPClassifierCV", {**GRID, "cv": 2, "scoring": "auc"}, NUMBERS, "yes", {}),
}


def read(folder, name):
    return pd.read_csv(folder / f"{name}.csv").round(3)  # the same bits from any parser


def repeated(log):
    return pd.concat([log, log[::7].assign(timestamp=log["timestamp"][::7] + 5)], ignore_index=True)


def factorize(folder, name, sweeps, checkpoint=None, callback=None):
    kind, store, parameters = FACTORIZATIONS[name]
    ratings, more = de.open_ratings(folder / f"store-{store}"), {}
    if kind.endswith("CV"):
        return getattr(de, kind)(**parameters, max_sweeps=sweeps).fit(ratings)
    if name == "validated":
        ratings, more["validation"] = ratings.split(0.2)
    if name == "features":
        more = {f"{side}_features": read(folder, f"{side}s").set_index("id") for side in ("user", "item")}
    dtype = "float32" if name in ("explicit", "clicks") else "float64"
    model = getattr(de, kind)(**parameters, max_sweeps=sweeps, checkpoint=checkpoint, dtype=dtype)
    return model.fit(ratings, callback=callback, **more)


def rows_of(folder, name):
    _, _, columns, y, given = REGRESSIONS[name]
    table = read(folder, "table")
    X = table[columns] if columns else table[NUMBERS].to_numpy()
    return X, table[y], {keyword: table[column] for keyword, column in given.items()}


def regress(folder, name, checkpoint=None):
    (kind, parameters, *_), (X, y, given) = REGRESSIONS[name], rows_of(folder, name)
    if kind == "mcp_surface":
        return de.mcp_surface(X, y, **parameters, **given, checkpoint=checkpoint)
    return getattr(de, kind)(**parameters, checkpoint=checkpoint).fit(X, y, **given)


def store_answers(ratings):
    answers = {"frame": ratings.to_frame(), "describe": ratings.describe()}
    answers["random"] = ratings.split(0.3)[1].to_frame()
    if answers["describe"]["has_times"]:
        answers |= {by: ratings.split(0.3, by=by)[1].to_frame() for by in ("time", "user-time")}
    return answers


def factorization_answers(folder, name, model):
    ratings = de.open_ratings(folder / f"store-{FACTORIZATIONS[name][1]}")
    frame = ratings.to_frame()
    stranger = "stranger" if isinstance(frame["user"][0], str) else 1000
    newcomer = frame[frame["user"] == frame["user"][0]].assign(user=stranger)
    pairs = pd.concat([frame[::9], newcomer[:2]])[["user", "item"]]
    answers = {
        "predict": model.predict(pairs),
        "recommend": model.recommend(list(ratings.user_ids[:3]), 3, exclude=ratings),
        "similar": model.similar_items(list(ratings.item_ids[:2]), 3, min_ratings=1),
        "folded in": model.fold_in(newcomer).predict(pairs),
        "history": model.history_.drop(columns="seconds"),
    }
    if isinstance(model, de.BayesianFactorization):
        answers["std"] = model.predict(pairs, return_std=True)[1]
    return answers | fitted_attributes(
        model,
        "user_ids item_ids user_factors item_factors user_biases item_biases lam mean objective n_sweeps",
    )


def regression_answers(folder, name, model):
    X, _, given = rows_of(folder, name)
    X, offset = X[:12], {"offset": given["offset"][:12]} if "offset" in given else {}
    surface = getattr(model, "surface_", model)
    answers = {"predict": model.predict(X, **offset), "coefficients": np.asarray(surface.coef)}
    answers |= {key: getattr(surface, key) for key in ("lambdas", "intercept", "objective", "column_names")}
    if hasattr(model, "predict_proba"):
        answers["probabilities"] = model.predict_proba(X)
    if surface.family == "cox":
        strata = {"strata": given["strata"][:12]} if given else {}
        answers["survival"] = model.predict_survival(X, [0.5, 2], **strata).to_numpy()
    return answers | fitted_attributes(
        model, "coef intercept classes feature_names_in cv_error fold_errors bic"
    )


def fitted_attributes(model, names):
    return {f"{name}_": getattr(model, f"{name}_") for name in names.split() if hasattr(model, f"{name}_")}


def saved_answers(model):
    """What a model knows only of the fit that made it."""
    answers = fitted_attributes(model, "cv_results best_score selection_frequency")
    return answers | ({"parameters": model.get_params()} if hasattr(model, "get_params") else {})


def plain(value):
    """As JSON holds it."""
    if isinstance(value, pd.DataFrame | dict):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value


def write_sources(folder):
    rng = np.random.default_rng(0)
    users, items = np.nonzero(rng.random((24, 16)) < 0.5)
    stars = 3 + rng.normal(size=(24, 2)) @ rng.normal(size=(2, 16)) + 0.3 * rng.normal(size=(24, 16))
    log = pd.DataFrame({"user": users, "item": items, "rating": stars[users, items].round(1).clip(0.5, 5)})
    log["name"], log["title"] = [f"zoë {user}" for user in users], [f"film {item}" for item in items]
    log["timestamp"] = 1_600_000_000 + 1000 * rng.permutation(len(log))
    log.assign(plays=rng.integers(1, 40, len(log))).to_csv(folder / "log.csv", index=False)
    about = {"id": range(25), "age": rng.normal(40, 9, 25).round(1), "job": rng.choice(["cook", "pilot"], 25)}
    pd.DataFrame(about).to_csv(folder / "users.csv", index=False)
    about = {"id": range(16), "genres": rng.choice(["War|Drama", "Drama", "Comedy|War", "Comedy"], 16)}
    pd.DataFrame(about).to_csv(folder / "items.csv", index=False)

    n = 90
    table = pd.DataFrame(rng.normal(size=(n, 4)), columns=NUMBERS)
    table["gappy"] = np.where(np.arange(n) % 8 == 1, np.nan, rng.normal(size=n))
    table["colour"], table["answer"] = rng.choice(["red", "Green", "blåue"], n), rng.choice(["yes", "no"], n)
    table["day"] = (pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 900, n), "D")).astype(str)
    table["constant"], table["site"] = 1, rng.choice(["north", "south"], n)
    signal = table["x0"] - 0.7 * table["x2"] + (table["colour"] == "Green") + 0.8 * (table["answer"] == "yes")
    signal += 0.6 * table["gappy"].fillna(0) - 0.7
    table["y"], table["weight"] = signal + 0.5 * rng.normal(size=n), rng.uniform(0.5, 2, n)
    table["yes"] = (signal + rng.logistic(size=n) > 0).astype(int)
    table["label"], table["trials"] = np.where(table["yes"], "ill", "well"), rng.integers(2, 9, n)
    table["share"] = rng.binomial(table["trials"], 1 / (1 + np.exp(-signal))) / table["trials"]
    table["exposure"] = rng.normal(0, 0.3, n)
    table["count"] = rng.poisson(np.exp(0.5 * signal + table["exposure"]))
    table["time"], table["status"] = (
        rng.exponential(np.exp(-signal)) + 0.01,
        (rng.random(n) < 0.8).astype(int),
    )
    table.round(3).to_csv(folder / "table.csv", index=False)


def write_all(folder):
    from dist_escape.cli.cluster import local_client

    write_sources(folder)
    log, answers = read(folder, "log"), {}
    for name, (source, options) in STORES.items():
        de.ingest(source(log), folder / f"store-{name}", **options)
    de.open_ratings(folder / "store-timed").split(0.3)[0].save(folder / "store-subset")
    # In earnest, a row is kept in segments from 2 million ratings on.
    with (
        mock.patch("dist_escape.ratings.ingest.parcels.LONG_ROW", 4),
        mock.patch("dist_escape.ratings.shard.LONG_ROW", 4),
    ):
        de.ingest(
            log[log["item"] < 2][["user", "item", "rating", "timestamp"]], folder / "store-segments", shards=2
        )
    for store in sorted(folder.glob("store-*")):
        answers[store.name] = store_answers(de.open_ratings(store))

    for name, (kind, *_) in FACTORIZATIONS.items():
        if not kind.endswith("CV"):
            factorize(folder, name, HALF_WAY, folder / f"checkpoint-{name}")
        factorize(folder, name, LAST_SWEEP).save(folder / f"model-{name}")
        model = de.load(folder / f"model-{name}")
        answers[f"model-{name}"] = factorization_answers(folder, name, model)
        answers[f"saved-model-{name}"] = saved_answers(model)
    # In earnest, a side stays in parts on the workers, which write it, from 200 MB on.
    with mock.patch("dist_escape.factorization.engine.routes.LARGE_SIDE", 0), local_client(1, threads=1):
        factorize(folder, "explicit", LAST_SWEEP).save(folder / "model-in-parts")
    answers["model-in-parts"] = factorization_answers(folder, "explicit", de.load(folder / "model-in-parts"))

    for name in REGRESSIONS:
        regress(folder, name, folder / f"mcp-checkpoint-{name}").save(folder / f"mcp-{name}")
        model = de.load(folder / f"mcp-{name}")
        answers[f"mcp-{name}"] = regression_answers(folder, name, model)
        answers[f"saved-mcp-{name}"] = saved_answers(model)
    (folder / "answers.json").write_text(json.dumps(plain(answers)))


if __name__ == "__main__":
    write_all(Path(sys.argv[1]))
