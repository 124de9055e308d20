"""Sending a function with large inputs once, however many tasks call it.

It is left with the scheduler, from which each worker fetches it at its first task. Scattered data
would die with its worker, and the result of a task would draw all other tasks to one worker.
"""

import asyncio
import contextlib
import pickle
import threading
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
from distributed import Client, get_worker

_SHELF = "fieldmill-shared"
_INLINE_BYTES = 2**15
_KEPT = 3

_fetched: dict[str, Callable[..., Any]] = {}
_lock = threading.Lock()


@contextlib.contextmanager
def shared(client: Client, function: Callable[..., Any]) -> Iterator[Callable[..., Any]]:
    """Yields a small stand-in for the function, which tasks may call until the context ends."""
    # As bytes, it is not taken apart and pickled again by the scheduler for each task.
    packed, key = cloudpickle.dumps(function), uuid.uuid4().hex
    if len(packed) <= _INLINE_BYTES:
        yield _StandIn(key, client.id, packed)
        return
    client.run_on_scheduler(_tidy, client.id, None)
    client.set_metadata([_SHELF, client.id, key], packed)
    try:
        yield _StandIn(key, client.id, None)
    finally:
        if client.status == "running":
            with contextlib.suppress(OSError, AttributeError):  # The scheduler has gone.
                client.run_on_scheduler(_tidy, client.id, key)


@dataclass(frozen=True)
class _StandIn:
    key: str
    owner: str
    packed: bytes | None = field(repr=False)  # Dask takes the repr of each function it is given.

    def __call__(self, *arguments: Any) -> Any:
        with _lock:
            function = _fetched.pop(self.key, None) or pickle.loads(self.packed or self._fetch())
            _fetched[self.key] = function
            while len(_fetched) > _KEPT:
                del _fetched[next(iter(_fetched))]
        return function(*arguments)

    def _fetch(self) -> bytes:
        worker: Any = get_worker()

        async def ask() -> bytes:
            return bytes(await worker.scheduler.get_metadata(keys=[_SHELF, self.owner, self.key]))

        return asyncio.run_coroutine_threadsafe(ask(), worker.loop.asyncio_loop).result()


def _tidy(owner: str, key: str | None, dask_scheduler: Any) -> None:
    """Forget one function, and all those of drivers that were killed."""
    shelf = dask_scheduler.task_metadata.get(_SHELF, {})
    shelf.get(owner, {}).pop(key, None)
    for name in [name for name in shelf if name not in dask_scheduler.clients or not shelf[name]]:
        del shelf[name]
