"""From anything that names users, items, pairs or ratings to ids: one reader for all methods and commands."""

import os
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
from dask.delayed import Delayed
from numpy.typing import ArrayLike

from dist_escape.errors import InputError
from dist_escape.ratings.dataset import Ratings
from dist_escape.ratings.ids import IdTable, as_ids, integers_if_plain
from dist_escape.ratings.ingest.batches import BatchReader, NotRated
from dist_escape.ratings.ingest.choices import changes_store
from dist_escape.ratings.ingest.columns.request import Request
from dist_escape.ratings.ingest.columns.roles import assign_roles
from dist_escape.ratings.ingest.frames import FrameTable, side_by_side, with_index_as_columns
from dist_escape.ratings.ingest.matrices import require_not_transposed, warn_of_shifted_factors, with_rows_for
from dist_escape.ratings.ingest.pipeline import in_memory, in_memory_or_none
from dist_escape.ratings.ingest.sources import Piece, RatingsLike, Source, open_source, stored_ratings
from dist_escape.ratings.reading import Reading
from dist_escape.ratings.shard import ITEMS, SIDE_NAMES
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.ratings.subsets import Positive
from dist_escape.runtime.blocks import Blocks
from dist_escape.runtime.outages import computed
from dist_escape.runtime.scheduler import in_this_thread
from dist_escape.storage.location import PathLike
from dist_escape.tables.frames import as_pandas
from dist_escape.tables.opening import Sought, open_tables
from dist_escape.tables.options import DETECT, ReadOptions
from dist_escape.tables.pairing import paired, warn_of_open_order
from dist_escape.tables.row_order import RowOrder
from dist_escape.tables.table import Table
from dist_escape.warning import options_are_elsewhere, warn

IdsLike: TypeAlias = "Hashable | RatingsLike"  # one id, several, or whatever holds some

_FEW_ROWS = 20_000
_DETOUR = (
    "This call takes no such option: pass it the result of dist_escape.ingest, which does, "
    "or a frame whose columns are named user, item and rating."
)


