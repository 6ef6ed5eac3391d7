"""`history`: one basket or visit, or many."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from decimal import Decimal
from itertools import repeat
from numbers import Real
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd

from dist_escape.errors import InputError
from dist_escape.factorization.serving.arguments.containers import (
    Arguments,
    NamedFile,
    as_list,
    column_of,
    is_single,
)
from dist_escape.factorization.serving.arguments.pairs import FEW_PAIRS, small_mapping
from dist_escape.factorization.serving.embedding import OldestFirst
from dist_escape.factorization.serving.histories import (
    Histories,
    ListedHistories,
    ShardedHistories,
    no_history,
)
from dist_escape.factorization.serving.id_lists import AskedIds, plain_kind
from dist_escape.factorization.serving.ranking import Audience
from dist_escape.ratings.ingest.arguments import is_few_rows
from dist_escape.ratings.ingest.batches import NotRated
from dist_escape.ratings.reading import Reading
from dist_escape.ratings.shard import ITEMS, USERS, Shard, concatenate
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.runtime.outages import computed
from dist_escape.runtime.scheduler import in_this_thread
from dist_escape.tables.files.names import has_table_suffix
from dist_escape.warning import warn

_ANONYMOUS = 0  # the user of a single history
_LARGEST = float(np.finfo(np.float32).max)


class Baskets(NamedTuple):
    """Histories as they were read: a row of known items for each of `ids`, or ingested ratings."""

    ids: AskedIds
    events: Shard | ShardedRatings
    is_anonymous: bool = False

    def audience(self, arguments: Arguments) -> Audience:
        if isinstance(self.events, Shard):
            return Audience.of_listed(arguments.embedding, self.ids, self.events)
        return Audience.of_sharded(arguments.embedding, self.ids, self.events)

    def seen(self, arguments: Arguments) -> Histories:
        if isinstance(self.events, Shard):
            return ListedHistories(self.events)
        columns = arguments.embedding.items.ids.remembered(self.events.ids[ITEMS])
        return ShardedHistories(self.events, self.ids.table, columns)

    def only_one(self, arguments: Arguments) -> Shard:
        if self.ids.size > 1:
            raise InputError(f"history has {self.ids.size:,} users here. Give the items of one.")
        if isinstance(self.events, Shard):
            return self.events if self.ids.size else no_history(1)
        shard = OldestFirst(self.events.sides[USERS].sources[0]).load()
        columns = arguments.embedding.items.ids.locate(self.events.ids[ITEMS])[shard.columns]
        return Shard(0, shard.indptr, columns.astype(np.uint32), shard.values).where(columns >= 0)


def read_history(arguments: Arguments, given: Any) -> Baskets:
    if type(given) is list and plain_kind(given):
        return _single(arguments, given)
    if given is None:
        raise InputError(
            "history is None. Give a list of item ids; an empty one gets the list of a stranger."
        )
    is_columns = isinstance(given, tuple) and given and not is_single(given[0])
    given = given if is_columns else arguments.simplified(given, "history")
    if dask.is_dask_collection(given) and given.ndim == 1:
        given = computed(given)[0]
    if isinstance(given, pd.Series):
        given = _from_series(arguments, given)
    if isinstance(given, Mapping):
        if given and not all(map(is_single, given.values())):
            return _many(arguments, given)
        return _single(arguments, given)
    if isinstance(given, pd.DataFrame):
        return _from_frame(arguments, given)
    if hasattr(given, "tocoo"):
        return _from_matrix(arguments, given)
    if isinstance(given, str):
        is_item = arguments.embedding.item_finder.rows([given])[0] >= 0
        return _single(arguments, [given]) if is_item else _ingested(arguments, given)
    if dask.is_dask_collection(given) or not (is_single(given) or np.iterable(given)):
        return _ingested(arguments, given)
    listed = given if getattr(given, "ndim", 1) > 1 else as_list(given)
    if not len(listed) or is_single(listed[0]):
        if len(listed) and all(isinstance(each, bool | np.bool_) for each in listed):
            raise InputError("history takes ids, not True and False. Select the ids first.")
        return _single(arguments, list(listed))
    if is_columns or not all(isinstance(row, list | tuple | set | np.ndarray) for row in listed):
        return _ingested(arguments, given)
    return _from_rows(arguments, listed)


def _from_rows(arguments: Arguments, listed: Any) -> Baskets:
    sizes = set(map(len, listed))
    if sizes == {2} and type(listed[0]) is not set and _are_rated_items(arguments, listed):
        raise InputError(
            "history has pairs, which are of user and item. For ratings, give a dict from the items to them."
        )
    if sizes in ({1}, {2}, {3}) and _may_be_baskets(arguments, listed):
        raise InputError(
            "history is a list of lists that could be baskets, or the rows of a table. "
            "Give baskets as a dict, such as dict(enumerate(baskets)), and rows as tuples or a frame."
        )
    if sizes == {1}:
        return _single(arguments, [next(iter(row)) for row in listed])
    if sizes not in ({2}, {3}) or isinstance(listed[0], set):
        raise InputError(
            "history is a list of lists that are not rows of user, item and perhaps rating. "
            "For many histories, give a dict, such as dict(enumerate(baskets))."
        )
    columns = ["user", "item", "rating"][: sizes.pop()]
    return _from_frame(
        arguments, pd.DataFrame(listed if isinstance(listed, np.ndarray) else list(listed), columns=columns)
    )


def _are_rated_items(arguments: Arguments, pairs: Any) -> bool:
    """Whether the pairs are of an item and a number, as the lines of an order are."""
    if type(pairs[0][1]) is float and type(pairs[0][0]) is not float:
        return True
    firsts, seconds = map(list, zip(*pairs[:FEW_PAIRS], strict=True))
    items, users = arguments.embedding.item_finder, arguments.embedding.user_finder
    if plain_kind(seconds) is not int or items.rows(seconds).max() >= 0 or items.rows(firsts).max() < 0:
        return False
    return users is None or bool(users.rows(firsts).max() < 0)


def _may_be_baskets(arguments: Arguments, rows: Any) -> bool:
    """Baskets that happen to be equally long look like rows. Tuples and a 2-d array are always rows."""
    if not isinstance(rows, list) or isinstance(rows[0], tuple) or len(rows) == len(rows[0]) == 1:
        return False
    return bool(arguments.embedding.item_finder.rows([next(iter(row)) for row in rows]).max() >= 0)


def _single(arguments: Arguments, items: list[Any] | Mapping[Any, Any]) -> Baskets:
    baskets = Baskets(*_listed(arguments, [_ANONYMOUS], [items])[:2], is_anonymous=True)
    is_lost = isinstance(baskets.events, Shard) and not len(baskets.events.columns)
    if is_lost and items and all(isinstance(each, str) and has_table_suffix(each) for each in items):
        warn("A list of texts in history is one of item ids. To read files, give them as pathlib.Path.")
    return baskets


def _many(arguments: Arguments, mapping: Mapping[Any, Any]) -> Baskets:
    if any(isinstance(own, pd.DataFrame | pd.Series) for own in mapping.values()):
        each = (read_history(arguments, [] if own is None else own) for own in mapping.values())
        return Baskets(AskedIds.of(list(mapping)), concatenate(0, [own.only_one(arguments) for own in each]))
    histories = [own if isinstance(own, Mapping) else as_list(own) for own in mapping.values()]
    return _listed(arguments, list(mapping), histories)


def _from_series(arguments: Arguments, series: pd.Series) -> Any:
    if series.index.nlevels > 1:
        return series.rename_axis(["user", "item"]).reset_index(name="rating")
    if len(series) and not is_single(series.iloc[0]):
        is_rows = isinstance(series.iloc[0], tuple) and series.index.name is None
        return series.tolist() if is_rows else series.to_dict()
    if arguments.names_side(series.index.name, USERS):
        return pd.DataFrame({"user": series.index, "item": series.array})
    has_fractions = series.dtype.kind == "f" and (series % 1 > 0).any()
    is_ratings = has_fractions or series.name in ("rating", arguments.reading.columns.get("rating", "rating"))
    if (
        is_ratings
        or _is_by_item(arguments, series)
        or (arguments.names_side(series.index.name, ITEMS) and not arguments.names_side(series.name, ITEMS))
    ):
        return pd.DataFrame({"item": series.index, "rating": series.array})
    return as_list(series)


def _is_by_item(arguments: Arguments, series: pd.Series) -> bool:
    """Whether it holds numbers by item without naming either, as `value_counts` and `Series(dict)` do."""
    if series.dtype.kind not in "iuf" or series.empty or arguments.names_side(series.name, ITEMS):
        return False
    if series.name == "count":
        return True
    if series.name is not None and series.index.dtype.kind in "iu":
        return False  # a column of some rows of a log
    finder, is_numbered = arguments.embedding.item_finder, series.index.equals(pd.RangeIndex(len(series)))
    return (
        not is_numbered and finder.rows(series.index.tolist()).max() >= 0 > finder.rows(series.tolist()).max()
    )


def _from_frame(arguments: Arguments, frame: pd.DataFrame) -> Baskets:
    columns = frame.columns.tolist()
    names = [*columns, *frame.index.names]
    if not any(arguments.names_side(name, USERS) for name in names):
        if frame.shape[1] == 1 or not len(frame):
            return _single(arguments, as_list(frame.iloc[:, 0]) if frame.size else [])
        if any(arguments.names_side(name, ITEMS) for name in names):
            if _has_only_returns(arguments, frame):
                return _single(arguments, [])
            user = "user" if "item" in names else arguments.reading.columns.get("user", "user")
            return _from_frame(arguments, frame.assign(**{user: _ANONYMOUS}))._replace(is_anonymous=True)
    if not len(frame):
        return _listed(arguments, [], [])
    # The times matter only to a model that reads events in order.
    if not arguments.embedding.encoder.is_ordered:
        times = arguments.reading.columns.get("timestamp", "timestamp")
        columns = [name for name in columns if name != times]
    if (rated := _small_ratings(arguments, frame, columns)) is not None:
        return _many(arguments, rated)
    if len(columns) == 2 and (mapping := small_mapping(arguments, frame)) is not None:
        return _many(arguments, dict(sorted(mapping.items())))
    return _ingested(arguments, frame)


def _has_only_returns(arguments: Arguments, frame: pd.DataFrame) -> bool:
    """Such a log is an error to ingest, but such a visit is merely empty."""
    name = arguments.reading.columns.get("rating", "rating")
    strengths = frame.get(name if name in frame else "rating")
    is_numbers = isinstance(strengths, pd.Series) and strengths.dtype.kind in "iuf"
    return is_numbers and arguments.reader().implicit and not (strengths > 0).any()


def _small_ratings(
    arguments: Arguments, frame: pd.DataFrame, columns: list[Any]
) -> dict[Any, dict[Any, Any]] | None:
    """Each user's ratings by item, if `columns` are just those, and no rule of reading bears on the frame."""
    if len(columns) != 3 or len(frame) > FEW_PAIRS or frame.index.names != [None]:
        return None
    reading, roles, names = arguments.reading, ["user", "item", "rating"], set(columns)
    wanted = roles if names == set(roles) else [reading.columns.get(role) for role in roles]
    if (
        names != set(wanted)
        or reading.markers
        or reading.options.keys() - {"implicit"}
        or reading.counts_once
    ):
        return None
    users, items, values = (column_of(frame, name).tolist() for name in wanted)
    if not (plain_kind(users) and plain_kind(items) and set(map(type, values)) <= {int, float}):
        return None
    rated: dict[Any, dict[Any, Any]] = {user: {} for user in sorted(set(users))}
    for user, item, value in zip(users, items, values, strict=True):
        rated[user][item] = value
    return rated if sum(map(len, rated.values())) == len(frame) else None


