"""An object store in a folder, which processes can share. It has no conditional writes."""

import os
import uuid
from pathlib import Path

import fsspec
from fsspec.implementations.local import LocalFileSystem


class FolderBucket(LocalFileSystem):
    protocol = "folderbucket"

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(str(path).removeprefix("folderbucket://"))

    def pipe_file(self, path, value, **_):
        target = Path(self._strip_protocol(path))
        target.parent.mkdir(parents=True, exist_ok=True)
        # Outside of the archive, whose listing must not show an upload.
        top = next(folder for folder in target.parents if folder.name == "bucket")
        (upload := top.parent / f"upload-{uuid.uuid4().hex}").write_bytes(value)
        os.replace(upload, target)

    def ls(self, path, detail=False, **_):
        """A folder is there only through its files."""
        entries = [
            entry
            for entry in super().ls(path, detail=True)
            if entry["type"] == "file" or any(files for *_, files in os.walk(entry["name"]))
        ]
        return entries if detail else [entry["name"] for entry in entries]


def register():
    fsspec.register_implementation(FolderBucket.protocol, FolderBucket, clobber=True)


def bucket_in(folder):
    register()
    return f"folderbucket://{folder}/bucket"
