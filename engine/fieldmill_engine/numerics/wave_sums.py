"""Sums of plane waves whose wavenumbers form a sheared tensor product, as matrix products."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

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
        for axis, (q, part) in enumerate(zip(waves.nodes, box, strict=True)):
            places = np.arange(part.start, part.stop)
            size = _block_length(len(places))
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

    def add(self, amplitudes: Array, out: Array) -> None:
        values = np.asarray(amplitudes, self._dtype)
        with threads.one_blas_thread():
            if len(self._shape) == 1:
                out += self._last_axis(values)
                return
            step = max(_PIECE_POINTS // math.prod(self._shape[1:]), 1)
            pieces = list(boxes(whole(self._shape[:1]), [step]))
            threads.each(partial(self._finish, self._along(0, values), out), pieces)

    @threads.one_blas_thread()  # Some libraries have a setting for each thread.
    def _finish(self, values: Array, out: Array, rows: Box) -> None:
        values = values[rows]
        for axis in range(1, len(self._shape) - 1):
            values = self._along(axis, values)
        out[rows] += self._last_axis(values)

    def _along(self, axis: int, values: Array) -> Array:
        """From the nodes of an axis to its places."""
        done, later, shifts = values.shape[:axis], values.shape[axis + 1 :], self._shifts[axis]
        values = values.reshape(-1, 1, values.shape[axis], math.prod(later))
        values = self._tables[axis] @ (values * shifts[..., None] if len(shifts) > 1 else values)
        values = values.reshape(*done, -1, *later)[(*whole(done), slice(self._shape[axis]))]
        for other, twiddle in self._twiddles[axis]:
            spread = [n if n_axis in (axis, other) else 1 for n_axis, n in enumerate(values.shape)]
            values *= twiddle.reshape(spread)
        return values

    def _last_axis(self, values: Array) -> Array:
        done, shifts, table = values.shape[:-1], self._shifts[-1], self._tables[-1]
        values = values[..., None, :] * shifts if len(shifts) > 1 else np.ascontiguousarray(values)
        values = values.view(table.dtype).reshape(-1, len(table)) @ table
        return values.reshape(*done, -1)[..., : self._shape[-1]]

    def _phases(self, places: Array, wavenumbers: Array) -> Array:
        return np.exp(1j * np.outer(places, wavenumbers)).astype(self._dtype, copy=False)


def _block_length(size: int) -> int:
    return -(-size // -(-size // _LONGEST_TABLE))


def products(nodes: Shape, shape: Shape) -> float:
    """The real multiplications in one real sum."""
    stages = (math.prod(shape[: a + 1]) * math.prod(nodes[a:]) for a in range(len(shape)))
    return 4 * sum(stages) - 2 * math.prod(shape) * nodes[-1]


def entries(nodes: Shape, shape: Shape) -> tuple[int, int]:
    """The complex numbers that a sum keeps, at most, and those that it works on."""
    kept = sum(
        (_block_length(n) + n // _LONGEST_TABLE) * nodes[a] + n * sum(nodes[a + 1 :])
        for a, n in enumerate(shape)
    )
    piece = max(_PIECE_POINTS, math.prod(shape[1:])) if shape[1:] else shape[0]
    piece = min(piece, math.prod(shape))
    stages = [piece * math.prod(nodes[a:]) // math.prod(shape[a:]) for a in range(2, len(shape))]
    return kept, 2 * shape[0] * math.prod(nodes[1:]) + 2 * max(stages, default=0) + piece
