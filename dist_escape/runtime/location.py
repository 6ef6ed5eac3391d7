"""A place on any fsspec file system, which prints without its credentials."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from dist_escape.errors import InputError

PathLike = str | os.PathLike[str]

# A URL's login, its password up to any slash (where a library may cut it), and its query string.
_SECRET_PARTS = [re.compile(part) for part in (r"://([^@]+)@", r"://[^@:/]*:([^@/]+)[^@]*@", r"\?(.*=.*)")]
_SECRET_OPTION = re.compile("key|secret|token|pass|auth|credential|connection_string", re.IGNORECASE)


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
            reason = self.without_secrets(error)
            raise InputError(f"Cannot open {self}: {reason}. For S3, install dist-escape[s3].") from None
        except TypeError as error:
            reason = self.without_secrets(error)
            raise InputError(f"Cannot open {self}: {reason}. Check storage_options.") from None
        # Other processes write here too.
        filesystem.invalidate_cache()
        return filesystem, path

    def without_secrets(self, error: Exception) -> str:
        """The text of another library's error, which may quote this URL or its options."""
        text = str(error) or type(error).__name__
        in_url = [part for pattern in _SECRET_PARTS for part in pattern.findall(self.url)]
        for secret in sorted([*in_url, *_secret_options(self.storage_options)], key=len, reverse=True):
            text = text.replace(secret, "***")
        return text.rstrip(".")

    @contextmanager
    def reporting_failures(self) -> Iterator[None]:
        """Turn a remote file system's own errors, such as a missing login, into an OSError without secrets."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            if self.is_local:
                raise
            reason = self.without_secrets(error)
            if isinstance(error, FileNotFoundError):
                raise FileNotFoundError(reason) from None
            raise (PermissionError if isinstance(error, PermissionError) else OSError)(reason) from None

    def exists(self) -> bool:
        with self.reporting_failures():
            filesystem, path = self.resolve()
            return bool(filesystem.exists(path))

    def children(self) -> list[str]:
        """The names inside this folder; its own name if it is a file; nothing if it is absent."""
        with suppress(FileNotFoundError), self.reporting_failures():
            filesystem, path = self.resolve()
            return [entry.rstrip("/").rpartition("/")[2] for entry in filesystem.ls(path, detail=False)]
        return []

    def read_bytes(self) -> bytes:
        with self.reporting_failures():
            filesystem, path = self.resolve()
            return bytes(filesystem.cat_file(path))

    def write_bytes(self, content: bytes) -> None:
        with self.reporting_failures():
            filesystem, path = self.resolve()
            filesystem.pipe_file(path, content)

    def remove(self) -> None:
        with self.reporting_failures():
            filesystem, path = self.resolve()
            if filesystem.exists(path):
                filesystem.rm(path, recursive=True)


def _secret_options(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secret_options(value)
        elif value and isinstance(value, str) and _SECRET_OPTION.search(name):
            yield value
