"""`exclude`, `items` and `exclude_items`: for all users alike, or for each their own."""

import os
import re
from collections.abc import Mapping
from typing import Any

import dask
import numpy as np
import pandas as pd

from dist_escape.errors import InputError
from dist_escape.factorization.serving.arguments.containers import Arguments, as_list, is_single
from dist_escape.factorization.serving.histories import (
    Histories,
    JoinedHistories,
    ListedHistories,
    ShardedHistories,
    listed_shard,
    no_history,
)
from dist_escape.factorization.serving.id_lists import AskedIds, has_other_spellings, plain_kind
from dist_escape.factorization.serving.ranking import Filters
from dist_escape.ratings.shard import ITEMS, USERS
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.tables.files.names import has_table_suffix
from dist_escape.warning import warn

# Up to here, Python's own loops are quicker than an ingest.
FEW_USERS, FEW_PAIRS = 1000, 20_000
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")
_ROLES = {"exclude": "items to leave out", "items": "candidate items", "exclude_items": "blocked items"}


def filters_for(
    arguments: Arguments,
    asked: AskedIds,
    exclude: Any,
    items: Any,
    exclude_items: Any,
    seen: Histories | None = None,
) -> Filters:
    """`seen` is left out too."""
    candidates = allowed = None
    for name, given in (("items", items), ("exclude_items", exclude_items), ("exclude", exclude)):
        if given is None:
            continue
        is_per_user, given = (_as_excluded if name == "exclude" else _as_items)(arguments, given, name, asked)
        if not is_per_user:
            allowed = _narrowed(arguments, allowed, given, name, keeps=name == "items")
        elif name == "items":
            candidates = _per_user(arguments, given, name, asked) or ListedHistories(no_history(asked.size))
        elif own := _per_user(arguments, given, name, asked):
            seen = JoinedHistories(seen, own) if seen else own
    return Filters(seen, candidates, allowed)


def allowed_items(arguments: Arguments, among: Any, exclude_items: Any) -> np.ndarray | None:
    """Where there are no users, and so only filters for all."""
    allowed = None
    for name, given in (("among", among), ("exclude_items", exclude_items)):
        if isinstance(given := arguments.simplified(given, name), Mapping) and not all(
            map(is_single, given.values())
        ):
            raise InputError(
                f"Here {name} takes one list of items, not a dict of lists. Make a call for each list."
            )
        if given is not None:
            allowed = _narrowed(arguments, allowed, given, name, keeps=name == "among")
    return allowed


def excluded_pairs(arguments: Arguments, exclude: Any) -> ShardedRatings | None:
    """Where `exclude` must name users too."""
    if exclude is None:
        return None
    is_per_user, pairs = _as_excluded(arguments, exclude, "exclude", None)
    if not is_per_user:
        raise InputError(
            "Here exclude takes pairs of user and item, such as the training events, not items alone."
        )
    return _ingested(arguments, pairs, "exclude", None)


def _narrowed(
    arguments: Arguments, allowed: np.ndarray | None, given: Any, name: str, keeps: bool
) -> np.ndarray:
    """Ids that the model does not know are passed over."""
    finder, ids = arguments.embedding.item_finder, arguments.ids(given, ITEMS, name)
    rows, is_left = ids.rows_in(finder), np.full(len(finder.ids), not keeps)
    is_left[known := rows[rows >= 0]] = keeps
    if ids.size and not len(known):
        warn(f"None of the {_ROLES.get(name, _ROLES['items'])} is in the model. Check their ids.")
    return is_left if allowed is None else allowed & is_left


