"""Folders whose log decides which of their files count: Delta Lake is read, and the others are refused."""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from dist_escape.errors import InputError

Read = Callable[[str], bytes]

_OTHER_LOGS = {
    r"(^|/)\.hoodie/": "an Apache Hudi table",
    r"(^|/)metadata/[^/]*\.metadata\.json": "an Apache Iceberg table",
    r"(^|/)_spark_metadata/": "the output of a Spark stream",
}
_DELTA_LOG = "_delta_log/"
_COMMIT = re.compile(r"(\d{20})\.json")
_CHECKPOINT = re.compile(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10}))?\.parquet")
_ACTIONS = ("add", "metaData", "protocol", "sidecar")
# Features that either leave the meaning of the data files alone, or are checked where they are used.
_HARMLESS = {"deletionVectors", "columnMapping", "timestampNtz", "variantType"}
_HARMLESS |= {"vacuumProtocolCheck", "v2Checkpoint"}
_EXPORT = "Export the table to plain Parquet files, or pass it as a frame."


def current_files(names: list[str], read: Read, folder: str) -> list[str]:
    """`names`, the paths inside `folder`, without the files that a table's log has removed or never added."""
    for pattern, kind in _OTHER_LOGS.items():
        if any(re.search(pattern, name) for name in names):
            raise InputError(f"{folder} holds {kind}, some of whose files may no longer count. {_EXPORT}")
    for root in {name.partition(_DELTA_LOG)[0] for name in names if f"/{_DELTA_LOG}" in f"/{name}"}:
        log = root + _DELTA_LOG
        entries = [name.removeprefix(log) for name in names if name.startswith(log)]
        live = {root + name for name in _replayed(entries, log, read, folder)}
        if absent := sorted(live.difference(names)):
            raise InputError(f"The Delta table in {folder} lists {absent[0]}, which is not there. {_EXPORT}")
        names = [name for name in names if name in live or not name.startswith(root)]
    return names


def _replayed(entries: list[str], log: str, read: Read, folder: str) -> set[str]:
    files: dict[str, dict[str, Any]] = {}
    latest: dict[str, Any] = {}
    for actions in _history(entries, log, read, folder):
        # One commit may remove a file and add it again, in any order.
        for action in actions:
            files.pop(unquote((action.get("remove") or {}).get("path", "")), None)
        for action in actions:
            latest |= {name: value for name, value in action.items() if value}
            if added := action.get("add"):
                files[unquote(added["path"])] = added
    unread = set(latest.get("protocol", {}).get("readerFeatures") or ()) - _HARMLESS
    if (
        dict(latest.get("metaData", {}).get("configuration") or {}).get("delta.columnMapping.mode", "none")
        != "none"
    ):
        unread.add("column mapping")
    if any(added.get("deletionVector") for added in files.values()):
        unread.add("deletion vectors")
    if "sidecar" in latest:
        unread.add("sidecar checkpoints")
    if unread:
        raise InputError(f"The Delta table in {folder} uses {min(unread)}, which cannot be read. {_EXPORT}")
    return set(files)


def _history(entries: list[str], log: str, read: Read, folder: str) -> Iterator[list[dict[str, Any]]]:
    """The actions of the last whole checkpoint, and then those of each later commit."""
    parts = defaultdict(list)
    for match in filter(None, map(_CHECKPOINT.fullmatch, entries)):
        parts[int(match[1]), int(match[2] or 1)].append(match[0])
    start, count = max((key for key, names in parts.items() if len(names) == key[1]), default=(-1, 0))
    commits = sorted(int(m[1]) for m in map(_COMMIT.fullmatch, entries) if m and int(m[1]) > start)
    try:
        if commits != list(range(start + 1, start + 1 + len(commits))):
            raise ValueError("a commit is missing")
        for name in parts[start, count]:
            file = pq.ParquetFile(pa.BufferReader(read(log + name)))
            yield file.read([column for column in _ACTIONS if column in file.schema_arrow.names]).to_pylist()
        for version in commits:
            lines = read(f"{log}{version:020d}.json").splitlines()
            yield [json.loads(line) for line in lines if line.strip()]
    except ValueError as error:
        raise InputError(f"Cannot follow the log of Delta table {folder} ({error}). {_EXPORT}") from None
