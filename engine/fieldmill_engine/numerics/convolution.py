"""A lattice's covariance applied to point sources on its grid, by FFT and a block at a time."""

import math
import threading

import numpy as np
from scipy import fft

from fieldmill_engine.numerics import fourier
from fieldmill_engine.numerics.arrays import Array, Shape, block_shape, boxes, whole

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
        self._inverse, self._local = fourier.Scipy(), threading.local()
        room, rest = _BLOCK_BYTES // self._complex.itemsize, power.shape[1:]

        steps = list(block_shape(rest, max(room // lattice[0], 12)))
        self._columns = [
            ((slice(None), *box), np.repeat(power[:, *box], 2, -1))
            for box in boxes(whole(rest), steps)
        ]
        self._slabs, plane = [], math.prod(shape[1:])
        for (span,) in boxes(whole(shape[:1]), [max(room // math.prod(rest), 1)]):
            held = slice(*np.searchsorted(nodes, [span.start * plane, span.stop * plane]))
            rows, columns = np.divmod(nodes[held] - span.start * plane, shape[-1])
            rows, row_of = np.unique(rows, return_inverse=True)  # Only these need a transform.
            index = np.unravel_index(rows, (span.stop - span.start, *shape[1:-1]))
            self._slabs.append((span, held, index, row_of * lattice[-1] + columns))

    def add(self, sources: Array, field: Array) -> None:
        """Add Σ source·R(x − node) to a contiguous field."""
        if not hasattr(self._local, "modes"):  # Kept, because fresh pages cost a fault each.
            self._local.modes = np.empty((self._shape[0], *self._modes[1:]), self._complex)
        modes, field = self._local.modes, field.reshape(self._shape)
        for span, held, index, places in self._slabs:
            self._forward(sources[held], index, places, modes[span])
        for box, power in self._columns:
            self._weigh(modes[box], power)
        for span, *_ in self._slabs:
            field[span] += self._backward(modes[span])

    def _forward(self, sources: Array, index: tuple[Array, ...], places: Array, out: Array) -> None:
        out[...] = 0
        if not len(sources):
            return
        rows = np.zeros((len(index[0]), self._lattice[-1]), self._real)
        rows.reshape(-1)[places] = sources
        out[index] = fft.rfft(rows)
        for axis in range(out.ndim - 2, 0, -1):
            part = out[:, *map(slice, self._shape[1:axis])]
            result = fft.fft(part, axis=axis, overwrite_x=True)
            if not np.may_share_memory(result, part):
                part[...] = result

    def _weigh(self, modes: Array, power: Array) -> None:
        """There and back along the first axis. `power` has each weight twice in a row."""
        padded = np.empty((self._lattice[0], *modes.shape[1:]), self._complex)
        padded[: len(modes)], padded[len(modes) :] = modes, 0
        padded = fft.fft(padded, axis=0, overwrite_x=True)
        parts = padded.view(self._real)
        parts *= power
        modes[...] = self._inverse.along(padded, 0)[: len(modes)]

    def _backward(self, modes: Array) -> Array:
        for axis, kept in enumerate(self._shape[1:-1], start=1):
            modes = self._inverse.along(modes, axis)[(slice(None),) * axis + (slice(kept),)]
        values = np.empty((*modes.shape[:-1], self._lattice[-1]), self._real)
        self._inverse.to_real(modes, values)
        return values[..., : self._shape[-1]]
