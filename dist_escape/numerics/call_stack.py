"""Room on Python's call stack for work that goes deep, as imports and compiling do.

CPython keeps its frames in chunks of 16 kB. It maps a chunk when a call does not fit, and unmaps it when that call
returns. A first run crosses such an edge up to 100,000 times, which takes about a second.
"""

from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")


def with_deep_stack(work: Callable[[], Result]) -> Result:
    return work()


# A frame just over half a megabyte gets a chunk of a whole one, whose other half serves all the calls below it.
with_deep_stack.__code__ = with_deep_stack.__code__.replace(co_stacksize=2**16)
