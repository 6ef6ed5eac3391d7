"""Why an item scores as it does for a history."""

import numpy as np
import pandas as pd

from dist_escape.factorization.serving.embedding import Embedding, rows_of
from dist_escape.ratings.shard import Shard


def explanation(embedding: Embedding, history: Shard, row: int, n: int | None) -> pd.DataFrame:
    """For the item in this `row`, and one user's events of known items."""
    item, encoder, ids = rows_of(embedding.items, np.array([row])), embedding.encoder, embedding.items.ids
    if len(history.columns):
        numbered, tables = embedding.with_tables(history)
        of_events, baseline = encoder.shares(numbered, item, *tables)
    else:
        popularity = None if embedding.popularity is None else embedding.popularity[row : row + 1]
        of_events, baseline = np.empty(0), float(encoder.fallback_scores(item, popularity)[0])
    earlier, places = np.unique(history.columns, return_inverse=True)
    shares = np.bincount(places, of_events, len(earlier))
    order = np.argsort(-shares, kind="stable")
    listed, others = order[:n], order[len(order[:n]) :]
    rest = {"other items": shares[others].sum()} if len(others) else {}
    rest |= {"baseline": baseline} if baseline or not len(earlier) else {}
    items = pd.Series(ids.take(earlier[listed]), dtype=None if ids.is_text else "Int64")
    return pd.DataFrame(
        {
            "part": ["item"] * len(listed) + list(rest),
            "item": items.reindex(range(len(listed) + len(rest))),
            "share": np.append(shares[listed], list(rest.values())),
        }
    )
