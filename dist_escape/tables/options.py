"""What a user can say about a file when detection is not enough."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any

from dist_escape.checks import check_choice
from dist_escape.errors import InputError

FORMATS = ("csv", "jsonl", "parquet")
_DELIMITER_NAMES = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " ", "pipe": "|"}


def option(name: str) -> str:
    """An option as messages spell it, for Python and for the command line."""
    return f"{name}= (--{name.replace('_', '-')})"


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file. Whatever is left as None is detected.

    Parameters
    ----------
    format : "csv" (any delimited text), "jsonl" or "parquet".
    delimiter : the text between cells, or "comma", "semicolon", "tab", "pipe" or "space".
        A space stands for any run of spaces and tabs.
    encoding : any text encoding that Python knows, such as "cp1251".
    decimal : the decimal mark, "." or ",".
    header : whether the first row names the columns.
    skip_rows : the number of lines above the table, blank ones included.
    sheet : the name or 0-based position of a workbook's sheet.
    """

    format: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    sheet: str | int | None = None

    @staticmethod
    def of(given: Mapping[str, Any]) -> "ReadOptions":
        for name in given:
            check_choice("A reading option", name, [field.name for field in fields(ReadOptions)])
        return ReadOptions(**given)

    def __post_init__(self) -> None:
        if isinstance(self.delimiter, str):
            object.__setattr__(self, "delimiter", _DELIMITER_NAMES.get(self.delimiter, self.delimiter))
        self._require("format", self.format in FORMATS, "'csv', 'jsonl' or 'parquet'")
        delimiters = "punctuation such as ';' or '::', or one of comma, semicolon, tab, pipe and space"
        self._require("delimiter", _is_delimiter(self.delimiter), delimiters)
        self._require("encoding", _is_encoding(self.encoding), "a text encoding such as 'cp1252'")
        self._require("decimal", self.decimal in (".", ","), "'.' or ','")
        self._require("header", isinstance(self.header, bool), "True or False")
        self._require("skip_rows", _is_count(self.skip_rows), "a whole number of lines, 0 or more")
        self._require("sheet", isinstance(self.sheet, str) or _is_count(self.sheet), "a name or a position")

    def _require(self, name: str, is_valid: bool, expected: str) -> None:
        value = getattr(self, name)
        if value is not None and not is_valid:
            raise InputError(f"{option(name)} must be {expected}, not {value!r}.")


def _is_delimiter(value: object) -> bool:
    if not isinstance(value, str) or not value:
        return False
    return not any(character.isalnum() or character in '"\r\n\0' for character in value)


def _is_encoding(value: object) -> bool:
    if not isinstance(value, str):
        return False
    try:
        "a".encode(value)
    except (LookupError, ValueError):
        return False
    return True


def _is_count(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0


DETECT = ReadOptions()
