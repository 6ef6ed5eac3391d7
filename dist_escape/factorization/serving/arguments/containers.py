"""The many containers that hold ids, brought to a few; and the arguments that take one list of ids."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Set, ValuesView
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import dask
import numpy as np
import pandas as pd

from dist_escape.errors import InputError
from dist_escape.factorization.serving.embedding import Embedding
from dist_escape.factorization.serving.id_lists import AskedIds, plain_kind
from dist_escape.ratings.ingest.arguments import ArgumentReader
from dist_escape.ratings.ingest.columns.names import USUAL_NAMES, candidates, is_user_name, name_key
from dist_escape.ratings.ingest.sources import stored_ratings
from dist_escape.ratings.reading import Reading
from dist_escape.ratings.shard import ITEMS, SIDE_NAMES, USERS
from dist_escape.runtime.outages import computed
from dist_escape.tables.files.names import has_table_suffix
from dist_escape.tables.frames import as_pandas
from dist_escape.tables.opening import open_tables
from dist_escape.tables.options import DETECT
from dist_escape.tables.table import shown

_MOST_COLUMNS = 30


@dataclass(frozen=True)
class NamedFile(os.PathLike):
    """A path or URL, where a plain text would be an id. `pathlib.Path` would spoil a URL."""

    name: str

    def __fspath__(self) -> str:
        return self.name


def is_single(value: object) -> bool:
    """Whether it could be one id, and is no container or path."""
    if isinstance(value, str | bytes | int) or getattr(value, "shape", None) == ():
        return True
    return not (np.iterable(value) or isinstance(value, os.PathLike | slice) or hasattr(value, "n_ratings"))


def as_list(ids: Any) -> list[Any]:
    """The ids in one user's entry of a mapping."""
    if type(ids) is list:
        return ids
    if is_single(ids):
        return [] if ids is None else [ids]
    if isinstance(ids, pd.DataFrame):  # iterating gives the names of its columns
        if ids.shape[1] > 1:
            raise InputError(
                "A user's entry in a dict is a frame of several columns. Give its column of items."
            )
        return as_list(ids.iloc[:, 0]) if ids.size else []
    # Iterating keeps NumPy's dates, which `tolist` would turn into integers.
    return ids.tolist() if getattr(getattr(ids, "dtype", None), "kind", "") in ("i", "u", "U") else list(ids)


def column_of(frame: pd.DataFrame, name: Any) -> Any:
    """Its array. The series of `frame[name]` takes a quarter of a request's time to make. Names must be distinct."""
    array_at = getattr(frame, "_get_column_array", None)
    return frame[name].array if array_at is None else array_at(frame.columns.get_loc(name))


