"""Handing realizations to workers, in tasks whose length follows the function's speed.

Each task is tied to one worker. Left to Dask, a call that kills its worker would be tried on
several more, and would take the blame for it along with every task that waited beside it.
"""

import contextlib
import queue
import uuid
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterator
from concurrent import futures
from dataclasses import dataclass
from typing import Any

from distributed import Future, KilledWorker

from fieldmill.execution.applying.calls import Report
from fieldmill.execution.cluster import WorkerPool

KILLED = "its worker died or froze twice, the second time with no other call running"

_TASK_SECONDS = 1.0
_LONGEST, _GROWTH = 2048, 8
_POLL_SECONDS = 0.25


@dataclass(frozen=True)
class _Task:
    future: Future
    worker: str
    span: range
    alone: bool


class Dispatch:
    def __init__(
        self, pool: WorkerPool, call: Callable[[range], Report], spans: list[range]
    ) -> None:
        self._pool, self._call = pool, call
        self._waiting, self._left = deque(spans), sum(map(len, spans))
        self._suspects = deque[int]()
        """Realizations whose task was lost with its worker. Each gets a worker to itself."""
        self._running: dict[futures.Future[Report], _Task] = {}
        self._ended = queue.SimpleQueue[futures.Future[Report]]()
        self._demand: list[Future] = []
        self._length = 1

    def reports(self) -> Generator[Report, None, None]:
        try:
            while self._waiting or self._suspects or self._running:
                workers = self._pool.available()
                yield from self._recover(workers)
                self._hand_out(workers)
                self._show_demand()
                with contextlib.suppress(queue.Empty):
                    arrival = self._ended.get(timeout=_POLL_SECONDS)
                    while True:
                        yield from self._take(arrival)
                        arrival = self._ended.get_nowait()
        finally:
            for future in (*self._demand, *(task.future for task in self._running.values())):
                future.release()

    def _hand_out(self, workers: dict[str, int]) -> None:
        load = Counter[str]()
        for task in self._running.values():
            load[task.worker] += workers.get(task.worker, 1) if task.alone else 1
        share = max(self._left // (2 * max(sum(workers.values()), 1)), 1)
        for worker, threads in workers.items():
            if self._suspects and not load[worker]:
                self._submit(worker, range(number := self._suspects.popleft(), number + 1), True)
                continue
            for _ in range(threads - load[worker]):
                if self._waiting:
                    whole, length = self._waiting.popleft(), min(self._length, share)
                    self._left -= len(whole)
                    self._put_back(whole[length:])
                    self._submit(worker, whole[:length], False)

    def _submit(self, worker: str, span: range, alone: bool) -> None:
        options: Any = {"key": f"apply-{uuid.uuid4().hex}", "workers": [worker], "retries": 0}
        future = self._pool.client.submit(self._call, span, **options)
        arrival = self._pool.fetch(future)
        self._running[arrival] = _Task(future, worker, span, alone)
        arrival.add_done_callback(self._ended.put)

    def _take(self, arrival: futures.Future[Report]) -> Iterator[Report]:
        if (task := self._running.pop(arrival, None)) is None:
            return
        try:
            report = self._pool.awaited(arrival)
        except KilledWorker:  # Its worker came back at the same address.
            yield from self._lose(task)
            return
        finally:
            task.future.release()
        self._put_back(task.span[len(report.called) :])
        if not task.alone:
            fit = int(_TASK_SECONDS * len(report.called) / max(report.seconds, 1e-6))
            self._length = max(min(fit, _GROWTH * self._length, _LONGEST), 1)
        yield report

    def _recover(self, workers: dict[str, int]) -> Iterator[Report]:
        """Take back the tasks of workers that have gone, or that Dask has paused."""
        for arrival, task in list(self._running.items()):
            if task.worker not in workers and not arrival.done():
                del self._running[arrival]
                task.future.release()
                if self._pool.has(task.worker):
                    self._put_back(task.span)
                else:
                    yield from self._lose(task)

    def _lose(self, task: _Task) -> Iterator[Report]:
        if task.alone:
            yield Report(task.span, 0, [], {task.span.start: KILLED})
        else:
            self._suspects.extend(task.span)

    def _put_back(self, span: range) -> None:
        if span:
            self._waiting.appendleft(span)
            self._left += len(span)

    def _show_demand(self) -> None:
        """An adaptive cluster grows for tasks that wait, so keep some that no worker can take."""
        tasks = -(-self._left // self._length) + len(self._suspects)
        wanted = min(tasks, len(self._running) + 1)
        while len(self._demand) > wanted:
            self._demand.pop().release()
        while len(self._demand) < wanted:
            options: Any = {"key": f"waiting-{uuid.uuid4().hex}", "workers": ["a-further-worker"]}
            self._demand.append(self._pool.client.submit(int, **options))
