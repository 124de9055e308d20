"""A lattice's covariance applied to point sources on its grid, by FFT and a block at a time."""

import math

import numpy as np

from fieldmill_engine.numerics import threads
from fieldmill_engine.numerics.arrays import Array, Shape, boxes, whole
from fieldmill_engine.numerics.buffers import Buffers
from fieldmill_engine.numerics.fourier.lines import Lines

_BLOCK_BYTES = 2**19  # Of modes that are worked on together, and stay in the second-level cache.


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
        self._fft, self._buffers = Lines(), Buffers()
        room, rest = _BLOCK_BYTES // self._complex.itemsize, power.shape[1:]

        across, step = power.reshape(len(power), -1), max(room // lattice[0] // 8 * 8, 8)
        self._columns = [
            (span, np.repeat(across[:, span], 2, -1))
            for (span,) in boxes(whole(across.shape[1:]), [step])
        ]
        self._slabs, plane = [], math.prod(shape[1:])
        for (span,) in boxes(whole(shape[:1]), [max(room // math.prod(rest), 1)]):
            held = slice(*np.searchsorted(nodes, [span.start * plane, span.stop * plane]))
            rows, columns = np.divmod(nodes[held] - span.start * plane, shape[-1])
            rows, row_of = np.unique(rows, return_inverse=True)  # Only these need a transform.
            index = np.unravel_index(rows, (span.stop - span.start, *shape[1:-1]))
            self._slabs.append((span, held, index, row_of * shape[-1] + columns))

    def add(self, sources: Array, field: Array) -> None:
        """Add Σ source·R(x − node) to a contiguous field."""
        modes = self._buffers.get("modes", (self._shape[0], *self._modes[1:]), self._complex)
        field = field.reshape(self._shape)
        threads.each(
            lambda slab: self._forward(sources[slab[1]], *slab[2:], modes[slab[0]]), self._slabs
        )
        across = modes.reshape(len(modes), -1)
        threads.each(lambda block: self._weigh(across[:, block[0]], block[1]), self._columns)
        threads.each(lambda slab: self._backward(modes[slab[0]], field[slab[0]]), self._slabs)

    def _forward(self, sources: Array, index: tuple[Array, ...], places: Array, out: Array) -> None:
        if not len(sources):
            out[...] = 0
            return
        rows = np.zeros((len(index[0]), self._shape[-1]), self._real)
        rows.reshape(-1)[places] = sources
        waves = np.empty((len(rows), out.shape[-1]), self._complex)
        shape, middle = (len(out), *self._shape[1:-1], out.shape[-1]), self._lattice[1:-1]
        planes = self._buffers.get("planes", shape, self._complex) if middle else out
        planes[...] = 0
        planes[index] = self._fft.forward(rows, waves, 1, self._lattice[-1:])
        if middle:
            self._fft.forward(planes, out, 1, middle)

    def _weigh(self, modes: Array, power: Array) -> None:
        """There and back along the first axis. `power` has each weight twice in a row."""
        padded = self._buffers.get("columns", (len(power), modes.shape[1]), self._complex)
        parts = self._fft.forward(modes, padded, 0, self._lattice[:1]).view(self._real)
        parts *= power
        self._fft.inverse(padded, modes, 0, self._lattice[:1])

    def _backward(self, modes: Array, field: Array) -> None:
        values = self._buffers.get("values", field.shape, self._real)
        field += self._fft.inverse(modes, values, 1, self._lattice[1:])
