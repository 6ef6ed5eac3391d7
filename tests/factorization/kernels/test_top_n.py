import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dist_escape.factorization.kernels import top_n as module
from dist_escape.factorization.kernels.top_n import Catalog, top_n
from dist_escape.ratings.shard import Shard


@given(st.integers(0, 10**6), st.integers(1, 3000), st.integers(1, 12), st.integers(1, 3), st.booleans())
def test_sorted_catalogs_in_turn_give_the_lists_of_a_full_sort(seed, n_items, n, n_catalogs, is_sorted):
    rng = np.random.default_rng(seed)
    # Small integers make every score exact, and give many ties.
    queries, factors = (
        rng.integers(-3, 4, (size, 4)) * rng.integers(0, 5, (size, 1)) ** 2.0 for size in (30, n_items)
    )
    offsets = np.where(rng.random(n_items) < 0.1, -np.inf, rng.integers(-20, 20, n_items))
    seen = rng.random((30, n_items)) < 0.2
    excluded = Shard(0, np.append(0, seen.sum(axis=1).cumsum()), np.nonzero(seen)[1].astype(np.uint32), None)
    lists = None
    for part in filter(len, np.array_split(np.arange(n_items), n_catalogs)):
        catalog = Catalog.of(factors[part], offsets[part], int(part[0]), queries[:5] if is_sorted else None)
        lists = top_n(queries, catalog, n, excluded, lists)
    scores = np.pad(
        np.where(seen, -np.inf, queries @ factors.T + offsets), ((0, 0), (0, n)), constant_values=-np.inf
    )
    order = np.argsort(-scores, axis=1, kind="stable")[:, :n]
    best = np.take_along_axis(scores, order, axis=1)
    np.testing.assert_array_equal(lists.scores, best)
    np.testing.assert_array_equal(lists.columns, np.where(best > -np.inf, order, -1))


def test_most_items_are_never_scored_where_few_have_long_factors(monkeypatch):
    rng, scored, select = np.random.default_rng(0), [], module._select
    queries, factors = (
        rng.normal(size=(200, 8)),
        rng.normal(size=(50_000, 8)) * rng.lognormal(size=(50_000, 1)),
    )
    monkeypatch.setattr(
        module, "_select", lambda scores, *more: scored.append(scores.size) or select(scores, *more)
    )
    nothing = Shard(0, np.zeros(201, np.int64), np.empty(0, np.uint32), None)
    top_n(queries, Catalog.of(factors, np.zeros(50_000), 0, queries), 10, nothing)
    assert 0 < sum(scored) < 0.02 * 200 * 50_000
