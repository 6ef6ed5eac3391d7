"""The outcome and the other values that each row has besides X: by their roles, and with labels as numbers."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import dask.array
import numpy as np
import pandas as pd
from sklearn.utils.validation import column_or_1d

from dist_escape.errors import InputError
from dist_escape.regression.data.arrays import as_lazy
from dist_escape.tables.cells import as_text, folded
from dist_escape.tables.frames import collected_together, is_lazy_frame
from dist_escape.tables.pairing import in_sequence
from dist_escape.tables.quantities import Quantity
from dist_escape.tables.row_order import is_dask_frame
from dist_escape.tables.spellings import in_order, places_among, respellings
from dist_escape.tables.table import listed, shown

_EVENT_NAMES, _TIME_NAMES = ("event", "status"), ("time", "duration")
_NO_AND_YES = (("no", "yes"), ("false", "true"), ("n", "y"), ("f", "t"))
_WITHOUT_EVENT = ("censored", "alive", "living", "survived")
# Under the first names a 1 means that there was no event. Under the second, published data has it both ways.
_MARKS_CENSORING = re.compile(
    r"(?!.*((un|no[nt]?.?)censored|[\W_](or|vs)[\W_]))"
    r"(.*censored.*|cnsr|(.*[\W_]|is|still)?(alive|survived)|lost.?to.?follow.?up)"
)
_MAY_MARK_CENSORING = re.compile(r"(.*[\W_]|is)?cens(or|oring|orship)?([\W_].*)?")


def by_role(family: str, X: Any, y: object, **others: object) -> tuple[Any, dict[str, Any]]:
    """X, and for each role a column's name or its values. The events of a Cox model take the role "y"."""
    if y is None:
        raise InputError("MC+ regression requires y to be passed, but the target y is None.")
    if others.get("strata") is not None and family != "cox":
        raise InputError(
            'Strata belong to family="cox". For other families, make them an unpenalized category of X.'
        )
    if is_lazy_frame(y):  # before its columns are taken apart
        X, y, *collected = collected_together([X, y, *others.values()])
        others = dict(zip(others, collected, strict=True))
    roles = (_time_and_event(in_sequence("y", y)) if family == "cox" else {"y": y}) | others
    return X, {role: given for role, given in roles.items() if given is not None}


def _time_and_event(y: Any) -> dict[str, Any]:
    columns = _columns_of(y)
    if len(columns) == 2:
        (first, one), (second, other) = columns.items()
        is_swapped = (
            (name := str(first).lower()) in _EVENT_NAMES
            or bool(_MARKS_CENSORING.fullmatch(name) or _MAY_MARK_CENSORING.fullmatch(name))
            or str(second).lower() in _TIME_NAMES
            or str(_type_of(one)).lower().startswith("bool")
        )
        return {"y": one, "time": other} if is_swapped else {"y": other, "time": one}
    if isinstance(y, pd.Index | pd.Series | np.ndarray) and y.shape == (2,):
        y = y.tolist()
    if isinstance(y, tuple | list) and len(y) == 2 and (isinstance(y, tuple) or isinstance(y[0], str)):
        return {"y": y[1], "time": y[0]}
    if (table := y if isinstance(y, dask.array.Array) else as_lazy("y", y)) is None:
        table = np.asarray(y)
    if table.shape[1:] != (2,):
        raise InputError(
            f'For family="cox", y needs two columns, the time and the event, but has the shape {table.shape}.'
        )
    return {"y": table[:, 1], "time": table[:, 0]}


def _columns_of(frame: Any) -> dict[Any, Any]:
    """Those of polars and Arrow stay frames, since pandas would give them an index."""
    if isinstance(frame, np.ndarray):
        return {name: frame[name] for name in frame.dtype.names or ()}
    if isinstance(frame, pd.DataFrame) or (is_dask_frame(frame) and frame.ndim == 2):
        return {name: frame[name] for name in frame.columns}
    names = getattr(frame, "column_names", None) or getattr(frame, "columns", ())
    return {name: frame.select([name]) for name in names}


def _type_of(column: Any) -> object:
    if hasattr(column, "dtype"):
        return column.dtype
    return column.dtypes[0] if hasattr(column, "dtypes") else column.schema.types[0]


def column_name(given: object) -> str | None:
    """Of a series, or a name as it is."""
    name = (
        given if isinstance(given, str) else getattr(given, "name", None) if hasattr(given, "index") else None
    )
    return name if isinstance(name, str) else None


def marks_censoring(name: str | None) -> bool:
    return bool(name and _MARKS_CENSORING.fullmatch(folded(name)))


