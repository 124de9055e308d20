"""Watching the workers of a cluster, so that a run never waits for them without end."""

import asyncio
import math
import sys
import time
import uuid
from collections.abc import Awaitable, Callable
from concurrent import futures
from typing import Any

from distributed import Client, Future

from fieldmill.errors import ConfigError, RunError
from fieldmill.execution.cluster.watchdog import Watchdog
from fieldmill.planning.memory import PROCESS_BYTES

_RECOUNT_SECONDS = 1
_LATELY_SECONDS = 120
_FRUITLESS_RESTARTS = 2


class WorkerPool:
    def __init__(self, client: Client, patience: float) -> None:
        self.client, self.patience = client, patience
        self._threads: dict[str, int] = {}
        self._counted = self._lost = -math.inf
        self._last_seen = self._last_running = time.monotonic()
        self._watchdog = Watchdog(client, patience)
        # A scheduler may crash on a function that another Python has pickled, so this comes first.
        scheduler: Any = client.scheduler
        require_python("the scheduler", client.sync(scheduler.versions))

    def available(self) -> dict[str, int]:
        """The threads of each worker, but for those that Dask keeps idle."""
        self._recount()
        return {a: n for a, n in self._threads.items() if a not in self._watchdog.idled}

    def has(self, address: str) -> bool:
        return address in self._threads

    def workers(self) -> int:
        self._recount()
        return len(self._threads)

    def threads(self) -> int:
        """At least one. Workers that are still queued count, so that a cluster can keep growing."""
        self._recount()
        planned = getattr(self.client.cluster, "worker_spec", ())
        return max(sum(self._threads.values()), len(planned), 1)

    def lately_lost_one(self) -> bool:
        return time.monotonic() - self._lost < _LATELY_SECONDS

    def allow_restart(self, restarts: int) -> None:
        """Allow work to start again, unless it has done so too often with no progress between.

        Dask gives up on a task that has seen a few workers die, whatever killed them.
        """
        if restarts > _FRUITLESS_RESTARTS:
            raise RunError(
                "workers keep dying before they finish a task. See their logs, and check that "
                "they have the memory that `fieldmill plan` shows"
            ) from None

    def wait_for_worker(self) -> None:
        """Wait for a first worker. It takes a task to make an adaptive cluster start one."""
        if not self.workers():
            self.result(self.client.submit(int, key=f"wait_for_worker-{uuid.uuid4().hex}"))
            self._counted = -math.inf

    def result(self, future: Future) -> Any:
        """Like `future.result`, but raises `RunError` once nobody is left to compute it."""
        try:
            return self.awaited(self.fetch(future))
        finally:
            future.release()

    def wait(self, request: Callable[[], Awaitable[Any]]) -> Any:
        """For a request to all workers, which a frozen one would never answer."""
        return self.awaited(self._begin(request))

    def fetch(self, wanted: Any) -> futures.Future[Any]:
        """Gather in the background, until the results arrive or their futures are released.

        Dask's own `result(timeout=...)` cancels the transfer. A slow one would never end, and one
        cancelled as it begins leaves the client unable to gather anything again.
        """
        return self._begin(lambda: self.client.gather(wanted, asynchronous=True))

    def _begin(self, request: Callable[[], Awaitable[Any]]) -> futures.Future[Any]:
        async def ask() -> Any:
            return await request()

        loop: Any = self.client.loop
        return asyncio.run_coroutine_threadsafe(ask(), loop.asyncio_loop)

    def awaited(self, arrival: futures.Future[Any]) -> Any:
        try:
            while not futures.wait([arrival], _RECOUNT_SECONDS).done:
                self._recount()
            return arrival.result()
        except futures.CancelledError:
            raise self._scheduler_lost() from None

    def _recount(self) -> None:
        if time.monotonic() - self._counted < _RECOUNT_SECONDS:
            return
        if self.client.status != "running":
            raise self._scheduler_lost()
        try:
            self._watchdog.look()
            threads = self.client.nthreads()
        except (OSError, AttributeError):  # A client that is closing has no scheduler.
            raise self._scheduler_lost() from None
        self._counted = time.monotonic()
        if self._threads.keys() - threads.keys():
            self._lost = self._counted
        if threads or self._threads:
            self._last_seen = self._counted
        self._threads = threads
        if self._counted - self._last_seen > self.patience:
            raise RunError(
                f"the cluster has had no worker for {self.patience:g} s. Start some, or wait "
                "longer with cluster.timeout"
            )
        if not threads or threads.keys() - self._watchdog.idled:
            self._last_running = self._counted
        if self._counted - self._last_running > self.patience:
            raise RunError(
                "Dask has paused every worker near its memory limit. Give them a quarter more "
                "than `fieldmill plan` shows"
            )

    def _scheduler_lost(self) -> RunError:
        return RunError("the scheduler has gone away, or has cancelled the work")


def require_python(who: str, versions: dict[str, Any]) -> None:
    """`versions` is as Dask reports them."""
    theirs, ours = versions["host"]["python"].split(".")[:2], map(str, sys.version_info[:2])
    if (found := ".".join(theirs)) != (wanted := ".".join(ours)):
        raise ConfigError(
            f"{who} runs Python {found}, and this process {wanted}. Use the same everywhere."
        )


def thread_memory(limit: int | None, threads: int) -> int | None:
    """The single-threaded worker that has as much room for a task as this one has."""
    if not limit:
        return None
    return min(limit, PROCESS_BYTES + (limit - PROCESS_BYTES) // threads)


def worker_memory(client: Client) -> int | None:
    """The least `thread_memory` in a cluster. None if no worker has a limit."""

    def limits(dask_scheduler: Any) -> list[tuple[int, int]]:
        return [(each.memory_limit, each.nthreads) for each in dask_scheduler.workers.values()]

    # Unlike `scheduler_info`, this names every worker in every version of Dask.
    rooms = (thread_memory(*each) for each in client.run_on_scheduler(limits))
    return min(filter(None, rooms), default=None)
