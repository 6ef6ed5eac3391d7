"""Many small computations on the driver that each need a pass over the same large data, and share their passes."""

import queue
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, Generic, TypeVar

import dask.threaded

from dist_escape.runtime.blas import single_threaded_blas
from dist_escape.runtime.blocks import Blocks

Q = TypeVar("Q")
A = TypeVar("A")

_MOST_AT_ONCE = 128
# Those who were just answered ask again within about this time, and a pass takes far longer.
_SECONDS_TO_GATHER = 0.02


class SharedPasses(Generic[Q, A]):
    """`one_pass` answers a list of questions. It runs in the thread that called `evaluate`, and so on its cluster."""

    def __init__(self, one_pass: Callable[[list[Q]], list[A]]) -> None:
        self._one_pass = one_pass
        self._events: queue.SimpleQueue[tuple[Sequence[Q], Future[list[A]]] | None] = queue.SimpleQueue()

    def ask(self, questions: Sequence[Q]) -> list[A]:
        """From a task of `evaluate`. It waits for the next pass."""
        self._events.put((questions, answers := Future[list[A]]()))
        return answers.result()

    def evaluate(self, fetch: Sequence[Blocks[Any]], on_block: Callable[[], None] | None) -> list[list[Any]]:
        """Run the tasks in this process, each in a thread of its own, and serve their questions."""
        graph = {key: task for blocks in fetch for key, task in blocks.graph.items()}
        keys: Any = [blocks.keys for blocks in fetch]
        wanted = {key for blocks in fetch for key in blocks.keys}

        def after_task(key: object, *_: object) -> None:
            if key in wanted:
                self._events.put(None)

        with (
            single_threaded_blas(),
            ThreadPoolExecutor(_MOST_AT_ONCE, "dist-escape-chain") as tasks,
            ThreadPoolExecutor(1) as manager,
        ):
            callbacks = [(None, None, None, after_task, None)]
            run = manager.submit(dask.threaded.get, graph, keys, pool=tasks, callbacks=callbacks)
            waiting: list[tuple[Sequence[Q], Future[list[A]]]] = []
            try:
                while not run.done():
                    self._gather(waiting, on_block)
                    self._serve(waiting)
                return list(map(list, run.result()))
            except BaseException as error:
                # Tasks that are under way would wait for ever.
                ended = manager.submit(tasks.shutdown, cancel_futures=True)
                while waiting or not ended.done():
                    while waiting:
                        waiting.pop()[1].set_exception(RuntimeError(f"The fit has ended: {error!r}"))
                    self._gather(waiting, None)
                raise

    def _gather(
        self, waiting: list[tuple[Sequence[Q], Future[list[A]]]], on_block: Callable[[], None] | None
    ) -> None:
        with suppress(queue.Empty):
            while True:
                if event := self._events.get(timeout=_SECONDS_TO_GATHER):
                    waiting.append(event)
                elif on_block:
                    on_block()

    def _serve(self, waiting: list[tuple[Sequence[Q], Future[list[A]]]]) -> None:
        answers = iter(
            self._one_pass([each for questions, _ in waiting for each in questions]) if waiting else ()
        )
        while waiting:
            questions, future = waiting.pop(0)
            future.set_result([next(answers) for _ in questions])
