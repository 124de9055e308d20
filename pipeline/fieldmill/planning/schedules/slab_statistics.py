"""The statistics of a field in slabs, as running sums that no process ever holds whole.

Realizations are added one at a time and in order, so a run that goes on from saved sums ends with
the bits of one that never stopped. Sums are cut as the store is, whatever the workers' memory.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from fieldmill.config import facies_spec
from fieldmill.estimation import ensemble, labels
from fieldmill.planning.job import Job
from fieldmill.planning.schedules.base import Pieces
from fieldmill.planning.slab_limits import MOMENTS
from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.estimators import probability, slab_spectrum
from fieldmill_engine.numerics.arrays import Array, Box, boxes, half_shape, shape_of, whole
from fieldmill_engine.numerics.out_of_core import Executor

Read = Callable[[int, Box], Array]
"""A box of the realization with some number."""

_PIECE = 2**16
_COUNT = "count"  # Saved even with no statistics, to say that those chunks are finished.


@dataclass(frozen=True)
class Round:
    """Some realizations to add to the sums of all those before them."""

    numbers: range
    read: Read
    earlier: Pieces | None
    later: Pieces | None
    """Where the new sums go, if they are to be saved."""


@dataclass(frozen=True)
class SlabStatistics:
    job: Job
    name: str
    grid: Grid
    tiles: list[Box]

    @property
    def pieces(self) -> list[str]:
        """The names under which the sums are saved."""
        names = [_piece(each, tile) for each in self._maps for tile in self.tiles]
        rows = boxes(whole(self.job.layout.shape[1:-1]), self.job.layout.object_shape[1:-1])
        names += [_piece("spectrum", each) for each in rows if self._has("spectrum")]
        return [_COUNT, *names]

    @property
    def bytes(self) -> int:
        shape = self.job.layout.shape[1:]
        return 8 * (
            len(self._maps) * math.prod(shape)
            + self._has("spectrum") * math.prod(half_shape(shape))
        )

    def add(self, executor: Executor, some: Round, results: Mapping[str, Any] | None) -> None:
        """Given the store's arrays as `results`, also write the statistics so far into them."""
        spec, stem = self.job.spec, f"stats/{self.name}"
        if self._has("mean"):
            maps = None if results is None else [results[f"{stem}_{each}"] for each in MOMENTS]
            executor.map(partial(_add_moments, some, maps), self.tiles)
        for each, value in self._classes.items():
            out = None if results is None else results[f"{stem}_{each}"]
            executor.map(partial(_add_class, some, each, value, out), self.tiles)
        if self._has("spectrum"):
            with slab_spectrum.power(
                self.grid,
                partial(_centred, some.read, labels.known_mean(spec, self.name)),
                some.numbers.stop,
                spec.output.dtype,
                executor,
                self.job.layout.object_shape[1:-1],
                (some.numbers.start, partial(_load_power, some.earlier)) if some.earlier else None,
                partial(_save_power, some.later) if some.later else None,
            ) as make:
                if results is not None:
                    executor.map(partial(_write_box, results[f"{stem}_spectrum"], make), self.tiles)
        if some.later:
            some.later.save(_COUNT, np.array(some.numbers.stop))

    def _has(self, statistic: str) -> bool:
        return f"{self.name}_{statistic}" in self._arrays

    @cached_property
    def _arrays(self) -> set[str]:
        return set(ensemble.arrays(self.job.spec))

    @property
    def _classes(self) -> dict[str, float]:
        """The value that each map of probability counts."""
        found = facies_spec.classes(self.job.spec.fields[self.name]).items()
        return {key: value for name, value in found if self._has(key := f"probability_{name}")}

    @property
    def _maps(self) -> list[str]:
        return [*filter(self._has, MOMENTS), *self._classes]


def _piece(statistic: str, box: Box) -> str:
    return "-".join([statistic, *(str(part.start) for part in box)])


def _centred(read: Read, mean: float | None, number: int, box: Box) -> Array:
    return read(number, box) - mean if mean else read(number, box)


def _load_power(pieces: Pieces, rows: Box) -> Array:
    return pieces.load(_piece("spectrum", rows))


def _save_power(pieces: Pieces, rows: Box, power: Array) -> None:
    pieces.save(_piece("spectrum", rows), power)


def _write_box(array: Any, make: Callable[[Box], Array], box: Box) -> None:
    array[box] = make(box)


def _add_class(some: Round, statistic: str, value: float, out: Any, box: Box) -> None:
    name = _piece(statistic, box)
    count = some.earlier.load(name) if some.earlier else np.zeros(shape_of(box), np.int64)
    for number in some.numbers:
        count += probability.counts(some.read(number, box)[None], value)
    if some.later:
        some.later.save(name, count)
    if out is not None:
        out[box] = count / some.numbers.stop


def _add_moments(some: Round, maps: list[Any] | None, box: Box) -> None:
    from fieldmill_engine.estimators.moments import Moments

    moments = Moments.empty(shape_of(box))
    if some.earlier:
        moments.count = some.numbers.start
        for each, row in zip(MOMENTS, moments.sums, strict=True):
            row[...] = some.earlier.load(_piece(each, box))
    for number in some.numbers:
        moments.update(some.read(number, box)[None])
    if some.later:
        for each, row in zip(MOMENTS, moments.sums, strict=True):
            some.later.save(_piece(each, box), row)
    if maps is None:
        return
    sums = moments.sums.reshape(len(MOMENTS), -1)
    for start in range(0, sums.shape[1], _PIECE):  # The results take the place of the sums.
        part = sums[:, start : start + _PIECE]
        results = Moments(moments.count, part).result()
        part[...] = [results[each] for each in MOMENTS]
    for stored, result in zip(maps, moments.sums, strict=True):
        stored[box] = result
