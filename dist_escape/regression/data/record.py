"""What a fit understood of its input. It is saved with the model, which reads new rows by it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from dist_escape.storage.parameters import as_json
from dist_escape.storage.schema import Schema
from dist_escape.tables.encoding import Encoding
from dist_escape.tables.table import shown

_STORED = Schema("left_out imputed roles labels has_offset n_skipped")
_STORED_IF_ANY = Schema("summary_rows respelled doubts")
_MOST_NAMED, _MOST_DOUBTS = 10, 5


def spelling_words(rare: str, usual: str) -> str:
    looks_alike = normalize("NFC", rare) == normalize("NFC", usual)
    return f"{ascii(rare) if looks_alike else shown(rare)} as {shown(usual)}"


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
    summary_rows: Sequence[str] = ()  # that were left out
    respelled: Mapping[str, Mapping[str, str]] = field(
        default_factory=dict
    )  # by column, to the usual spelling
    doubts: Sequence[str] = ()  # sentences on what may have been misread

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
        more = {key: value for key, value in _STORED_IF_ANY.write(self).items() if value}
        return as_json(_STORED.write(self) | more) | {"encoding": self.encoding and self.encoding.stored()}

    @staticmethod
    def read(stored: Mapping[str, Any], fills: np.ndarray | None) -> "InputRecord":
        fields: dict[str, Any] = (
            _STORED.read(stored)
            | _STORED_IF_ANY.read(stored)
            | {"labels": {role: np.array(x) for role, x in stored["labels"].items()}}
        )
        return InputRecord(Encoding.read(stored["encoding"]) if stored["encoding"] else None, fills, **fields)

    def summary(self) -> dict[str, Any]:
        """All that is not as plain as a table of numbers."""
        codes = self.encoding.used if self.encoding else []
        encoded = {code.name: code.description for code in codes if code.kind != "number" or code.unit}
        parts = {
            "rows_skipped": self.n_skipped,
            "summary_rows": list(self.summary_rows),
            "left_out": self.left_out,
            "encoded": encoded,
            "imputed": self.imputed,
            "respelled": self.respelled,
            "doubts": list(self.doubts),
        }
        return {name: part for name, part in parts.items() if part}

    def warnings(self) -> list[str]:
        """Of the summary, the parts in which the reading overruled the table, or is unsure."""
        spellings = [
            f"{spelling_words(rare, usual)} in {shown(column)}"
            for column, pairs in self.respelled.items()
            for rare, usual in pairs.items()
        ]
        parts = {
            "Left out of the fit": [f"{shown(name)} ({reason})" for name, reason in self.left_out.items()],
            "Left out as totals or averages of other rows, counting from 0": list(self.summary_rows),
            "Read as another spelling of the same (rename those that do differ)": spellings,
        }
        return [
            f"{title}: {'; '.join(part[:_MOST_NAMED])}{' and more' * (len(part) > _MOST_NAMED)}."
            for title, part in parts.items()
            if part
        ] + list(self.doubts[:_MOST_DOUBTS])

    def modelled(self, family: str) -> dict[str, Any]:
        """The class whose log odds, or the event whose hazard, the coefficients add to."""
        label = self.labels["y"].tolist()[1] if "y" in self.labels else 1
        if family == "cox" and "y" in self.roles:
            return {"modelled_event": f"{self.roles['y']} = {label}"}
        return {"modelled_class": label} if family == "binomial" else {}
