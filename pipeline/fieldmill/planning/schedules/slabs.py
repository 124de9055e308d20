"""An ensemble in slabs: each realization in turn, and then the statistics of what is stored."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from fieldmill import machine
from fieldmill.building import simulations
from fieldmill.estimation import ensemble, labels
from fieldmill.planning import memory, slab_limits
from fieldmill.planning.executors import DryRun, LocalExecutor
from fieldmill.planning.schedules.base import OpenArrays, Schedule, Workers
from fieldmill.planning.slab_limits import MOMENTS
from fieldmill.wording import format_bytes
from fieldmill_engine.estimators import slab_spectrum
from fieldmill_engine.numerics.arrays import Array, Box, boxes, shape_of, whole
from fieldmill_engine.numerics.out_of_core import Executor
from fieldmill_engine.simulation import Simulation

_PIECE = 2**16


@dataclass(frozen=True)
class Slabs(Schedule):
    room: int
    """The bytes that one task may hold."""

    @property
    def tasks(self) -> int:
        one, two = self._dry_runs
        return one.steps + (self.job.layout.size - 1) * (two.steps - one.steps)

    @property
    def memory_bytes(self) -> int:
        checking = slab_limits.object_bytes(self.job.spec, self.job.layout)
        return memory.process_bytes(self.job.spec, max(self._dry_runs[0].step_bytes, checking))

    @property
    def scratch_bytes(self) -> int:
        return self._dry_runs[self.job.layout.size > 1].scratch_bytes

    def fill(self, workers: Workers, arrays: OpenArrays, reuse: int) -> None:
        job, reuse = self.job, min(reuse, self.job.layout.size)
        checks = len(job.fields) * math.prod(job.layout.object_counts[1:]) * reuse
        names = [*job.fields, *(f"stats/{name}" for name in ensemble.arrays(job.spec))]
        with workers.executor(self.room, self.tasks + checks) as executor:
            self._fill(executor, arrays(names), reuse, job.layout.size)

    def obstacle_here(self) -> str | None:
        too_large = self.scratch_bytes > machine.free_temporary()
        return f"slabs need {format_bytes(self.scratch_bytes)} in TMPDIR" if too_large else None

    @property
    def tiles(self) -> list[Box]:
        return list(boxes(whole(self.job.layout.shape[1:]), self.job.layout.object_shape[1:]))

    def remake(self, name: str, numbers: range, tiles: Sequence[Box]) -> Iterator[Array]:
        (number,), unit = numbers, self.job.layout.object_shape[1:-1]
        with self._passes(name, LocalExecutor(self.room)) as passes, passes(number, unit) as found:
            for rows, side_by_side in itertools.groupby(tiles, lambda box: box[:-1]):
                made = found[1](rows)
                yield from (made[None, ..., box[-1]] for box in side_by_side)

    def __reduce__(self) -> tuple[Any, ...]:
        return Slabs, (self.job, self.room)

    def _passes(self, name: str, executor: Executor) -> AbstractContextManager[Any]:
        return self._simulations[name].in_slabs(self.job.recipes[name,], executor)

    @cached_property
    def _simulations(self) -> dict[str, Simulation]:
        return {name: simulations.simulation(self.job.spec, (name,)) for name in self.job.fields}

    @cached_property
    def _dry_runs(self) -> list[DryRun]:
        """Of one realization, and of two."""
        runs = [DryRun(self.room), DryRun(self.room)]
        for size, run in enumerate(runs, start=1):
            self._fill(run, defaultdict(object), 0, size)
        return runs

    def _fill(self, executor: Executor, arrays: Mapping[str, Any], reuse: int, size: int) -> None:
        spec, unit, pieces = self.job.spec, self.job.layout.object_shape[1:-1], self.tiles
        for name in spec.fields:
            array, wanted = arrays[name], dict.fromkeys(range(size), pieces)
            for number in range(reuse):
                intact = executor.map(partial(_intact, array, number), pieces)
                wanted[number] = [piece for piece, ok in zip(pieces, intact, strict=True) if not ok]
            if any(wanted.values()):
                with self._passes(name, executor) as passes:
                    for number in filter(wanted.get, wanted):
                        with passes(number, unit) as (blocks, make):
                            shares = [(rows, _within(rows, wanted[number])) for rows in blocks]
                            shares = [share for share in shares if share[1]]
                            executor.map(partial(_write, array, number, make), shares)

            statistics = ensemble.arrays(spec)
            if f"{name}_mean" in statistics:
                maps = [arrays[f"stats/{name}_{each}"] for each in MOMENTS]
                executor.map(partial(_write_moments, array, size, maps), pieces)
            if f"{name}_spectrum" in statistics:
                read = partial(_read, array, labels.known_mean(spec, name))
                grid, out = self._simulations[name].system.grid, arrays[f"stats/{name}_spectrum"]
                with slab_spectrum.power(
                    grid, read, size, spec.output.dtype, executor, unit
                ) as make:
                    executor.map(partial(_write_box, out, make), pieces)


def _within(rows: Box, pieces: Sequence[Box]) -> list[Box]:
    return [
        piece
        for piece in pieces
        if all(part.start <= piece[axis].start < part.stop for axis, part in enumerate(rows))
    ]


def _intact(array: Any, number: int, piece: Box) -> bool:
    try:
        return not np.isnan(_read(array, 0, number, piece).min())
    except ValueError:
        return False


def _read(array: Any, mean: float | None, number: int, box: Box) -> Array:
    found = array[slice(number, number + 1), *box][0]
    return found - mean if mean else found


def _write(
    array: Any, number: int, make: Callable[[Box], Array], share: tuple[Box, list[Box]]
) -> None:
    """Make a block of rows, and write some of its objects."""
    rows, pieces = share
    block = make(rows)
    for piece in pieces:
        inner = zip(piece, rows, strict=False)
        local = (slice(part.start - of.start, part.stop - of.start) for part, of in inner)
        array[slice(number, number + 1), *piece] = block[None, *local, piece[-1]]


def _write_box(array: Any, make: Callable[[Box], Array], box: Box) -> None:
    array[box] = make(box)


def _write_moments(array: Any, size: int, maps: list[Any], box: Box) -> None:
    from fieldmill_engine.estimators.moments import Moments

    moments = Moments.empty(shape_of(box))
    for number in range(size):
        moments.update(_read(array, 0, number, box)[None])
    sums = moments.sums.reshape(len(MOMENTS), -1)
    for start in range(0, sums.shape[1], _PIECE):  # The results take the place of the sums.
        part = sums[:, start : start + _PIECE]
        results = Moments(size, part).result()
        part[...] = [results[each] for each in MOMENTS]
    for stored, result in zip(maps, moments.sums, strict=True):
        stored[box] = result