def _as_excluded(arguments: Arguments, given: Any, name: str, asked: AskedIds | None) -> tuple[bool, Any]:
    """Whether it names users, as it does unless it is plainly some items; and its content."""
    is_by_user = type(given) is dict and not arguments.is_of_columns(given, name)
    if is_by_user or (type(given) is pd.DataFrame and len(given.columns) > 1):
        return True, given
    if (
        isinstance(given, tuple)
        and len(given) > 1
        and isinstance(given[0], pd.Series | pd.Index | np.ndarray)
    ):
        return True, given  # it may be two columns
    is_pair = (
        isinstance(given, tuple)
        and len(given) == 2
        and is_single(given[0])
        and asked
        and asked.listed() == [given[0]]
    )
    if is_pair:
        raise InputError(
            f"{name}={given} could be one pair or two items. Put the pair, or the items, in a list."
        )
    if type(given) is not list:
        is_column = dask.is_dask_collection(given) and getattr(given, "ndim", 2) == 1
        given = arguments.simplified(given.compute() if is_column else given, name)
    if _is_one_column(given):
        return False, given
    if isinstance(given, pd.Series):
        if given.name is None and arguments.names_side(given.index.name, USERS):
            given = given.rename("item")
        has_users = given.index.name is not None and not arguments.names_side(given.index.name, ITEMS)
        return _as_series(arguments, given, is_pairs=has_users and given.name is not None)
    if (
        isinstance(given, list | np.ndarray | pd.Index | pd.api.extensions.ExtensionArray)
        and getattr(given, "ndim", 1) == 1
    ):
        is_ids = len(given) > 0 and is_single(given[0]) and not _are_paths(arguments, given)
        return not is_ids, given
    if isinstance(given, str):
        return bool(arguments.embedding.item_finder.rows([given])[0] < 0 or os.path.exists(given)), given
    return dask.is_dask_collection(given) or not is_single(given), given


def _is_one_column(given: Any) -> bool:
    if isinstance(given, list):
        first = given[0] if given else None
        return isinstance(first, tuple | list | dict) and len(first) == 1
    is_table = isinstance(given, np.ndarray) or (isinstance(given, pd.DataFrame) and given.index.name is None)
    return is_table and given.shape[1:] == (1,)


def _are_paths(arguments: Arguments, texts: Any) -> bool:
    """A text that is an item is one, unless it is a file too."""
    if not isinstance(texts[0], str):
        return False
    if not all(isinstance(each, str) for each in texts):
        return not all(map(is_single, texts))
    if arguments.embedding.item_finder.rows(list(map(str, texts))).max() >= 0:
        return all(map(os.path.exists, texts))
    return all(map(_is_like_a_path, texts))


def _is_like_a_path(text: str) -> bool:
    return bool(has_table_suffix(text) or re.search(r"[/\\*]", text)) or os.path.exists(text)


def _as_series(arguments: Arguments, series: pd.Series, is_pairs: bool) -> tuple[bool, Any]:
    if series.index.nlevels > 1 or series.empty or series.dtype != object or is_single(series.iloc[0]):
        is_source = series.index.nlevels > 1 or series.empty or _are_paths(arguments, series.to_numpy())
        return is_pairs or is_source, series
    is_rows = series.index.name is None and all(
        isinstance(row, tuple) or (isinstance(series.index, pd.RangeIndex) and np.shape(row) in ((2,), (3,)))
        for row in series
    )
    if is_rows or not np.iterable(series.iloc[0]):
        return True, series
    mapping: dict[Any, list[Any]] = {}
    for user, own in series.items():
        mapping.setdefault(user, []).extend(as_list(own))
    return True, mapping


