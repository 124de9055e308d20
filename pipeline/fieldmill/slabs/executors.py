"""Who runs the steps of a slab transform and keeps their scratch: this process, or a cluster."""

import math
import tempfile
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fieldmill import machine
from fieldmill.errors import ConfigError
from fieldmill.slabs.scratch import InFile, InStore
from fieldmill.wording import format_bytes
from fieldmill_engine.methods.lattice.slabs import Cuts, Scratch, Side

if TYPE_CHECKING:
    from distributed import Future

    from fieldmill.execution.cluster import WorkerPool
    from fieldmill.storage import StoragePath

_AHEAD = 4  # Tasks in flight for each thread.


@dataclass(frozen=True)
class LocalExecutor:
    """This process, with temporary files that have no name, so that a kill leaves none behind."""

    room: int
    threads: int = 1

    @contextmanager
    def scratch(self, cuts: Cuts, dtype: Any, by: Side) -> Iterator[Scratch]:
        _require_temporary(math.prod(cuts.shape) * np.dtype(dtype).itemsize)
        with tempfile.TemporaryFile(prefix="fieldmill-") as file:
            yield InFile(cuts, np.dtype(dtype), file)

    def map(self, step: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        pool = ThreadPoolExecutor(self.threads)
        try:
            return list(pool.map(step, items))
        finally:
            pool.shutdown(cancel_futures=True)


@dataclass
class Cluster:
    """Dask's workers, with scratch files under `place`. Nothing but numbers comes to the driver."""

    room: int
    pool: "WorkerPool"
    place: "StoragePath"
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
        from distributed import KilledWorker

        task, results, deaths = partial(self.guard, step) if self.guard else step, list[Any](), 0
        running: deque[Future] = deque()

        def submit(item: Any) -> "Future":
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


@dataclass
class DryRun:
    """Runs nothing, and counts the steps, their memory and the most scratch space."""

    room: int
    steps: int = 0
    step_bytes: int = 0
    scratch_bytes: int = 0
    _held: int = 0

    @contextmanager
    def scratch(self, cuts: Cuts, dtype: Any, by: Side) -> Iterator[Any]:
        size = math.prod(cuts.counts) * math.prod(cuts.tile) * np.dtype(dtype).itemsize
        self._held += size
        self.step_bytes = max(self.step_bytes, cuts.step_bytes)
        self.scratch_bytes = max(self.scratch_bytes, self._held)
        yield None
        self._held -= size

    def map(self, step: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        self.steps += len(items)
        return [None] * len(items)


def _require_temporary(size: int) -> None:
    if size > (free := machine.free_temporary()):
        raise ConfigError(
            f"grid.shape: working in slabs needs {format_bytes(size)} of temporary files, "
            f"and {tempfile.gettempdir()} has room for {format_bytes(free)}. Reduce "
            "grid.shape, or set TMPDIR to a larger disk."
        )
