"""From paths, globs, folders and URLs to the files that they name."""

import os
import re
from collections.abc import Sequence
from typing import Any

from fsspec import AbstractFileSystem

from dist_escape.errors import InputError
from dist_escape.storage.location import Location, PathLike
from dist_escape.storage.urls import redact
from dist_escape.tables.files.input_file import InputFile, stamp_of
from dist_escape.tables.files.lakes import current_files
from dist_escape.tables.files.names import base_name, is_hidden, likeliest_tables


def find_files(
    source: PathLike | Sequence[PathLike],
    storage_options: dict[str, Any] | None = None,
    preferred: str | None = None,
) -> list[InputFile]:
    """The files that `source` names. Those of a glob or a folder come in natural order: 2 before 10."""
    paths: Any = source if isinstance(source, list | tuple) else [source]
    if not paths:
        raise InputError("The list of files is empty.")
    return [file for path in paths for file in _expand(Location.of(path, storage_options), preferred)]


def _expand(origin: Location, preferred: str | None) -> list[InputFile]:
    if origin.is_local and os.path.exists(origin.url):
        _refuse_pipe(origin.url)
    try:
        files = origin.attempt("read", lambda: _files_at(origin, preferred))
    except FileNotFoundError as error:
        raise InputError(str(error)) from None
    if not files:
        raise InputError(f"Found no CSV, JSON lines, Parquet or Excel file at {origin}. Check the path.")
    return sorted(files, key=lambda file: _natural_order(file.path))


def _files_at(origin: Location, preferred: str | None) -> list[InputFile]:
    filesystem, path = origin.resolve()

    def shown(name: str) -> str:
        if origin.is_local:
            return name
        return str(origin) if name == path else redact(filesystem.unstrip_protocol(name))

    try:
        # A real name wins over a pattern: folders such as "data [old]" are common.
        entries = {path: filesystem.info(path)}
    except FileNotFoundError:
        if not re.search(r"[*?[]", path) or origin.is_on_the_web:
            raise
        entries = filesystem.glob(path, detail=True)
        entries = {name: entry for name, entry in entries.items() if not _is_litter(name, path)}
    files = {}
    for name, entry in entries.items():
        if entry["type"] == "directory":
            for inner, found in _tables_under(filesystem, name, shown(name), preferred).items():
                files[inner] = InputFile(
                    origin, inner, shown(inner), found["size"], shown(name), stamp=stamp_of(found)
                )
        else:
            files[name] = InputFile(origin, name, shown(name), entry.get("size"), stamp=stamp_of(entry))
    return list(files.values())


def _refuse_pipe(path: str) -> None:
    if not os.path.isfile(path) and not os.path.isdir(path):
        raise InputError(f"{path} is a pipe or a device, which can be read only once. Save it to a file.")


def _tables_under(
    filesystem: AbstractFileSystem, folder: str, shown: str, preferred: str | None
) -> dict[str, dict[str, Any]]:
    prefix = f"{folder}/" if folder else ""
    entries = {
        name.removeprefix(prefix): entry for name, entry in filesystem.find(folder, detail=True).items()
    }
    if "zarr.json" in entries:
        raise InputError(
            f"{shown} is a zarr store, not a folder of tables. Give a store of ratings by its own name."
        )
    stores = tuple(name.removesuffix("zarr.json") for name in entries if base_name(name) == "zarr.json")
    names = current_files(list(entries), lambda name: filesystem.cat_file(prefix + name), shown)
    visible = [name for name in names if not is_hidden(name) and not name.startswith(stores)]
    return {prefix + name: entries[name] for name in likeliest_tables(visible, preferred)}


def _is_litter(match: str, pattern: str) -> bool:
    return is_hidden(base_name(match)) and not is_hidden(base_name(pattern))


def _natural_order(path: str) -> list[int | str]:
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", path))]