@dataclass(frozen=True)
class ArgumentReader:
    """Reads the arguments of a method or a command, with what is known of the model that they are for."""

    storage_options: dict[str, Any] | None = None
    earlier: Reading | None = None  # how the model's own rows were read
    fitted_ids: Sequence[IdTable] | None = None  # of the users and of the items
    # Keyword arguments of `open_source`, or None where the caller offers no way to give any.
    given: Mapping[str, Any] | None = None
    implicit: bool = False

    def with_values(self) -> "ArgumentReader":
        """A reader that takes the ratings of new rows, even if the model's own each counted once."""
        if not (self.earlier and self.earlier.counts_once):
            return self
        columns = {**self.earlier.columns, "rating": "rating"}
        return replace(self, earlier=replace(self.earlier.without("rating"), columns=columns))

    def ratings(
        self,
        X: RatingsLike,
        y: ArrayLike | None = None,
        duplicates: str | None = None,
        shards: int | None = None,
    ) -> ShardedRatings:
        """From anything that `ingest` takes, or from pairs with `y`. A store is opened, not read."""
        if y is None and isinstance(X, tuple) and [getattr(each, "ndim", 0) for each in X] == [2, 1]:
            X, y = X
        if y is not None:
            reader = replace(
                self, earlier=self.earlier and replace(self.earlier.without("rating"), columns={})
            )
            return reader.ratings(self._with_ratings(X, y), None, duplicates, shards)
        stored = stored_ratings(X, self.storage_options)
        if stored and not changes_store(self.given or {}, stored.reading):
            ratings = _events_among(stored) if self.implicit else stored
        else:
            with self._remedies():
                ratings = in_memory(self._open(stored or X, need_rating=True), duplicates, shards)
        if self.earlier is None and ratings.reading.is_matrix:
            warn_of_shifted_factors(ratings.ids)
        return ratings

    def pairs_with(self, pairs: RatingsLike, **per_row: Any) -> tuple[pa.Array, pa.Array, dict[str, Any]]:
        """The user ids, the item ids, and each of `per_row` as None or as an array in the order of those."""
        pairs, per_row = paired(side_by_side(pairs), per_row)
        users, items = self.pairs(pairs)
        return users, items, {name: _one_a_pair(name, values, len(users)) for name, values in per_row.items()}

    def for_each_pair(
        self, pairs: RatingsLike, *functions: Callable[[pa.Array, pa.Array], np.ndarray]
    ) -> list[np.ndarray]:
        """What each function of the users and the items gives, with a warning if the pairs have no fixed order."""
        lazy: Any = side_by_side(pairs)
        users, items = self.pairs(lazy)
        if dask.is_dask_collection(lazy) and RowOrder.of(lazy).may_vary:
            warn_of_open_order()
        return [function(users, items) for function in functions]

    def pairs(self, pairs: RatingsLike) -> tuple[pa.Array, pa.Array]:
        """The user ids and the item ids of all pairs, in order."""
        batches = list(self.pair_batches(pairs))
        return _joined([users for users, _ in batches]), _joined([items for _, items in batches])

    def pair_batches(self, pairs: RatingsLike) -> Iterator[tuple[pa.Array, pa.Array]]:
        with self._remedies():
            source = self._open(pairs, need_rating=False)
        pieces, has_warned = source.pieces, False
        if any(isinstance(piece, Delayed) for piece in pieces):
            # In one graph: computed one by one, each partition would run the frame's shuffle again.
            calls = [
                (Blocks.of_collection(each).one() if isinstance(each, Delayed) else each,) for each in pieces
            ]
            pieces = Blocks.from_calls(_unchanged, calls).compute()
        for piece in pieces:
            batches = piece()
            while True:
                with self._remedies():
                    if (batch := next(batches, None)) is None:
                        break
                    if batch.doubt and not has_warned:
                        warn(batch.doubt)
                        has_warned = True
                yield as_ids(batch.user), as_ids(batch.item)

    def pair_set(self, pairs: "RatingsLike | None", users: IdTable | None = None) -> ShardedRatings | None:
        """The distinct pairs, by user, or None if there is none. A sparse matrix may have a row for each of `users`."""
        if pairs is None:
            return None
        if hasattr(pairs, "tocoo") and self.fitted_ids:
            pairs = with_rows_for(pairs, users, self.fitted_ids)
        if not (found := stored_ratings(pairs, self.storage_options)):
            with self._remedies():
                source = self._open(pairs, need_rating=False, skipping=True)
                with in_this_thread() if is_few_rows(pairs) else nullcontext():
                    found = in_memory_or_none(source)
        if found and self.fitted_ids and self.fitted_ids[ITEMS].remembered(found.ids[ITEMS]).max() < 0:
            warn("None of the items to leave out is in the model. Check their ids, and the columns' order.")
        return found

    def ids(self, ids: Any, side: int) -> IdTable:
        """One id or several, in the order given. The result is read only by position.

        A text is an id, and a `pathlib.Path` a file. A table of several columns gives the distinct ids of `side`.
        """
        ids = as_pandas(computed(ids)[0] if dask.is_dask_collection(ids) else ids)
        is_path = isinstance(ids, os.PathLike)
        if (is_path or isinstance(ids, Ratings)) and (stored := stored_ratings(ids, self.storage_options)):
            return stored.sides[side].ids
        if hasattr(ids, "tocoo"):
            return IdTable(self.pairs(ids)[side].unique())
        if is_path:
            return self.ids_in_file(ids, side)
        if isinstance(ids, pd.DataFrame):
            frame = ids if ids.shape[1] == 1 else with_index_as_columns(ids, ids.index.names)
            return self._ids_in([FrameTable(frame, "the frame", "pandas frame")] if len(ids) else [], side)
        if isinstance(ids, np.ndarray):
            if ids.squeeze().ndim > 1:
                raise InputError(f"The {SIDE_NAMES[side]}s must be a list of ids, not of shape {ids.shape}.")
            ids = np.asarray(ids).reshape(-1)
        elif isinstance(ids, str | bytes) or not np.iterable(ids):
            ids = [ids]
        elif not isinstance(ids, pd.Series | pd.Index | pa.Array | pa.ChunkedArray):
            ids = list(ids)
        return IdTable(as_ids(ids))

    def ids_in_file(self, path: PathLike, side: int) -> IdTable:
        if stored := stored_ratings(path, self.storage_options):
            return stored.sides[side].ids
        request = self._request_for(side)
        sought = Sought(f"{SIDE_NAMES[side]}s", request.is_header, request.continues)

        def opened(options: ReadOptions) -> list[Table]:
            return open_tables(path, options, self.storage_options, sought=sought, may_be_empty=True)

        with self._remedies():
            options = (self.given or {}).get("options", DETECT)
            tables = opened(options)
            has_columns = tables and tables[0].has_header and len(tables[0].names) > 1
            if tables and "spaces" in tables[0].traits and not (options.delimiter or has_columns):
                tables = opened(replace(options, delimiter="\t"))  # a list of titles, one on each line
        return self._ids_in(tables, side)

    def _request_for(self, side: int) -> Request:
        role, given = SIDE_NAMES[side], self.given or {}
        named = {} if given.get(role) is None else {role: given[role]}
        return Request((role,), named, Reading((self.earlier or Reading()).columns), for_model=True)

    def _ids_in(self, tables: Sequence[Table], side: int) -> IdTable:
        role, parts = SIDE_NAMES[side], []
        with self._remedies():
            for table in tables:
                positions, doubts = {role: 0}, []
                if len(table.names) > 1:
                    roles = assign_roles(table, self._request_for(side))
                    positions, doubts = roles.positions, roles.doubts
                reader = BatchReader.of(table, positions, None, NotRated())
                for rows in (rows for part in table.parts([positions[role]]) for rows in part()):
                    ids = as_ids(reader.ids(rows.columns[0], role, rows.where))
                    parts.append(integers_if_plain(ids) if table.is_untyped else ids)
                    doubts += [rows.doubt] if rows.doubt else []
                for doubt in doubts[:1]:
                    warn(doubt)
        ids = _joined(parts)
        return IdTable(ids.unique() if any(len(table.names) > 1 for table in tables) else ids)

    def _with_ratings(self, pairs: RatingsLike, y: ArrayLike) -> pd.DataFrame:
        if isinstance(pairs, Ratings):
            raise InputError("X holds its ratings already. Leave y out.")
        users, items, values = self.pairs_with(pairs, y=y)
        return pd.DataFrame({"user": users.to_pandas(), "item": items.to_pandas(), "rating": values["y"]})

    def _open(self, source: RatingsLike, need_rating: bool, skipping: bool = False) -> Source:
        """With `skipping`, pairs are left out where the model's own rows would have been."""
        if hasattr(source, "tocoo") and self.fitted_ids:
            require_not_transposed(source, self.fitted_ids)
        given = dict(self.given or {})
        if not need_rating:
            # In a wide table, only the values tell which pairs there are.
            need_rating = bool(given.get("wide") and given.get("missing") is not None)
            given |= {"rating": None, "timestamp": False}
        given |= {
            "storage_options": self.storage_options,
            "earlier": self.earlier,
            "implicit": self.implicit or None,
        }
        return open_source(source, **given, need_rating=need_rating, skipping=skipping)

    def _remedies(self) -> AbstractContextManager[None]:
        return options_are_elsewhere(_DETOUR) if self.given is None else nullcontext()


