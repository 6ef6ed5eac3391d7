"""What a fit understood of its input. It is saved with the model, which reads new rows by it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from dist_escape.storage.parameters import as_json
from dist_escape.storage.schema import Schema
from dist_escape.tables.encoding import Encoding

_STORED = Schema("left_out imputed roles labels has_offset n_skipped")


@dataclass(frozen=True)
class InputRecord:
    encoding: Encoding | None = None  # of a table; None for an array
    fills: np.ndarray | None = None  # for a gap in each variable
    left_out: Mapping[str, str] = field(default_factory=dict)  # columns, with the reason
    imputed: Mapping[str, int] = field(default_factory=dict)  # columns, with the number of their gaps
    roles: Mapping[str, str] = field(
        default_factory=dict
    )  # the column of "y", "offset" and so on, where known
    labels: Mapping[str, Any] = field(default_factory=dict)  # what the codes of "y" and of "strata" stand for
    has_offset: bool = False
    n_skipped: int = 0  # rows without an outcome

    @property
    def columns(self) -> Sequence[str]:
        return [code.name for code in self.encoding.codes] if self.encoding else []

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """The variables of new rows."""
        assert self.encoding is not None
        X = self.encoding.dense(frame)
        return np.where(gaps, self.fills, X) if self.fills is not None and (gaps := np.isnan(X)).any() else X

    def stored(self) -> dict[str, Any]:
        """All but the fills, which are an array."""
        return as_json(_STORED.write(self)) | {"encoding": self.encoding and self.encoding.stored()}

    @staticmethod
    def read(stored: Mapping[str, Any], fills: np.ndarray | None) -> "InputRecord":
        fields: dict[str, Any] = _STORED.read(stored) | {
            "labels": {role: np.array(x) for role, x in stored["labels"].items()}
        }
        return InputRecord(Encoding.read(stored["encoding"]) if stored["encoding"] else None, fills, **fields)

    def summary(self) -> dict[str, Any]:
        """All that is not as plain as a table of numbers."""
        codes = self.encoding.used if self.encoding else []
        encoded = {code.name: code.description for code in codes if code.kind != "number"}
        parts = {
            "rows_skipped": self.n_skipped,
            "left_out": self.left_out,
            "encoded": encoded,
            "imputed": self.imputed,
        }
        return {name: part for name, part in parts.items() if part}
