"""The tables that regression models are fitted to, and `predict` and `evaluate` for those models."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import click

from dist_escape.errors import InputError
from dist_escape.tables.options import ReadOptions

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

transpose_option = click.option(
    "--transpose", is_flag=True, help="For regression: each row is a variable, named in the first column."
)


def open_table(
    path: str, options: ReadOptions, drop: Sequence[str], transpose: bool
) -> tuple[Any, "np.ndarray | None"]:
    """X, and the labels if it is a libsvm file."""
    from dist_escape.regression.data.tables import FileTable
    from dist_escape.regression.data.zarr_table import ZarrTable
    from dist_escape.tables.reshaped import read_libsvm

    is_zarr = path.rstrip("/").endswith(".zarr")
    is_plain = is_zarr or options.format or options.delimiter
    found = (ZarrTable.open(path, drop), None) if is_zarr else None if is_plain else read_libsvm(path)
    if found and transpose:
        raise InputError("--transpose applies to text, Parquet and Excel tables. Leave it out.")
    return found or (FileTable.open(path, options, drop, transpose), None)


def _new_rows(
    model: Any, path: str, options: ReadOptions, transpose: bool
) -> tuple[Any, "np.ndarray | None"]:
    from dist_escape.regression.data.tables import FileTable

    if not hasattr(model, "coef_"):
        raise InputError("That is a whole surface, which has no one prediction. Give a model from `regress`.")
    X, labels = open_table(path, options, (), transpose)
    if isinstance(X, FileTable):
        X = model._rows(X).source  # with its columns spelled as in the fit
    if labels is not None:
        # A sparse file is only as wide as its last feature that is not 0.
        X.resize(X.shape[0], len(model.coef_))
    return X, labels


def evaluate_table(
    model: Any, path: str, target: str | None, options: ReadOptions, transpose: bool
) -> dict[str, float]:
    from dist_escape.tables.table import shown

    X, labels = _new_rows(model, path, options, transpose)
    y: Any = labels
    if target and labels is None:
        y, time = X.name_of(target), model.surface_._record.roles.get("time")
        y = (time, y) if model.family == "cox" else y
    elif labels is None and (fitted := model.surface_._record.roles.get("y")) not in X.columns:
        cause = (
            "The fit's target had no name" if fitted is None else f"The table has no column {shown(fitted)}"
        )
        raise InputError(f"{cause}. Name the column to compare with by --target.")
    return dict(model.evaluate(X, y))


def predicted_frames(
    model: Any, path: str, options: ReadOptions, transpose: bool, times: Sequence[float] | None
) -> Iterator["pd.DataFrame"]:
    """A row for each row of the table, in its order."""
    import numpy as np
    import pandas as pd

    from dist_escape.regression.data.tables import FileTable

    X = _new_rows(model, path, options, transpose)[0]
    if times and model.family != "cox":
        raise InputError("--times gives survival probabilities, and needs a model of --family cox.")
    for rows in model._rows(X).frames(("offset", "strata")) if isinstance(X, FileTable) else [X]:
        frame = pd.DataFrame({"prediction": np.asarray(model.predict(rows))})
        if model._IS_CLASSIFIER:
            frame[f"probability_of_{model.classes_[1]}"] = np.asarray(model.predict_proba(rows))[:, 1]
        if times:
            frame[[f"survival_at_{time:g}" for time in times]] = model.predict_survival(
                rows, times
            ).to_numpy()
        yield frame
