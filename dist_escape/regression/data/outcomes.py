"""The outcome and the other values that each row has besides X: by their roles, and with labels as numbers."""

from collections.abc import Sequence
from typing import Any

import dask.array
import numpy as np
import pandas as pd
from sklearn.utils.validation import column_or_1d

from dist_escape.errors import InputError
from dist_escape.regression.data.arrays import as_lazy, is_dask_frame
from dist_escape.tables.cells import as_text, is_number
from dist_escape.tables.frames import as_pandas
from dist_escape.tables.table import listed, shown

_EVENT_NAMES, _TIME_NAMES = ("event", "status"), ("time", "duration")
_NO_AND_YES = (("no", "yes"), ("false", "true"), ("n", "y"), ("f", "t"), ("alive", "dead"))


def by_role(family: str, y: object, **others: object) -> dict[str, Any]:
    """Each is a column's name or its values. The events of a Cox model take the role "y"."""
    if y is None:
        raise InputError("MC+ regression requires y to be passed, but the target y is None.")
    if others.get("strata") is not None and family != "cox":
        raise InputError(
            'Strata belong to family="cox". For other families, make them an unpenalized category of X.'
        )
    roles = (_time_and_event(as_pandas(y)) if family == "cox" else {"y": y}) | others
    return {role: as_pandas(given) for role, given in roles.items() if given is not None}


def _time_and_event(y: Any) -> dict[str, Any]:
    if isinstance(y, np.ndarray) and y.dtype.names:
        y = pd.DataFrame(y)
    if isinstance(y, tuple | list) and len(y) == 2 and (isinstance(y, tuple) or isinstance(y[0], str)):
        return {"y": y[1], "time": y[0]}
    if len(getattr(y, "columns", ())) == 2:
        first, second = y.columns
        is_swapped = (
            str(first).lower() in _EVENT_NAMES or str(second).lower() in _TIME_NAMES or y[first].dtype == bool
        )
        return {"y": y[first], "time": y[second]} if is_swapped else {"y": y[second], "time": y[first]}
    if (table := as_lazy("y", y)) is None:
        table = np.asarray(y)
    if table.shape[1:] != (2,):
        raise InputError(
            f'For family="cox", y needs two columns, the time and the event, but has the shape {table.shape}.'
        )
    return {"y": table[:, 1], "time": table[:, 0]}


def has_labels(role: str, family: str) -> bool:
    return role == "strata" or (role == "y" and family in ("binomial", "cox"))


def at_hand(role: str, values: Any) -> Any:
    """Labels as a NumPy array, or as a Dask array of numbers."""
    if is_dask_frame(values) and values.dtype.kind not in "biuf":
        values = values.compute()
    if (lazy := as_lazy(role, values)) is not None:
        return lazy
    try:
        return column_or_1d(values.to_numpy() if isinstance(values, pd.Series) else values, warn=True)
    except ValueError as error:
        raise InputError(f"{role} must have one label a row: {error}") from None


def distinct_labels(role: str, values: Any) -> np.ndarray:
    found = dask.array.unique(values).compute() if isinstance(values, dask.array.Array) else pd.unique(values)
    try:
        return np.sort(found[~pd.isna(found)])
    except TypeError:
        raise InputError(f"{role} mixes kinds of labels: {listed(list(found))}. Use one kind.") from None


def labels_to_code(role: str, family: str, labels: np.ndarray, is_classifier: bool) -> np.ndarray | None:
    """Those of the distinct `labels` that stand for 0, 1, ..., or None if the values are to be taken as numbers."""
    is_numeric = all(isinstance(each, int | float | np.number | np.bool_) for each in labels[:3])
    if role == "strata":
        return labels
    if family == "cox":
        words = tuple(str(label).lower() for label in labels)
        if is_numeric or words in _NO_AND_YES:
            return None if is_numeric else labels
        raise InputError(
            f"The event has the labels {listed(labels.tolist())}. Use 1 for an event and 0 for a censored time."
        )
    if is_numeric and not is_classifier and np.all((labels >= 0) & (labels <= 1)):
        return None
    if is_numeric and not np.isfinite(labels.astype(float)).all():
        raise InputError("y has infinity. Correct it, or drop the row.")
    if is_numeric and np.any(labels.astype(float) % 1) and len(labels) > 2:
        raise InputError(
            "Unknown label type: continuous. A yes/no model needs two classes; for numbers, fit a regressor."
        )
    if len(labels) > 2:
        raise InputError(
            f"Only binary classification is supported, but y has {len(labels):,} classes: {listed(labels.tolist())}. "
            "Merge them into two, or wrap the model in scikit-learn's OneVsRestClassifier."
        )
    if len(labels) < 2:
        raise InputError(
            f"y has only one class, {listed(labels.tolist())}, so there is nothing to tell apart."
        )
    return labels


def coded(values: Any, labels: np.ndarray, role: str) -> Any:
    """The place of each value among `labels`, and NaN for a missing one. 7, 7.0 and "7" are the same label."""
    if isinstance(values, dask.array.Array):
        return values.map_blocks(coded, labels, role, meta=np.empty(0))
    codes, distinct = pd.factorize(np.asarray(values))
    places = pd.Index(_texts(labels), dtype=object).get_indexer(_texts(distinct))
    if (places < 0).any():
        unknown = shown(distinct.tolist()[places.argmin()])
        raise InputError(
            f"{role} has the label {unknown}, but the fit had {listed(np.asarray(labels).tolist())}."
        )
    return np.append(places, np.nan)[codes]


def _texts(labels: np.ndarray) -> list[str]:
    values = (int(each) if isinstance(each, bool) else each for each in np.asarray(labels).tolist())
    return [text.strip() for text in as_text(values).to_pylist()]


def refuse_words(role: str, name: object, words: Sequence[object]) -> None:
    """For a role that needs numbers, whose column has these distinct texts."""
    if words and not any(is_number(str(word)) for word in words):
        remedy = (
            'For two classes, use family="binomial" (--family binomial).'
            if role == "y"
            else "Name another column."
        )
        raise InputError(
            f"The column {shown(name)} for {role} holds text, such as {shown(words[0])}. {remedy}"
        )
