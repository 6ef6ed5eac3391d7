"""The manifest of an archive, as the attributes of a zarr group."""

import json
from typing import Any

import xxhash

from dist_escape.errors import InputError, StoreError
from dist_escape.storage.location import Location

GROUP_FILE = "zarr.json"
# Its keys are kind, version, generation, metadata and records.
Manifest = dict[str, Any]


def group_document(manifest: Manifest | None = None) -> bytes:
    attributes = {"dist_escape": manifest, "dist_escape_xxh3": _digest(manifest)} if manifest else {}
    return json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes}).encode()


def read_manifest(file: Location) -> Manifest | None:
    """None if the file is absent, or is that of another program's group."""
    try:
        attributes = json.loads(file.read_bytes())["attributes"]
        manifest = attributes.get("dist_escape")
        if manifest is not None and attributes.get("dist_escape_xxh3") != _digest(manifest):
            raise ValueError("wrong checksum")
    except (FileNotFoundError, KeyError):
        return None
    except InputError:
        raise
    except (ValueError, TypeError, AttributeError):
        raise StoreError(f"{file} is damaged. Restore it from a copy, or delete {file.parent}.") from None
    return manifest


def _digest(manifest: Manifest) -> str:
    return xxhash.xxh3_64_hexdigest(json.dumps(manifest, sort_keys=True).encode())
