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
from dist_escape.factorization.serving.arguments.pairs import WORDS_FOR, ingested_pairs, items_of_each
from dist_escape.factorization.serving.histories import (
    Histories,
    JoinedHistories,
    ListedHistories,
    no_history,
)
from dist_escape.factorization.serving.id_lists import AskedIds, plain_kind
from dist_escape.factorization.serving.ranking import Filters
from dist_escape.ratings.shard import ITEMS, USERS
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.runtime.outages import computed
from dist_escape.tables.files.names import has_table_suffix
from dist_escape.tables.table import shown
from dist_escape.warning import warn


def filters_for(
    arguments: Arguments,
    asked: AskedIds,
    exclude: Any,
    items: Any,
    exclude_items: Any,
    seen: Histories | None = None,
    is_anonymous: bool = False,
) -> Filters:
    """`seen` is left out too. `is_anonymous` says that the one who is `asked` for was given no name."""
    candidates = allowed = None
    for name, given in (("items", items), ("exclude_items", exclude_items), ("exclude", exclude)):
        if given is None:
            continue
        is_per_user, given = (_as_excluded if name == "exclude" else _as_items)(arguments, given, name, asked)
        if is_per_user and is_anonymous:
            _require_no_users(given, name, asked)
        if not is_per_user:
            allowed = _narrowed(arguments, allowed, given, name, keeps=name == "items")
        elif name == "items":
            candidates = items_of_each(arguments, given, name, asked) or ListedHistories(
                no_history(asked.size)
            )
        elif own := items_of_each(arguments, given, name, asked):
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
    return ingested_pairs(arguments, pairs, "exclude", None)


def _require_no_users(given: Any, name: str, asked: AskedIds) -> None:
    """Otherwise the history would get no bans at all, or those of a user who happens to have its number."""
    if isinstance(given, Mapping):
        is_own = set(given) <= set(asked.listed())
    elif isinstance(given, pd.DataFrame):
        is_own = given.empty or ("user" in given and set(given["user"]) <= set(asked.listed()))
    else:
        is_own = hasattr(given, "tocoo") and (1, *given.shape)[-2] == 1
    if not is_own:
        raise InputError(
            f"{name} has items for each user, but the history names no user. Give a plain list of items, "
            "or say whose history it is, as in {user: history} (--histories)."
        )


def _narrowed(
    arguments: Arguments, allowed: np.ndarray | None, given: Any, name: str, keeps: bool
) -> np.ndarray:
    """Ids that the model does not know are passed over."""
    finder, ids = arguments.embedding.item_finder, arguments.ids(given, ITEMS, name)
    rows, is_left = ids.rows_in(finder), np.full(len(finder.ids), not keeps)
    is_left[known := rows[rows >= 0]] = keeps
    if isinstance(given, Mapping) and any(each is False or each is np.False_ for each in given.values()):
        warn(f"{name} takes all keys of a dict, also those that it maps to False. Select the keys first.")
    if ids.size and not len(known):
        warn(f"None of the {WORDS_FOR.get(name, WORDS_FOR['items'])} is in the model. Check their ids.")
    return is_left if allowed is None else allowed & is_left


def _as_excluded(arguments: Arguments, given: Any, name: str, asked: AskedIds | None) -> tuple[bool, Any]:
    """Whether it names users, as it does unless it is plainly some items; and its content."""
    if type(given) is pd.DataFrame and given.shape[1] > 1:
        return True, given
    if isinstance(given, Mapping) and not arguments.is_of_columns(given, name):
        return not _has_single_values(given) or _maps_users(arguments, given, name, asked), given
    if isinstance(given, tuple) and len(given) > 1:
        if isinstance(given[0], pd.Series | pd.Index | np.ndarray):
            return True, given  # it may be two columns
        if len(given) == 2 and is_single(given[0]) and asked and asked.listed() == [given[0]]:
            raise InputError(
                f"{name}={given} could be one pair or two items. Put the pair, or the items, in a list."
            )
    if type(given) is not list:
        is_column = dask.is_dask_collection(given) and getattr(given, "ndim", 2) == 1
        given = arguments.simplified(computed(given)[0] if is_column else given, name)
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
    given = arguments.simplified(computed(given)[0] if dask.is_dask_collection(given) else given, name)
    if isinstance(given, Mapping):
        return _maps_users(arguments, given, name, asked), given
    if isinstance(given, pd.Series) and len(given):
        if given.index.nlevels == 2 and arguments.names_side(given.index.names[0], USERS):
            is_in_index = arguments.names_side(given.index.names[1], ITEMS)
            return True, given.index.to_frame(index=False) if is_in_index else _pairs_of(given.droplevel(1))
        first = given.iloc[0]
        if isinstance(first, list | set | np.ndarray) or (isinstance(first, tuple) and given.index.name):
            return _as_series(arguments, given, is_pairs=True)
        return (True, _pairs_of(given)) if arguments.names_side(given.index.name, USERS) else (False, given)
    if hasattr(given, "tocoo"):
        return True, given
    columns = arguments.columns_of(given)
    if not any(arguments.names_side(column, USERS) for column in columns):
        return False, given
    if len(columns) == 1:
        raise InputError(f"{name} has only the column {shown(columns[0])}. Give one of items.")
    if len(columns) == 2 or set(columns) == {"user", "item", "score", "rank"}:
        return True, given
    warn(
        f"{name} names users too, but as it is a whole log, its items count for all users alike. Give only its items "
        "to say so. For each user's own items, give a table of just the two columns, or a dict."
    )
    return False, given


def _pairs_of(items_by_user: pd.Series) -> pd.DataFrame:
    return pd.DataFrame({"user": items_by_user.index, "item": items_by_user.array})


def _has_single_values(mapping: Mapping[Any, Any]) -> bool:
    return (
        bool(mapping)
        and type(next(iter(mapping.values()))) is not list
        and all(map(is_single, mapping.values()))
    )


def _maps_users(arguments: Arguments, mapping: Mapping[Any, Any], name: str, asked: AskedIds | None) -> bool:
    """Otherwise its keys are the items, as in a dict of titles or of stock. What the model knows tells them apart."""
    is_nested = bool(mapping) and isinstance(next(iter(mapping.values())), Mapping)
    if not (is_nested or _has_single_values(mapping)):
        return True
    items, users, keys = arguments.embedding.item_finder, arguments.embedding.user_finder, list(mapping)
    if items.rows(keys).max() < 0:
        return True
    values = [each for own in mapping.values() for each in as_list(own)]
    has_items = bool(values) and items.rows(values).max() >= 0
    is_asked = np.isin(list(map(str, keys)), list(map(str, asked.listed())) if asked else [])
    if is_nested or (is_asked.all() and not values):
        return bool(has_items or is_asked.all())
    are_users = is_asked.any() or (users is not None and users.rows(keys).min() >= 0)
    if (has_items and are_users) or (is_asked.all() and not isinstance(values[0], str)):
        raise InputError(
            f"{name} is a dict of single values, so either its keys or its values could be the items. "
            "Map each user to a list of items, or give the keys as a list."
        )
    return False
