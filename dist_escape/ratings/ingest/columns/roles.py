"""The roles of a table's columns: as the user names them, as earlier rows had them, or by their usual names."""

import re
from collections.abc import Sequence
from dataclasses import replace

import pyarrow as pa

from dist_escape.errors import InputError
from dist_escape.ratings.ingest.columns.contents import (
    holds_dates,
    holds_epoch_times,
    may_be_flags,
    may_be_ids,
    sampled_ratings,
)
from dist_escape.ratings.ingest.columns.headerless import by_position
from dist_escape.ratings.ingest.columns.names import (
    HAPPENED,
    ID_NAME,
    NEVER_AN_ID,
    OUTCOME,
    ROW_ID,
    USUAL_NAMES,
    WEAK,
    candidates,
    is_flag_name,
    is_user_name,
    name_key,
)
from dist_escape.ratings.ingest.columns.request import (
    IGNORE_STRENGTH,
    ROLES,
    Request,
    Roles,
    named_column,
    unclear,
)
from dist_escape.tables.cells import is_text
from dist_escape.tables.options import option
from dist_escape.tables.table import Table, is_unnamed, listed, shown

_EVIDENCE_ROWS = 20_000
# What `to_frame` gives, and what rows and sparse matrices are presented as.
_OWN_NAMES = (["user", "item", "rating"], ["row", "column", "value"])


def assign_roles(table: Table, request: Request) -> Roles:
    named = {role: named_column(table, role, wanted) for role, wanted in request.named.items()}
    if len(set(named.values())) < len(named):
        raise InputError(f"{' and '.join(map(option, named))} must name different columns of {table.name}.")
    found = named | {r: at for r, at in request.earlier_columns(table).items() if at not in named.values()}
    roles = (_by_name if table.has_header else by_position)(table, request, dict(found))
    positions = {role: roles.positions[role] for role in request.roles if role in roles.positions}
    doubts = [*roles.doubts, *_labels_taken_for_positions(table, request)]
    if request.earlier.counts_once and "rating" in positions.keys() - found and table.names not in _OWN_NAMES:
        doubts.append(
            f"{table.name}: the earlier rows had no strengths, so each of these counts once too, and "
            f"{shown(table.names[positions.pop('rating')])} is not used. To use it, name it with {option('rating')}."
        )
    return replace(roles, positions=positions, doubts=doubts)


def _labels_taken_for_positions(table: Table, request: Request) -> list[str]:
    return [
        f"{table.name}: {role}={wanted} is the position of {shown(table.names[wanted])}. For the column that is "
        f"named {wanted}, give {role}={str(wanted)!r}."
        for role, wanted in request.named.items()
        if not isinstance(wanted, str) and str(wanted) in table.names and table.names[wanted] != str(wanted)
    ]


def _by_name(table: Table, request: Request, found: dict[str, int]) -> Roles:
    free = [index for index in range(len(table.names)) if index not in found.values()]
    sureness, time_problem = {}, None
    # The names of an array's columns are only their usual order.
    guessed = [
        role for role in ROLES[:3] if role not in found and role in table.names and "array" in table.traits
    ]
    for role in (role for role in ROLES if role not in found):
        sureness[role], matches = candidates(request.usual_names[role], table.names, free)
        if len(matches) > 1 and role in request.roles:
            if role != "timestamp":
                raise InputError(_any_of(table, role, matches))
            time_problem = _any_of(table, role, matches)
        elif matches:
            found[role] = matches[0]
        free = [index for index in free if index not in matches]
    missing = [role for role in request.required if role not in found]
    # An id can be found by elimination. A rating cannot: it might be a price or a year.
    if missing in (["user"], ["item"]) and len(rest := _possible_ids(table, missing[0], free, found)) == 1:
        guessed.append(missing[0])
        found[missing.pop()] = rest[0]
        free.remove(rest[0])
    if missing:
        raise unclear(table, missing)
    doubts = [_doubt(table, role, found[role], sureness.get(role, 0), free) for role in request.required]
    if not request.for_model:
        doubts += [_times_in_place_of(table, role, found[role]) for role in guessed if role in request.roles]
    if request.implicit and "rating" in request.roles and "rating" not in request.named:
        flags = [
            at for at in free if HAPPENED.fullmatch(name_key(table.names[at])) and may_be_flags(table, at)
        ]
        if "rating" not in found and len(flags) == 1 and not _is_unseen_text(table, flags[0]):
            found["rating"] = flags[0]
        else:
            doubts.append(_unused_strength(table, free, flags, found.get("rating")))
    return Roles(found, list(filter(None, doubts)), time_problem)


def _is_unseen_text(table: Table, column: int) -> bool:
    cells = table.sample(column)
    return not len(cells) and (is_text(cells) or pa.types.is_null(cells.type))


def _times_in_place_of(table: Table, role: str, column: int) -> str | None:
    """Days may well be the items of a table, but the moments of a log are not."""
    first = table.sample(column).drop_null()[:1].to_pylist()
    has_clock = bool(first) and re.search(r"\d:\d\d", str(first[0]).removesuffix(" 00:00:00")) is not None
    if not (
        holds_epoch_times(table, column) if role == "rating" else has_clock and holds_dates(table, column)
    ):
        return None
    return (
        f"{table.name}: the {role}s, such as {shown(str(first[0]))}, look like times. Give each column its role, "
        f"with {option(role)} and {option('timestamp')} or by its name in a frame."
    )


