"""Parameters as they are stored and shown: as JSON, and without those that may hold credentials."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

# These belong to one run and one place. They are left out of saved models and of reports.
_SECRET = ("checkpoint", "storage_options")


def without_secrets(parameters: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in parameters.items() if name not in _SECRET}


def as_json(value: object) -> Any:
    """JSON has no infinity, which becomes "inf". Code is never stored: any other object becomes None."""
    labels = getattr(getattr(value, "index", None), "dtype", None)
    if hasattr(value, "items") and (labels is None or labels.kind not in "iuf"):
        return {str(name): as_json(entry) for name, entry in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Iterable) and not isinstance(value, str):
        return [as_json(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value if isinstance(value, int | float | str) else None


def from_json(value: object) -> Any:
    if isinstance(value, list):
        return [from_json(entry) for entry in value]
    return math.inf if value == "inf" else value