@dataclass(slots=True)
class Arguments:
    """What is known of the model whose arguments are read."""

    embedding: Embedding
    reader: Callable[[], ArgumentReader]  # for all but small and plain ones, which need none

    @property
    def reading(self) -> Reading:
        return self.reader().earlier or Reading()

    def names_side(self, name: object, side: int) -> bool:
        """Whether a column of this name holds the ids of `side`."""
        return _names_side(name, side, self.reading.columns)

    def simplified(self, given: Any, name: str) -> Any:
        """As one id, a list, a mapping, an array, a series or a frame, where it is one of these in another form."""
        given = as_pandas(given)
        if isinstance(given, Iterator | Set | ValuesView | deque | tuple | range):
            given = list(given)
        if isinstance(given, pd.MultiIndex):
            return given.to_frame(index=False) if all(given.names) else given.tolist()
        if isinstance(given, np.ndarray) and given.dtype.names:
            return pd.DataFrame(given)
        if isinstance(given, list) and given and all(isinstance(row, Mapping) for row in given):
            return pd.DataFrame(given, dtype=object)
        if isinstance(given, Mapping) and self.is_of_columns(given, name):
            return pd.DataFrame(dict(given))
        if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
            # Its index may be the ids, or the users.
            is_named = [
                any(self.names_side(each, side) for side in (USERS, ITEMS)) for each in given.index.names
            ]
            return (
                given.reset_index() if all(is_named) and given.columns[0] not in given.index.names else given
            )
        if isinstance(given, slice):
            raise InputError(f"{name} takes ids, not a slice. Give a list or a range.")
        return given

    def ids(self, given: Any, side: int, name: str) -> AskedIds:
        """One id or several, in the order given."""
        listed = given if type(given) is list else [given]
        if plain_kind(listed):
            if type(given) is str and has_table_suffix(given):
                self._require_no_file(given, side, name)
            return AskedIds(listed)
        given = self.simplified(computed(given)[0] if dask.is_dask_collection(given) else given, name)
        if isinstance(given, list) and given and not is_single(given[0]):
            given = _flattened(given, name)
        if isinstance(given, pd.Series):
            self._require_ids_as_values(given, side, name)
        if _is_mask(given):
            raise InputError(
                f"{name} takes ids, not True and False. Select them first, as in model.{SIDE_NAMES[side]}_ids_[mask]."
            )
        try:
            return AskedIds(self.reader().ids(given, side))
        except InputError as error:
            error.args = (f"{name}: {error}",)
            raise

    def columns_of(self, table: Any) -> list[Any]:
        """Those of a frame, a file or ingested ratings, with a named index among them. Nothing else has any."""
        if isinstance(table, pd.DataFrame):
            return [
                *table.columns,
                *(name for name in table.index.names if name and name not in table.columns),
            ]
        if dask.is_dask_collection(table):
            return self.columns_of(getattr(table, "_meta", None))
        if not (isinstance(table, os.PathLike) or hasattr(table, "n_ratings")):
            return []
        reader = self.reader()
        if stored_ratings(table, reader.storage_options):
            return ["user", "item", "rating"]
        # What is wrong with a file is said when it is read.
        with suppress(InputError):
            options = (reader.given or {}).get("options", DETECT)
            for first in open_tables(table, options, reader.storage_options, may_be_empty=True)[:1]:
                return list(first.names)
        return []

    def is_of_columns(self, mapping: Mapping[Any, Any], name: str) -> bool:
        """Whether its keys name columns. A single key such as "visitor" is a user, unless users are asked for."""
        if len(mapping) > _MOST_COLUMNS or type(next(iter(mapping), None)) is not str:
            return False
        columns = self.reading.columns
        users, items = (sum(_names_side(key, side, columns) for key in mapping) for side in (USERS, ITEMS))
        if not (items or (users == 1 and (len(mapping) > 1 or name == "users"))):
            return False
        values = list(mapping.values())
        is_columns = all(
            hasattr(each, "__len__") and not isinstance(each, str | Mapping | Set) for each in values
        )
        return is_columns and len(set(map(len, values))) == 1

    def _require_no_file(self, text: str, side: int, name: str) -> None:
        finder = self.embedding.user_finder if side == USERS else self.embedding.item_finder
        if (finder is None or finder.rows([text])[0] < 0) and ("://" in text or os.path.isfile(text)):
            raise InputError(
                f"{name} takes a text for an id, and the model has no {SIDE_NAMES[side]} {shown(text)}. "
                "To read ids from that file, give it as a pathlib.Path, or read it first."
            )

    def _require_ids_as_values(self, series: pd.Series, side: int, name: str) -> None:
        """As they are not in counts or prices by item."""
        role = SIDE_NAMES[side]
        if self.names_side(series.index.name, side) and role not in str(series.name).casefold():
            if self.names_side(series.name, side) or series.index.equals(pd.Index(series)):
                return
            raise InputError(
                f"{name} is a series with {role}s in its index, and something else as its values. "
                "Give its .index, or .to_list() if the values are the ids."
            )


def _names_side(name: object, side: int, fitted_columns: Mapping[str, str]) -> bool:
    return isinstance(name, str) and (name == fitted_columns.get(SIDE_NAMES[side]) or _is_usual(name, side))


@lru_cache(1024)
def _is_usual(name: str, side: int) -> bool:
    if side == USERS:
        return is_user_name(name)
    # A bare noun such as "book" could as well be a key of a dict that is an id.
    is_usual = bool(candidates(USUAL_NAMES["item"], [name], [0])[1])
    return is_usual and name_key(name).endswith(("item", "id", "sku"))


def _flattened(rows: list[Any], name: str) -> list[Any]:
    """Rows of one id each, as a database gives them."""
    if isinstance(rows[0], os.PathLike):
        raise InputError(f"{name} takes one file, not a list of them. Give their folder, or a pattern.")
    if not all(not is_single(row) and hasattr(row, "__len__") and len(row) == 1 for row in rows):
        per_user = " For each user's own, give a dict from the user to the items." * (
            name in ("items", "exclude_items")
        )
        raise InputError(
            f"{name} takes a flat list of ids, not a list of {type(rows[0]).__name__}s.{per_user}"
        )
    return [next(iter(row)) for row in rows]


def _is_mask(given: Any) -> bool:
    if isinstance(given, list):
        return bool(given) and all(isinstance(each, bool | np.bool_) for each in given)
    return isinstance(given, bool) or getattr(getattr(given, "dtype", None), "kind", "") == "b"
