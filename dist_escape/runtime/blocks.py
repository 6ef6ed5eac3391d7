"""Dask arrays with one object per chunk, and the one place where their graphs run.

A fit submits a small graph every few milliseconds. `dask.persist` would spend longer hashing and
optimizing it than the kernels spend on it, so graphs go to the scheduler as they are.
"""

import itertools
import re
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

import dask.array
import numpy as np
from dask.base import normalize_token
from dask.core import flatten
from dask.delayed import Delayed
from dask.task_spec import Alias, DataNode, List, Task, TaskRef
from dask.typing import Key

import dist_escape
from dist_escape.runtime.affinity import BESIDE_INPUTS, affinity, rescuing_stranded_tasks, stretch_of
from dist_escape.runtime.blas import single_threaded_blas
from dist_escape.runtime.outages import losses_as_transient, optimize
from dist_escape.runtime.scheduler import client_for, local_get
from dist_escape.runtime.workers import check_own_version

if TYPE_CHECKING:
    from dask.dataframe import DataFrame
    from distributed import Client

T = TypeVar("T", covariant=True)
R = TypeVar("R")
_META = np.empty(0, dtype=object)
_LARGE_GRAPH = ("ignore", re.compile("Sending large graph"), UserWarning, None, 0)


@dataclass(frozen=True)
class Broadcast:
    """An argument that every task gets whole. `map_blocks` alone would pair blocks whose counts match."""

    node: List | TaskRef
    graph: dict[Any, Any]
    on_arrival: Callable[[Any], object] | None = None  # makes of the value what the task is given


@dataclass(frozen=True)
class PerTask:
    """An argument for which each task has inputs of its own."""

    nodes: Sequence[List | TaskRef]
    graph: dict[Any, Any]
    on_arrival: Callable[[Any], object] | None = None

    @staticmethod
    def of(inputs: Sequence[Broadcast], on_arrival: Callable[[Any], object] | None = None) -> "PerTask":
        graphs = {id(each.graph): each.graph for each in inputs}
        return PerTask([each.node for each in inputs], _merged(graphs.values()), on_arrival)

    @staticmethod
    def joined(*inputs: "PerTask", on_arrival: Callable[[Any], object]) -> "PerTask":
        nodes = [List(*own) for own in zip(*(each.nodes for each in inputs), strict=True)]
        return PerTask(nodes, _merged(each.graph for each in inputs), on_arrival)

    def one(self, index: int) -> Broadcast:
        return Broadcast(self.nodes[index], self.graph, self.on_arrival)


