"""Numbers as people write them: $3,024.07, (12.50), 7.5% and 80 kg. The unit is noted, and never converted."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dist_escape.errors import InputError
from dist_escape.tables.cells import decimal_mark, folded, is_nearly_numbers, to_numbers
from dist_escape.tables.table import shown

_SYMBOL = r"[$\u00a2-\u00a5\u0e3f\u20a0-\u20bf\uffe5]"
_CURRENCY = rf"[A-Z]{{0,2}}{_SYMBOL}|(USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|NOK|DKK|PLN|BRL|Rs|Fr|kr)\.?"
_SIGN = r"[-+\u2212\u2013]"
_LAKHS = r"[1-9]\d?(,\d\d)+,\d{3}"  # as India groups digits: 12,34,567
_DIGITS = (
    rf"{_LAKHS}(\.\d+)?|"
    r"(([1-9]\d{0,2}([.,' \u00a0\u202f\u2019]\d{3})+|\d+)([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?"
)
_WORD = r"(?!(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)\b)[^\W\d_]{1,11}[23]?\.?"
_UNIT = rf"[%\u2030]|\u00b0 ?[CF]?|{_SYMBOL}|(sq\.? |fl\.? )?{_WORD}(/{_WORD}){{0,2}}"
_WRITTEN = re.compile(
    rf"(?P<open>\()?(?P<sign>{_SIGN})?\s*(?P<before>{_CURRENCY})?\s*(?P<inner>{_SIGN}|\()?(?P<digits>{_DIGITS})"
    rf"(?P<gap>\s*)(?P<after>{_UNIT})?(?P<end>[-)])?",
)
_ACCOUNTING_ZERO = re.compile(rf"({_CURRENCY})\s*-")
# A number without one of these is on another scale than a number with it.
_SCALES = re.compile(r"(.* )?([%\u2030kmb]|bn|mn|mio\.?|mrd\.?|thousand|million|billion)")
_CODE_ENDING = re.compile(r"st|nd|rd|th|[A-Z]+\d?|[a-f]|s")  # of 2nd, 4WD, 3b and 1990s
_POINT_CURRENCIES = ("$", "\u00a3", "\u00a5", "\u20b9", "USD", "GBP")
_EITHER_WAY = re.compile(r"-?[1-9]\d{0,2}([.,])\d{3}")
MOST_CODES = 20


class Quantity(NamedTuple):
    number: str  # with its sign, and with its marks as they were written
    unit: str
    may_be_code: bool

    @staticmethod
    def of(text: str) -> "Quantity | None":
        if zero := _ACCOUNTING_ZERO.fullmatch(text.strip()):
            return Quantity("0", zero[1], False)
        if not (parts := _WRITTEN.fullmatch(text.strip())):
            return None
        signs = [parts[name] for name in ("open", "sign", "inner") if parts[name]] + ["-"] * (
            parts["end"] == "-"
        )
        if len(signs) > 1 or (signs == ["("]) != (parts["end"] == ")"):
            return None
        unit = " ".join(filter(None, (parts["before"], parts["after"])))
        ending = parts["after"] if unit == parts["after"] and not parts["gap"] else ""
        may_be_code = bool(_CODE_ENDING.fullmatch(ending) or (parts["end"] and not unit))
        digits = parts["digits"].replace(",", "") if re.match(_LAKHS, parts["digits"]) else parts["digits"]
        return Quantity("-" * (signs not in ([], ["+"])) + digits, unit, may_be_code)


def same_unit(first: str, second: str) -> bool:
    return _unit_key(first) == _unit_key(second)


def _unit_key(unit: str) -> str:
    key = folded(unit).rstrip(".")
    return key.removesuffix("s") if len(key) > 2 else key


def are_quantities(texts: Sequence[str], allows_slips: bool = True) -> bool:
    """Whether these distinct texts are numbers in one unit, but for a few slips, and not codes or levels."""
    if not any(map(Quantity.of, texts[:5])):
        return False
    found = list(map(Quantity.of, texts))
    unit = _usual_unit(found)
    fitting = [each for each in found if each and (not each.unit or same_unit(each.unit, unit))]
    if len(fitting) <= MOST_CODES:
        are_codes = any(x.may_be_code for x in fitting) and all(
            x.number.lstrip("-").isdecimal() for x in fitting
        )
        return len(fitting) == len(texts) and not are_codes
    slips = [f"{k}?" for k in range(len(texts) - len(fitting))]
    return not slips or (allows_slips and is_nearly_numbers([*map(str, range(len(fitting))), *slips]))


def unlike_quantities(texts: Sequence[str]) -> tuple[str, str] | None:
    """Two of many distinct texts that are nearly all numbers, but in several units or with bounds such as <5."""
    found = [Quantity.of(text.lstrip("<>=~\u2264\u2265 ")) for text in texts]
    measured = [each for each in found if each and not (each.may_be_code and each.number.isdecimal())]
    if len(measured) <= max(MOST_CODES, 0.8 * len(texts)):
        return None
    forms = [each.unit if (each := Quantity.of(text)) else None for text in texts]
    usual, *others = (form for form, _ in Counter(forms).most_common())
    return (texts[forms.index(usual)], texts[forms.index(others[0])]) if others else None


def _usual_unit(found: Sequence[Quantity | None]) -> str:
    """A few letters among plain numbers are slips, as in 1O for 10, but a currency's sign is none."""
    units = Counter(each.unit for each in found if each and each.unit)
    for unit, _ in units.most_common(1):
        count = sum(count for other, count in units.items() if same_unit(other, unit))
        if 2 * count >= len(found) or re.fullmatch(_CURRENCY, unit):
            return unit
    return ""


