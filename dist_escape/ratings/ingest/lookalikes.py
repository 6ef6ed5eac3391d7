"""Ids that differ only in how they were typed. They stay distinct, as codes may depend on letter case."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from dist_escape.ratings.ids import IdTable
from dist_escape.tables.table import listed

# More than these were not typed by people, and comparing them would slow an ingest.
_MOST_IDS = 100_000
_EXAMPLES = 3
_BY_CHANCE = 0.001  # of the ids, as with the two films Ben-Hur and Ben-hur


def lookalike_ids(ids: IdTable) -> list[list[str]]:
    """Groups of ids that are equal but for letter case, Unicode form, or spaces and a full stop at the ends."""
    if not ids.is_text or len(ids) > _MOST_IDS:
        return []
    is_ascii = pc.all(pc.string_is_ascii(ids.values)).as_py()
    lower = pc.ascii_lower(ids.values) if is_ascii else pc.utf8_lower(pc.utf8_normalize(ids.values, "NFKC"))
    keys = pc.utf8_rtrim(pc.utf8_trim_whitespace(lower), ".\0\u200b")
    if pc.count_distinct(keys).as_py() == len(ids):
        return []
    groups = (
        pa.table({"key": keys, "id": ids.values})
        .group_by("key", use_threads=False)
        .aggregate([("id", "list")])
    )
    return sorted(
        groups["id_list"].filter(pc.greater(pc.list_value_length(groups["id_list"]), 1)).to_pylist()
    )


def lookalike_doubt(role: str, groups: list[list[str]], n_ids: int) -> str | None:
    """A warning, unless they are codes such as 85123A and 85123a, or as rare as in any large catalogue."""
    names = [group for group in groups if not all(map(_is_code, group))]
    if len(names) <= _BY_CHANCE * n_ids:
        return None
    return (
        f"{len(names):,} {role}(s) are spelled in several ways, and each spelling is an id of its own: "
        f"{'; '.join(map(_shown, names[:_EXAMPLES]))}. If they are the same, spell them alike."
    )


def lookalike_account(groups: list[list[str]]) -> dict[str, object]:
    return {"count": len(groups), "such_as": groups[0][:_EXAMPLES]}


def _is_code(text: str) -> bool:
    return text.isascii() and re.fullmatch(r"\S*\d\S*", text) is not None


def _shown(group: list[str]) -> str:
    """Two forms of an accent print alike, so they are shown by their code points."""
    forms = set(pc.utf8_normalize(pa.array(group), "NFC").to_pylist())
    return listed(group, _EXAMPLES) if len(forms) == len(group) else ", ".join(map(ascii, group[:_EXAMPLES]))
