"""Making small data take the ways that are meant for large data."""

import math

import numpy as np
import pandas as pd

from dist_escape.factorization.engine import exchange, memory, routes
from dist_escape.factorization.engine.memory import Way
from dist_escape.factorization.serving import list_tasks
from dist_escape.ratings import layout, shard
from dist_escape.ratings.ingest import parcels
from tests.reference import planted

LONG = 50
WAYS = {
    "broadcast": lambda users, items: [Way(users), Way(items)],
    "by name": lambda users, items: [Way(users, by_name=True), Way(items, by_name=True)],
    "summed items": lambda users, items: [Way(users), Way(items, range(len(items.sources)))],
    "summed users": lambda users, items: [Way(users, range(len(users.sources))), Way(items)],
    "long rows": lambda *sides: [
        Way(each, memory._long_rows(each), by_name=True) for each in (side.cut(math.inf) for side in sides)
    ],
}


def with_long_rows():
    """Every user has rated item 7, and user 11 has rated every item."""
    frame = planted(150, 80, 0.15)
    pairs = pd.DataFrame({"user": [*range(150), *[11] * 80], "item": [*[7] * 150, *range(80)]})
    pairs["rating"] = np.random.default_rng(1).normal(3, 1, len(pairs))
    frame = pd.concat([frame, pairs]).drop_duplicates(["user", "item"], ignore_index=True)
    return frame.assign(rating=(8 * frame["rating"]).abs().round() / 8 + 0.25)


def shorten_long_rows(monkeypatch):
    for module in (shard, layout, parcels, memory):
        monkeypatch.setattr(module, "LONG_ROW", LONG)


def count_as_large(monkeypatch):
    monkeypatch.setattr(routes, "LARGE_SIDE", 0)
    monkeypatch.setattr(list_tasks, "_CATALOG_BYTES", 2000)


def force(monkeypatch, way):
    shorten_long_rows(monkeypatch)
    monkeypatch.setattr(exchange, "PART_BYTES", 5000)
    monkeypatch.setattr(memory, "choose_ways", lambda ratings, *_: WAYS[way](*ratings.sides))
