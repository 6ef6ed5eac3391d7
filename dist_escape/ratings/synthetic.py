"""Synthetic ratings at any scale: power-law users and items, and planted factors."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dist_escape.checks import Seed, check_integer, check_number, check_seed
from dist_escape.core.progress import progress
from dist_escape.errors import InputError
from dist_escape.runtime.blocks import Blocks
from dist_escape.runtime.workers import check_worker_versions
from dist_escape.storage.location import Location, PathLike
from dist_escape.storage.witness import Witness
from dist_escape.tables.atomic import new_folder_of_parts

_ROWS_PER_FILE = 2_000_000
# Activity falls as (position + offset)^-exponent. The offset keeps the head from filling its rows.
_USER_EXPONENT, _ITEM_EXPONENT, _HEAD_SHARE = 0.8, 1.2, 0.01
_MEAN, _BIAS_SPREAD, _SIGNAL_SPREAD = 3.5, 0.35, 0.6
_DENSEST = 0.2


def synthetic_ratings(
    path: PathLike,
    n_ratings: int,
    n_users: int,
    n_items: int,
    *,
    rank: int = 8,
    noise: float = 0.7,
    text_ids: bool = False,
    blockbuster: float = 0.0,
    random_state: Seed = 0,
    storage_options: dict[str, Any] | None = None,
) -> None:
    """Write a new folder of Parquet files with made-up ratings of 1 to 5 stars, one task a file.

    A rating is the rounded sum of two biases, a product of planted factors, and noise.

    Parameters
    ----------
    path : the folder's path or URL.
    n_ratings : the exact number of distinct pairs.
    n_users, n_items : the ranges of the ids. Their activity follows a power law, so some may get no rating.
    rank : of the planted factors.
    noise : its standard deviation.
    text_ids : write the ids as text.
    blockbuster : the share of all users who have rated item 0.
    random_state : the seed.
    storage_options : for fsspec.
    """
    plan = _Population(
        check_integer("n_ratings", n_ratings, 1),
        check_integer("n_users", n_users, 1, 2**31 - 1),
        check_integer("n_items", n_items, 1, 2**31 - 1),
        check_integer("rank", rank, 1, 256),
        check_number("noise", noise, least=0),
        bool(text_ids),
        check_number("blockbuster", blockbuster, least=0, below=1),
        check_seed(random_state),
    )
    if not blockbuster * n_users <= n_ratings <= _DENSEST * n_users * n_items or plan.n_files > n_users:
        raise InputError(
            f"{n_users:,} users and {n_items:,} items allow {blockbuster * n_users:,.0f} to "
            f"{_DENSEST * n_users * n_items:,.0f} ratings, not {n_ratings:,}. Change one of the three."
        )
    check_worker_versions()
    with (
        new_folder_of_parts(Location.of(path, storage_options)) as witness,
        progress("generating", plan.n_files) as bar,
    ):
        Blocks.of(range(plan.n_files)).map(_write_file, plan, witness).compute(bar.advance)


@dataclass(frozen=True)
class _Population:
    n_ratings: int
    n_users: int
    n_items: int
    rank: int
    noise: float
    text_ids: bool
    blockbuster: float
    seed: int

    @property
    def n_files(self) -> int:
        return math.ceil(self.n_ratings / _ROWS_PER_FILE)


def _write_file(file: int, plan: _Population, witness: Witness) -> None:
    rng = np.random.default_rng([plan.seed, 1, file])
    users, items = np.divmod(rng.permutation(_pairs(file, plan, rng)), plan.n_items)
    stars = np.rint(_planted(users, items, plan) + plan.noise * rng.standard_normal(len(users))).clip(1, 5)
    user_ids = pa.array(users)
    if plan.text_ids:
        user_ids = pc.binary_join_element_wise("user-", pc.utf8_lpad(user_ids.cast(pa.string()), 9, "0"), "")
    sink = pa.BufferOutputStream()
    pq.write_table(pa.table({"user": user_ids, "item": items, "rating": stars.astype(np.float32)}), sink)
    witness.require()
    (witness.place / f"part-{file:05d}.parquet").write_bytes(sink.getvalue().to_pybytes())


def _pairs(file: int, plan: _Population, rng: np.random.Generator) -> np.ndarray:
    """Codes user * n_items + item. A file owns the pairs with (user + item) % n_files == file, so none repeats."""
    files = plan.n_files
    wanted = plan.n_ratings // files + (file < plan.n_ratings % files)
    fans = np.arange(file, plan.n_users, files)
    pairs = fans[rng.random(len(fans)) < plan.blockbuster][:wanted] * plan.n_items
    while (missing := wanted - len(pairs)) > 0:
        items = _power_law(plan.n_items, _ITEM_EXPONENT, missing + missing // 4 + 1000, rng)
        users = _power_law(plan.n_users, _USER_EXPONENT, len(items), rng)
        users += (file - items - users) % files
        drawn = np.sort((users * plan.n_items + items)[users < plan.n_users])
        taken = np.append(pairs, -1)[np.searchsorted(pairs, drawn)] == drawn
        fresh = drawn[(np.diff(drawn, prepend=-1) > 0) & ~taken]
        pairs = np.sort(np.concatenate([pairs, rng.permutation(fresh)[:missing]]))
    return pairs


def _power_law(size: int, exponent: float, draws: int, rng: np.random.Generator) -> np.ndarray:
    offset, power = 1 + _HEAD_SHARE * size, 1 - exponent
    low, high = offset**power, (size + offset) ** power
    positions = ((low + rng.random(draws) * (high - low)) ** (1 / power) - offset).astype(np.int64)
    # Scattered by a multiplier coprime to `size`, so that an id says nothing of its activity.
    multiplier = next(k for k in range(int(0.618 * size) + 1, 2 * size + 2) if math.gcd(k, size) == 1)
    return np.clip(positions, 0, size - 1) * multiplier % size


def _planted(users: np.ndarray, items: np.ndarray, plan: _Population) -> np.ndarray:
    rng = np.random.default_rng([plan.seed, 0])

    def column() -> tuple[np.ndarray, np.ndarray]:
        user_column, item_column = (rng.standard_normal(n, np.float32) for n in (plan.n_users, plan.n_items))
        return user_column[users], item_column[items]

    values = _MEAN + _BIAS_SPREAD * np.add(*column())
    for _ in range(plan.rank):
        values += _SIGNAL_SPREAD / math.sqrt(plan.rank) * np.multiply(*column())
    return values