def is_few_rows(source: object) -> bool:
    """Whether it is in this process's memory, and so small that a scheduler would only slow its reading."""
    is_rows = isinstance(source, list) and not any(
        isinstance(row, str | os.PathLike | Ratings) or hasattr(row, "columns") for row in source[:1]
    )
    if is_rows or isinstance(source, pd.DataFrame | pd.Series | np.ndarray):
        return len(source) <= _FEW_ROWS  # type: ignore[arg-type]
    return getattr(source, "nnz", _FEW_ROWS + 1) <= _FEW_ROWS


def _one_a_pair(name: str, given: Any, n_pairs: int) -> np.ndarray | None:
    if given is None:
        return None
    values = np.asarray(computed(given)[0] if dask.is_dask_collection(given) else given)
    if values.shape not in ((n_pairs,), (n_pairs, 1)):
        noun = "rating" if name == "y" else "value"
        raise InputError(
            f"X has {n_pairs:,} pairs, but {name} has shape {values.shape}. Give one {noun} a pair."
        )
    return values.reshape(-1)


def _unchanged(piece: Piece) -> Piece:
    return piece


def _joined(parts: list[pa.Array]) -> pa.Array:
    common = pa.int64() if all(part.type == pa.int64() for part in parts) else pa.large_string()
    return pa.chunked_array([part.cast(common) for part in parts], common).combine_chunks()


def _events_among(ratings: ShardedRatings) -> ShardedRatings:
    if ratings.statistics.lowest > 0:
        return ratings
    events = ratings.subset(
        Positive(),
        "No rating is above 0, so there are no events. Ingest them with implicit=True and rating=False.",
    )
    warn(f"{ratings.n_ratings - events.n_ratings:,} ratings are not above 0, and do not count as events.")
    return events
