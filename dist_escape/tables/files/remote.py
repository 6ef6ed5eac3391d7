"""Reading a remote file through outages: a broken read carries on where it stopped."""

import io
from contextlib import suppress
from typing import IO, Any

import xxhash

from dist_escape.errors import InputError
from dist_escape.storage.location import Location

_SKIP_BYTES = 4 << 20


def open_remote(origin: Location, path: str, size: int | None, streamed: bool) -> IO[bytes]:
    """The file `path` of `origin`'s file system. If `streamed`, it is one request, and cannot seek."""
    return io.BufferedReader((_Download if streamed else _RemoteFile)(origin, path, size))


class _RemoteFile(io.RawIOBase):
    def __init__(self, origin: Location, path: str, size: int | None) -> None:
        self._origin, self._path, self._size = origin, path, size
        self._position = 0
        self._stream: Any = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size or 0)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        data = self._origin.attempt("read", lambda: self._read_once(len(buffer)))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def _read_once(self, count: int) -> bytes:
        try:
            if self._stream is None:
                # Kept, because some file systems close their files when they are collected.
                self._filesystem, _ = self._origin.resolve(cached=True)
                self._open()
            return self._read(count)
        except BaseException:
            self._disconnect()
            raise

    def _open(self) -> None:
        self._stream = self._filesystem.open(self._path, "rb")

    def _read(self, count: int) -> bytes:
        try:
            self._stream.seek(self._position)
            return bytes(self._stream.read(count))
        except ValueError:
            if not self._origin.is_on_the_web:
                raise
            raise InputError(
                f"{self._origin} must be read in parts, which its server does not offer. Download it first."
            ) from None

    def _disconnect(self) -> None:
        stream, self._stream = self._stream, None
        if stream is not None:
            with suppress(Exception):
                stream.close()

    def close(self) -> None:
        self._disconnect()
        super().close()


class _Download(_RemoteFile):
    """After a break it asks for the whole file again, and checks what it passes over."""

    def __init__(self, origin: Location, path: str, size: int | None) -> None:
        super().__init__(origin, path, size)
        self._so_far = xxhash.xxh3_64()

    def seekable(self) -> bool:
        return False

    def _open(self) -> None:
        self._stream = self._filesystem.open(self._path, "rb", block_size=0)
        again, left = xxhash.xxh3_64(), self._position
        while left and (data := self._stream.read(min(left, _SKIP_BYTES))):
            again.update(data)
            left -= len(data)
        if again.digest() != self._so_far.digest():
            raise InputError(f"{self._origin} changed while it was being read. Download it first.")

    def _read(self, count: int) -> bytes:
        data = bytes(self._stream.read(count))
        self._so_far.update(data)
        return data
