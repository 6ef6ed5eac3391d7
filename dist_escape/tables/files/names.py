"""Which of the files in a folder or a zip file are tables, as far as their names tell."""

import re
from collections.abc import Sequence

# A kind counts only where there is no file of an earlier one.
_KINDS = [
    re.compile(suffix, re.IGNORECASE)
    for suffix in (
        r"\.(parquet|parq|pq)$",
        r"\.(csv|tsv|dat|data|txt|json|jsonl|ndjson|part)(\.(gz|bz2|xz|zst))?$",
        r"\.(xlsx|xlsm|xlsb|xls|ods)$",
    )
]


def base_name(path: str) -> str:
    return path.rpartition("/")[2]


def is_hidden(relative_path: str) -> bool:
    """Whether this is bookkeeping such as _SUCCESS, .crc, __MACOSX or Excel's ~$lock."""
    return any(part.startswith((".", "_", "~$")) for part in relative_path.split("/"))


def is_named(path: str, stem: str | None) -> bool:
    return base_name(path).lower().split(".")[0] == stem


def has_table_suffix(path: str) -> bool:
    return any(kind.search(path) for kind in _KINDS)


def likeliest_tables(paths: Sequence[str], preferred: str | None) -> list[str]:
    """The files of the best kind and, if none of them has the `preferred` name, one that has."""
    paths = [path for path in paths if not base_name(path).lower().startswith(("readme", "licen"))]
    kinds = [found for kind in _KINDS if (found := list(filter(kind.search, paths)))]
    if not kinds:
        return paths if len(paths) == 1 else []
    named = next((found for kind in kinds if (found := [p for p in kind if is_named(p, preferred)])), [])
    return list(dict.fromkeys([*kinds[0], *named]))