def _unused_strength(table: Table, free: Sequence[int], flags: Sequence[int], used: int | None) -> str | None:
    """A warning if a column that is left over may say how much each row counts, or whether it counts at all."""
    suspects = list(flags)
    if used is None:
        keys = {at: name_key(table.names[at]) for at in free if at not in flags}
        outcomes = [at for at, key in keys.items() if OUTCOME.fullmatch(key) and may_be_flags(table, at)]
        suspects += [at for at in outcomes if keys[at].endswith("ed") or not _is_unseen_text(table, at)]
        suspects += [at for at, key in keys.items() if HAPPENED.fullmatch(key) and _has_numbers(table, at)]
        if len(free) == 1 and not suspects and _has_numbers(table, free[0]):
            is_id = is_unnamed(table.names[free[0]]) or re.search("(id|index|no)$", keys[free[0]])
            suspects = [] if is_id else list(free)
    if not (suspects := [at for at in suspects if not _is_all_ones(table, at)]):
        return None
    counts = "each row counts once" if used is None else f"{shown(table.names[used])} is the strength"
    return (
        f"{table.name}: {counts}, and {listed([table.names[at] for at in suspects])} is not used. If it is the "
        f"strength of an event, or says whether there was one, name it with {option('rating')}. If not, "
        + (f"say so with {IGNORE_STRENGTH}." if used is None else "name the strength instead.")
    )


def _has_numbers(table: Table, column: int) -> bool:
    values = sampled_ratings(table, column)
    return values is not None and values.size > 0


def _is_all_ones(table: Table, column: int) -> bool:
    """Known only of a table that is no longer than its sample."""
    values = sampled_ratings(table, column)
    return values is not None and len(values) >= table.estimated_rows > 0 and bool((values == 1).all())


def _any_of(table: Table, role: str, columns: Sequence[int]) -> str:
    names = listed([table.names[index] for index in columns])
    return f"{table.name}: the {role} could be any of {names}. Choose with {option(role)}."


def _id_columns(table: Table, free: Sequence[int]) -> list[int]:
    """Those whose names say that they hold the ids of something, and not of the rows themselves."""
    keys = {index: name_key(table.names[index]) for index in free}
    return [index for index, key in keys.items() if ID_NAME.fullmatch(key) and not ROW_ID.fullmatch(key)]


def _possible_ids(table: Table, role: str, free: Sequence[int], found: dict[str, int]) -> list[int]:
    if list(free) != [ROLES.index(role)]:
        keys = {index: name_key(table.names[index]) for index in free}
        others = [i for i, key in keys.items() if not (NEVER_AN_ID.fullmatch(key) or ROW_ID.fullmatch(key))]
        free = _id_columns(table, free) or [index for index in others if keys[index] not in ("id", "index")]
        if (
            len(free) == 1
            and not _id_columns(table, free)
            and free[0] > found.get("rating", len(table.names))
        ):
            return []  # what follows the rating is usually a remark on it
    possible = [index for index in free if may_be_ids(table, index)]
    flags = [
        at
        for at in possible
        if is_flag_name(table.names[at]) and may_be_flags(table, at) and _has_numbers(table, at)
    ]
    return [at for at in possible if not (at in flags or holds_dates(table, at))] or possible


def _doubt(table: Table, role: str, chosen: int, sureness: int, free: Sequence[int]) -> str | None:
    """A warning if another column is about as plausible for `role` as the chosen one."""
    if role == "rating":
        patterns = "|".join(USUAL_NAMES[role])
        rivals = [
            index for index in free if sureness and re.fullmatch(patterns, name_key(table.names[index]))
        ]
    else:
        is_weak = sureness >= WEAK and not is_user_name(table.names[chosen])
        rivals = _id_columns(table, free) if is_weak else []
    if not rivals:
        return None
    if name_key(table.names[chosen]) == "title" and not all(
        _titles_are_items(table, chosen, r) for r in rivals
    ):
        raise InputError(_any_of(table, role, sorted([chosen, *rivals])))
    return (
        f"{table.name}: {shown(table.names[chosen])} is taken for the {role}, but it could also be "
        f"{listed([table.names[index] for index in rivals])}. Choose with {option(role)}."
    )


def _titles_are_items(table: Table, title: int, rival: int) -> bool:
    """Whether titles recur, and go with the rival's values as those of films would, and headlines would not."""
    rows = next((rows for part in table.parts([title, rival])[:1] for rows in part()), None)
    if rows is None:
        return False
    titles, ids = (cells[:_EVIDENCE_ROWS].to_pylist() for cells in rows.columns)
    n_titles, n_ids, n_pairs = len(set(titles)), len(set(ids)), len(set(zip(titles, ids, strict=True)))
    numbers_the_rows = n_ids == len(ids) >= 50
    go_together = n_pairs == n_titles or n_pairs == n_ids < len(ids)
    return n_titles < 0.9 * len(titles) and (go_together or numbers_the_rows)