def _from_matrix(arguments: Arguments, matrix: Any) -> Baskets:
    """Each row is a user, also an empty one."""
    matrix = matrix.reshape(1, -1) if matrix.ndim == 1 else matrix
    if matrix.shape[0] == 1 or not matrix.nnz:
        rows = (matrix.tocsr()[[k]].tocoo() for k in range(matrix.shape[0]))
        return _many(
            arguments,
            {k: dict(zip(row.col.tolist(), row.data.tolist(), strict=True)) for k, row in enumerate(rows)},
        )
    return _ingested(arguments, matrix)._replace(ids=AskedIds.of(list(range(matrix.shape[0]))))


def lacks_ratings(arguments: Arguments, source: Any) -> bool:
    """Whether it is a table of bare pairs, given to a model of ratings."""
    table = NamedFile(source) if isinstance(source, str) else source
    return not arguments.reader().implicit and len(arguments.columns_of(table)) == 2


def _ingested(arguments: Arguments, source: Any) -> Baskets:
    reader = arguments.reader()
    try:
        with in_this_thread() if is_few_rows(source) else nullcontext():
            if lacks_ratings(arguments, source):
                users, items = (ids.to_pandas() for ids in reader.pairs(source))
                rating = arguments.embedding.encoder.bare_value
                source = pd.DataFrame({"user": users, "item": items, "rating": rating})
            ratings = reader.ratings(source)
    except InputError as error:
        error.args = (
            f"history: {error}" + " If that is an item's id, put it in a list." * isinstance(source, str),
        )
        raise
    if ratings.n_users > 1 and arguments.embedding.items.ids.remembered(ratings.ids[ITEMS]).max() < 0:
        warn("None of the items in these histories is in the model. Check their ids, and the columns' order.")
    return Baskets(AskedIds(ratings.ids[USERS]), ratings)


