"""How rows were read. A store and a fitted model keep this, so that new rows are read as the old ones were."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from dist_escape.tables.options import ReadOptions

_POSITION = "column "


@dataclass(frozen=True)
class Reading:
    """The empty one stands for no earlier rows.

    Attributes
    ----------
    columns : the column of each role, by its name, or as "column 2" where there was no header.
    options : those arguments of `ingest` that were given and that bear on the rows, as JSON holds them.
    width : the number of columns, where there was no header.
    markers : by role, the ids such as "NA" that were met, and whether each was taken for a missing id.
    is_matrix : the ids are the numbers of a matrix's rows and columns.
    """

    columns: Mapping[str, str] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    width: int | None = None
    markers: Mapping[str, Mapping[str, bool]] = field(default_factory=dict)
    is_matrix: bool = False

    @staticmethod
    def of(record: Mapping[str, Any]) -> "Reading":
        """From a store's report, or from what a model says of its training."""
        columns = record.get("columns") or {}
        if (stored := record.get("reading")) is not None:
            return Reading(columns, stored["options"], stored["width"], stored["markers"], stored["matrix"])
        # Up to 0.2.0 only the columns were kept. Only events could lack a rating, or list their skipped rows.
        is_of_events = "skipped" in record or (columns and "rating" not in columns)
        return Reading(columns, {"implicit": True} if is_of_events else {})

    def stored(self) -> dict[str, Any]:
        """All but the columns, which have a key of their own beside it."""
        markers = {role: dict(own) for role, own in self.markers.items()}
        return {
            "options": dict(self.options),
            "width": self.width,
            "markers": markers,
            "matrix": self.is_matrix,
        }

    def account(self) -> dict[str, Any]:
        """What `Ratings.describe` says of this, beside the columns."""
        facts: dict[str, Any] = {"missing_ids": {}, "real_ids": {}, "options": dict(self.options)}
        if not self.implicit:
            facts["options"].pop("implicit", None)
        for role, own in self.markers.items():
            for marker, is_missing in own.items():
                facts["missing_ids" if is_missing else "real_ids"].setdefault(role, []).append(marker)
        return {key: value for key, value in facts.items() if value}

    @property
    def implicit(self) -> bool:
        return bool(self.options.get("implicit"))

    @property
    def counts_once(self) -> bool:
        """Whether these were events without strengths."""
        return self.implicit and bool(self.columns) and "rating" not in self.columns

    @property
    def layout(self) -> ReadOptions:
        return ReadOptions(**{each.name: self.options.get(each.name) for each in fields(ReadOptions)})

    @property
    def positions(self) -> dict[str, int]:
        """Of the columns that had no names."""
        places = {role: name.removeprefix(_POSITION) for role, name in self.columns.items()}
        return {role: int(at) for role, at in places.items() if at.isdecimal() and at != self.columns[role]}

    def without(self, *options: str) -> "Reading":
        return replace(
            self, options={key: value for key, value in self.options.items() if key not in options}
        )


def position_name(position: int) -> str:
    return f"{_POSITION}{position}"
