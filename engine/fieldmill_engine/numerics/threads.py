"""Threads inside one transform. They share out its blocks, so no value depends on their number.

A library's own threads would regroup the lines of a transform, and with that its rounding.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")

LEAST_ITEMS = 8
"""For each thread. That repays its start, and keeps its buffers a small share of the whole."""

_current: ContextVar[tuple[int, ThreadPoolExecutor] | None] = ContextVar("threads", default=None)


@contextmanager
def using(count: int) -> Iterator[None]:
    """Let `each` use so many threads, with the one that calls it."""
    with ThreadPoolExecutor(max(count - 1, 1), "fieldmill-transform") as helpers:
        token = _current.set((count, helpers))
        try:
            yield
        finally:
            _current.reset(token)


def each(step: Callable[[Item], None], items: Sequence[Item]) -> None:
    """Run a step on every item, in any order."""
    left = deque(items)

    def work() -> None:
        try:
            while True:
                try:
                    item = left.popleft()
                except IndexError:
                    return
                step(item)
        finally:
            left.clear()  # After an error or an interrupt, the others stop too.

    count, helpers = _current.get() or (1, None)
    more = min(count, len(items) // LEAST_ITEMS) - 1
    helping = [helpers.submit(work) for _ in range(more)] if helpers else []
    try:
        work()
    finally:
        wait(helping)
    for helper in helping:
        helper.result()