@dataclass(frozen=True)
class Notation:
    """How the numbers of a column are written."""

    unit: str = ""
    decimal: str | None = None


PLAIN = Notation()


def read_quantities(
    texts: Sequence[str], known: Notation | None, decimal: str | None, refusal: Callable[[int, str], str]
) -> tuple[np.ndarray, Notation]:
    """Of distinct texts. `known` is how the fit had them, and `decimal` the mark in the rest of their file.

    `refusal` makes a message from a text's place and a remedy.
    """
    found = list(map(Quantity.of, texts))
    unit = _usual_unit(found)
    if known and (known.unit or _SCALES.fullmatch(_unit_key(unit))):
        unit = known.unit
    is_scaled = _SCALES.fullmatch(_unit_key(unit)) and any(each and each.unit for each in found)
    numbers = []
    for place, each in enumerate(found):
        if each is None:
            raise InputError(refusal(place, "Correct it, or leave it empty."))
        if not same_unit(each.unit, unit) and (each.unit or (is_scaled and each.number.strip("-0.,"))):
            if not (unit or known):
                raise InputError(refusal(place, "Correct it, or leave it empty."))
            usual = f"in {shown(unit)}" if unit else "without a unit"
            others = "The fit had them" if known else "The others are"
            raise InputError(refusal(place, f"{others} {usual}. Write them all alike."))
        numbers.append(each.number)
    cells = pa.array(numbers, pa.string())
    mark = decimal_mark([cells]) or decimal or (known and known.decimal) or None
    if mark is None and unit.endswith(_POINT_CURRENCIES):
        mark = "."
    for place, number in enumerate(numbers if mark is None else ()):
        if (doubt := _EITHER_WAY.fullmatch(number)) and (doubt[1] == "," or unit in ("\u20ac", "EUR")):
            remedy = "Its mark may be for decimals or for thousands. Convert the column, or give --decimal for a file."
            raise InputError(refusal(place, remedy))
    values = to_numbers(cells, mark, lambda place: refusal(place, "").rstrip(". "), "")
    return values, Notation(unit, mark)
