"""Arrays outside memory, cut for a transform in two passes, and whoever runs the passes.

One pass takes blocks of rows, which are whole on the last axis. The other takes blocks of columns,
which are whole on all the others.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np

from fieldmill_engine.numerics import threads
from fieldmill_engine.numerics.arrays import (
    Array,
    Box,
    Shape,
    block_counts,
    block_shape,
    boxes,
    whole,
)

# Blocks of rows may be small enough for the allocator to reuse their memory, which is faster, as
# long as each tile is worth a read of its own.
_ROW_MODES, _TILE_MODES = 2**21 + 2**16, 2**16

Side = Literal["rows", "columns"]


class Scratch(Protocol):
    """An array outside memory. What is read from it is a new contiguous array."""

    def __getitem__(self, box: Any) -> Any: ...
    def __setitem__(self, box: Any, values: Any) -> None: ...


class Executor(Protocol):
    @property
    def room(self) -> int:
        """The bytes that one step may hold."""

    def scratch(self, cuts: "Cuts", dtype: Any, by: Side) -> AbstractContextManager[Scratch]:
        """An array that lasts as long as the context. Steps write its blocks of rows or columns."""

    def map(self, step: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Run a step on every item, in any order, and perhaps twice."""


@dataclass(frozen=True)
class InMemory:
    """For an array that fits. It is held once, and its blocks are shared among threads."""

    threads: int
    room: int = 2**25

    def scratch(self, cuts: "Cuts", dtype: Any, by: Side) -> AbstractContextManager[Scratch]:
        return nullcontext(_Copying(np.empty(cuts.shape, dtype)))

    def map(self, step: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        results = {}
        with threads.using(self.threads):
            threads.each(lambda n: results.update({n: step(items[n])}), range(len(items)))
        return [results[n] for n in range(len(items))]


@dataclass(frozen=True)
class _Copying:
    values: Array

    def __getitem__(self, box: Any) -> Any:
        return self.values[box].copy()

    def __setitem__(self, box: Any, values: Any) -> None:
        self.values[box] = values


@dataclass(frozen=True)
class Cuts:
    """An array's blocks of rows and of columns. They cross in tiles."""

    shape: Shape
    tile: Shape
    step_bytes: int = 0
    """The most that a step on one block holds."""

    @property
    def counts(self) -> Shape:
        return block_counts(self.shape, self.tile)

    @property
    def rows(self) -> list[Box]:
        return list(boxes(whole(self.shape[:-1]), self.tile[:-1]))

    @property
    def columns(self) -> list[slice]:
        return [part for (part,) in boxes(whole(self.shape[-1:]), self.tile[-1:])]


def cut(shape: Shape, spanned: Shape, room: int, per_mode: int, unit: Shape | None = None) -> Cuts:
    """Blocks of the array `spanned`, which is cropped to `shape`, for steps of `per_mode` bytes.

    Blocks of rows are multiples of `unit`.
    """
    unit, modes, column = unit or (1,) * (len(shape) - 1), room // per_mode, math.prod(spanned[:-1])
    pairs = max(modes // column // 2, 1)
    pairs -= pairs % 4 * (pairs > 4)  # Whole vectors.
    width = min(2 * pairs, shape[-1] + shape[-1] % 2)
    count = min(modes // spanned[-1], max(_ROW_MODES // spanned[-1], _TILE_MODES // width))
    steps = block_shape(block_counts(shape[:-1], unit), count // math.prod(unit))
    rows = tuple(step * u for step, u in zip(steps, unit, strict=True))
    largest = max(math.prod(rows) * spanned[-1], column * width)
    return Cuts(shape, (*rows, width), per_mode * largest)
