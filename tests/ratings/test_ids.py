from collections import Counter

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dist_escape.ratings.ids import IdTable, as_ids, integers_if_plain, merge_tallies, sorted_tally

INTEGERS = st.lists(st.sampled_from([-(2**63), -3, 0, 1, 7, 10, 2**63 - 1]), min_size=1, unique=True)
TEXTS = st.lists(st.text("017aé\0", max_size=3), min_size=1, unique=True)


def tally(ids):
    return sorted_tally(as_ids(ids), np.ones(len(ids), np.int64))[0]


@given(st.lists(INTEGERS | TEXTS, min_size=1, max_size=4))
def test_merging_agrees_with_a_counter(parts):
    as_text = any(isinstance(part[0], str) for part in parts)
    expected = Counter(str(each) if as_text else each for part in parts for each in part)
    merged = merge_tallies([tally(part) for part in parts]).to_pydict()
    assert list(zip(merged["id"], merged["count"], strict=True)) == sorted(expected.items())


@given(INTEGERS | TEXTS, INTEGERS | TEXTS)
def test_look_ups_agree_with_a_dictionary_of_printed_ids(known, asked):
    table, index = (
        IdTable.of(tally(known)),
        {str(each): position for position, each in enumerate(sorted(known))},
    )
    assert table.find(asked).tolist() == [index.get(str(each), -1) for each in asked]
    assert table.locate(IdTable.of(tally(asked))).tolist() == [
        index.get(str(each), -1) for each in sorted(asked)
    ]


def test_only_text_that_prints_back_becomes_integers():
    assert integers_if_plain(as_ids(["0", "-12", str(2**63 - 1)])).to_pylist() == [0, -12, 2**63 - 1]
    for odd in ("007", "+7", "-0", "7 ", "7\n", "1e5", str(2**63)):
        assert integers_if_plain(as_ids(["1", odd])).to_pylist() == ["1", odd]
