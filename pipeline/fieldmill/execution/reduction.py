"""A tree reduction over Dask futures: in a fixed order, bounded in size, and proof against deaths.

The tree's shape depends on the number of spans alone, so the result does not vary, even in its
rounding, with the workers, the order in which tasks end, or what had to be done again.

Dask remakes a lost result from its inputs, so it keeps every task behind a result that is still
wanted. To bound both that graph and the work that a death undoes, the roots of the subtrees are
saved in the store from time to time, and the tree goes on from those copies.
"""

import contextlib
import hashlib
import itertools
import pickle
import queue
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent import futures
from dataclasses import dataclass
from functools import partial
from typing import Any

import cloudpickle
from distributed import Future, KilledWorker

from fieldmill.errors import RunError
from fieldmill.execution.cluster import WorkerPool
from fieldmill.storage import StoragePath

SAVE_SECONDS = 20.0
_SAVE_SECONDS_AFTER_A_LOSS = 1.0
_POLL_SECONDS = 0.25


def reduce_spans(
    pool: WorkerPool,
    spans: Callable[[], Iterator[range]],
    leaf: Callable[[range], Any],
    merge: Callable[[Any, Any], Any],
    finish: Callable[[Any], None],
    scratch: StoragePath,
    advance: Callable[[int], None],
) -> None:
    """Run `leaf` on each span, merge neighbours pairwise, and pass the total to `finish`.

    All of that happens on workers. `advance` is told of each span's length once.
    """
    checkpoint, restarts, told = _Checkpoint(), 0, 0
    # As bytes, it is not taken apart and pickled again by the scheduler for each task.
    leaf = partial(_unpack_and_call, cloudpickle.dumps(leaf))
    while True:
        tree = _Tree(pool, merge, scratch / uuid.uuid4().hex, checkpoint)
        try:
            for done in tree.grow(itertools.islice(spans(), checkpoint.spans, None), leaf):
                if done > told:
                    advance(done - told)
                    told = done
            return tree.close(finish)
        except KilledWorker:
            restarts = restarts + 1 if tree.checkpoint == checkpoint else 0
            checkpoint = tree.checkpoint
            pool.allow_restart(restarts)
        finally:
            tree.release()


@dataclass(frozen=True)
class _Saved:
    place: StoragePath
    digest: str


@dataclass(frozen=True)
class _Checkpoint:
    """The subtrees, with their heights, that cover the first so many spans."""

    subtrees: tuple[tuple[int, _Saved], ...] = ()
    spans: int = 0
    realizations: int = 0


