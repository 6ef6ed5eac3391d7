"""The keys of a stored record, spelled out, so that renaming something in Python changes no stored byte."""

from collections.abc import Mapping
from typing import Any


class Schema:
    """Made as `Schema(stored_key="attribute", ...)`. The keys are part of a format, and never change."""

    def __init__(self, **attributes: str) -> None:
        self.attributes = attributes

    def write(self, record: object) -> dict[str, Any]:
        return {key: getattr(record, attribute) for key, attribute in self.attributes.items()}

    def read(self, stored: Mapping[str, Any]) -> dict[str, Any]:
        """The keyword arguments that make the record again."""
        return {attribute: stored[key] for key, attribute in self.attributes.items()}
