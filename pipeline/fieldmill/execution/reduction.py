"""A tree reduction over Dask futures: in a fixed order, bounded in size, and proof against deaths.

Dask remakes a lost result from its inputs, so it keeps every task behind a result that is still
wanted. To bound both that graph and the work that a death undoes, the roots of the subtrees are
saved in the store from time to time. This run goes on from those copies, and so does the next.
"""

import contextlib
import itertools
import queue
import time
import uuid
from collections.abc import Callable, Collection, Iterator
from concurrent import futures
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

from distributed import Future, KilledWorker

from fieldmill.execution.cluster import WorkerPool, sharing
from fieldmill.planning.schedules.tree import Tree

SAVE_SECONDS = 20.0
_SAVE_SECONDS_AFTER_A_LOSS = 1.0
_POLL_SECONDS = 0.25


class Saves(Protocol):
    """Where the results of subtrees are kept."""

    def save(self, span: range, sums: Any) -> None: ...
    def load(self, span: range) -> Any: ...
    def discard(self, span: range) -> None: ...
    def keep_only(self, spans: Collection[range]) -> None: ...


@dataclass(frozen=True)
class Work:
    """All of it runs on workers."""

    leaf: Callable[[range], Any]
    merge: Callable[[Any, Any], Any]
    finish: Callable[[Any], None]
    saves: Saves

    def __call__(self, step: str, *inputs: Any) -> Any:
        if step == "fill":
            return self.leaf(*inputs)
        if step == "save":
            return self.saves.save(*inputs)
        values = [
            self.saves.load(each.span) if isinstance(each, _Saved) else each for each in inputs
        ]
        return self.merge(*values) if step == "merge" else self.finish(*values)


def reduce_spans(
    pool: WorkerPool,
    tree: Tree,
    work: Work,
    saved: Collection[range],
    advance: Callable[[int], None],
) -> None:
    """Run `leaf` on what is not `saved`, merge the results, and pass the total to `finish`.

    `advance` is told once of each realization that was not saved.
    """
    restarts, told, saved = 0, tree.size - left(tree, saved), set(saved)
    with sharing.shared(pool.client, work) as call:
        while True:
            attempt, before = _Attempt(pool, tree, call, work.saves, saved), left(tree, saved)
            try:
                for done in attempt.grow():
                    if done > told:
                        advance(done - told)
                        told = done
                return attempt.close()
            except KilledWorker:
                restarts = restarts + 1 if left(tree, saved) == before else 0
                pool.allow_restart(restarts)
            finally:
                attempt.release()


def left(tree: Tree, saved: Collection[range]) -> int:
    """How many realizations are still to be summed."""
    return sum(len(span) for span in tree.cover(saved) if span not in saved)


@dataclass(frozen=True)
class _Saved:
    span: range


