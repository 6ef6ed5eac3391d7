"""One input file, and its unpacked bytes on any worker."""

import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import IO, Any

import cloudpickle
import pyarrow as pa
import xxhash
from fsspec.compression import compr

import dist_escape
from dist_escape.errors import InputError, StorageError
from dist_escape.storage.location import Location
from dist_escape.storage.witness import out_of_sight
from dist_escape.tables.files.names import is_hidden, is_named, likeliest_tables
from dist_escape.tables.files.remote import open_remote
from dist_escape.tables.table import listed

_PACKINGS = {
    rb"\x1f\x8b": "gzip",
    rb"BZh[1-9]1AY": "bzip2",
    rb"\xfd7zXZ\x00": "xz",
    rb"\x28\xb5\x2f\xfd": "zstd",
    rb"PK(\x03\x04|\x05\x06)": "zip",
}
_DAMAGE = (EOFError, zlib.error, gzip.BadGzipFile, lzma.LZMAError, zipfile.BadZipFile)
_SAMPLE_BYTES = 4096
_STAMPS = ("ETag", "etag", "mtime", "LastModified", "last_modified", "updated", "modify")


@dataclass(frozen=True)
class InputFile:
    origin: Location  # what the user named, which may be a glob or a folder; it holds the credentials
    path: str
    name: str
    size: int | None
    folder: str | None = None  # the one that was named, if the file was found by looking inside it
    packing: str | None = None
    member: str | None = None
    unpacked_size: int | None = None
    # Of a local file as the driver saw it, since a worker may have a disk of its own.
    sample: str | None = None
    stamp: str | None = None  # changes when the file does. None where the file system does not tell.

    def __str__(self) -> str:
        return f"{self.name} ({self.member})" if self.member else self.name

    __repr__ = __str__

    @property
    def is_on_the_web(self) -> bool:
        return self.origin.is_on_the_web

    @contextmanager
    def open(self, *, random_access: bool = False) -> Iterator[IO[bytes]]:
        """The unpacked bytes."""
        with self._explained(), ExitStack() as stack:
            stream: Any = stack.enter_context(self._stored(random_access or self.packing == "zip"))
            if self.packing == "zip":
                archive = stack.enter_context(zipfile.ZipFile(stream))
                stream = stack.enter_context(archive.open(str(self.member)))
            elif self.packing == "zstd":  # which fsspec has only with one more package
                stream = stack.enter_context(pa.CompressedInputStream(stream, "zstd"))
            elif self.packing:
                stream = stack.enter_context(compr[self.packing.replace("bzip2", "bz2")](stream, mode="rb"))
            yield stream

    @contextmanager
    def _stored(self, random_access: bool) -> Iterator[IO[bytes]]:
        if not self.origin.is_local:
            # One plain request where that will do, because many web servers cannot serve parts of a file.
            with open_remote(
                self.origin, self.path, self.size, self.is_on_the_web and not random_access
            ) as stream:
                yield stream
            return
        with open(self.path, "rb") as stream:
            if self.sample and self._sample_of(stream) != self.sample:
                raise FileNotFoundError
            yield stream

    def _sample_of(self, stream: IO[bytes]) -> str:
        """A hash of both ends of the file. What has been appended since it was found does not count."""
        size = min(self.size or 0, _SAMPLE_BYTES)
        stream.seek((self.size or 0) - size)
        end = stream.read(size)
        stream.seek(0)
        start = stream.read(size)
        stream.seek(0)
        return xxhash.xxh3_64_hexdigest(start + end)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """Turn a failure to read into one message."""
        try:
            yield
        except InputError:
            raise
        except _DAMAGE as error:
            if isinstance(error.__context__, StorageError):  # zipfile calls any failure to read damage
                raise error.__context__ from None
            raise InputError(
                f"{self} is damaged or cut short ({error}). Copy or download it again."
            ) from None
        except FileNotFoundError:
            if self.sample:
                raise out_of_sight(Location(self.path)) from None
            raise InputError(f"{self} does not exist. Check the path.") from None
        except OSError as error:
            raise Location(self.name).failure("read", error) from None

    def inspected(self, preferred_member: str | None = None) -> "InputFile":
        """This file, with its compression known. Content decides, because suffixes often lie."""
        with self.open() as stream:
            file = replace(self, sample=self._sample_of(stream)) if self.origin.is_local else self
            start = stream.read(8)
        packing = next((name for magic, name in _PACKINGS.items() if re.match(magic, start)), None)
        if packing is None:
            return replace(file, unpacked_size=self.size)
        if packing != "zip":
            # A typical ratio; it serves only to estimate the number of rows.
            return replace(file, packing=packing, unpacked_size=self.size and 4 * self.size)
        with self.open(random_access=True) as stream, zipfile.ZipFile(stream) as archive:
            entries = {entry.filename: entry for entry in archive.infolist() if not entry.is_dir()}
        if "[Content_Types].xml" in entries or "mimetype" in entries:  # a workbook, which is read whole
            return file
        visible = [name for name in entries if not is_hidden(name)]
        member = entries[self._table_among(visible, preferred_member)]
        if member.flag_bits & 1 or member.compress_type not in (0, 8, 12, 14):
            raise InputError(f"{self} is encrypted, or compressed by an unusual method. Unpack it first.")
        return replace(file, packing="zip", member=member.filename, unpacked_size=member.file_size)

    def _table_among(self, names: list[str], preferred: str | None) -> str:
        tables = likeliest_tables(names, preferred)
        tables = [name for name in tables if is_named(name, preferred)] or tables
        if len(tables) != 1:
            raise InputError(
                f"{self} should hold one table, but holds {listed(names)}. "
                "Unpack it, or name the member, as in zip://MEMBER::ARCHIVE.zip."
            )
        return tables[0]


def stamp_of(entry: Mapping[str, Any]) -> str | None:
    """From what fsspec lists of a file."""
    return next((str(entry[name]) for name in _STAMPS if entry.get(name)), None)


def reading_key(reader: object) -> str | None:
    """The same only if `reader` would read the same bytes in the same way. None if a change would go unseen."""
    files: list[InputFile] = []

    class Describer(cloudpickle.Pickler):
        def persistent_id(self, value: object) -> object:
            if not isinstance(value, InputFile):
                return None
            files.append(value)
            # Without the credentials, which may have been renewed.
            return repr(
                [getattr(value, name) for name in ("name", "path", "member", "size", "sample", "stamp")]
            )

    describer = Describer(description := io.BytesIO())
    describer.dump((dist_escape.__version__, reader))
    is_known = files and all(file.stamp for file in files)
    return xxhash.xxh3_128_hexdigest(description.getvalue()) if is_known else None
