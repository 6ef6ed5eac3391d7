"""From paths, globs, folders and URLs to files, and from a file to its unpacked bytes."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import IO, Any

import pyarrow as pa

from dist_escape.errors import InputError
from dist_escape.runtime.location import Location, PathLike, redact
from dist_escape.tables.table import listed

_PACKINGS = {
    rb"\x1f\x8b": "gzip",
    rb"BZh[1-9]1AY": "bzip2",
    rb"\xfd7zXZ\x00": "xz",
    rb"\x28\xb5\x2f\xfd": "zstd",
    rb"PK(\x03\x04|\x05\x06)": "zip",
}
_PARQUET_NAME = re.compile(r"\.(parquet|parq|pq)$", re.IGNORECASE)
_TEXT_NAME = re.compile(
    r"\.(csv|tsv|dat|data|txt|json|jsonl|ndjson|part)(\.(gz|bz2|xz|zst))?$", re.IGNORECASE
)
_DAMAGE = (EOFError, zlib.error, gzip.BadGzipFile, lzma.LZMAError, zipfile.BadZipFile)


@dataclass(frozen=True)
class InputFile:
    """One file, which any worker can open."""

    origin: Location  # what the user named, which may be a glob or a folder; it holds the credentials
    path: str
    name: str
    size: int | None
    packing: str | None = None
    member: str | None = None
    unpacked_size: int | None = None

    def __str__(self) -> str:
        return f"{self.name} ({self.member})" if self.member else self.name

    __repr__ = __str__

    @property
    def is_on_the_web(self) -> bool:
        return self.origin.url.startswith(("http://", "https://"))

    @contextmanager
    def open(self, *, random_access: bool = False) -> Iterator[IO[bytes]]:
        """The unpacked bytes."""
        with _explained(self.origin, str(self)), ExitStack() as stack:
            # Held in a variable because some file systems close their files when they are collected.
            filesystem, _ = self.origin.resolve()
            if self.is_on_the_web and not random_access and self.packing != "zip":
                # One plain request, because many web servers cannot serve parts of a file.
                response = stack.enter_context(filesystem.open(self.path, "rb", block_size=0))
                stream: Any = io.BufferedReader(_RawReader(response))
            else:
                stream = stack.enter_context(filesystem.open(self.path, "rb"))
            if self.packing == "zip":
                archive = stack.enter_context(zipfile.ZipFile(stream))
                stream = stack.enter_context(archive.open(str(self.member)))
            elif self.packing == "zstd":
                stream = stack.enter_context(pa.CompressedInputStream(stream, "zstd"))
            elif self.packing:
                unpack: Any = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}[self.packing]
                stream = stack.enter_context(unpack(stream))
            yield stream

    def inspected(self, preferred_member: str | None = None) -> "InputFile":
        """This file, with its compression known. Content decides, because suffixes often lie."""
        with self.open() as stream:
            start = stream.read(8)
        packing = next((name for magic, name in _PACKINGS.items() if re.match(magic, start)), None)
        if packing is None:
            return replace(self, unpacked_size=self.size)
        if packing != "zip":
            # A typical ratio; it serves only to estimate the number of rows.
            return replace(self, packing=packing, unpacked_size=self.size and 4 * self.size)
        with self.open(random_access=True) as stream, zipfile.ZipFile(stream) as archive:
            member = self._table_in(archive.infolist(), preferred_member)
        return replace(self, packing="zip", member=member.filename, unpacked_size=member.file_size)

    def _table_in(self, entries: list[zipfile.ZipInfo], preferred: str | None) -> zipfile.ZipInfo:
        if any(entry.filename in ("[Content_Types].xml", "mimetype") for entry in entries):
            raise InputError(f"{self} is a spreadsheet or an office document. Save the table as CSV.")
        files = [entry for entry in entries if not entry.is_dir() and not _is_hidden(entry.filename)]
        tables = [entry for entry in files if _is_table_name(entry.filename)] or files
        named = [entry for entry in tables if _base_name(entry.filename).lower().split(".")[0] == preferred]
        if len(named or tables) != 1:
            raise InputError(
                f"{self} should hold one table, but holds {listed([entry.filename for entry in files])}. "
                "Unpack it, or name the member, as in zip://MEMBER::ARCHIVE.zip."
            )
        member = (named or tables)[0]
        if member.flag_bits & 1 or member.compress_type not in (0, 8, 12, 14):
            raise InputError(f"{self} is encrypted, or compressed by an unusual method. Unpack it first.")
        return member


class _RawReader(io.RawIOBase):
    """Lets `io` buffer a response, whose reads return only what has arrived so far."""

    def __init__(self, response: Any) -> None:
        self._response = response

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._response.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)


def find_files(
    source: PathLike | Sequence[PathLike], storage_options: dict[str, Any] | None = None
) -> list[InputFile]:
    """The files that `source` names. Those of a glob or a folder come in natural order: 2 before 10."""
    paths: Any = source if isinstance(source, list | tuple) else [source]
    if not paths:
        raise InputError("The list of files is empty.")
    return [file for path in paths for file in _expand(Location.of(path, storage_options))]


def _expand(origin: Location) -> list[InputFile]:
    if origin.is_local and os.path.exists(origin.url):
        _refuse_pipe(origin.url)
    with _explained(origin, str(origin)):
        filesystem, path = origin.resolve()
        try:
            # A real name wins over a pattern: folders such as "data [old]" are common.
            entries = {path: filesystem.info(path)}
        except FileNotFoundError:
            if not re.search(r"[*?[]", path) or origin.url.startswith("http"):
                raise
            entries = filesystem.glob(path, detail=True)
            entries = {name: entry for name, entry in entries.items() if not _is_litter(name, path)}
        sizes = {}
        for name, entry in entries.items():
            if entry["type"] == "directory":
                sizes.update(_tables_under(filesystem, name))
            else:
                sizes[name] = entry.get("size")
    if not sizes:
        raise InputError(f"Found no CSV, JSON lines or Parquet file at {origin}. Check the path.")
    return [
        InputFile(origin, name, _shown(origin, filesystem, name, name == path), sizes[name])
        for name in sorted(sizes, key=_natural_order)
    ]


def _refuse_pipe(path: str) -> None:
    if not os.path.isfile(path) and not os.path.isdir(path):
        raise InputError(f"{path} is a pipe or a device, which can be read only once. Save it to a file.")


def _tables_under(filesystem: Any, folder: str) -> dict[str, int]:
    entries = filesystem.find(folder, detail=True)
    visible = [name for name in entries if not _is_hidden(name.removeprefix(folder))]
    parquet = [name for name in visible if _PARQUET_NAME.search(name)]
    return {name: entries[name]["size"] for name in parquet or filter(_is_table_name, visible)}


def _base_name(path: str) -> str:
    return path.rpartition("/")[2]


def _is_hidden(relative_path: str) -> bool:
    """Whether this is bookkeeping such as _SUCCESS, .crc or __MACOSX."""
    return any(part.startswith((".", "_")) for part in relative_path.split("/"))


def _is_litter(match: str, pattern: str) -> bool:
    return _is_hidden(_base_name(match)) and not _is_hidden(_base_name(pattern))


def _is_table_name(path: str) -> bool:
    if _base_name(path).lower().startswith(("readme", "licen")):
        return False
    return bool(_TEXT_NAME.search(path) or _PARQUET_NAME.search(path))


def _natural_order(path: str) -> list[Any]:
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", path))]


def _shown(origin: Location, filesystem: Any, path: str, is_origin: bool) -> str:
    if origin.is_local:
        return path
    return str(origin) if is_origin else redact(filesystem.unstrip_protocol(path))


@contextmanager
def _explained(origin: Location, name: str) -> Iterator[None]:
    """Turn a failure to read into one message."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except FileNotFoundError:
        raise InputError(f"{name} does not exist. Check the path.") from None
    except _DAMAGE as error:
        raise InputError(f"{name} is damaged or cut short ({error}). Copy or download it again.") from None
    except Exception as error:
        if not origin.is_local:
            # Remote file systems raise classes of their own, whose texts may quote a signed URL.
            raise InputError(
                f"Cannot read {name} ({type(error).__name__}). Check the address and storage_options, or download it."
            ) from None
        if not isinstance(error, OSError):
            raise
        raise InputError(f"Cannot read {name}: {error.strerror or error}.") from None
