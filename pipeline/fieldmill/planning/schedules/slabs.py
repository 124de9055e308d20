"""An ensemble in slabs: a round of realizations in turn, then their statistics, and so on."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from fieldmill import machine
from fieldmill.building import covariances, simulations
from fieldmill.building.covariances import Group
from fieldmill.estimation import ensemble
from fieldmill.planning import layout, memory, slab_limits
from fieldmill.planning.executors import DryRun, LocalExecutor
from fieldmill.planning.schedules.base import OpenArrays, RunningSums, Schedule, Workers
from fieldmill.planning.schedules.slab_statistics import Read, Round, SlabStatistics
from fieldmill.wording import format_bytes
from fieldmill_engine.assembly.simulation import Simulation
from fieldmill_engine.domains.grid import as_grid
from fieldmill_engine.numerics import threads
from fieldmill_engine.numerics.arrays import Array, Box, boxes, shape_of, whole
from fieldmill_engine.numerics.out_of_core import Cuts, Executor, Scratch

Write = Callable[[int, Array, Box, list[Box]], None]
"""From a realization's number, and its values on some rows: the tiles of them to write."""

_ROUND = 32  # Realizations between two saves, each of which moves the bytes of 18.
_ROUND_IN_SCRATCH = 8  # Fewer where they are not stored, since they wait in scratch.
_FEWEST_SAVED = 8  # Fewer are as soon read as their sums.