def _as_items(arguments: Arguments, given: Any, name: str, asked: AskedIds) -> tuple[bool, Any]:
    """Whether it names users, as it does not unless it plainly does; and its content."""
    if type(given) is list and plain_kind(given):
        return False, given
    given = arguments.simplified(given.compute() if dask.is_dask_collection(given) else given, name)
    if isinstance(given, Mapping):
        return _maps_users(arguments, given, name, asked), given
    if isinstance(given, pd.Series) and len(given):
        if given.index.nlevels == 2 and arguments.names_side(given.index.names[0], USERS):
            is_in_index = arguments.names_side(given.index.names[1], ITEMS)
            return True, given.index.to_frame(index=False) if is_in_index else _pairs_of(given.droplevel(1))
        if isinstance(given.iloc[0], list | set | np.ndarray):
            return _as_series(arguments, given, is_pairs=True)
        return (True, _pairs_of(given)) if arguments.names_side(given.index.name, USERS) else (False, given)
    if hasattr(given, "tocoo"):
        return True, given
    columns = arguments.columns_of(given)
    if not any(arguments.names_side(column, USERS) for column in columns):
        return False, given
    if len(columns) == 2 or set(columns) == {"user", "item", "score", "rank"}:
        return True, given
    warn(
        f"{name} names users too, but as it is a whole log, its items count for all users alike. Give only its items "
        "to say so. For each user's own items, give a table of just the two columns, or a dict."
    )
    return False, given


def _pairs_of(items_by_user: pd.Series) -> pd.DataFrame:
    return pd.DataFrame({"user": items_by_user.index, "item": items_by_user.array})


def _maps_users(arguments: Arguments, mapping: Mapping[Any, Any], name: str, asked: AskedIds) -> bool:
    """Otherwise its keys are the items, as in a dict of titles or of stock."""
    if not mapping:
        return True
    finder, first = arguments.embedding.item_finder, next(iter(mapping.values()))
    if isinstance(first, Mapping) or (is_single(first) and all(map(is_single, mapping.values()))):
        keys, values = list(mapping), [each for own in mapping.values() for each in as_list(own)]
        if not values or finder.rows(values).max() < 0:
            return bool(finder.rows(keys).max() < 0)
        if isinstance(first, Mapping) or finder.rows(keys).max() < 0:
            return True
        if set(map(str, keys)) <= set(map(str, asked.listed())):
            raise InputError(
                f"{name} is a dict of single values, so either its keys or its values could be the items. "
                "Map each user to a list of items, or give the keys as a list."
            )
        return False
    return True


def _per_user(arguments: Arguments, pairs: Any, name: str, asked: AskedIds) -> Histories | None:
    """None if there is no pair."""
    mapping = None
    if asked.size <= FEW_USERS:
        is_sparse = getattr(type(pairs), "tocoo", None) is not None
        mapping = _rows_of_matrix(arguments, pairs, asked) if is_sparse else small_mapping(arguments, pairs)
    if mapping is not None and (lists := _entries(mapping, asked)) is not None:
        shard = listed_shard(arguments.embedding.item_finder, [own or [] for own in lists])
        if (
            len(shard.columns)
            and len(mapping) <= asked.size
            and shard.columns.min() >= len(arguments.embedding.items.ids)
        ):
            warn(f"None of the {_ROLES[name]} is in the model. Check their ids, and the columns' order.")
        is_meant = mapping is not pairs or asked.is_whole(arguments.embedding.users)
        if name == "items" and None in lists and not (is_meant and any(lists)):
            _warn_of_no_candidates(lists.count(None))
        return ListedHistories(shard)
    if (ratings := _ingested(arguments, pairs, name, asked)) is None:
        return None
    if name == "items" and asked.size and ratings.ids[USERS].find(asked.table.values).max() < 0:
        _warn_of_no_candidates(asked.size)
    return ShardedHistories(
        ratings, asked.table, arguments.embedding.items.ids.remembered(ratings.ids[ITEMS])
    )


def _warn_of_no_candidates(count: int) -> None:
    warn(
        f"items has candidates for each user, but no entry for {count:,} of these users, who get no list. "
        "Give them candidates, or an empty list, or ask for them in a call without items."
    )


def _ingested(arguments: Arguments, pairs: Any, name: str, asked: AskedIds | None) -> ShardedRatings | None:
    if isinstance(pairs, Mapping):
        pairs = {user: as_list(own) for user, own in pairs.items()}
    try:
        return arguments.reader().pair_set(pairs, asked.table if asked and hasattr(pairs, "tocoo") else None)
    except InputError as error:
        is_text = name == "exclude" and isinstance(
            pairs[0] if isinstance(pairs, list) and pairs else pairs, str
        )
        error.args = (f"{name}: {error}" + " If that is an item's id, give it as exclude_items." * is_text,)
        raise


