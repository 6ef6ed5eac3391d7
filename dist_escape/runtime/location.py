"""A place on any fsspec file system, which prints without its credentials."""

import os
import re
from dataclasses import dataclass, field
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from dist_escape.errors import InputError

PathLike = str | os.PathLike[str]


def redact(url: str) -> str:
    """`url` without a user name, password or query string."""
    if "://" not in url:
        return url
    return re.sub(r"\?.*=.*", "", re.sub(r"://[^@]*:[^@]*@|://[^/@]*@", "://", url))


@dataclass(frozen=True)
class Location:
    """A path or URL that means the same on every worker."""

    url: str = field(repr=False)
    storage_options: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)

    @staticmethod
    def of(path: PathLike, storage_options: dict[str, Any] | None = None) -> "Location":
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise InputError(f"Expected a path or a URL, not {path!r}.")
        url = os.fspath(path).removeprefix("file://")
        if "://" not in url:
            # Workers have working folders of their own.
            return Location(os.path.abspath(os.path.expanduser(url)))
        return Location(url.rstrip("/"), dict(storage_options or {}))

    def __str__(self) -> str:
        return redact(self.url)

    def __repr__(self) -> str:
        return f"Location({str(self)!r})"

    def __truediv__(self, name: str) -> "Location":
        return Location(f"{self.url}/{name}", self.storage_options)

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    def resolve(self) -> tuple[Any, str]:
        """The file system and the path on it."""
        if self.is_local:
            return LocalFileSystem(auto_mkdir=True), self.url
        try:
            filesystem, path = fsspec.core.url_to_fs(self.url, **self.storage_options)
        except (ImportError, ValueError) as error:
            raise InputError(f"Cannot open {self}: {error}. For S3, install dist-escape[s3].") from None
        # Other processes write here too.
        filesystem.invalidate_cache()
        return filesystem, path

    def exists(self) -> bool:
        filesystem, path = self.resolve()
        return bool(filesystem.exists(path))

    def children(self) -> list[str]:
        """The names inside this folder; its own name if it is a file; nothing if it is absent."""
        filesystem, path = self.resolve()
        try:
            return [entry.rstrip("/").rpartition("/")[2] for entry in filesystem.ls(path, detail=False)]
        except FileNotFoundError:
            return []

    def read_bytes(self) -> bytes:
        filesystem, path = self.resolve()
        return bytes(filesystem.cat_file(path))

    def write_bytes(self, content: bytes) -> None:
        filesystem, path = self.resolve()
        filesystem.pipe_file(path, content)

    def remove(self) -> None:
        filesystem, path = self.resolve()
        if filesystem.exists(path):
            filesystem.rm(path, recursive=True)
