"""Levels and labels that are the same but for letter case, spacing, Unicode form or a final full stop."""

import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from dist_escape.tables.cells import folded

# In genotypes, such as AA, Aa and aa, the case is all that there is to tell.
_ONE_LETTER_OR_PAIRS = re.compile(r"\w|((\w)[/|]?\2)+")


def respellings(counts: Mapping[str, int]) -> dict[str, str]:
    """From each of the rarer spellings of a text to its commonest."""
    keys = {text: _key(text) for text in sorted(counts, key=lambda text: (-counts[text], text))}
    if len(kinds := set(keys.values())) == 1 and _ONE_LETTER_OR_PAIRS.fullmatch(kinds.pop()):
        keys = {text: text.strip() for text in keys}
    usual: dict[str, str] = {}
    return {text: usual[key] for text, key in keys.items() if usual.setdefault(key, text) != text}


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