@dataclass(eq=False)
class Blocks(Generic[T]):
    """One value per shard. The values never change, but where they live may: in a recipe, or on the workers."""

    name: str
    size: int
    graph: dict[Any, Any]

    @staticmethod
    def of(values: Iterable[R], label: str = "data") -> "Blocks[R]":
        """Values from this process. They travel in the graph, so they outlive any worker."""
        name = _unique(label)
        graph = {(name, i): DataNode((name, i), value) for i, value in enumerate(values)}
        return Blocks(name, len(graph), graph)

    @staticmethod
    def from_calls(
        function: Callable[..., R], calls: Iterable[Sequence[Any]], *, beside_inputs: bool = False
    ) -> "Blocks[R]":
        """One task `function(*arguments)` per entry. `Broadcast` arguments become their values.

        Tasks that run `beside_inputs` are never pinned.
        """
        name, tasks, parents = _unique(_label(function)) + BESIDE_INPUTS * beside_inputs, {}, {}
        for index, arguments in enumerate(calls):
            inputs = [argument for argument in arguments if isinstance(argument, Broadcast)]
            parents.update({id(each.graph): each.graph for each in inputs})
            tasks[name, index] = Task((name, index), _Call(function, arguments), *(x.node for x in inputs))
        return Blocks(name, len(tasks), _merged([*parents.values(), tasks]))

    @staticmethod
    def joined(singles: Sequence["Blocks[R]"]) -> "Blocks[R]":
        """From blocks of one value each."""
        return Blocks.from_calls(_unchanged, [(each.one(),) for each in singles])

    @staticmethod
    def of_collection(collection: "dask.array.Array | DataFrame | Delayed") -> "Blocks[Any]":
        """The blocks of a Dask array in C order, the partitions of a Dask frame, or the value of a delayed call."""
        # Asked of the class, since a delayed call has any attribute.
        optimized: Any = optimize(collection) if hasattr(type(collection), "optimize") else None
        keys = list(flatten((collection if optimized is None else optimized).__dask_keys__()))
        name, graph = (
            _unique("input"),
            dict(collection.dask.cull(set(keys)) if optimized is None else optimized.dask),
        )
        graph.update({(name, i): Task((name, i), _unchanged, TaskRef(key)) for i, key in enumerate(keys)})
        return Blocks(name, len(keys), graph)

    def __len__(self) -> int:
        return self.size

    def __repr__(self) -> str:
        return f"Blocks({self.name!r}, size={self.size})"

    @property
    def keys(self) -> list[tuple[str, int]]:
        return [(self.name, i) for i in range(self.size)]

    def whole(self) -> Broadcast:
        """The list of all blocks, as an argument."""
        return self.some(range(self.size))

    def some(self, indices: Iterable[int]) -> Broadcast:
        """A list of chosen blocks, as an argument."""
        return Broadcast(List(*(TaskRef((self.name, int(i))) for i in indices)), self.graph)

    def one(self, index: int = 0) -> Broadcast:
        """A single block, as an argument."""
        return Broadcast(TaskRef((self.name, int(index))), self.graph)

    def map(self, function: Callable[..., R], *arguments: object) -> "Blocks[R]":
        """`function(block, *arguments)` for each block. `Blocks` among the arguments are paired by position."""
        calls = (
            [each.one(index) if isinstance(each, Blocks | PerTask) else each for each in (self, *arguments)]
            for index in range(self.size)
        )
        return Blocks.from_calls(function, calls)

    def map_blocks(self, function: Callable[..., R], *arguments: object) -> "Blocks[R]":
        """`map`, as an operation on Dask arrays. It takes a millisecond to set up, so light steps use `map`."""
        arguments = (self, *arguments)
        inputs = [argument for argument in arguments if isinstance(argument, Blocks | Broadcast | PerTask)]
        # Dask pairs only arrays with the blocks, so a task's own inputs go in where a placeholder stood.
        own = {f"own-input-{k}": each for k, each in enumerate(inputs) if isinstance(each, PerTask)}
        placeholders = map(TaskRef, own)
        mapped = dask.array.map_blocks(
            _Call(function, arguments),
            *(
                each._array()
                if isinstance(each, Blocks)
                else each.node
                if isinstance(each, Broadcast)
                else next(placeholders)
                for each in inputs
            ),
            name=_unique(_label(function)),
            dtype=object,
            meta=_META,
        )
        tasks = dict(mapped.dask.layers[mapped.name])
        for key, task in tasks.items() if own else ():
            values = (own[x.key].nodes[key[1]] if getattr(x, "key", None) in own else x for x in task.args)
            tasks[key] = Task(key, task.func, *values, **task.kwargs)
        return Blocks(mapped.name, self.size, _merged([*(each.graph for each in inputs), tasks]))

    def reduce(self, combine: Callable[[list[Any]], T], width: int = 2) -> "Blocks[T]":
        """One block, by a fixed tree, so that rounding grows slowly and does not depend on the order of tasks."""
        groups = [range(first, min(first + width, self.size)) for first in range(0, self.size, width)]
        level = Blocks.from_calls(combine, [(self.some(group),) for group in groups])
        return level if level.size == 1 else level.reduce(combine, width)

    def reduce_by_halves(self, combine: Callable[[list[Any]], T]) -> "Blocks[T]":
        """`reduce` for large blocks. Pinned, each worker combines its own stretch before anything is sent."""
        count = 1 << max((self.size - 1).bit_length() - 1, 0)
        level = Blocks.from_calls(combine, [(self.some(group),) for group in stretches(self.size, count)])
        return level if count == 1 else level.reduce(combine)

    def _array(self) -> dask.array.Array:
        return dask.array.Array(self.graph, self.name, ((1,) * self.size,), meta=_META)

    def fused(self) -> "Blocks[T]":
        """With each chain of tasks as one task, so that what passes along it is never sent or spilled."""
        # Dask's fusion loses a key where one alias leads to another.
        graph = {
            key: Task(key, _unchanged, TaskRef(node.target)) if isinstance(node, Alias) else node
            for key, node in self.graph.items()
        }
        return Blocks(self.name, self.size, dict(dask.array.optimize(graph, self.keys)))

    def compute(self, on_block: Callable[[], None] | None = None) -> list[T]:
        """Bring the values to this process."""
        return evaluate([self], on_block=on_block)[0]

    def result(self, keep: Sequence["Blocks[Any]"] = (), pinned: bool = False) -> T:
        """The value of a single block. The arguments are those of `evaluate`."""
        return evaluate([self], keep, pinned=pinned)[0][0]

    def persist(self) -> Self:
        """Compute the values and leave them with the workers."""
        evaluate(keep=[self])
        return self

    def take_from(self, copy: "Blocks[T]") -> None:
        """Get the same values from `copy` from now on, which lets go of the tasks that made them."""
        self.name, self.graph = copy.name, copy.graph


def call(function: Callable[..., R], *arguments: object) -> Blocks[R]:
    """A single task."""
    return Blocks.from_calls(function, [arguments])


def stretches(size: int, count: int) -> list[list[int]]:
    """The blocks that each of `count` equal workers is given. There are at most `size` stretches."""
    blocks = itertools.groupby(range(size), lambda index: stretch_of(index, size, min(count, size)))
    return [list(stretch) for _, stretch in blocks]


def paced(make: Callable[[Blocks[None]], Blocks[R]], size: int, slots: int) -> Blocks[R]:
    """`make(gates)`, where the gate of a block opens once its slot has finished the block two before it.

    Dask starts whatever is ready. Inputs that wait for their gate are not all made long before they are used.
    """
    gates = Blocks.of([None] * size, "gate")
    made = make(gates)
    for stretch in stretches(size, slots):
        for earlier, index in zip(stretch, stretch[2:], strict=False):
            made.graph[gates.name, index] = Task((gates.name, index), _nothing, TaskRef((made.name, earlier)))
    return made


