"""Tables in and out: the one reader behind ratings and regression, and a safe writer."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dist_escape.tables.options import ReadOptions

if TYPE_CHECKING:
    from dist_escape.tables.numeric import read_numeric_table
    from dist_escape.tables.writer import write_table

__all__ = ["ReadOptions", "read_numeric_table", "write_table"]

# Loaded on first use: the command line needs ReadOptions, and must start without pyarrow.
_HOMES = {"read_numeric_table": "numeric", "write_table": "writer"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
