"""The keys of a stored record, spelled out, so that renaming something in Python changes no stored byte."""

from collections.abc import Mapping
from typing import Any


class Schema:
    """`keys` are part of a format, and never change. Where an attribute has another name, give `key="name"`."""

    def __init__(self, keys: str, **renamed: str) -> None:
        self._attributes = {key: key for key in keys.split()} | renamed

    def write(self, record: object) -> dict[str, Any]:
        return {key: getattr(record, attribute) for key, attribute in self._attributes.items()}

    def read(self, stored: Mapping[str, Any]) -> dict[str, Any]:
        """The keyword arguments that make the record again. A key that an older version lacks is left out."""
        return {attribute: stored[key] for key, attribute in self._attributes.items() if key in stored}
