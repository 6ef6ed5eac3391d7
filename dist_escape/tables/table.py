"""What every format offers: column names, a sample, and parts that can be read in parallel."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import pyarrow as pa

SAMPLE_ROWS = 1000


@dataclass(frozen=True)
class Rows:
    """Consecutive rows of some columns. Cells of delimited text are strings, "" where empty."""

    columns: list[pa.Array]
    where: Callable[[int], str]  # a row's place, as in "ratings.csv, line 12"; slow, so only for messages
    doubt: str | None = None  # a guess that was made in reading them, as a warning for the driver to give


Part = Callable[[], Iterator[Rows]]


class Table(Protocol):
    """One file, opened but not yet read."""

    name: str
    names: list[str]  # without a header, the positions: "0", "1", ...
    has_header: bool
    is_untyped: bool  # its cells are text, or may have been typed in, so "7" may stand for the integer
    traits: list[str]  # what was understood, as in ["CSV", "';'", "UTF-16"]
    estimated_rows: int

    def sample(self, column: int) -> pa.Array:
        """The first cells of a column."""

    def parts(self, columns: Sequence[int]) -> list[Part]:
        """Picklable readers of these columns, which together give every row once, in order."""


def shown(value: object) -> str:
    """A value from a user's file, short and safe to print."""
    return repr(value[:60] + "..." if isinstance(value, str) and len(value) > 60 else value)


def listed(names: Sequence[object], most: int = 12) -> str:
    first = ", ".join(map(shown, names[:most])) or "nothing"
    return first if len(names) <= most else f"{first} and {len(names) - most:,} more"


def is_unnamed(name: str) -> bool:
    """Whether the name is empty, or what pandas or R's readr put in place of an empty one."""
    return re.fullmatch(r"|Unnamed: \d+(\.\d+)?|\.\.\.\d+", name) is not None


def find_column(names: Sequence[str], wanted: object) -> int | None:
    """The position of a column given by name, in any case if that is unique, or by 0-based position."""
    if isinstance(wanted, str):
        for same in (str, lambda name: name.strip().casefold()):
            matches = [index for index, name in enumerate(names) if same(name) == same(wanted)]
            if matches:
                return matches[0] if len(matches) == 1 else None
    # The command line gives positions as text.
    position = str(wanted)
    return int(position) if position.isdecimal() and int(position) < len(names) else None
