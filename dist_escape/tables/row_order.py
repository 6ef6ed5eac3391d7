"""The order of the rows of Dask frames, and of arrays made from them, after a sort, a join or another shuffle.

Dask leaves that order open in two ways. Its shuffle through the disk, the default on threads, orders rows as its tasks
happen to finish. And a sort samples its partitions' bounds anew for each selection of columns, which moves ties about.
"""

import re
import uuid
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from typing import TYPE_CHECKING, Any, TypeAlias

import dask.array
import numpy as np
import pandas as pd
import xxhash
from dask._task_spec import convert_legacy_graph
from dask.base import normalize_token
from dask.core import flatten, toposort
from dask.highlevelgraph import MaterializedLayer
from dask.task_spec import Alias, Task, TaskRef
from scipy import sparse

from dist_escape.runtime.blocks import Blocks
from dist_escape.runtime.outages import optimize

if TYPE_CHECKING:
    import dask.dataframe as dd

Lazy: TypeAlias = "dask.array.Array | dd.DataFrame | dd.Series"
Graph: TypeAlias = dict[Any, Any]

# Dask's names for the tasks that give a shuffle's partitions, that feed the disk, and that deal rows out for a sort.
_SHUFFLED = re.compile(r"((disk|task|simple|p2p)shuffle|hashjoinp2p)-")
_FROM_DISK, _TO_DISK, _SORTING = "diskshuffle-", "shuffle-partition-", "set_partitions_pre"
_SOURCE = "__source_partition__"


def is_dask_frame(values: object) -> bool:
    """A series counts too."""
    return dask.is_dask_collection(values) and hasattr(values, "to_dask_array")


def was_sorted_unasked(frame: "dd.DataFrame | dd.Series") -> bool:
    """`from_pandas` sorts the rows by their index unless it is told not to."""
    from dask.dataframe.dask_expr.io import FromPandas

    sources = frame.expr.find_operations(FromPandas)
    return any(each.sort and not each.operand("frame").index.is_monotonic_increasing for each in sources)


def in_fixed_order(lazy: Lazy) -> Any:
    """The same rows, in the same order each time that they, or any of their columns, are computed."""
    if isinstance(lazy, dask.array.Array) and not _has_shuffle(lazy):
        return lazy
    return RowOrder.of(lazy).fixed


@dataclass(frozen=True, eq=False)
class RowOrder:
    """What can be found out about the order of a collection's rows. Only shuffled rows are ever read for it."""

    lazy: Any
    graph: Graph
    keys: list[Any]

    @staticmethod
    def of(lazy: Lazy) -> "RowOrder":
        if isinstance(lazy, dask.array.Array):
            graph = dict(lazy.dask) if _has_shuffle(lazy) else {}
        else:
            graph = dict((lazy := optimize(lazy)).dask)
        return RowOrder(lazy, _with_stable_shuffles(graph), list(flatten(lazy.__dask_keys__())))

    @property
    def fixed(self) -> Any:
        lazy, name = self.lazy, f"ordered-{uuid.uuid4().hex}"
        if not isinstance(lazy, dask.array.Array):
            from dask.dataframe import from_graph

            # An opaque graph, into which Dask can push no selection of columns.
            return from_graph(_OpaqueGraph(self.graph), lazy._meta, lazy.divisions, self.keys, "ordered")
        ends = {(name, *key[1:]): Alias((name, *key[1:]), key) for key in self.keys}
        return dask.array.Array(self.graph | ends, name, lazy.chunks, meta=lazy._meta) if self.graph else lazy

    @cached_property
    def shuffles(self) -> dict[str, list[Any]]:
        """The partitions of each shuffle that no other follows."""
        found, seen, waiting = defaultdict(list), set(), list(self.keys)
        while waiting:
            if (key := waiting.pop()) not in seen and key in self.graph:
                seen.add(key)
                if _SHUFFLED.match(_name(key)):
                    found[_name(key)].append(key)
                else:
                    waiting += getattr(self.graph[key], "dependencies", ())
        return {name: sorted(keys) for name, keys in found.items()}

    @property
    def may_vary(self) -> bool:
        """Whether the user's own computation of these rows may order them differently."""
        is_open = any(name.startswith(_FROM_DISK) or _SORTING in name for name in set(map(_name, self.graph)))
        return is_open and self.follows_the_shuffle

    @property
    def follows_the_shuffle(self) -> bool:
        """Not so after a sort without ties, for example."""
        return bool(self.shuffles) and self._digests[0][0] != self._digests[1][0]

    @property
    def keeps_its_labels(self) -> bool:
        """Not so if the index was made after the shuffle, as a join makes it."""
        return not self.shuffles or self._digests[0][1] == self._digests[1][1]

    def is_shuffled_like(self, other: "RowOrder") -> bool:
        """Stable shuffles that deal the rows out alike also order them alike."""
        return self.shuffles.keys() == other.shuffles.keys() or self._sizes == other._sizes

    @cached_property
    def _sizes(self) -> list[list[int]]:
        return sorted(_of_each(len, self.graph, keys) for keys in self.shuffles.values())

    @cached_property
    def _digests(self) -> list[tuple[list[int], int]]:
        """Of the rows in their order, and of the labelled rows in any: as they are, and with each shuffle reversed."""
        turned = {key for keys in self.shuffles.values() for key in keys}
        both = [(self.graph, self.keys), _with_reversed(self.graph, self.keys, turned)]
        parts = [_of_each(_digest, graph, keys) for graph, keys in both]
        return [([x for x, _ in each], sum(x for _, x in each) % 2**64) for each in parts]


