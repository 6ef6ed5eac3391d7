"""A place on any fsspec file system. It prints without its credentials, and waits out passing faults."""

import errno
import os
import re
import shutil
import threading
import uuid
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, TypeVar

import fsspec
from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem

from dist_escape.errors import InputError, StorageError, StorageOutage
from dist_escape.storage import urls
from dist_escape.storage.retries import causes, http_status, is_passing, retrying

PathLike = str | os.PathLike[str]
T = TypeVar("T")

_EXTRAS = {"s3": "s3", "s3a": "s3", "http": "http", "https": "http"}
# These show a file while it is being written.
_LIKE_A_DISK = ("file", "ftp", "sftp", "ssh", "smb")
_DELETES_AT_ONCE = 16


@dataclass(frozen=True)
class Location:
    """A path or URL that means the same on every worker.

    Its operations raise FileNotFoundError for what is absent, and StorageError for any other failure.
    No name is ever taken for a pattern.
    """

    url: str = field(repr=False)
    storage_options: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)

    @staticmethod
    def of(path: PathLike, storage_options: dict[str, Any] | None = None) -> "Location":
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise InputError(f"Expected a path or a URL, not {path!r}.")
        url = re.sub("^(file|local)://", "", os.fspath(path))
        if "://" not in url:
            # Workers have working folders of their own.
            return Location(os.path.abspath(os.path.expanduser(url)))
        return Location(url.rstrip("/"), dict(storage_options or {}))

    def __str__(self) -> str:
        return urls.redact(self.url)

    def __repr__(self) -> str:
        return f"Location({str(self)!r})"

    def __truediv__(self, name: str) -> "Location":
        return Location(urls.joined(self.url, name), self.storage_options)

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def protocol(self) -> str:
        return "file" if self.is_local else urls.protocols(self.url)[-1]

    @property
    def is_like_a_disk(self) -> bool:
        """Whether it has real folders and renames files. An object store has and does neither."""
        return self.protocol in _LIKE_A_DISK

    @property
    def is_on_the_web(self) -> bool:
        return not self.is_local and urls.protocols(urls.without_cache(self.url))[0] in urls.WEB

    def resolve(self, *, cached: bool = False) -> tuple[AbstractFileSystem, str]:
        """The file system and the path on it. A cache prefix counts only if `cached`: it would hide new writes."""
        if self.is_local:
            return LocalFileSystem(), self.url
        url = self.url if cached else urls.without_cache(self.url)
        try:
            filesystem, path = fsspec.core.url_to_fs(url, **urls.options_for(url, self.storage_options))
        except ImportError as error:
            extra = _EXTRAS.get(self.protocol)
            remedy = f"Install dist-escape[{extra}]." if extra else "Install what it lacks."
            raise InputError(f"Cannot open {self}: {self._reason(error)}. {remedy}") from None
        except (TypeError, ValueError) as error:
            remedy = "Check the URL" + " and storage_options" * bool(self.storage_options)
            raise InputError(f"Cannot open {self}: {self._reason(error)}. {remedy}.") from None
        # Other processes write here too.
        filesystem.invalidate_cache()
        return filesystem, path

    def attempt(self, verb: str, operation: Callable[[], T]) -> T:
        """`operation()`, with retries. A failure becomes one message, without secrets: "Cannot VERB ..."."""
        try:
            return retrying(operation, str(self))
        except (InputError, MemoryError):
            raise
        except Exception as error:
            if self.is_local and not isinstance(error, OSError):
                raise
            raise self.failure(verb, error) from None

    def failure(self, verb: str, error: Exception) -> OSError:
        """Another library's `error` as one of ours."""
        status, cause = http_status(error), list(causes(error))[-1]
        what = f"Cannot {verb} {self}: {self._reason(cause)}."
        if is_passing(error):
            return StorageOutage(f"{what} If the address is right, try again later.")
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
            return StorageOutage(f"{what} Free some space, and try again.")
        is_absent = status in (404, 410) if status else not (self.is_on_the_web and cause is not error)
        if isinstance(error, FileNotFoundError | NotADirectoryError) and is_absent and verb != "write":
            return FileNotFoundError(f"{self} does not exist. Check the path.")
        remedy = "path and its permissions" if self.is_local else "address and the credentials"
        return StorageError(f"{what} Check the {remedy}.")

    def _reason(self, error: BaseException) -> str:
        if self.is_on_the_web and (status := http_status(error)):
            return f"the server answered {status} {getattr(error, 'message', '')}".rstrip()
        text = getattr(error, "strerror", None) or str(error) or type(error).__name__
        return urls.without_secrets(text, self.url, self.storage_options).rstrip(".")

    def _do(self, verb: str, operation: Callable[[AbstractFileSystem, str], T]) -> T:
        return self.attempt(verb, lambda: operation(*self.resolve()))

    def kind(self) -> str | None:
        """One of "file" and "directory", or None if nothing is here."""
        # fsspec's `exists` and `isdir` take an outage for a no.
        with suppress(FileNotFoundError):
            return str(self._do("read", lambda filesystem, path: filesystem.info(path))["type"])
        return None

    def exists(self) -> bool:
        return self.kind() is not None

    def children(self) -> list[str]:
        """The names inside this folder; its own name if it is a file; nothing if it is absent."""

        def names(filesystem: AbstractFileSystem, path: str) -> list[str]:
            if self.is_local and os.path.isdir(path):
                return os.listdir(path)
            # Another thread may have filled the cache since it was emptied.
            fresh = {"refresh": True} if _EXTRAS.get(self.protocol) == "s3" else {}
            entries = {entry["name"]: entry["type"] for entry in filesystem.ls(path, detail=True, **fresh)}
            # The console of an object store marks a new folder with an empty object of the folder's name.
            entries.pop(f"{path}/", None)
            inside = (name for name, kind in entries.items() if name != path or kind == "file")
            return [name.rstrip("/").rpartition("/")[2] for name in inside]

        with suppress(FileNotFoundError):
            return self._do("list", names)
        return []

    def file_sizes(self) -> dict[str, int]:
        """Of all files below this folder, by their relative paths."""

        def sizes(filesystem: AbstractFileSystem, path: str) -> dict[str, int]:
            entries = filesystem.find(path, detail=True)
            return {name.removeprefix(f"{path}/"): entry["size"] for name, entry in entries.items()}

        return self._do("list", sizes)

    def modified(self) -> datetime:
        return self._do("read", lambda filesystem, path: filesystem.modified(path))

    def read_bytes(self) -> bytes:
        return bytes(self._do("read", lambda filesystem, path: filesystem.cat_file(path)))

    def write_bytes(self, content: bytes | memoryview, *, durable: bool = True) -> None:
        """Write a file that appears whole or not at all. If `durable`, it survives a crash of the machine."""
        self.require_writable()
        if not self.is_like_a_disk:
            return self._do("write", lambda filesystem, path: filesystem.pipe_file(path, bytes(content)))
        # An empty file is whole at once.
        draft = self.parent / f".{uuid.uuid4().hex}.partial" if len(content) else self

        def write(filesystem: AbstractFileSystem, path: str) -> None:
            filesystem.makedirs(path.rpartition("/")[0], exist_ok=True)
            draft_path = draft.resolve()[1]
            try:
                with filesystem.open(draft_path, "wb") as file:
                    file.write(content)
                    if durable and self.is_local:
                        file.flush()
                        os.fsync(file.fileno())
                if draft is not self:
                    self._rename(filesystem, draft_path, path)
            except BaseException:
                with suppress(Exception):
                    if draft is not self:
                        filesystem.rm_file(draft_path)
                raise

        return self._do("write", write)

    def replace_with(self, other: "Location") -> None:
        """Move the file `other`, of the same file system, here."""
        self._do("write", lambda filesystem, path: self._rename(filesystem, other.resolve()[1], path))

    def _rename(self, filesystem: AbstractFileSystem, source: str, target: str) -> None:
        if self.is_local:
            os.replace(source, target)
        elif self.is_like_a_disk:
            filesystem.mv(source, target)
        else:  # where `mv` would expand patterns
            filesystem.cp_file(source, target)
            with suppress(FileNotFoundError):
                filesystem.rm_file(source)

    @property
    def parent(self) -> "Location":
        return Location(self.url.rpartition("/")[0], self.storage_options)

    def make_folder(self) -> None:
        if self.is_like_a_disk:
            self._do("write", lambda filesystem, path: filesystem.makedirs(path, exist_ok=True))

    def require_writable(self) -> None:
        if self.is_on_the_web:
            raise InputError(
                f"{self} is on the web, where nothing can be written. Give a path, or a URL such as s3://."
            )

    def remove_file(self) -> None:
        """Delete this file, if it exists."""
        try:
            self._do("delete", lambda filesystem, path: filesystem.rm_file(path))
        except FileNotFoundError:
            pass
        except StorageError as error:
            # FTP has one answer for a file that is absent and for one that is protected.
            if isinstance(error, StorageOutage) or self.exists():
                raise

    def remove(self) -> None:
        """Delete this file or folder, if it exists."""

        def delete(filesystem: AbstractFileSystem, path: str) -> None:
            if self.is_local:
                # Another process may be deleting it too, and a file that is gone would end `rm` half-way.
                shutil.rmtree(path, ignore_errors=True)
                return filesystem.rm(path, recursive=True)
            entries = filesystem.find(path, withdirs=True, detail=True)
            files = [name for name, entry in entries.items() if entry["type"] != "directory"]
            # Only the asynchronous file systems may be shared by threads, and none starts while Python exits.
            if filesystem.async_impl and threading.main_thread().is_alive():
                with ThreadPoolExecutor(_DELETES_AT_ONCE) as pool:
                    list(pool.map(filesystem.rm_file, files))
            else:
                for file in files:
                    with suppress(FileNotFoundError):
                        filesystem.rm_file(file)
            if self.is_like_a_disk:
                for folder in sorted(entries.keys() - files, reverse=True):
                    filesystem.rmdir(folder)

        with suppress(FileNotFoundError):
            self._do("delete", delete)
