"""Values that are given beside X, one for each row, kept with their rows."""

from collections.abc import Iterator, KeysView, Mapping, Sequence, ValuesView
from collections.abc import Set as AbstractSet
from functools import cached_property
from typing import Any

import dask.array
import numpy as np
import pandas as pd

from dist_escape.errors import InputError
from dist_escape.runtime.outages import losses_as_transient
from dist_escape.runtime.scheduler import current_client
from dist_escape.tables.frames import as_pandas, collected_together
from dist_escape.tables.row_order import RowOrder, in_fixed_order, is_dask_frame, was_sorted_unasked
from dist_escape.warning import warn

_PERSIST = "call frame = frame.persist() first, which fixes the order"


def paired(X: Any, given: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """X and the `given` values, such that equal positions are the same row, each time that they are computed.

    None and the names of columns pass as they are. Keys are the arguments' names, for messages.
    """
    with losses_as_transient(current_client()):
        return _paired(X, given)


def _paired(X: Any, given: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    given = {role: in_sequence(role, values) for role, values in given.items()}
    had_index = {role: _has_index(values) for role, values in given.items()}
    rows_have_index = _has_index(X)
    X, *converted = map(as_pandas, collected_together([X, *given.values()]))
    given = dict(zip(given, converted, strict=True))
    others = [role for role, values in given.items() if not (values is None or isinstance(values, str))]
    if own := {role: given[role] for role in others if are_of_one_frame(X, given[role])}:
        X, columns = _computed_as_one(X, own)
        given, others = given | columns, [role for role in others if role not in own]
    rows = first = _Rows("X", X, rows_have_index)
    for role in others:
        beside = _Rows(role, given[role], had_index[role])
        if not first.has_index and not first.order and isinstance(beside.given, pd.Series):
            first = beside  # an array has no labels, but the others must still agree among themselves
        given[role] = _beside(first, beside) if first is not beside else beside.values
    return (X if own else rows.values), given


def warn_of_open_order() -> None:
    """For results that go by position."""
    warn(
        "These predictions are for a sorted, shuffled or joined Dask frame, whose rows may come in another order "
        f"each time, so they cannot be set beside it. To do that, {_PERSIST}."
    )


def in_sequence(role: str, values: Any) -> Any:
    """For an argument that goes by position."""
    if isinstance(values, Mapping | AbstractSet) and not isinstance(values, KeysView):
        raise InputError(
            f"{role} is a {type(values).__name__}, whose entries have no positions. Give a list or a Series."
        )
    return list(values) if isinstance(values, Iterator | ValuesView | KeysView) else values


def are_of_one_frame(X: Any, values: Any) -> bool:
    """Whether both are Dask frames or series whose partitions stem from the same ones."""
    if not (is_dask_frame(X) and is_dask_frame(values)):
        return False
    from dask.dataframe.dask_expr._expr import are_co_aligned

    return X.npartitions == values.npartitions and bool(are_co_aligned(X.expr, values.expr))


def share_labels(X: Any, values: Any) -> bool:
    """For two parts of one Dask frame. Not so if only one of them was numbered anew."""
    from dask.dataframe.dask_expr._expr import ResetIndex

    first, second = ({step._name for step in each.expr.find_operations(ResetIndex)} for each in (X, values))
    return first == second


def beside_partition(role: str, rows: pd.DataFrame, values: pd.Series, by_label: bool) -> pd.Series:
    """For partitions of the same frame, of which one may have been filtered, sampled or numbered anew."""
    if len(values) != len(rows):
        raise InputError(
            f"A partition of X has {len(rows):,} rows, but that of {role} has {len(values):,}. "
            "Filter the frame first, and then take both from it."
        )
    places = _places(rows.index, values.index) if by_label and not values.index.equals(rows.index) else None
    return (values if places is None else values.iloc[places]).set_axis(rows.index)


def _computed_as_one(X: Any, columns: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Dask optimizes each collection apart, and would shuffle once for each."""
    from dask.dataframe import map_partitions

    for role, values in columns.items():
        if values.ndim == 2 and len(values.columns) != 1:
            raise InputError(f"{role} has {len(values.columns)} columns. Give one value a row.")
    series = [values if values.ndim == 1 else values[values.columns[0]] for values in columns.values()]
    roles = [(role, share_labels(X, values)) for role, values in columns.items()]
    meta = _with_columns(X._meta, *(each._meta for each in series), roles=roles)
    whole = in_fixed_order(
        map_partitions(
            _with_columns,
            X,
            *series,
            roles=roles,
            meta=meta,
            align_dataframes=False,
            enforce_metadata=False,
        )
    )
    taken = {role: whole[f"__{role}__"].rename(x.name) for role, x in zip(columns, series, strict=True)}
    return whole.drop(columns=[f"__{role}__" for role in columns]), taken


def _with_columns(rows: pd.DataFrame, *columns: pd.Series, roles: Sequence[tuple[str, bool]]) -> pd.DataFrame:
    pairs = zip(roles, columns, strict=True)
    return pd.DataFrame(rows).assign(
        **{f"__{role}__": beside_partition(role, rows, x, by_label).array for (role, by_label), x in pairs}
    )


class _Rows:
    def __init__(self, role: str, given: Any, has_index: bool) -> None:
        self.role, self.given, self.has_index = role, given, has_index
        is_lazy = is_dask_frame(given) or isinstance(given, dask.array.Array)
        self.order = RowOrder.of(given) if is_lazy else None
        self.is_shuffled = bool(self.order and self.order.shuffles)
        self.values = self.order.fixed if self.order else given

    @cached_property
    def index(self) -> pd.Index:
        # Dask can read the index alone only from the frame as it was given.
        index = (self.values if self.is_shuffled else self.given).index
        return index.compute() if self.order else index

    @property
    def is_numbered(self) -> bool:
        """Then its index may be no more than the positions, present or former."""
        index = self.index
        is_plain = index.name is None and index.dtype.kind in "iu"
        return is_plain and (index.min(), index.max()) == (0, len(index) - 1)

    def was_moved_from(self, other: "_Rows") -> bool:
        """Whether Dask has put these rows in an order that the user cannot have given to the other's."""
        if self.order and self.is_shuffled:
            is_untouched = not other.is_shuffled and other.index.is_monotonic_increasing
            return is_untouched or self.order.may_vary
        return is_dask_frame(self.given) and was_sorted_unasked(self.given)


def _beside(rows: _Rows, other: _Rows) -> Any:
    both = rows, other
    is_labelled = all(each.has_index and (not each.order or each.order.keeps_its_labels) for each in both)
    if is_labelled and (places := _places(rows.index, other.index)) is not None:
        if (places == np.arange(len(places))).all():
            return other.values
        # scikit-learn goes by position, so programs sort two frames by a key, or reset the index of only one.
        if (
            not (rows.is_numbered or other.is_numbered)
            or rows.was_moved_from(other)
            or other.was_moved_from(rows)
        ):
            warn(
                f"{other.role} has the index of {rows.role} in another order, and is matched to it by that index. "
                f"To go by position instead, pass {other.role}.values."
            )
            return (other.values.compute() if other.order else other.values).iloc[places]
    _require_a_known_order(rows, other)
    if is_labelled and _is_rearranged(rows.index, other.index):
        remedy = f"{other.role}.loc[{rows.role}.index]" if rows.index.is_unique else "columns of one frame"
        warn(
            f"{other.role} has the index of {rows.role} in another order, but is matched to it by position, since "
            f"that index may not name the rows. If it does, pass {remedy}; if not, pass {other.role}.values."
        )
    return other.values


def _require_a_known_order(rows: _Rows, other: _Rows) -> None:
    orders = [each.order for each in (rows, other) if each.order and each.is_shuffled]
    if not orders or (not other.order and pd.Series(np.ravel(other.values)).nunique(dropna=False) < 2):
        return
    if len(orders) == 2:
        if orders[0].is_shuffled_like(orders[1]) or not all(each.follows_the_shuffle for each in orders):
            return
    elif not orders[0].may_vary:
        return
    message = (
        f"{rows.role if rows.is_shuffled else other.role} comes from a sorted, shuffled or joined Dask frame, whose "
        f"rows may come in another order each time, so {other.role} cannot safely be matched to {rows.role}. "
        f"Pass both as columns of that one Dask frame, or {_PERSIST}."
    )
    if other.role != "cv":  # Folds that were dealt at random suit any order.
        raise InputError(message)
    warn(message)


def _has_index(values: object) -> bool:
    return isinstance(values, pd.Series | pd.DataFrame) or is_dask_frame(values)


def _places(wanted: pd.Index, labels: pd.Index) -> np.ndarray | None:
    """Of each wanted label, if both have the same ones, each once."""
    if len(wanted) != len(labels) or wanted.nlevels != labels.nlevels:
        return None
    if not (wanted.is_unique and labels.is_unique):
        return None
    places = np.arange(len(wanted)) if wanted.equals(labels) else labels.get_indexer(wanted)
    return places if (places >= 0).all() else None


def _is_rearranged(first: pd.Index, second: pd.Index) -> bool:
    if len(first) != len(second) or first.equals(second):
        return False
    hashes = [np.sort(pd.util.hash_pandas_object(each).to_numpy()) for each in (first, second)]
    return bool(np.array_equal(hashes[0], hashes[1]))
