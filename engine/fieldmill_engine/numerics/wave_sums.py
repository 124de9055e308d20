"""Sums of plane waves whose wavenumbers form a sheared tensor product, as matrix products."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from fieldmill_engine.numerics import threads
from fieldmill_engine.numerics.arrays import (
    Array,
    Box,
    Shape,
    boxes,
    combine,
    outer,
    shape_of,
    whole,
)

_LONGEST_TABLE = 1024  # A longer axis is cut into blocks, which share one table.
_PIECE_POINTS = 2**17
_LEAST_PAIRED = 32  # On fewer places, pairing the waves costs more than it saves.


@dataclass(frozen=True, eq=False)
class Waves:
    """The wavenumbers `shear`·q in radians per step, for each q in the outer product of `nodes`.

    `shear` is upper triangular with ones on its diagonal. If `real`, sums keep their real part.
    """

    nodes: tuple[Array, ...]
    shear: Array
    real: bool

    @property
    def shape(self) -> Shape:
        return tuple(map(len, self.nodes))

    def wavenumbers(self) -> list[Array]:
        """One array for each axis. They broadcast together."""
        return combine(self.shear, outer(self.nodes))

    def at(self, amplitudes: Array, places: Sequence[Array]) -> Array:
        """The sum on the outer product of whole `places`, in double precision."""
        box = tuple(slice(int(each.min()), int(each.max()) + 1) for each in places)
        out = np.zeros(shape_of(box), float if self.real else complex)
        WaveSum(self, box, np.dtype(complex)).add(amplitudes, out)
        if all((np.diff(each) == 1).all() for each in places):
            return out
        return out[np.ix_(*(each - each.min() for each in places))]


class WaveSum:
    """Σ amplitude·e^(ik·j) over a box of indices j, in a complex dtype. Threads may share it."""

    def __init__(self, waves: Waves, box: Box, dtype: np.dtype[Any]) -> None:
        self._shape, self._real, self._dtype = shape_of(box), waves.real, dtype
        self._tables, self._shifts, self._twiddles = [], [], []
        self._nodes, self.blocks = waves.shape, [*boxes(whole(waves.shape), _block(waves.shape))]
        for axis, (q, part) in enumerate(zip(waves.nodes, box, strict=True)):
            places = np.arange(part.start, part.stop)
            size = block_length(len(places))
            self._tables.append(self._phases(places[:size], q))
            self._shifts.append(self._phases(places[::size] - part.start, q))
            later = range(axis + 1, len(box))
            self._twiddles.append(
                [
                    (other, self._phases(places, waves.shear[axis, other] * waves.nodes[other]))
                    for other in later
                    if waves.shear[axis, other]
                ]
            )
        last = (
            self._tables[-1].conj().view(np.finfo(dtype).dtype) if self._real else self._tables[-1]
        )
        self._tables[-1] = np.ascontiguousarray(last.T)
        self._pairs = {}
        for axis, (q, table) in enumerate(zip(waves.nodes[:-1], self._tables, strict=False)):
            if len(table) >= _LEAST_PAIRED and (pairs := _Pairs.of(q)):
                self._pairs[axis], self._tables[axis] = pairs, pairs.table(table)

    def add(self, amplitudes: Array | Callable[[int], Array], out: Array) -> None:
        """A function gives the amplitudes of each of the `blocks`."""
        with threads.one_blas_thread():
            if len(self._shape) == 1:
                values = amplitudes(0) if callable(amplitudes) else amplitudes
                self._add_last(np.asarray(values, self._dtype), out)
                return
            step = max(_PIECE_POINTS // math.prod(self._shape[1:]), 1)
            pieces = list(boxes(whole(self._shape[:1]), [step]))
            threads.each(partial(self._finish, self._first_axis(amplitudes), out), pieces)

    def _first_axis(self, amplitudes: Array | Callable[[int], Array]) -> Array:
        if not callable(amplitudes):
            return self._along(0, np.asarray(amplitudes, self._dtype))
        if len(self.blocks) == 1:
            return self._along(0, amplitudes(0))
        out = np.empty((self._shape[0], *self._nodes[1:]), self._dtype)
        for number, (_, part, *_) in enumerate(self.blocks):
            out[:, part] = self._along(0, amplitudes(number), part)
        return out

    @threads.one_blas_thread()  # Some libraries have a setting for each thread.
    def _finish(self, values: Array, out: Array, rows: Box) -> None:
        values = values[rows]
        for axis in range(1, len(self._shape) - 1):
            values = self._along(axis, values)
        self._add_last(values, out[rows])

    def _along(self, axis: int, values: Array, following: slice = slice(None)) -> Array:
        """From the nodes of an axis to its places, for some nodes of the `following` one."""
        done, later, shifts = values.shape[:axis], values.shape[axis + 1 :], self._shifts[axis]
        values = values.reshape(-1, 1, values.shape[axis], math.prod(later))
        table = self._tables[axis]
        if len(shifts) > 1:
            values = values * shifts[..., None]
        if axis in self._pairs:
            values = self._pairs[axis].amplitudes(values)
        values = (table @ np.ascontiguousarray(values).view(table.dtype)).view(self._dtype)
        values = values.reshape(*done, -1, *later)[(*whole(done), slice(self._shape[axis]))]
        for other, twiddle in self._twiddles[axis]:
            spread = [n if n_axis in (axis, other) else 1 for n_axis, n in enumerate(values.shape)]
            values *= (twiddle[:, following] if other == axis + 1 else twiddle).reshape(spread)
        return values

    def _add_last(self, values: Array, out: Array) -> None:
        done, shifts, table = values.shape[:-1], self._shifts[-1], self._tables[-1]
        values = values[..., None, :] * shifts if len(shifts) > 1 else np.ascontiguousarray(values)
        values = values.view(table.dtype).reshape(-1, len(table)) @ table
        out += values.reshape(*done, -1)[..., : self._shape[-1]]

    def _phases(self, places: Array, wavenumbers: Array) -> Array:
        return np.exp(1j * np.outer(places, wavenumbers)).astype(self._dtype, copy=False)


@dataclass(frozen=True)
class _Pairs:
    """Opposite waves share a cosine and a sine, which make a real table and halve the products.

    The nodes from zero up come first, and the rest are the opposites of some of them.
    """

    count: int
    paired: slice
    opposites: slice

    @classmethod
    def of(cls, nodes: Array) -> Self | None:
        count, first = int((nodes >= 0).sum()), int(nodes[0] == 0)
        paired = slice(first, first + len(nodes) - count)
        for way in slice(count, None), slice(None, count - 1, -1):
            if count < len(nodes) and np.array_equal(nodes[way], -nodes[:count][paired]):
                return cls(count, paired, way)
        return None

    def table(self, phases: Array) -> Array:
        return np.hstack([phases[:, : self.count].real, phases[:, : self.count].imag])

    def amplitudes(self, values: Array) -> Array:
        """Of the cosines and then the sines, from those of the nodes on the third axis of four."""
        out = np.empty((*values.shape[:2], 2, self.count, values.shape[3]), values.dtype)
        for alone in slice(self.paired.start), slice(self.paired.stop, self.count):
            out[:, :, :, alone] = values[:, :, None, alone]
        a, b = values[:, :, self.paired], values[:, :, self.opposites]
        np.add(a, b, out=out[:, :, 0, self.paired])
        np.subtract(a, b, out=out[:, :, 1, self.paired])
        out[:, :, 1] *= 1j
        return out.reshape(*values.shape[:2], -1, values.shape[3])


def _block(nodes: Shape) -> Shape:
    """Of the amplitudes that are drawn at a time. Only a middle axis can be cut."""
    if len(nodes) < 3:
        return nodes
    return nodes[0], max(_PIECE_POINTS * nodes[1] // math.prod(nodes), 1), *nodes[2:]


def block_length(size: int) -> int:
    return -(-size // -(-size // _LONGEST_TABLE))


def products(nodes: Shape, shape: Shape) -> float:
    """The real multiplications in one real sum."""
    stages = (math.prod(shape[: a + 1]) * math.prod(nodes[a:]) for a in range(len(shape)))
    return 4 * sum(stages) - 2 * math.prod(shape) * nodes[-1]


def entries(nodes: Shape, shape: Shape) -> tuple[int, int]:
    """The complex numbers that a sum keeps, at most, and those that it works on."""
    kept = sum(
        (block_length(n) + n // _LONGEST_TABLE) * nodes[a] + n * sum(nodes[a + 1 :])
        for a, n in enumerate(shape)
    )
    piece = max(_PIECE_POINTS, math.prod(shape[1:])) if shape[1:] else shape[0]
    piece = min(piece, math.prod(shape))
    stages = [piece * math.prod(nodes[a:]) // math.prod(shape[a:]) for a in range(2, len(shape))]
    first = shape[0] * (math.prod(nodes[1:]) + math.prod(_block(nodes)[1:]))
    return kept, first + 3 * max(stages, default=0) + piece


def drawn_at_once(nodes: Shape) -> int:
    return math.prod(_block(nodes))
