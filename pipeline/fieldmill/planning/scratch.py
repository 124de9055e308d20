"""Scratch arrays, kept as tiles: each is where a block of rows crosses a block of columns.

A large field has tens of thousands of tiles. As Zarr chunks, each would cost a file and a
millisecond, which is more than its transform. So many tiles share a file, and are read by range.
"""

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO, TYPE_CHECKING, Any

import google_crc32c
import numpy as np

from fieldmill.errors import RunError
from fieldmill_engine.numerics import threads
from fieldmill_engine.numerics.arrays import Array, Box, boxes, shape_of, whole
from fieldmill_engine.numerics.out_of_core import Cuts, Side

if TYPE_CHECKING:
    from fieldmill.storage import StoragePath

_CHECKSUM_BYTES = 4


@dataclass(frozen=True)
class _Tiled(ABC):
    cuts: Cuts
    dtype: np.dtype[Any]

    @abstractmethod
    def _read(self, row: int, column: int, count: int) -> Array:
        """The `count` values of one tile, to be copied at once."""

    @abstractmethod
    def _write(self, tiles: Iterator[tuple[int, int, Array]]) -> None: ...

    def __getitem__(self, selection: Any) -> Array:
        box = self._box(selection)
        out = np.empty(shape_of(box), self.dtype)

        def fetch(found: tuple[int, int, Box]) -> None:
            row, column, tile = found
            values = self._read(row, column, math.prod(shape_of(tile))).reshape(shape_of(tile))
            out[_within(tile, box)] = values[_within(box, tile)]

        threads.overlapped(fetch, [*self._tiles(box)])
        return out

    def __setitem__(self, selection: Any, values: Array) -> None:
        box = self._box(selection)
        self._write(
            (row, column, np.ascontiguousarray(values[_within(tile, box)], self.dtype))
            for row, column, tile in self._tiles(box)
        )

    @property
    def _tile_bytes(self) -> int:
        return math.prod(self.cuts.tile) * self.dtype.itemsize

    def _box(self, selection: Any) -> Box:
        """From `[rows]` or `[..., columns]`."""
        shape = self.cuts.shape
        if selection[0] is ...:
            selection = (*whole(shape[:-1]), selection[1])
        return (*selection, *whole(shape[len(selection) :]))

    def _tiles(self, box: Box) -> Iterator[tuple[int, int, Box]]:
        """Each tile that the box touches, with the numbers of its rows and its columns."""
        steps, counts = self.cuts.tile, self.cuts.counts
        spans = zip(box, steps, self.cuts.shape, strict=True)
        touched = tuple(slice(p.start // t * t, min(-(-p.stop // t) * t, n)) for p, t, n in spans)
        for tile in boxes(touched, steps):
            *index, column = (part.start // t for part, t in zip(tile, steps, strict=True))
            yield int(np.ravel_multi_index(index, counts[:-1])), column, tile


@dataclass(frozen=True)
class InFile(_Tiled):
    """All in one open file, which the threads of this process share."""

    file: IO[bytes]
    lock: threading.Lock = field(default_factory=threading.Lock)

    def _read(self, row: int, column: int, count: int) -> Array:
        with self.lock:
            self.file.seek((row * self.cuts.counts[-1] + column) * self._tile_bytes)
            return np.frombuffer(self.file.read(count * self.dtype.itemsize), self.dtype)

    def _write(self, tiles: Iterator[tuple[int, int, Array]]) -> None:
        for row, column, values in tiles:
            with self.lock:
                self.file.seek((row * self.cuts.counts[-1] + column) * self._tile_bytes)
                self.file.write(values.data)


@dataclass(frozen=True)
class InStore(_Tiled):
    """One object for each block that a task writes. Every tile has a checksum."""

    folder: "StoragePath"
    by: Side

    def _read(self, row: int, column: int, count: int) -> Array:
        name, number = (row, column) if self.by == "rows" else (column, row)
        start, size = number * (_CHECKSUM_BYTES + self._tile_bytes), count * self.dtype.itemsize
        place = self.folder / str(name)
        data = place.borrow(start, start + _CHECKSUM_BYTES + size) or b""
        values = np.frombuffer(data, np.uint8)[_CHECKSUM_BYTES:]
        if len(values) != size or data[:_CHECKSUM_BYTES] != _checksum(values):
            raise RunError(f"{place} was changed or deleted during the run")
        return values.view(self.dtype)

    def _write(self, tiles: Iterator[tuple[int, int, Array]]) -> None:
        parts: list[Any] = []
        for row, column, values in tiles:
            name, data = row if self.by == "rows" else column, values.reshape(-1).view(np.uint8)
            parts += [_checksum(data), data.data, bytes(self._tile_bytes - len(data))]
        (self.folder / str(name)).write(*parts[:-1])


def _checksum(data: Any) -> bytes:
    return google_crc32c.value(data).to_bytes(_CHECKSUM_BYTES, "little")


def _within(inner: Box, outer: Box) -> Box:
    """Their overlap, counted from the start of `outer`."""
    return tuple(
        slice(max(a.start, b.start) - b.start, min(a.stop, b.stop) - b.start)
        for a, b in zip(inner, outer, strict=True)
    )
