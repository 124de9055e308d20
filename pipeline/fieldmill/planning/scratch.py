"""Scratch arrays, kept as tiles: each is where a block of rows crosses a block of columns.

A large field has tens of thousands of tiles. As Zarr chunks, each would cost a file and a
millisecond, which is more than its transform. So many tiles share a file, and are read by range.
"""

import errno
import math
import mmap
import os
import sys
import tempfile
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import IO, TYPE_CHECKING, Any, Self

import google_crc32c
import numpy as np

from fieldmill.errors import RunError
from fieldmill_engine.numerics import threads
from fieldmill_engine.numerics.arrays import Array, Box, boxes, shape_of, whole
from fieldmill_engine.numerics.buffers import Buffers
from fieldmill_engine.numerics.out_of_core import Cuts, Side

if TYPE_CHECKING:
    from fieldmill.storage import StoragePath

_CHECKSUM_BYTES, _PAGE_BYTES, _DIRECT_BYTES = 4, 2**12, 2**17
_PAGED_BYTES = 2**20  # A buffer of this size starts on a page.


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
        self._write((row, column, values[_within(t, box)]) for row, column, t in self._tiles(box))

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
    """All in one open file, which the threads of this process share.

    Large tiles go past the page cache if the system allows it. Filling that would be the slower.
    """

    file: IO[bytes]
    lock: threading.Lock = field(default_factory=threading.Lock)
    buffers: Buffers = field(default_factory=Buffers)
    direct: bool = False

    @classmethod
    def of(cls, cuts: Cuts, dtype: np.dtype[Any], file: IO[bytes]) -> Self:
        plain = cls(cuts, dtype, file)
        return replace(plain, direct=plain._tile_bytes >= _DIRECT_BYTES and _made_direct(file))

    def _read(self, row: int, column: int, count: int) -> Array:
        start, pages = self._place(row, column, count)
        if self.direct:
            size = os.preadv(self.file.fileno(), [pages.data], start)
        else:
            with self.lock:
                self.file.seek(start)
                size = self.file.readinto(pages.data)  # type: ignore[attr-defined]
        if size < len(pages):
            raise RunError("a temporary file was cut short during the run")
        return pages.view(self.dtype)[:count]

    def _write(self, tiles: Iterator[tuple[int, int, Array]]) -> None:
        def put(tile: tuple[int, int, Array]) -> None:
            row, column, values = tile
            start, pages = self._place(row, column, values.size)
            pages.view(self.dtype)[: values.size].reshape(values.shape)[...] = values
            if not self.direct:
                with self.lock:
                    self.file.seek(start)
                    self.file.write(pages.data)
            elif os.pwrite(self.file.fileno(), pages.data, start) < len(pages):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), tempfile.gettempdir())

        threads.overlapped(put, [*tiles])

    def _place(self, row: int, column: int, count: int) -> tuple[int, Array]:
        """Where a tile starts, and this thread's room for so many of its values."""
        unit = _PAGE_BYTES if self.direct else 1
        step, size = (n + -n % unit for n in (self._tile_bytes, count * self.dtype.itemsize))
        room = self.buffers.get("tile", (max(step, _PAGED_BYTES * self.direct),), np.dtype("u1"))
        return (row * self.cuts.counts[-1] + column) * step, room[:size]


def _made_direct(file: IO[bytes]) -> bool:
    if sys.platform == "linux":
        import fcntl

        flags = fcntl.fcntl(file, fcntl.F_GETFL)
        try:
            fcntl.fcntl(file, fcntl.F_SETFL, flags | os.O_DIRECT)
            os.pwrite(file.fileno(), mmap.mmap(-1, _PAGE_BYTES), 0)  # Some refuse only now.
        except OSError:
            fcntl.fcntl(file, fcntl.F_SETFL, flags)
        else:
            return True
    return False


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
            name = row if self.by == "rows" else column
            data = np.ascontiguousarray(values, self.dtype).reshape(-1).view(np.uint8)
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
