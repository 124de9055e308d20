"""A lattice's covariance applied to point sources on its grid, by FFT and a block at a time."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from fieldmill_engine.numerics import buffers, threads
from fieldmill_engine.numerics.arrays import Array, Shape, boxes, whole
from fieldmill_engine.numerics.fourier.lines import Lines, Weights

_BLOCK_BYTES = 2**20  # Of modes that are worked on together.


class _Slab(NamedTuple):
    """A range of the first axis. Only the rows that hold a source need their first transform."""

    span: slice
    sources: slice
    rows: Array
    places: Array
    """Of the sources, in those rows."""


class Convolution:
    """For sources at fixed `nodes`, which are ascending flat indices. Threads may share it.

    `power` holds the weights of the half lattice, in the precision to work in. Each axis is padded
    just before its transform and cropped just after its inverse, so no whole lattice is held.
    """

    def __init__(self, shape: Shape, lattice: Shape, power: Array, nodes: Array) -> None:
        if len(shape) == 1:  # A single row.
            shape, lattice, power = (1, *shape), (1, *lattice), power[None]
        self._shape, self._lattice, self._modes = shape, lattice, power.shape
        self._real, self._complex = power.dtype, np.result_type(power, np.complex64)
        self._fft, self._buffers = Lines(), buffers.shared()
        room, across = _BLOCK_BYTES // self._complex.itemsize, power.reshape(len(power), -1)

        spans = boxes(whole(across.shape[1:]), [max(room // lattice[0] // 16 * 16, 16)])
        self._columns = [(span, Weights(across[:, span])) for (span,) in spans]
        self._slabs, plane = [], math.prod(shape[1:])
        for (span,) in boxes(whole(shape[:1]), [max(room // across.shape[1], 1)]):
            held = slice(*np.searchsorted(nodes, [span.start * plane, span.stop * plane]))
            rows, columns = np.divmod(nodes[held] - span.start * plane, shape[-1])
            rows, row_of = np.unique(rows, return_inverse=True)
            self._slabs.append(_Slab(span, held, rows, row_of * shape[-1] + columns))

    def add(self, sources: Array, field: Array) -> None:
        """Add Σ source·R(x − node) to a contiguous field."""
        modes = self._buffers.get("lattice", (self._shape[0], *self._modes[1:]), self._complex)
        across = modes.reshape(len(modes), -1)
        sources, field = sources.astype(self._real), field.reshape(self._shape)
        threads.in_passes(
            [partial(self._forward, sources, modes, slab) for slab in self._slabs],
            [partial(self._fft.convolve, across[:, span], each) for span, each in self._columns],
            [partial(self._backward, modes, field, slab) for slab in self._slabs],
        )

    def _forward(self, sources: Array, modes: Array, slab: _Slab) -> None:
        out, middle = modes[slab.span], self._lattice[1:-1]
        if not len(slab.rows):
            out[...] = 0
            return
        rows = np.zeros((len(slab.rows), self._shape[-1]), self._real)
        rows.reshape(-1)[slab.places] = sources[slab.sources]
        waves = np.empty((len(rows), out.shape[-1]), self._complex)
        self._fft.forward(rows, waves, 1, self._lattice[-1:])
        shape = (len(out), *self._shape[1:-1], out.shape[-1])
        planes = self._buffers.get("block", shape, self._complex) if middle else out
        planes.reshape(-1).view(np.uint8).fill(0)  # Bytes are cleared far faster.
        planes.reshape(-1, shape[-1])[slab.rows] = waves
        if middle:
            self._fft.forward(planes, out, 1, middle)

    def _backward(self, modes: Array, field: Array, slab: _Slab) -> None:
        part, sizes = field[slab.span], self._lattice[1:]
        if part.dtype == self._real:
            self._fft.add_inverse(modes[slab.span], part, 1, sizes)
        else:
            values = self._buffers.get("block", part.shape, self._real)
            part += self._fft.inverse(modes[slab.span], values, 1, sizes)