@dataclass(frozen=True)
class Slabs(Schedule):
    room: int
    """The bytes that one task may hold."""

    @property
    def tasks(self) -> int:
        first, second = self._dry_runs
        further = max(self.job.layout.size // self._round - 2, 0)
        return second.steps + further * (second.steps - first.steps)

    @property
    def memory_bytes(self) -> int:
        checking = slab_limits.object_bytes(self.job.spec, self.job.layout)
        return memory.process_bytes(self.job.spec, max(self._dry_run(1).step_bytes, checking))

    @property
    def scratch_bytes(self) -> int:
        """With the saved sums, of which a field has two sets while one replaces the other."""
        sums, size = [self._statistics(n).bytes for n in self.job.fields], self.job.layout.size
        saved = sum(sums) + max(sums) if size >= _FEWEST_SAVED else 0
        return self._dry_runs[1].scratch_bytes + saved

    def fill(self, workers: Workers, arrays: OpenArrays, reuse: int) -> None:
        job, size, sums = self.job, self.job.layout.size, workers.running_sums
        stored, reuse = layout.stored_fields(job.spec), min(reuse, size)
        opened = arrays([*stored, *(f"stats/{name}" for name in ensemble.arrays(job.spec))])
        summed, unsure = dict[str, int](), dict[str, list[int]]()
        for name in job.fields:
            summed[name] = workers.summed(name, self._statistics(name).pieces, size)
            # Of what has been summed, a listing has shown whether the chunks are there.
            unsure[name] = [
                number
                for number in range(max(reuse, summed[name]) if stored else 0)
                if number >= summed[name] or not workers.has_rows(range(number, number + 1))
            ]
        checks = len(self.tiles) * sum(map(len, unsure.values()))
        with workers.executor(self.room, self.tasks + checks) as executor:
            for names in job.recipes:
                wanted = {}
                for name in names:
                    wanted[name] = {
                        n: self._lacking(executor, opened[name], n) for n in unsure[name]
                    }
                    new = range(max(summed[name], reuse if stored else 0), size)
                    wanted[name] |= dict.fromkeys(new, self.tiles)
                self._fill(executor, opened, wanted, summed, size, sums)
        sums.keep_running(size if size >= _FEWEST_SAVED else None)

    def obstacle_here(self) -> str | None:
        need = self._dry_run(1).scratch_bytes
        too_large = need > machine.free_temporary()
        return f"slabs need {format_bytes(need)} in TMPDIR" if too_large else None

    @cached_property
    def tiles(self) -> list[Box]:
        return list(boxes(whole(self.job.layout.shape[1:]), self.job.layout.object_shape[1:]))

    def remake(self, name: str, numbers: range, tiles: Sequence[Box]) -> Iterator[Array]:
        (number,), unit = numbers, self.job.layout.object_shape[1:-1]
        names = covariances.group_of(self.job.spec, name)
        with self._passes(names, LocalExecutor(self.room)) as passes, passes(number, unit) as found:
            for rows, side_by_side in itertools.groupby(tiles, lambda box: box[:-1]):
                made = found[1](rows)[name]
                yield from (made[None, ..., box[-1]] for box in side_by_side)

    def __reduce__(self) -> tuple[Any, ...]:
        return Slabs, (self.job, self.room)

    @property
    def _round(self) -> int:
        return _ROUND if ensemble.stores_fields(self.job.spec) else _ROUND_IN_SCRATCH

    def _passes(self, names: Group, executor: Executor) -> AbstractContextManager[Any]:
        return self._simulations[names].in_slabs(self.job.recipes[names], executor)

    def _statistics(self, name: str) -> SlabStatistics:
        grid = as_grid(covariances.domain_of(self.job.spec))
        return SlabStatistics(self.job, name, grid, self.tiles)

    @cached_property
    def _simulations(self) -> dict[Group, Simulation]:
        return {names: simulations.simulation(self.job.spec, names) for names in self.job.recipes}

    @cached_property
    def _dry_runs(self) -> list[DryRun]:
        """Of the ensemble cut down to one whole round, and to two."""
        rounds, rest = divmod(self.job.layout.size, self._round)
        return [self._dry_run(min(rounds, most) * self._round + rest) for most in (1, 2)]

    def _dry_run(self, size: int) -> DryRun:
        run = DryRun(self.room)
        for names in self.job.recipes:
            wanted = {name: dict.fromkeys(range(size), self.tiles) for name in names}
            self._fill(run, defaultdict(object), wanted, dict.fromkeys(names, 0), size, _NoSums())
        return run

    def _lacking(self, executor: Executor, array: Any, number: int) -> list[Box]:
        intact = executor.map(partial(_intact, array, number), self.tiles)
        return [tile for tile, ok in zip(self.tiles, intact, strict=True) if not ok]

    def _fill(
        self,
        executor: Executor,
        arrays: Mapping[str, Any],
        wanted: Mapping[str, Mapping[int, list[Box]]],
        summed: Mapping[str, int],
        size: int,
        sums: RunningSums,
    ) -> None:
        """For tied fields: make the tiles that are `wanted`, and add what is not yet `summed`."""
        names, unit = tuple(wanted), self.job.layout.object_shape[1:-1]
        left = sorted({n for each in wanted.values() for n, tiles in each.items() if tiles})
        with ExitStack() as weights:
            passes = cache(lambda: weights.enter_context(self._passes(names, executor)))
            for numbers in self._rounds([summed[name] for name in names], size):
                with ExitStack() as scratch:
                    holders = {
                        n: self._holder(executor, arrays, n, numbers, scratch) for n in names
                    }
                    while left and left[0] < numbers.stop:
                        number, writes = left.pop(0), {n: holders[n][1] for n in names}
                        with passes()(number, unit) as (blocks, make):
                            shares = _shares(blocks, {n: wanted[n].get(number, []) for n in names})
                            executor.map(partial(_deliver, writes, number, make), shares)
                    if not left:
                        weights.close()
                    for name, (read, _) in holders.items():
                        own = range(max(numbers.start, summed[name]), numbers.stop)
                        if own or numbers.stop == size:
                            self._add(executor, arrays, name, own, read, size, sums)

    def _rounds(self, summed: Sequence[int], size: int) -> list[range]:
        """They also end where a field's sums do, since a kill can leave one field ahead."""
        ends = sorted({*range(min(summed), size, self._round), *summed, size})
        return [range(*each) for each in itertools.pairwise(ends)] or [range(size, size)]

    def _add(
        self,
        executor: Executor,
        arrays: Mapping[str, Any],
        name: str,
        numbers: range,
        read: Read,
        size: int,
        sums: RunningSums,
    ) -> None:
        earlier = sums.running(name, numbers.start) if numbers.start else None
        later = sums.running(name, numbers.stop) if size >= _FEWEST_SAVED and numbers else None
        some, results = (
            Round(numbers, read, earlier, later),
            arrays if numbers.stop == size else None,
        )
        self._statistics(name).add(executor, some, results)
        if earlier and later:
            earlier.discard()

    def _holder(
        self,
        executor: Executor,
        arrays: Mapping[str, Any],
        name: str,
        numbers: range,
        stack: ExitStack,
    ) -> tuple[Read, Write]:
        """How to read and write these realizations: in the store, or else in scratch."""
        if ensemble.stores_fields(self.job.spec):
            return partial(_read, arrays[name]), partial(_write, arrays[name])
        cuts = Cuts(self.job.layout.shape[1:], self.job.layout.object_shape[1:])
        dtype = self.job.spec.output.dtype
        held = {n: stack.enter_context(executor.scratch(cuts, dtype, "rows")) for n in numbers}
        return partial(_read_scratch, held), partial(_write_scratch, held)


class _NoSums:
    """For a dry run, whose steps never come to read or write any."""

    def running(self, name: str, count: int) -> Any:
        return self

    def keep_running(self, count: int | None) -> None: ...
    def save(self, name: str, values: Array) -> None: ...
    def discard(self) -> None: ...


Share = tuple[Box, dict[str, list[Box]]]
"""A block of rows, and for each field some of the tiles that lie in it."""


def _shares(blocks: Sequence[Box], tiles: Mapping[str, Iterable[Box]]) -> list[Share]:
    def place(box: Box) -> tuple[int, ...]:
        return tuple(part.start // step for part, step in zip(box, steps, strict=False))

    steps, within = shape_of(blocks[0]), dict[Any, dict[str, list[Box]]]()
    for name, own in tiles.items():
        for tile in own:
            within.setdefault(place(tile), {}).setdefault(name, []).append(tile)
    return [(rows, within[place(rows)]) for rows in blocks if place(rows) in within]


def _deliver(
    writes: Mapping[str, Write],
    number: int,
    make: Callable[[Box], Mapping[str, Array]],
    share: Share,
) -> None:
    rows, tiles = share
    blocks = make(rows)
    for name, own in tiles.items():
        writes[name](number, blocks[name], rows, own)


def _local(tile: Box, rows: Box) -> Box:
    return tuple(
        slice(p.start - r.start, p.stop - r.start) for p, r in zip(tile, rows, strict=False)
    )


def _intact(array: Any, number: int, tile: Box) -> bool:
    try:
        return not np.isnan(_read(array, number, tile).min())
    except ValueError:
        return False


def _read(array: Any, number: int, box: Box) -> Array:
    return array[slice(number, number + 1), *box][0]


def _write(array: Any, number: int, block: Array, rows: Box, tiles: list[Box]) -> None:
    def write(tile: Box) -> None:
        array[slice(number, number + 1), *tile] = block[None, *_local(tile, rows), tile[-1]]

    threads.overlapped(write, tiles)


def _read_scratch(held: Mapping[int, Scratch], number: int, box: Box) -> Array:
    return held[number][box]


def _write_scratch(
    held: Mapping[int, Scratch], number: int, block: Array, rows: Box, tiles: list[Box]
) -> None:
    for across, _ in itertools.groupby(tiles, lambda tile: tile[:-1]):
        held[number][across] = block[_local(across, rows)]
