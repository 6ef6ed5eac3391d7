"""Levels and labels that are the same but for letter case, spacing, Unicode form or a final full stop."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from dist_escape.tables.cells import folded

# In genotypes, such as AA, Aa and aa, the case is all that there is to tell.
_PAIRS = re.compile(r"(([^\W\d])[/|]?\2)+")
_INITIALS = ({"y", "n"}, {"t", "f"}, {"m", "f"})
_FEW_SLIPS = 0.2  # of the rows


def respellings(counts: Mapping[str, int]) -> dict[str, str]:
    """From each of the rarer spellings of a text to its commonest."""
    keys = {text: _key(text) for text in sorted(counts, key=lambda text: (-counts[text], text))}
    keys |= {text: text.strip() for text in _genotypes(keys) + _codes(keys, counts)}
    usual: dict[str, str] = {}
    return {text: usual[key] for text, key in keys.items() if usual.setdefault(key, text) != text}


def unmerged_codes(levels: Iterable[str]) -> list[str]:
    """Of levels in one spelling, those that were kept apart by their case and may yet be the same."""
    keys = {text: _key(text) for text in sorted(levels)}
    sizes, genotypes = Counter(keys.values()), set(_genotypes(keys))
    return [text for text, key in keys.items() if sizes[key] > 1 and text not in genotypes]


def _genotypes(keys: Mapping[str, str]) -> list[str]:
    pairs = [text for text, key in keys.items() if _PAIRS.fullmatch(key)]
    return pairs if any(not (text.isupper() or text.islower()) for text in pairs) else []


def _codes(keys: Mapping[str, str], counts: Mapping[str, int]) -> list[str]:
    """Short texts that would leave one level, as Rh and rh would, and letters that are common in both cases."""
    if len(kinds := set(keys.values())) == 1 and len(min(kinds)) <= 2:
        return list(keys)
    letters = [text for text, key in keys.items() if len(key) == 1 and key.isalpha()]
    if any(initials <= kinds and len(kinds) <= 3 for initials in _INITIALS):
        return []
    capital, small = Counter[str](), Counter[str]()
    for text in letters:
        (capital if text.isupper() else small)[keys[text]] += counts[text]
    return letters if (capital & small).total() > _FEW_SLIPS * (capital + small).total() else []


def in_order(levels: Iterable[str], respelled: Mapping[str, str]) -> list[str]:
    """Sorted. Where the case varies, the one that happens to be the commonest must not decide the order."""
    capitals = ((sum(map(str.isupper, text)) for text in pair) for pair in respelled.items())
    return sorted(levels, key=folded if any(rare != usual for rare, usual in capitals) else None)


def places_among(
    levels: Sequence[str], texts: Sequence[str] | np.ndarray, in_any_spelling: bool = True
) -> np.ndarray:
    """The place of each text, or -1. One that is not among the levels may be another spelling of exactly one."""
    exact = {level: place for place, level in reversed(list(enumerate(levels)))}
    codes, distinct = pd.factorize(np.asarray(texts, object))
    places = np.array([exact.get(text, -1) for text in distinct], np.intp)
    if in_any_spelling and (places < 0).any():
        loose: dict[str, int] = {}
        for place, key in enumerate(map(_key, levels)):
            loose[key] = -1 if key in loose else place
        places[places < 0] = [loose.get(_key(text), -1) for text in distinct[places < 0]]
    return places[codes]


def _key(text: str) -> str:
    return folded(text).removesuffix(".")
