"""A cluster's workers, as a schedule uses them."""

import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from distributed import Future, KilledWorker

from fieldmill.estimation import ensemble
from fieldmill.execution.cluster import WorkerPool
from fieldmill.execution.reduction import reduce_spans
from fieldmill.planning.layout import Layout
from fieldmill.planning.scratch import InStore
from fieldmill.progress import reporting
from fieldmill.storage import StoragePath
from fieldmill_engine.numerics.out_of_core import Cuts, Executor, Scratch, Side

_AHEAD = 4  # Tasks in flight for each thread.


@dataclass(frozen=True)
class ClusterWorkers:
    pool: WorkerPool
    layout: Layout
    scratch: StoragePath
    guard: Callable[..., Any] | None
    cores: int
    title: str
    progress: bool

    def threads_for(self, tasks: int) -> int:
        return max(self.cores // max(min(self.pool.workers(), tasks), 1), 1)

    def reduce(self, leaf: Callable[[range], Any], finish: Callable[[Any], None]) -> None:
        leaf, spans = partial(self.guard, leaf) if self.guard else leaf, self.layout.spans
        with reporting(self.title, self.layout.size, self.progress) as advance:
            reduce_spans(self.pool, spans, leaf, ensemble.merge, finish, self.scratch, advance)

    @contextmanager
    def executor(self, room: int, tasks: int) -> Iterator[Executor]:
        with reporting(f"{self.title}, in slabs", tasks, self.progress, "tasks") as advance:
            yield (steps := _Executor(room, self.pool, self.scratch, self.guard, advance))
            if steps.done < tasks:  # What an earlier run had finished.
                advance(tasks - steps.done)


@dataclass
class _Executor:
    """Dask's workers, with scratch files under `place`. Nothing but numbers comes to the driver."""

    room: int
    pool: WorkerPool
    place: StoragePath
    guard: Callable[..., Any] | None
    advance: Callable[[int], None]
    done: int = 0

    @contextmanager
    def scratch(self, cuts: Cuts, dtype: Any, by: Side) -> Iterator[Scratch]:
        folder = self.place / uuid.uuid4().hex  # No run ever reads what another has left.
        try:
            yield InStore(cuts, np.dtype(dtype), folder, by)
        finally:
            with suppress(OSError):  # The next run sweeps up.
                folder.delete()

    def map(self, step: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        task, results, deaths = partial(self.guard, step) if self.guard else step, list[Any](), 0
        running: deque[Future] = deque()

        def submit(item: Any) -> Future:
            return self.pool.client.submit(task, item, key=f"slab-{uuid.uuid4().hex}")

        try:
            while (done := len(results)) < len(items):
                ahead = items[done + len(running) : done + _AHEAD * self.pool.threads()]
                running.extend(map(submit, ahead))
                try:
                    results.append(self.pool.result(running.popleft()))
                except KilledWorker:
                    self.pool.allow_restart(deaths := deaths + 1)
                    running.appendleft(submit(items[done]))
                else:
                    deaths, self.done = 0, self.done + 1
                    self.advance(1)
        finally:
            for future in running:
                future.release()
        return results
