"""Tasks of whole realizations. Each task may run twice, even at once, and gives the same bytes."""

import contextlib
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import numpy as np

from fieldmill.building import facies, simulations
from fieldmill.errors import ConfigError
from fieldmill.estimation import ensemble
from fieldmill.estimation.partial import Partial
from fieldmill.planning import layout, memory
from fieldmill.planning.job import Job
from fieldmill.planning.layout import split
from fieldmill.planning.schedules.base import OpenArrays, Schedule, Workers
from fieldmill.planning.schedules.tree import Tree
from fieldmill_engine.numerics.arrays import Array, Box
from fieldmill_engine.numerics.threads import using


class WholeRealizations(Schedule):
    @property
    def tasks(self) -> int:
        return Tree.of(self.job.layout).tasks

    @property
    def memory_bytes(self) -> int:
        job, tree = self.job, Tree.of(self.job.layout)
        # A task holds a partial result for each level of its own subtree.
        levels = (tree.task // tree.leaf).bit_length() - 1
        within = levels * ensemble.partial_bytes(job.spec)
        return memory.worker_bytes(job.spec, job.footprint, job.layout) + within

    def fill(self, workers: Workers, arrays: OpenArrays, reuse: int) -> None:
        leaf = partial(fill_span, self.job, arrays, reuse, threads=workers.threads_for(self.tasks))
        workers.reduce(Tree.of(self.job.layout), leaf, partial(write_statistics, self.job, arrays))

    def obstacle_here(self) -> str | None:
        try:
            self.job.require_memory(or_slabs=False)
        except ConfigError:
            return "one realization does not fit in this machine's memory"
        return None

    def remake(self, name: str, numbers: range, tiles: Sequence[Box]) -> Iterator[Array]:
        made = self.job.realizers[facies.together_with(self.job.spec, name)].realize(numbers)
        return (made[name][:, *tile] for tile in tiles)


def fill_span(
    job: Job, open_arrays: OpenArrays, reuse: int, span: range, threads: int = 1
) -> Partial:
    """Write the chunks of some realizations, and return their statistics.

    Among the first `reuse` realizations, chunks that are whole are read instead of being made.
    """
    arrays, tree = open_arrays(layout.stored_fields(job.spec)), Tree.of(job.layout)
    groups = facies.together(job.spec)
    # Looked up once, and only if something is missing: it takes a digest of the config's inputs.
    realizers = cache(lambda: simulations.cached_realizers(job.spec, job.recipes))
    writes, ahead = deque[Future[None]](), job.layout.writes_ahead

    def fill(leaf: range) -> Partial:
        total = ensemble.empty(job.spec)
        for rows in split(leaf, job.layout.step):
            where = slice(rows.start, rows.stop)
            values = _read_whole(arrays, where) if rows.start < reuse else {}
            missing = [name for name in arrays if name not in values]
            for names in groups:
                if not values.keys() >= set(names):
                    values = realizers()[names].realize(rows) | values
            while len(writes) > (ahead - 1) * len(missing):
                writes.popleft().result()
            writes.extend(writer.submit(arrays[n].__setitem__, where, values[n]) for n in missing)
            for part in split(range(len(rows)), job.layout.batch):
                total.update({name: values[name][part.start : part.stop] for name in job.fields})
        total.flush()
        return total

    # Chunks go to the store while the next are made.
    with ThreadPoolExecutor(ahead, thread_name_prefix="fieldmill-write") as writer, using(threads):
        total = tree.total(((leaf, fill(leaf)) for leaf in split(span, tree.leaf)), ensemble.merge)
        for write in writes:
            write.result()
    return total


def write_statistics(job: Job, open_arrays: OpenArrays, total: Partial) -> None:
    names = [f"stats/{name}" for name in ensemble.arrays(job.spec)]
    arrays = open_arrays(names)
    for name, values in total.results():
        arrays[f"stats/{name}"][...] = values


def _read_whole(arrays: Mapping[str, Any], where: slice) -> dict[str, Array]:
    """The stored realizations of each field with no chunk missing, part-filled or damaged."""
    found = {}
    for name, array in arrays.items():
        with contextlib.suppress(ValueError):
            values = array[where]
            if not np.isnan(values.real.min()):
                found[name] = values
    return found
