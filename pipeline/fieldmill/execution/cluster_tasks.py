"""Independent tasks on a cluster, a bounded number at a time."""

import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from distributed import Future, KilledWorker

from fieldmill import machine
from fieldmill.execution import cluster
from fieldmill.execution.cluster import WorkerPool, sharing
from fieldmill.execution.tasks import Fold, Tasks

_AHEAD = 4  # Tasks in flight for each thread.


@dataclass(frozen=True)
class OnCluster(Tasks):
    pool: WorkerPool
    name: str
    """Of the tasks, as Dask shows them."""
    guard: Callable[..., Any] | None = None

    def threads(self) -> int:
        return self.pool.threads()

    def memory(self) -> int:
        return cluster.worker_memory(self.pool.client) or machine.available_memory()

    def fold(
        self, how: Fold, groups: Iterable[Sequence[Any]], done: Callable[[Any], Any] | None = None
    ) -> Iterator[Any]:
        waiting, running, held, deaths = iter(groups), deque[tuple[Sequence[Any], Future]](), 0, 0
        with sharing.shared(self.pool.client, partial(_step, how, self.guard)) as call:
            try:
                while True:
                    while held < _AHEAD * self.threads() or len(running) < 2:
                        if (group := next(waiting, None)) is None:
                            break
                        running.append((group, self._submit(call, group, done)))
                        held += len(group)
                    if not running:
                        return
                    group, future = running.popleft()
                    try:
                        result = self.pool.result(future)
                    except KilledWorker:
                        self.pool.allow_restart(deaths := deaths + 1)
                        running.appendleft((group, self._submit(call, group, None)))
                    else:
                        held, deaths = held - len(group), 0
                        yield result
            finally:
                for _, future in running:
                    future.release()

    def _submit(
        self, call: Callable[..., Any], group: Sequence[Any], done: Callable[[Any], Any] | None
    ) -> Future:
        def level(step: str, *inputs: Sequence[Any]) -> list[Future]:
            keys = [f"{self.name}-{uuid.uuid4().hex}" for _ in inputs[0]]
            # Whatever is not a leaf goes first, because it frees memory.
            options: Any = {"key": keys, "priority": int(step != "leaf"), "pure": False}
            return self.pool.client.map(partial(call, step), *inputs, **options)

        found = level("leaf" if len(group) > 1 else "all", [_Item(each) for each in group])
        for item, future in zip(group, found, strict=True) if done else ():
            future.add_done_callback(partial(_tell, done, item))
        while len(found) > 1:
            pairs = len(found) // 2 * 2
            found = level("merge", found[:pairs:2], found[1:pairs:2]) + found[pairs:]
        return level("finish", found)[0] if len(group) > 1 else found[0]


class _Item:
    """Keeps Dask from looking for tasks and keys inside a value."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _step(how: Fold, guard: Callable[..., Any] | None, step: str, *inputs: Any) -> Any:
    if step in ("merge", "finish"):
        return how(step, *inputs)
    result = guard(how.leaf, inputs[0].value) if guard else how.leaf(inputs[0].value)
    return how.finish(result) if step == "all" else result


def _tell(done: Any, item: Any, future: Future) -> None:
    if future.status == "finished":
        done(item)
