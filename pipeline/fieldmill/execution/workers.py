"""A cluster's workers, as a schedule uses them."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fieldmill.errors import LeaseLost
from fieldmill.estimation import ensemble
from fieldmill.execution import reduction
from fieldmill.execution.cluster import WorkerPool
from fieldmill.execution.cluster_tasks import OnCluster
from fieldmill.execution.tasks import Tasks
from fieldmill.planning.schedules.tree import Tree
from fieldmill.planning.scratch import InStore
from fieldmill.progress import reporting
from fieldmill.storage import StoragePath
from fieldmill.store.state import State
from fieldmill.store.sums import Sums
from fieldmill_engine.numerics.out_of_core import Cuts, Executor, Scratch, Side


@dataclass(frozen=True)
class ClusterWorkers:
    pool: WorkerPool
    sums: Sums
    earlier: State | None
    """The store as this run found it."""
    scratch: StoragePath
    guard: Callable[..., Any] | None
    cores: int
    title: str
    progress: bool

    @property
    def running_sums(self) -> Sums:
        return self.sums

    def summed(self, name: str, pieces: Sequence[str], most: int) -> int:
        tasks = OnCluster(self.pool, "load", self.guard)
        for count in sorted(self.sums.counts(name) if self.earlier else (), reverse=True):
            if count <= most and all([*tasks.map(self.sums.running(name, count).is_sound, pieces)]):
                return count
        return 0

    def has_rows(self, numbers: range) -> bool:
        return self.earlier is not None and self.earlier.has_rows(numbers)

    def threads_for(self, tasks: int) -> int:
        return max(self.cores // max(min(self.pool.workers(), tasks), 1), 1)

    def reduce(
        self, tree: Tree, leaf: Callable[[range], Any], finish: Callable[[Any], None]
    ) -> None:
        leaf, saved = partial(self.guard, leaf) if self.guard else leaf, self._saved(tree)
        work = reduction.Work(leaf, ensemble.merge, finish, self.sums)
        left = reduction.left(tree, saved)
        title = self.title + f", with {tree.size - left:,} already summed" * (left < tree.size)
        with reporting(title, left, self.progress) as advance:
            reduction.reduce_spans(self.pool, tree, work, saved, advance)

    @contextmanager
    def executor(self, room: int, tasks: int) -> Iterator[Executor]:
        with reporting(f"{self.title}, in slabs", tasks, self.progress, "tasks") as advance:
            on_cluster = OnCluster(self.pool, "slab", self.guard)
            yield (steps := _Executor(room, on_cluster, self.scratch, advance))
            if steps.done < tasks:  # What an earlier run had finished.
                advance(tasks - steps.done)

    def _saved(self, tree: Tree) -> set[range]:
        """The subtrees whose sums can be read, and whose chunks are all still there."""
        if self.earlier is None:
            return set()
        spans = [s for s in self.sums.spans() if tree.is_subtree(s) and self.has_rows(s)]
        sound = OnCluster(self.pool, "load", self.guard).map(self.sums.is_sound, spans)
        return {span for span, is_sound in zip(spans, sound, strict=True) if is_sound}


@dataclass
class _Executor:
    """Dask's workers, with scratch files under `place`. Nothing but numbers comes to the driver."""

    room: int
    tasks: Tasks
    place: StoragePath
    advance: Callable[[int], None]
    done: int = 0

    @contextmanager
    def scratch(self, cuts: Cuts, dtype: Any, by: Side) -> Iterator[Scratch]:
        folder = self.place / uuid.uuid4().hex  # No run ever reads what another has left.
        try:
            yield InStore(cuts, np.dtype(dtype), folder, by)
        finally:
            with suppress(OSError, LeaseLost):  # The next run sweeps up.
                folder.delete()

    def map(self, step: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        results = []
        for result in self.tasks.map(step, items):
            results.append(result)
            self.done += 1
            self.advance(1)
        return results