def evaluate(
    fetch: Sequence[Blocks[Any]] = (),
    keep: Sequence[Blocks[Any]] = (),
    on_block: Callable[[], None] | None = None,
    *,
    pinned: bool = False,
) -> list[list[Any]]:
    """Run everything in one round trip: `fetch` comes back as lists, and `keep` is held by the workers from now on.

    `on_block` is called as each fetched block is finished. `pinned` has each block run on the
    same worker each time, where it can: left alone, the scheduler keeps moving shards to even out small waits.
    """
    graph = _merged(blocks.graph for blocks in (*keep, *fetch))
    kept = [key for blocks in keep for key in blocks.keys]
    fetched = [key for blocks in fetch for key in blocks.keys]
    client = client_for(graph.values())
    with losses_as_transient(client):
        if client is None:
            held, values = _run_on_threads(graph, kept, fetched, on_block)
        else:
            with dask.annotate(**affinity(client, graph) if pinned else {}):
                held, values = _run_on_cluster(client, graph, kept, fetched, on_block)
    for blocks in keep:
        blocks.graph = {key: held[key] for key in blocks.keys}
    return [[values[key] for key in blocks.keys] for blocks in fetch]


def _run_on_threads(
    graph: dict[Any, Any], kept: list[Any], fetched: list[Any], on_block: Callable[[], None] | None
) -> tuple[dict[Any, Any], dict[Any, Any]]:
    wanted = set(fetched)

    def after_task(key: Key, *_: object) -> None:
        if on_block and key in wanted:
            on_block()

    keys = kept + fetched
    with single_threaded_blas():
        results = local_get()(graph, keys, callbacks=[(None, None, None, after_task, None)])
    values = dict(zip(keys, results, strict=True))
    return {key: DataNode(key, values[key]) for key in kept}, values


def _run_on_cluster(
    client: "Client",
    graph: dict[Any, Any],
    kept: list[Any],
    fetched: list[Any],
    on_block: Callable[[], None] | None,
) -> tuple[dict[Any, Any], dict[Any, Any]]:
    from distributed import as_completed

    keys = kept + fetched
    with _large_graphs_allowed():
        futures = dict(zip(keys, client.get(_UnhashedGraph(graph), keys, sync=False), strict=True))
    wanted = [futures[key] for key in fetched]
    try:
        with rescuing_stranded_tasks(client):
            if on_block:
                for future in as_completed(wanted, loop=client.loop):
                    if future.status == "error":
                        future.result()
                    on_block()
            return futures, dict(zip(fetched, client.gather(wanted), strict=True))
    except BaseException:
        # A traceback that is kept, as in a notebook, would keep the other tasks running and their results held.
        for future in futures.values():
            future.release()
        raise


class _UnhashedGraph(dict[Any, Any]):
    """`Client.get` names a graph by its hash, for which it would pickle each task several times, data and all."""


normalize_token.register(_UnhashedGraph, lambda _: uuid.uuid4().hex)


@contextmanager
def _large_graphs_allowed() -> Iterator[None]:
    """Data in the graph is deliberate: scattered data would die with its worker."""
    # `catch_warnings` restores a copy of all filters, which would undo what other threads do meanwhile.
    filters: Any = warnings.filters
    filters.insert(0, _LARGE_GRAPH)
    try:
        yield
    finally:
        with suppress(ValueError):
            filters.remove(_LARGE_GRAPH)


def _nothing(_: object) -> None:
    return None


def _unchanged(value: R) -> R:
    return value


@dataclass(frozen=True)
class _Input:
    """Marks an argument that the graph supplies."""

    on_arrival: Callable[[Any], object] | None


class _Call:
    """A function with its constant arguments bound, so that Dask does not look for keys inside them."""

    def __init__(self, function: Callable[..., Any], arguments: Sequence[Any]) -> None:
        self.function, self.version = function, dist_escape.__version__
        self.arguments = [
            _Input(getattr(each, "on_arrival", None))
            if isinstance(each, Blocks | Broadcast | PerTask)
            else each
            for each in arguments
        ]

    def __call__(self, *inputs: object) -> Any:
        check_own_version(self.version)
        supplied = iter(inputs)
        with single_threaded_blas():
            values = [
                (each.on_arrival or _unchanged)(next(supplied)) if isinstance(each, _Input) else each
                for each in self.arguments
            ]
            return self.function(*values)


def _merged(graphs: Iterable[Mapping[Any, Any]]) -> dict[Any, Any]:
    merged: dict[Any, Any] = {}
    for graph in graphs:
        merged.update(graph)
    return merged


def _label(function: Callable[..., Any]) -> str:
    return getattr(function, "__name__", "task").strip("_<>")


def _unique(label: str) -> str:
    # Never derived from a path: a store rewritten in place must not be served from old blocks.
    return f"{label}-{uuid.uuid4().hex}"