class _OpaqueGraph(Graph):
    """Dask would name it by the hash of all the data in it."""

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph)
        self.name = uuid.uuid4().hex


normalize_token.register(_OpaqueGraph, attrgetter("name"))


def _name(key: object) -> str:
    return str(key[0] if isinstance(key, tuple) else key)


def _has_shuffle(array: dask.array.Array) -> bool:
    layers = (layer for layer in array.dask.layers.values() if isinstance(layer, MaterializedLayer))
    return any(_SHUFFLED.match(_name(key)) for layer in layers for key in layer)


def _with_stable_shuffles(graph: Mapping[Any, Any]) -> Graph:
    """Rows leave the disk in the order of the partitions that they came from, as they leave Dask's other shuffles."""
    nodes = dict(convert_legacy_graph(graph))
    for key, node in nodes.items():
        if _name(key).startswith(_TO_DISK):
            nodes[key] = Task(key, node.func, Task(None, _tagged, node.args[0], key[1]), *node.args[1:])
        elif _name(key).startswith(_FROM_DISK):
            nodes[key] = Task(key, _in_order_of_tags, node)
    return nodes


def _tagged(partition: pd.DataFrame, number: int) -> pd.DataFrame:
    return partition.assign(**{_SOURCE: np.int32(number)})


def _in_order_of_tags(partition: pd.DataFrame) -> pd.DataFrame:
    if _SOURCE not in partition.columns:
        return partition
    return partition.iloc[np.argsort(partition[_SOURCE].to_numpy(), kind="stable")].drop(columns=_SOURCE)


def _with_reversed(graph: Graph, keys: list[Any], turned: set[Any]) -> tuple[Graph, list[Any]]:
    """All that follows from the `turned` partitions has new names, or a cluster might serve what it holds."""
    nodes, suffix, renamed = dict(graph), uuid.uuid4().hex, dict[Any, Any]()
    for key in toposort(graph):
        needed = {each: renamed[each] for each in getattr(graph[key], "dependencies", ()) if each in renamed}
        if key in turned or needed:
            renamed[key] = new = (f"reversed-{suffix}", len(renamed))
            nodes[new] = (
                Task(new, _reversed, TaskRef(key))
                if key in turned
                else graph[key].substitute(needed, key=new)
            )
    return nodes, [renamed.get(key, key) for key in keys]


def _reversed(partition: pd.DataFrame) -> pd.DataFrame:
    return partition.iloc[::-1]


def _of_each(function: Callable[[Any], Any], graph: Graph, keys: list[Any]) -> list[Any]:
    name = f"rows-{uuid.uuid4().hex}"
    tasks = {(name, k): Task((name, k), function, TaskRef(key)) for k, key in enumerate(keys)}
    return Blocks(name, len(keys), graph | tasks).compute()


def _digest(block: Any) -> tuple[int, int]:
    if sparse.issparse(block):
        block = block @ np.random.default_rng(0).random(block.shape[1])
    if isinstance(block, np.ndarray) and block.dtype != object:
        return xxhash.xxh3_64_intdigest(block.tobytes()), 0
    frame = pd.DataFrame(block)
    try:
        rows = pd.util.hash_pandas_object(frame, index=False)
    except TypeError:  # cells that are lists
        rows = pd.util.hash_pandas_object(frame.astype(str), index=False)
    return xxhash.xxh3_64_intdigest(rows.to_numpy().tobytes()), int(pd.util.hash_pandas_object(rows).sum())