def doubt_about_event(given: object, labels: np.ndarray | None) -> str | None:
    """`~frame["censored"]` keeps its name, so only a column that is given by name is turned round."""
    name = column_name(given)
    if not name or (labels is not None and folded(str(labels[0])) in _WITHOUT_EVENT):
        return None
    event = shown(1 if labels is None else labels.tolist()[1])
    if isinstance(given, str) and marks_censoring(name):
        return (
            f"The column {shown(name)} is read as its name says, so the rows with {event} are the events. "
            "If they are not, rename it to 'event'."
        )
    if marks_censoring(name) or _MAY_MARK_CENSORING.fullmatch(folded(name)):
        return (
            f"In the column {shown(name)}, the rows with {event} are taken for the events. If they are the censored "
            "ones, turn the column round. If not, rename it to 'event'."
        )
    return None


class Labels(NamedTuple):
    """Of one role."""

    to_code: np.ndarray | None  # those that stand for 0, 1, ..., or None if the values are taken as numbers
    respelled: dict[str, str]

    @staticmethod
    def of(
        role: str, family: str, counts: Mapping[Any, int], dtype: Any, is_classifier: bool, name: str | None
    ) -> "Labels":
        """From how often each label occurs. `name` is that of a column that was given by name."""
        usual = respellings(counts) if all(isinstance(label, str) for label in counts) else {}
        try:
            distinct = np.array(in_order(set(counts) - set(usual), usual), dtype)
        except TypeError:
            raise InputError(f"{role} mixes kinds of labels: {listed(list(counts))}. Use one kind.") from None
        if role == "strata":
            return Labels(distinct, usual)
        return Labels(
            event_labels(distinct, name) if family == "cox" else _classes(distinct, is_classifier), usual
        )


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


def label_counts(values: Any) -> dict[Any, int]:
    """Of those that are not missing. Only texts need their counts."""
    if isinstance(values, dask.array.Array):
        values = dask.array.unique(values).compute()
    codes, distinct = pd.factorize(values)
    return dict(zip(distinct, np.bincount(codes[codes >= 0]).tolist(), strict=True))


def _are_numbers(labels: np.ndarray) -> bool:
    return all(isinstance(each, int | float | np.number | np.bool_) for each in labels[:3])


def event_labels(labels: np.ndarray, name: str | None) -> np.ndarray | None:
    """The label of a censored time and that of an event, or None if they are 0 and 1."""
    if _are_numbers(labels):
        return np.array([1, 0]) if marks_censoring(name) and set(labels.tolist()) <= {0, 1} else None
    words = [folded(str(label)) for label in labels]
    if len(words) == 2 and (words[0] in _WITHOUT_EVENT) != (words[1] in _WITHOUT_EVENT):
        return labels if words[0] in _WITHOUT_EVENT else labels[::-1]
    if tuple(sorted(words)) in _NO_AND_YES:
        return labels[np.argsort(words)][:: -1 if marks_censoring(name) else 1]
    raise InputError(
        f"The event has the labels {listed(labels.tolist())}. Use 1 for an event and 0 for a censored time."
    )


def _classes(labels: np.ndarray, is_classifier: bool) -> np.ndarray | None:
    is_numeric = _are_numbers(labels)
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
    if is_dask_frame(values):
        return values.map_partitions(_coded_series, labels, role, meta=(values.name, float))
    codes, distinct = pd.factorize(np.asarray(values))
    places = places_among(_texts(labels), _texts(distinct))
    if (places < 0).any():
        unknown = shown(distinct.tolist()[places.argmin()])
        raise InputError(
            f"{role} has the label {unknown}, but the fit had {listed(np.asarray(labels).tolist())}."
        )
    return np.append(places, np.nan)[codes]


def _coded_series(values: pd.Series, labels: np.ndarray, role: str) -> pd.Series:
    return pd.Series(coded(values, labels, role), values.index, name=values.name)


def _texts(labels: np.ndarray) -> list[str]:
    values = (int(each) if isinstance(each, bool) else each for each in np.asarray(labels).tolist())
    return [text.strip() for text in as_text(values).to_pylist()]


def refuse_words(role: str, name: object, words: Sequence[object]) -> None:
    """For a role that needs numbers, whose column has these distinct texts."""
    if words and not any(Quantity.of(str(word)) for word in words):
        remedy = (
            'For two classes, use family="binomial" (--family binomial).'
            if role == "y"
            else "Name another column."
        )
        raise InputError(
            f"The column {shown(name)} for {role} holds text, such as {shown(words[0])}. {remedy}"
        )
