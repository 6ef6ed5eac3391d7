import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dist_escape.factorization.kernels.factors import FactorBlock
from dist_escape.factorization.kernels.scan import Scannable, scan
from dist_escape.factorization.serving.id_lists import IdFinder
from dist_escape.ratings.ids import IdTable
from dist_escape.ratings.shard import Shard


def jumbled(marks, rng):
    """With repeats, and with columns that do not exist."""
    rows = [
        rng.permutation([*np.flatnonzero(own), *np.flatnonzero(own)[:2], 2**32 - 1, len(own)])
        for own in marks
    ]
    return Shard(0, np.cumsum([0, *map(len, rows)]), np.concatenate(rows).astype(np.uint32), None)


@given(st.integers(0, 10**6), st.integers(1, 3000), st.integers(1, 12), st.integers(1, 19), st.booleans())
def test_the_lists_are_those_of_a_full_sort(seed, size, n, rank, has_candidates):
    rng = np.random.default_rng(seed)
    # Small integers make every score exact, and give many ties.
    queries, rows = (rng.integers(-3, 4, (k, rank)) * rng.integers(0, 4, (k, 1)) ** 2 for k in (9, size))
    offsets = np.where(rng.random(size) < 0.1, -np.inf, rng.integers(-20, 20, size))
    seen, chosen = rng.random((9, size)) < 0.2, rng.random((9, size)) < (0.3 if has_candidates else 1)
    table = Scannable.of(FactorBlock.of(rows, offsets, np.float32))
    filters = jumbled(seen, rng), jumbled(chosen, rng) if has_candidates else None
    found = scan(FactorBlock.of(queries, 0, np.float32).padded, table, n, *filters)
    scores = np.pad(
        np.where(seen | ~chosen, -np.inf, queries @ rows.T + offsets),
        ((0, 0), (0, n)),
        constant_values=-np.inf,
    )
    order = np.argsort(-scores, axis=1, kind="stable")[:, :n]
    best = np.take_along_axis(scores, order, axis=1)
    np.testing.assert_array_equal(found.scores, best)
    np.testing.assert_array_equal(found.columns, np.where(best > -np.inf, order, -1))


@pytest.mark.parametrize("by_cosine", [False, True])
@pytest.mark.parametrize("rank", [2, 64])
def test_the_bounds_lose_nothing_among_nearly_equal_directions(by_cosine, rank):
    rng = np.random.default_rng(0)
    rows, queries = (1 + 0.003 * rng.normal(size=(k, rank)) for k in (20_000, 30))
    found = scan(
        FactorBlock.of(queries, 0, float).padded,
        Scannable.of(FactorBlock.of(rows, 0, float)),
        5,
        None,
        None,
        by_cosine,
    )
    scores = queries @ rows.T / (np.linalg.norm(rows, axis=1) if by_cosine else 1)
    np.testing.assert_allclose(found.scores, -np.sort(-scores)[:, :5], rtol=1e-13)


IDS = st.one_of(
    st.integers(-5, 5), st.sampled_from([2**63 - 1, -(2**63) + 1]), st.text("ab0.1-é\0 ", max_size=3)
)


@given(
    st.lists(IDS, min_size=1),
    st.lists(IDS, min_size=1, max_size=6),
    st.sampled_from([int, str]),
    st.booleans(),
)
def test_a_few_ids_are_found_as_many_are(known, asked, kind, as_text):
    known = sorted({kind(each) for each in known if kind is str or isinstance(each, int)} or {0})
    table = IdTable(pa.array(known, pa.large_string() if kind is str else pa.int64()))
    asked = list(map(str, [*asked, known[0]])) if as_text else asked
    np.testing.assert_array_equal(IdFinder(table).rows(asked), table.find(asked))
