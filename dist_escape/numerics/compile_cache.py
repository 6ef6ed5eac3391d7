"""Compiled kernels on disk. Whatever goes wrong here costs a compile, and nothing else.

Numba's own cache notices a change only in the caller's file, and keeps all processors in one index
without a lock. Here a folder belongs to one state of one package's kernel sources on one kind of processor,
and holds one self-checking file for each kernel and signature.
"""

import os
import pickle
import shutil
import sys
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
import xxhash
from numba.core.base import BaseContext
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.serialize import dumps

_PACKAGE = Path(__file__).parent.parent
_PREFIX = "dist-escape-kernels-"
_DIGEST_BYTES = 16
_KEPT_SECONDS = 30 * 24 * 3600


def kernel_sources(package: str = "*") -> list[Path]:
    """Every file that the compiled code of `package` may draw on. A test holds the kernels' imports to these."""
    patterns = ("numerics/*.py", f"{package}/kernels/**/*.py", f"{package}/kernels.py")
    return sorted({path for pattern in patterns for path in _PACKAGE.glob(pattern)})


def _folders(sources: list[str]) -> list[Path]:
    """Where to look, in order. The first that can be written to receives what is new."""
    if not sources:  # a frozen or zipped package, whose changes could not be seen
        return []
    compiler = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__
    settings = [getattr(numba.config, name) for name in ("OPT", "BOUNDSCHECK", "DEBUGINFO_DEFAULT")]
    processor = cpu_target.target_context.codegen().magic_tuple()
    name = _PREFIX + xxhash.xxh3_64_hexdigest(repr((sources, compiler, settings, processor)).encode())
    if chosen := getattr(numba.config, "CACHE_DIR", ""):
        return [Path(chosen, name)]
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [_PACKAGE / "__pycache__" / name, Path(home, "numba", name)]


def _folders_by_package() -> dict[str, list[Path]]:
    """Under "*" are those for what concerns all packages."""
    digests = {path: xxhash.xxh3_128_hexdigest(path.read_bytes()) for path in kernel_sources()}
    packages = {"*", *(path.relative_to(_PACKAGE).parts[0] for path in digests)}
    return {package: _folders([digests[path] for path in kernel_sources(package)]) for package in packages}


# At import, so that a process that outlives an upgrade never files its old code under the new sources.
_FOLDERS = _folders_by_package()

if hasattr(os, "register_at_fork"):
    # A child would wait for ever for a compile that another thread of its parent had begun.
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )


class CompileCache(NullCache):
    """Stands in for the cache of one numba dispatcher."""

    def __init__(self, module: str, name: str) -> None:
        self._kernel_name, package = f"{module}.{name}", module.removeprefix("dist_escape.").partition(".")[0]
        self._package = package if package in _FOLDERS else "*"

    def load_overload(self, sig: tuple, target_context: BaseContext) -> CompileResult | None:
        target_context.refresh()
        for folder in _FOLDERS[self._package]:
            with suppress(Exception):
                content = (folder / self._file_name(sig)).read_bytes()
                digest, payload = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
                # Damaged machine code would crash the process instead of raising.
                if digest == xxhash.xxh3_128_digest(payload):
                    return CompileResult._rebuild(target_context, *pickle.loads(payload))
        return None

    def save_overload(self, sig: tuple, data: Any) -> None:
        if data.library.has_dynamic_globals:  # addresses that hold in this process only
            return
        payload = dumps(data._reduce())
        keep(self._file_name(sig), xxhash.xxh3_128_digest(payload) + payload, self._package)

    def _file_name(self, signature: tuple) -> str:
        return f"{self._kernel_name}-{xxhash.xxh3_64_hexdigest(repr(signature).encode())}"


def keep(name: str, content: bytes = b"", package: str = "*") -> bool:
    """Write a file into the first folder that takes it, and tell whether one did."""
    for folder in _FOLDERS[package]:
        with suppress(OSError):
            _write(folder / name, content)
            return True
    return False


def is_kept(name: str) -> bool:
    return any(os.path.exists(folder / name) for folder in _FOLDERS["*"])


def _write(path: Path, content: bytes) -> None:
    if not path.parent.is_dir():
        path.parent.mkdir(parents=True, exist_ok=True)
        _remove_old_folders(path.parent.parent)
    draft = path.with_name(uuid.uuid4().hex)
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _remove_old_folders(parent: Path) -> None:
    """Every upgrade starts a new folder. Recent ones stay, as other machines or versions may share `parent`."""
    for folder in parent.glob(f"{_PREFIX}*"):
        with suppress(OSError):
            if time.time() - folder.stat().st_mtime > _KEPT_SECONDS:
                shutil.rmtree(folder)
