"""Threads inside one transform. They share out its blocks, so no value depends on their number.

A library's own threads would regroup the lines of a transform, and with that its rounding.
"""

import itertools
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from multiprocessing import current_process
from queue import SimpleQueue
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")

LEAST_ITEMS = 2
"""For each thread. That repays its waking, and keeps its buffers a small share of the whole."""

_WAITING = 3

_count: ContextVar[int] = ContextVar("threads", default=1)


@contextmanager
def using(count: int) -> Iterator[None]:
    """Let `each` use so many threads, with the one that calls it."""
    token = _count.set(count)
    try:
        yield
    finally:
        _count.reset(token)


@cache
def _helpers(process: int | None, count: int) -> "SimpleQueue[_Work]":
    """They are kept, and with them their buffers. A forked process has none of its parent's."""
    calls: SimpleQueue[_Work] = SimpleQueue()

    def serve() -> None:
        while True:
            calls.get().help()

    for _ in range(count):
        threading.Thread(target=serve, name="fieldmill-transform", daemon=True).start()
    return calls


_inside: ContextVar[bool] = ContextVar("one BLAS thread", default=False)
_blas_lock = threading.Lock()
_blas_users: list[list[int]] = []
"""For each thread that is inside, the settings from before the first came."""


@cache
def _blas() -> list[Any]:
    from scipy import linalg  # noqa: F401  It brings a BLAS of its own, which must be found too.

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _set_blas(counts: Sequence[int]) -> None:
    """threadpoolctl 3.8 lets one thread alone set OpenBLAS, until that is cleared."""
    for library, count in zip(_blas(), counts, strict=True):
        if library.num_threads == count:
            continue
        release = getattr(library, "clear_controlling_thread", lambda force: None)
        release(force=True)
        library.set_num_threads(count)
        release(force=True)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The rounding of BLAS and LAPACK changes with their number of threads, and so would fields.

    The setting may be the whole process's, so it is put back only when the last thread leaves.
    """
    if _inside.get():
        yield
        return
    with _blas_lock:
        before = _blas_users[0] if _blas_users else [each.num_threads for each in _blas()]
        _blas_users.append(before)
        _set_blas([1] * len(before))
    token = _inside.set(True)
    try:
        yield
    finally:
        _inside.reset(token)
        with _blas_lock:
            _blas_users.pop()
            if not _blas_users:
                _set_blas(before)


def each(step: Callable[[Item], None], items: Sequence[Item]) -> None:
    """Run a step on every item, in any order."""
    in_passes([partial(step, item) for item in items])


def in_passes(*passes: Sequence[Callable[[], object]]) -> None:
    """Each pass begins when the last has ended. The threads are woken once for all of them."""
    _share(passes, _count.get(), max(map(len, passes)) // LEAST_ITEMS)


def overlapped(step: Callable[[Item], None], items: Sequence[Item]) -> None:
    """As `each`, for steps that mostly wait, as for a disk, and so need no core of their own."""
    _share([[partial(step, item) for item in items]], _WAITING, len(items))


def _share(passes: Sequence[Sequence[Callable[[], object]]], count: int, most: int) -> None:
    if min(count, most) <= 1:
        for step in itertools.chain(*passes):
            step()
        return
    work, helpers = _Work(passes), _helpers(current_process().pid, count - 1)
    try:
        for _ in range(min(count, most) - 1):
            helpers.put(work)
        work.help()
    finally:
        errors = work.end()
    for error in errors:
        raise error


class _Work:
    def __init__(self, passes: Sequence[Sequence[Callable[[], object]]]) -> None:
        self._left = deque[tuple[int, Callable[[], object]]]()
        for own in passes:
            self._left.extend(zip(itertools.repeat(len(self._left)), own))
        self._done, self._running, self._errors = 0, set[int](), list[BaseException]()
        self._changed = threading.Condition()

    def help(self) -> None:
        """After an error or an interrupt, the others stop too."""
        thread = threading.get_ident()
        try:
            while step := self._next(thread):
                step()
        except BaseException as error:
            with self._changed:
                self._errors.append(error)
                self._left.clear()
                self._running.discard(thread)
                self._changed.notify_all()

    def end(self) -> list[BaseException]:
        """Wait for the steps under way. A helper that has not come may be with another caller."""
        with self._changed:
            self._left.clear()
            self._running.discard(threading.get_ident())
            self._changed.notify_all()
            while self._running:
                self._changed.wait()
        errors, self._errors = self._errors, []
        return errors

    def _next(self, thread: int) -> Callable[[], object] | None:
        with self._changed:
            if thread in self._running:
                self._running.remove(thread)
                self._done += 1
                self._changed.notify_all()
            while self._left and self._left[0][0] > self._done:
                self._changed.wait()
            if not self._left:
                return None
            self._running.add(thread)
            return self._left.popleft()[1]