def _rows_of_matrix(arguments: Arguments, matrix: Any, asked: AskedIds) -> dict[int, list[int]] | None:
    """The asked users' items, if it is plainly the whole matrix or plainly their rows of it."""
    users, items, ids = arguments.embedding.users, arguments.embedding.items.ids, asked.listed()
    if (
        matrix.format != "csr"
        or not users
        or users.ids.is_text
        or items.is_text
        or plain_kind(ids) is not int
    ):
        return None
    n_rows, n_columns = (1, *matrix.shape)[-2:]
    is_whole = n_rows > users.ids.array[-1]
    if n_columns <= items.array[-1] or not (is_whole or n_rows == len(ids)):
        return None
    mapping: dict[int, list[int]] = {}
    for user, row in zip(ids, ids if is_whole else range(n_rows), strict=True):
        if 0 <= row < n_rows:
            mapping.setdefault(user, []).extend(
                matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]].tolist()
            )
    return mapping


def small_mapping(arguments: Arguments, pairs: Any) -> Mapping[Any, Any] | None:
    """Each user's items, if they can be had without reading anything. Otherwise None."""
    if isinstance(pairs, Mapping):
        return pairs
    if type(pairs) is pd.DataFrame and len(pairs) <= FEW_PAIRS:
        columns = _id_columns(arguments, pairs)
    elif type(pairs) is list and len(pairs) <= FEW_PAIRS and all(type(row) in (tuple, list) for row in pairs):
        columns = list(zip(*pairs, strict=True)) if set(map(len, pairs)) == {2} else None
    else:
        return None
    if columns is None or not (plain_kind(columns[0]) and plain_kind(columns[1])):
        return None
    users, items = columns
    if users.count(users[0]) == len(users):
        return {users[0]: list(items)}
    mapping: dict[Any, list[Any]] = {}
    for user, item in zip(users, items, strict=True):
        mapping.setdefault(user, []).append(item)
    return mapping


def _id_columns(arguments: Arguments, frame: pd.DataFrame) -> list[Any] | None:
    """The users and the items, if the reader would take the same columns, and all rows."""
    names = frame.columns.tolist()
    if names == ["user", "item"] and (cells := frame.to_numpy()).dtype.kind in "iO":
        return cells.T.tolist()
    reading = arguments.reading
    wanted = [reading.columns.get(role, role) for role in ("user", "item")]
    wanted = wanted if set(wanted) <= set(names) else ["user", "item"]
    if not set(wanted) <= set(names) or len(set(names)) < len(names) or reading.options.get("missing"):
        return None
    for column in (
        {reading.columns.get("rating"), "rating"} & set(names) if arguments.reader().implicit else ()
    ):
        strengths = frame[column].to_numpy()
        if strengths.dtype.kind not in "iuf" or not (strengths > 0).all():
            return None
    return [frame[name].tolist() for name in wanted]


def _entries(mapping: Mapping[Any, Any], asked: AskedIds) -> list[list[Any] | None] | None:
    """Each asked user's items, or None for one who is not there. None if keys may be spelled in other ways."""
    found: dict[Any, list[Any] | None] = {}
    for user in (users := asked.listed()):
        if user not in found:
            twin = str(user) if not isinstance(user, str) else int(user) if _INTEGER.fullmatch(user) else None
            keys = [key for key in (user, twin) if key in mapping]
            if not keys and mapping:
                first = next(iter(mapping))
                if not plain_kind([first]) or has_other_spellings(first) or has_other_spellings(user):
                    return None
            lists = [as_list(mapping[key]) for key in keys]
            found[user] = lists[0] + lists[1] if len(lists) > 1 else lists[0] if lists else None
    return [found[user] for user in users]
