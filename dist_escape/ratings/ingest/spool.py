"""The folder in which parsed batches wait for the second pass. It outlives a killed ingest, for the next to use."""

import json
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import xxhash

from dist_escape.errors import InputError, TransientError
from dist_escape.ratings.shard import narrowed
from dist_escape.storage.archive import SHARED_GENERATION, Stage
from dist_escape.storage.location import Location
from dist_escape.storage.witness import Witness, out_of_sight


@dataclass(frozen=True)
class Spooled:
    spool: "Spool"
    name: str
    checksum: str

    def read(self) -> pa.Table:
        try:
            table = pa.ipc.open_stream((self.spool.folder / self.name).read_bytes()).read_all()
        except FileNotFoundError:
            raise out_of_sight(self.spool.witness.place) from None
        wide = {name.decode(): dtype.decode() for name, dtype in (table.schema.metadata or {}).items()}
        columns = [
            table[name].to_numpy().astype(wide[name], copy=False) if name in wide else table[name]
            for name in table.column_names
        ]
        return pa.table(columns, table.column_names)

    def is_whole(self) -> bool:
        """The files are not flushed, so a machine that crashed may have kept only a part of one."""
        with suppress(FileNotFoundError):
            return xxhash.xxh3_64_hexdigest((self.spool.folder / self.name).read_bytes()) == self.checksum
        return False


@dataclass(frozen=True)
class Spool:
    folder: Location
    witness: Witness

    def write(self, table: pa.Table) -> Spooled:
        """Numbers go in the narrowest type that holds them, which halves the room that a spool takes."""
        self.witness.require_on_worker()
        wide = {
            name: table[name].to_numpy()
            for name in table.column_names
            if pa.types.is_primitive(table[name].type)
        }
        columns = {name: _narrow(wide[name]) if name in wide else table[name] for name in table.column_names}
        table = pa.table(columns, metadata={name: values.dtype.str for name, values in wide.items()})
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, table.schema) as writer:
            writer.write_table(table)
        # A new name each time, so that a repeated task never rewrites a file that another is reading.
        name, content = f"{uuid.uuid4().hex}.arrows", memoryview(sink.getvalue())
        (self.folder / name).write_bytes(content, durable=False)
        return Spooled(self, name, xxhash.xxh3_64_hexdigest(content))

    def write_receipt(self, key: str, receipt: object) -> None:
        (self.folder / f"{key}.json").write_bytes(json.dumps(receipt).encode(), durable=False)

    def receipt(self, key: str) -> Any:
        """What was noted when the piece with this key had been read to its end, or None."""
        self.witness.require_on_worker()
        with suppress(FileNotFoundError, json.JSONDecodeError, UnicodeDecodeError):
            return json.loads((self.folder / f"{key}.json").read_bytes())
        return None


@contextmanager
def spool_of(stage: Stage) -> Iterator[Spool]:
    """A commit removes it, and so does bad input. Any other end leaves it for the same call to carry on from."""
    spool = Spool(stage.location / SHARED_GENERATION, stage.witness)
    try:
        yield spool
    except InputError as error:
        if not isinstance(error, TransientError):
            stage.discard_shared()
        raise


def _narrow(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "f":
        return narrowed(values, np.int8, np.float16)
    fits = len(values) and values.min() >= 0
    return values.astype(np.min_scalar_type(int(values.max())), copy=False) if fits else values
