"""The roles in a table without a header: the usual order, unless the values rule it out."""

from collections.abc import Sequence

import numpy as np

from dist_escape.ratings.ingest.columns.contents import (
    holds_dates,
    holds_epoch_times,
    is_constant,
    may_be_ids,
    n_distinct,
    sampled_numbers,
    sampled_ratings,
)
from dist_escape.ratings.ingest.columns.request import ROLES, Request, Roles, unclear
from dist_escape.tables.options import option
from dist_escape.tables.table import SAMPLE_ROWS, Table, listed

_SMALLEST_TIME = 1e8
_MOST_RATING_VALUES = 20
_ENOUGH_ROWS = 20


def by_position(table: Table, request: Request, found: dict[str, int]) -> Roles:
    missing = [role for role in request.required if role not in found]
    free = [index for index in range(len(table.names)) if index not in found.values()]
    if not missing:
        return Roles(found, [])
    if len(table.names) > len(ROLES) or len(free) < len(missing):
        raise unclear(table, missing)
    fillers = [index for index in free if _is_filler(table, index)]
    for usable in (free, [index for index in free if index not in fillers]):
        guessed = _in_usual_order(table, request, found, usable)
        if set(missing) <= guessed.keys() and _fits(table, guessed, missing, fillers):
            break
    else:
        raise unclear(table, missing)
    roles = found | guessed
    if len(missing) == 1 and len(free) == 1:
        return Roles(roles, [])
    role_at = {position: role for role, position in roles.items()}
    order = ", ".join(role_at.get(position, "not used") for position in range(len(table.names)))
    doubt = (
        f"{table.name} has no header, so the order of its columns was assumed: {order}. "
        f"Give their 0-based positions with {', '.join(map(option, missing))}."
    )
    for role in ROLES[:2]:
        if role in guessed and (holds_dates(table, roles[role]) or holds_epoch_times(table, roles[role])):
            doubt += (
                f" The {role}s, such as {listed(table.sample(roles[role])[:1].to_pylist())}, look like times."
            )
    return Roles(roles, [doubt])


def _in_usual_order(
    table: Table, request: Request, found: dict[str, int], free: Sequence[int]
) -> dict[str, int]:
    roles = [role for role in ROLES if role not in found]
    needed = sum(role in request.required for role in roles)
    times = [at for at in free[:needed] if (at < 2 or holds_dates(table, at)) and _is_time(table, at, free)]
    if "timestamp" in roles and len(times) == 1 and len(free) > needed:
        # In an unusual order, nothing says that a column beside the required ones is a strength.
        others = [index for index in free if index not in times]
        return dict(zip(roles[:needed], others, strict=False)) | {"timestamp": times[0]}
    guessed = dict(zip(roles, free, strict=False))
    if request.implicit and "rating" in guessed and not _rating_fits(table, guessed, numbers_only=True):
        time = guessed.pop("rating")
        if "timestamp" in roles and not (
            "timestamp" in guessed and _is_time(table, guessed["timestamp"], free)
        ):
            guessed["timestamp"] = time
    return guessed


def _is_time(table: Table, column: int, free: Sequence[int]) -> bool:
    """Numbers that may be times are ids, unless a later column could take their place or none follows."""
    later = [index for index in free if index > column]
    if holds_dates(table, column):
        return not any(holds_dates(table, index) for index in later)
    if not holds_epoch_times(table, column):
        return False
    if not may_be_ids(table, column) or column >= 2:
        return True
    is_only_time = not any(holds_dates(table, index) or holds_epoch_times(table, index) for index in later)
    # What moves up into the second id's place must not be a rating or a count.
    return (
        is_only_time
        and len(table.names) > 2
        and _looks_like_ids(table, 2)
        and _varies_as_times(table, column)
    )


def _varies_as_times(table: Table, column: int) -> bool:
    return 2 * n_distinct(table, column) > len(table.sample(column))


def _looks_like_ids(table: Table, column: int) -> bool:
    if (values := sampled_ratings(table, column)) is None:
        return True
    is_varied = n_distinct(table, column) > _MOST_RATING_VALUES or values.min(initial=np.inf) > 100
    # Counts crowd at their lowest value, and ids do not.
    return is_varied and may_be_ids(table, column) and bool(np.mean(values <= 2) < 0.25)


def _is_filler(table: Table, column: int) -> bool:
    """A sorted file also starts with one user or one item, but then with no pair twice."""
    if not is_constant(table, column):
        return False
    rows = len(table.sample(column))
    if table.estimated_rows <= rows < SAMPLE_ROWS:
        return True
    return column == 1 and _pairs_repeat(table, 0, 1)


def _pairs_repeat(table: Table, user: int, item: int) -> bool:
    rows = len(table.sample(user))
    return rows >= _ENOUGH_ROWS and 2 * n_distinct(table, user) * n_distinct(table, item) <= rows


def _fits(table: Table, guessed: dict[str, int], missing: Sequence[str], fillers: Sequence[int]) -> bool:
    """Nothing but the values can show that the order is not the usual one."""
    ids = [guessed[role] for role in ROLES[:2] if role in guessed]
    if len(ids) == 2 and ids[1] in fillers and len(table.names) > len(missing) and _pairs_repeat(table, *ids):
        return False
    return all(may_be_ids(table, at) for at in ids) and (
        "rating" not in missing or _rating_fits(table, guessed)
    )


def _rating_fits(table: Table, guessed: dict[str, int], numbers_only: bool = False) -> bool:
    """Whether the ratings are smaller than times are, and than the column that is taken for the time."""
    ratings = sampled_ratings(table, guessed["rating"])
    if ratings is None or not ratings.size:
        return not (numbers_only and ratings is None)
    times = sampled_numbers(table, guessed["timestamp"]) if "timestamp" in guessed else None
    if (
        times is None
        or not times.size
        or is_constant(table, guessed["timestamp"])
        or times.tolist() in ([0], [1])
    ):
        return bool(ratings.min() < _SMALLEST_TIME)
    return bool(ratings.min() < _SMALLEST_TIME and times.max() > np.median(ratings))