class _Tree:
    def __init__(
        self,
        pool: WorkerPool,
        merge: Callable[[Any, Any], Any],
        scratch: StoragePath,
        start: _Checkpoint,
    ) -> None:
        self.checkpoint = start
        self._pool, self._merge, self._scratch = pool, merge, scratch
        self._serial = itertools.count()
        # The roots of subtrees with their heights, like the digits of a binary counter.
        self._subtrees: list[tuple[int, Future | _Saved]] = list(start.subtrees)
        self._spans, self._realizations = start.spans, start.realizations
        self._running: dict[Future, int] = {}
        self._ended = queue.SimpleQueue[Future]()
        self._saving: list[tuple[int, Future | _Saved, Future | _Saved]] = []
        self._saving_covers = (0, 0)
        self._receipts = futures.Future[list[_Saved]]()
        self._saved_at = time.monotonic()
        self._superseded: set[_Saved] = set()

    def grow(self, spans: Iterator[range], leaf: Callable[[range], Any]) -> Iterator[int]:
        """Keep two tasks in flight for each thread. Yields how many realizations are done."""
        done = self._realizations
        while True:
            room = max(2 * self._pool.threads() - len(self._running), 0)
            self._add(list(itertools.islice(spans, room)), leaf)
            if not self._running:
                return
            self._tend_checkpoint()
            # The busier this process, the more tasks end meanwhile and are replaced in one call.
            with contextlib.suppress(queue.Empty):
                future = self._ended.get(timeout=_POLL_SECONDS)
                while True:
                    if future.status in ("error", "cancelled"):
                        self._pool.result(future)
                    done += self._running.pop(future)
                    future = self._ended.get_nowait()
            yield done

    def close(self, finish: Callable[[Any], None]) -> None:
        *roots, total = (root for _, root in self._subtrees)
        for root in reversed(roots):
            (total,) = self._submit("merge", partial(_apply, self._merge), [root], [total])
            self._subtrees.append((-1, total))
        self._pool.result(*self._submit("finish", partial(_apply, finish), [total]))

    def release(self) -> None:
        """A traceback would keep futures alive, and with them work on a shared cluster."""
        for each in (*self._running, *itertools.chain(*self._subtrees, *self._saving)):
            if isinstance(each, Future):
                each.release()

    def _submit(self, name: str, function: Callable[..., Any], *inputs: list[Any]) -> list[Future]:
        keys = [f"{name}-{self._scratch.name}{next(self._serial)}" for _ in inputs[0]]
        # Whatever is not a leaf goes first, because it frees memory.
        options: Any = {"key": keys, "priority": int(name != "fill"), "pure": False}
        return self._pool.client.map(function, *inputs, **options) if keys else []

    def _add(self, spans: list[range], leaf: Callable[[range], Any]) -> None:
        """Submit these leaves and, a level at a time, every merge that they complete."""
        leaves = self._submit("fill", leaf, spans)
        for future, span in zip(leaves, spans, strict=True):
            self._running[future] = len(span)
            future.add_done_callback(self._ended.put)
        self._spans += len(spans)
        self._realizations += sum(map(len, spans))

        level: list[Any] = list(leaves)
        height, unpaired = 0, []
        while level:
            if self._subtrees and self._subtrees[-1][0] == height:
                level.insert(0, self._subtrees.pop()[1])
            if len(level) % 2:
                unpaired.append((height, level.pop()))
            level = self._submit("merge", partial(_apply, self._merge), level[::2], level[1::2])
            height += 1
        self._subtrees += reversed(unpaired)

    def _tend_checkpoint(self) -> None:
        """Start saving the subtrees when that is due, or take up the copies once all are made."""
        if not self._saving:
            wait = _SAVE_SECONDS_AFTER_A_LOSS if self._pool.lately_lost_one() else SAVE_SECONDS
            if time.monotonic() - self._saved_at >= wait:
                self._saving_covers = (self._spans, self._realizations)
                self._saving = [(height, root, self._save(root)) for height, root in self._subtrees]
                self._receipts = self._pool.fetch([copy for *_, copy in self._saving])
        elif self._receipts.done():
            self._adopt(self._receipts.result())

    def _save(self, root: Future | _Saved) -> Future | _Saved:
        if isinstance(root, _Saved):
            return root
        return self._submit("save", partial(_write, folder=self._scratch), [root])[0]

    def _adopt(self, copies: list[_Saved]) -> None:
        heights, roots, _ = zip(*self._saving, strict=True)
        copy_of = dict(zip(roots, copies, strict=True))
        self._subtrees = [(height, copy_of.get(root, root)) for height, root in self._subtrees]
        # A merge submitted while these were being saved may still lead back to the last copies,
        # but not to those before them.
        for saved in self._superseded:
            saved.place.delete()
        self._superseded = {saved for _, saved in self.checkpoint.subtrees} - set(copies)
        self.checkpoint = _Checkpoint(
            tuple(zip(heights, copies, strict=True)), *self._saving_covers
        )
        self._saving, self._saved_at = [], time.monotonic()


def _unpack_and_call(packed: bytes, span: range) -> Any:
    return pickle.loads(packed)(span)


def _apply(function: Callable[..., Any], *inputs: Any) -> Any:
    return function(*(_read(each) if isinstance(each, _Saved) else each for each in inputs))


def _write(value: Any, folder: StoragePath) -> _Saved:
    data, place = pickle.dumps(value, protocol=5), folder / uuid.uuid4().hex
    place.write(data)
    return _Saved(place, hashlib.sha256(data).hexdigest())


def _read(saved: _Saved) -> Any:
    """The digest comes from the driver, so nothing is unpickled that this run did not write."""
    data = saved.place.read()
    if data is None or hashlib.sha256(data).hexdigest() != saved.digest:
        raise RunError(f"{saved.place} was changed or deleted during the run")
    return pickle.loads(data)