def _listed(
    arguments: Arguments, users: list[Any], histories: Sequence[list[Any] | Mapping[Any, Any]]
) -> Baskets:
    """Each is a list of items, or maps them to their values. They count as the training rows did."""
    encoder, reader = arguments.embedding.encoder, arguments.reader()
    reading = reader.earlier or Reading()
    adds_up = reading.options.get("duplicates", "sum" if reader.implicit else "last") == "sum"
    flat = histories[0] if len(histories) == 1 else [each for own in histories for each in own]
    rows, start = arguments.embedding.item_finder.rows(list(flat)).tolist(), 0
    indptr, columns, values = [0], [], []
    for own in histories:
        given = (
            _values(own, reading, reader.implicit) if isinstance(own, Mapping) else repeat(encoder.bare_value)
        )
        named, start = rows[start : start + len(own)], start + len(own)
        events = [
            event for event in zip(named, given, strict=False) if event[0] >= 0 and event[1] is not None
        ]
        if not encoder.is_ordered:
            merged = dict(events)
            if adds_up and len(merged) < len(events):
                merged = dict.fromkeys(merged, 0.0)
                for row, value in events:
                    merged[row] += value
            events = sorted(merged.items())
        columns += [row for row, _ in events]
        values += [value for _, value in events]
        indptr.append(len(columns))
    shard = Shard(0, np.array(indptr), np.array(columns, np.uint32), np.array(values, np.float64))
    return Baskets(AskedIds.of(users), shard)


def _values(by_item: Mapping[Any, Any], reading: Reading, are_events: bool) -> list[Any]:
    """None for one that does not count."""
    values, missing = [], NotRated.of(reading.options.get("missing"), are_events)
    for item, value in by_item.items():
        is_missing = is_single(value) and (
            pd.isna(value) or value in missing.numbers or value in missing.words
        )
        if not is_missing and not (
            isinstance(value, Real | Decimal | np.bool_) and abs(float(value)) < _LARGEST
        ):
            raise InputError(
                f"history maps {item!r} to {value!r}, which is no rating or strength. "
                "Map each item to a number, or each user to a list of items."
            )
        counts = not is_missing and (value > 0 or not are_events)
        values.append(None if not counts else 1.0 if reading.counts_once else float(value))
    return values