class _Attempt:
    """It keeps `saved` true of the store, for the next attempt."""

    def __init__(
        self,
        pool: WorkerPool,
        tree: Tree,
        call: Callable[..., Any],
        saves: Saves,
        saved: set[range],
    ) -> None:
        self._pool, self._tree, self._call, self._saves, self._saved = (
            pool,
            tree,
            call,
            saves,
            saved,
        )
        self._keys = (f"{word}{n}" for word in [uuid.uuid4().hex] for n in itertools.count())
        self._roots: list[tuple[range, Future | _Saved]] = []
        self._running: dict[Future, int] = {}
        self._ended = queue.SimpleQueue[Future]()
        self._saving: dict[range, Future] = {}
        self._receipts = futures.Future[list[None]]()
        self._saved_at = time.monotonic()
        self._superseded: set[range] = set()

    def grow(self) -> Iterator[int]:
        """Keep two tasks in flight for each thread. Yields how many realizations are done."""
        spans, done = self._tree.cover(self._saved), self._tree.size - left(self._tree, self._saved)
        while True:
            room = max(2 * self._pool.threads() - len(self._running), 0)
            self._add(added := list(itertools.islice(spans, room)))
            if not self._running:
                if added:
                    continue
                return
            self._tend_saves()
            # The busier this process, the more tasks end meanwhile and are replaced in one call.
            with contextlib.suppress(queue.Empty):
                future = self._ended.get(timeout=_POLL_SECONDS)
                while True:
                    if future.status in ("error", "cancelled"):
                        self._pool.result(future)
                    done += self._running.pop(future)
                    future = self._ended.get_nowait()
            yield done

    def close(self) -> None:
        """Finish, and leave in the store just what a larger ensemble can start from."""
        kept = [s for s, _ in self._roots if self._tree.lasting and self._tree.is_subtree(s)]
        if kept:
            self._begin_saving()
        *roots, total = (root for _, root in self._roots)
        for root in reversed(roots):
            (total,) = self._submit("merge", [root], [total])
            self._roots.append((range(0), total))
        self._pool.result(*self._submit("finish", [total]))
        for future in self._saving.values():
            self._pool.result(future)
        self._saves.keep_only(kept)

    def release(self) -> None:
        """A traceback would keep futures alive, and with them work on a shared cluster."""
        for each in (*self._running, *self._saving.values(), *(root for _, root in self._roots)):
            if isinstance(each, Future):
                each.release()

    def _submit(self, step: str, *inputs: list[Any]) -> list[Future]:
        keys = [f"{step}-{next(self._keys)}" for _ in inputs[0]]
        # Whatever is not a leaf goes first, because it frees memory.
        options: Any = {"key": keys, "priority": int(step != "fill"), "pure": False}
        return self._pool.client.map(partial(self._call, step), *inputs, **options) if keys else []

    def _add(self, spans: list[range]) -> None:
        """Submit these leaves and, a level at a time, every merge that they complete."""
        fresh = [span for span in spans if span not in self._saved]
        leaves = dict(zip(fresh, self._submit("fill", fresh), strict=True))
        for span, future in leaves.items():
            self._running[future] = len(span)
            future.add_done_callback(self._ended.put)
        roots = self._roots
        roots += [(span, leaves.get(span, _Saved(span))) for span in spans]
        while pairs := [
            i
            for i in range(len(roots) - 1)
            if self._tree.are_siblings(roots[i][0], roots[i + 1][0])
        ]:
            merged = self._submit(
                "merge", *([roots[i + side][1] for i in pairs] for side in (0, 1))
            )
            for i, future in zip(reversed(pairs), reversed(merged), strict=True):
                roots[i : i + 2] = [(range(roots[i][0].start, roots[i + 1][0].stop), future)]

    def _tend_saves(self) -> None:
        """Start saving the subtrees when that is due, or take up the copies once all are made."""
        if not self._saving:
            wait = _SAVE_SECONDS_AFTER_A_LOSS if self._pool.lately_lost_one() else SAVE_SECONDS
            if time.monotonic() - self._saved_at >= wait:
                self._begin_saving()
                self._receipts = self._pool.fetch(list(self._saving.values()))
        elif self._receipts.done():
            self._receipts.result()
            self._adopt()

    def _begin_saving(self) -> None:
        for span, root in self._roots:
            if (
                isinstance(root, Future)
                and self._tree.is_subtree(span)
                and span not in self._saving
            ):
                (self._saving[span],) = self._submit("save", [span], [root])

    def _adopt(self) -> None:
        new = self._saving
        self._roots = [(s, _Saved(s) if s in new else root) for s, root in self._roots]
        # A merge submitted while these were being saved may still lead back to the last copies,
        # but not to those before them.
        for span in self._superseded:
            self._saves.discard(span)
        self._superseded = {old for old in self._saved if any(old.start in span for span in new)}
        self._superseded.difference_update(new)
        self._saved.difference_update(self._superseded)
        self._saved.update(new)
        self._saving, self._saved_at = {}, time.monotonic()
