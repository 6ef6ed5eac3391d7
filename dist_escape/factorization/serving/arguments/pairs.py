"""Pairs of user and item as each asked user's items: a few of them without an ingest, and any others through one."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dist_escape.errors import InputError
from dist_escape.factorization.serving.arguments.containers import Arguments, as_list, column_of
from dist_escape.factorization.serving.histories import (
    Histories,
    ListedHistories,
    ShardedHistories,
    listed_shard,
)
from dist_escape.factorization.serving.id_lists import AskedIds, has_other_spellings, plain_kind
from dist_escape.ratings.reading import Reading
from dist_escape.ratings.shard import ITEMS, USERS
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.warning import warn

# Up to here, Python's own loops are quicker than an ingest.
FEW_USERS, FEW_PAIRS = 1000, 20_000
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")
WORDS_FOR = {"exclude": "items to leave out", "items": "candidate items", "exclude_items": "blocked items"}


def items_of_each(arguments: Arguments, pairs: Any, name: str, asked: AskedIds) -> Histories | None:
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
            warn(f"None of the {WORDS_FOR[name]} is in the model. Check their ids, and the columns' order.")
        is_meant = mapping is not pairs or asked.is_whole(arguments.embedding.users)
        if name == "items" and None in lists and not (is_meant and any(lists)):
            _warn_of_no_candidates(lists.count(None))
        return ListedHistories(shard)
    if (ratings := ingested_pairs(arguments, pairs, name, asked)) is None:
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


def ingested_pairs(
    arguments: Arguments, pairs: Any, name: str, asked: AskedIds | None
) -> ShardedRatings | None:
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
    names, wanted = frame.columns, ("user", "item")
    if not names.is_unique or names.nlevels > 1:
        return None
    if not (len(names) == 2 and "user" in names and "item" in names):
        reader = arguments.reader()
        reading = reader.earlier or Reading()
        fitted = reading.columns.get("user", "user"), reading.columns.get("item", "item")
        wanted = fitted if fitted[0] in names and fitted[1] in names else wanted
        if not (wanted[0] in names and wanted[1] in names) or reading.options.get("missing"):
            return None
        for name in {reading.columns.get("rating", "rating"), "rating"} if reader.implicit else ():
            if name in names:
                strengths = np.asarray(column_of(frame, name))
                if strengths.dtype.kind not in "iuf" or not (strengths > 0).all():
                    return None
    return [column_of(frame, name).tolist() for name in wanted]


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
