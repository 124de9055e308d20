"""Realizations on a lattice: noise × weights, an inverse FFT, and a crop."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from fieldmill_engine.covariance import folding
from fieldmill_engine.methods.base import Options
from fieldmill_engine.methods.lattice.weights import Factor
from fieldmill_engine.numerics import fourier, threads
from fieldmill_engine.numerics.arrays import (
    Array,
    Box,
    Shape,
    block_shape,
    boxes,
    half_shape,
    whole,
)
from fieldmill_engine.numerics.jit import kernel
from fieldmill_engine.numerics.noise import Noise

_BATCH_POINTS = 2**15
# Of modes that are worked on together, and stay in the second-level cache. Half spectra have one
# column beyond a power of two.
_BLOCK_BYTES = 2**19 + 2**15
_TILE = 1024

_Block = tuple[Box, Noise, Array | None]
"""Some modes, their noise, and the factor that mixes it unless that is fused in."""


class LatticeSampler:
    """Makes realizations of a system of fields of zero mean. Threads may share it.

    Main memory is crossed twice. Blocks that are whole on the first axis are drawn, transformed
    along it and put down. Blocks that are whole on the others are then taken up and finished.

    With `columns`, an even-starting range of the last axis, `factor` holds those columns alone.
    """

    def __init__(
        self,
        shape: Shape,
        lattice: Shape,
        factor: Factor,
        streams: Sequence[Array],
        options: Options,
        columns: slice | None = None,
    ) -> None:
        dtype, fixed = options.dtype, options.fixed
        self._shape, self._lattice, self._streams, self._dtype = shape, lattice, streams, dtype
        self._real, self._complex = dtype.kind == "f", np.result_type(dtype, np.complex64)
        self._fft, self._local = fourier.LIBRARIES[options.library](), threading.local()
        # Small fields are transformed several at a time. An FFT library may round a row differently
        # by its place in a batch, so each realization always has the same place in the same batch.
        self._batch = 2 ** int(math.log2(max(_BATCH_POINTS // math.prod(lattice), 1)))
        self._room = _BLOCK_BYTES // self._complex.itemsize
        columns = columns or slice(0, half_shape(lattice)[-1] if self._real else lattice[-1])
        self._held = (*lattice[:-1], columns.stop - columns.start)
        # One real field has its amplitudes fused into the noise. Other systems are mixed after.
        fused = len(streams) == 1 and self._real
        # Amplitudes this far below rounding would only feed slow subnormal numbers to the FFT.
        floors = [1e-20 * np.abs(entry).max() for entry in factor.values()]
        self._blocks: list[_Block] = []
        for box in self._first_blocks():
            parts = [folding.unfold(entry, self._held, box) for entry in factor.values()]
            parts = [np.where(np.abs(p) < low, 0, p) for p, low in zip(parts, floors, strict=True)]
            last = slice(box[-1].start + columns.start, box[-1].stop + columns.start)
            noise = Noise(lattice, parts[0] if fused else None, dtype, fixed, (*box[:-1], last))
            self._blocks.append((box, noise, None if fused else noise.lay_out(parts)))

    def realize(self, start: int, stop: int) -> list[Array]:
        out = [np.empty((stop - start, *self._shape), self._dtype) for _ in self._streams]
        for first in range(start - start % self._batch, stop, self._batch):
            rows = slice(max(start - first, 0), min(stop - first, self._batch))
            into = slice(first + rows.start - start, first + rows.stop - start)
            self._leading(first, partial(self._last_axis, [each[into] for each in out], rows))
        return out

    def leading_axes(self, number: int) -> Array:
        """The first field of one realization, transformed and cropped on all axes but the last."""
        out = np.empty((*self._shape[:-1], self._held[-1]), self._complex)

        def keep(_: int, box: Box, modes: Array) -> None:
            out[box] = modes[number % self._batch]

        self._leading(number - number % self._batch, keep)
        return out

    def _last_axis(self, out: list[Array], rows: slice, field: int, box: Box, modes: Array) -> None:
        """Finish a block, and keep some `rows` of its batch."""
        size, kept, into = self._lattice[-1], self._shape[-1], out[field][(slice(None), *box)]
        if not self._real:
            into[...] = self._fft.along(modes, modes.ndim - 1)[rows, ..., :kept]
        # FFTW rounds by the alignment of its data, which must not vary with the place in `out`.
        elif self._batch == 1 and kept == size and size % 4 == 0:
            self._fft.to_real(modes, into)
        else:
            values = self._buffer("rows", (*modes.shape[:-1], size), self._dtype)
            self._fft.to_real(modes, values)
            into[...] = values[rows, ..., :kept]

    def _leading(self, first: int, finish: Callable[[int, Box, Array], None]) -> None:
        """Transform and crop the batch that starts at `first` on all axes but the last.

        `finish` takes a field's number, a range of the first axis, and its values in a buffer.
        """
        step = (
            max(self._room // math.prod(self._held[1:]), 1) if self._batch == 1 else self._shape[0]
        )

        def take_up(field: int, half_done: Array, box: Box) -> None:
            modes = half_done[(slice(None), *box)]
            if modes.ndim > 3 and self._batch == 1:  # Memory is far faster read in order.
                modes, source = self._buffer("planes", modes.shape), modes
                modes[...] = source
            modes = modes[..., : self._held[-1]]
            # Cropping after each axis keeps its padding out of the later transforms.
            for axis, kept in enumerate(self._shape[1:-1], start=2):
                modes = self._fft.along(modes, axis)[(slice(None),) * axis + (slice(kept),)]
            finish(field, box, modes)

        ranges = list(boxes(whole(self._shape[:-1][:1]), [step][: len(self._shape) - 1]))
        for field, half_done in enumerate(self._first_axis(first)):
            threads.each(partial(take_up, field, half_done), ranges)

    def _first_blocks(self) -> Iterator[Box]:
        held = self._held
        steps = [held[0], *block_shape(held[1:], self._room // held[0])]
        if self._batch > 1 or len(held) == 1:
            steps = list(held)
        elif steps[-1] < held[-1]:  # Whole vectors, but no power of two, for the cache.
            steps[-1] = max(steps[-1] // 8 * 8 - 4, 12) if self._real else held[-1]
        return boxes(whole(held), steps)

    def _first_axis(self, first: int) -> Array:
        """The modes of every field of a batch, transformed on the first axis unless it is alone."""
        if len(self._blocks) == 1:
            modes = self._drawn(first, self._blocks[0])
            return self._fft.along(modes, 2)[:, :, : self._shape[0]] if modes.ndim > 3 else modes
        *leading, last = self._held
        shape = (len(self._streams), self._batch, self._shape[0], *leading[1:], last + last % 2)
        half_done = self._buffer("all", shape)

        def put_down(block: _Block) -> None:
            (_, *box), modes = block[0], self._fft.across(self._drawn(first, block), 2)
            width = box[-1].stop - box[-1].start
            half_done[:, :, :, *box] = modes[:, :, : self._shape[0], ..., :width]

        threads.each(put_down, self._blocks)
        return half_done

    def _drawn(self, first: int, block: _Block) -> Array:
        _, noise, mixing = block
        modes = self._buffer("block", (len(self._streams), self._batch, *noise.shape))
        for stream, out in zip(self._streams, modes, strict=True):
            noise.draw(stream, first, out)
        if mixing is not None:
            real = modes.real.dtype
            factor = mixing.reshape(len(mixing), -1).view(real)
            _mix(modes.reshape(*modes.shape[:2], -1).view(real), factor)
        return modes

    def _buffer(self, name: str, shape: Shape, dtype: np.dtype[Any] | None = None) -> Array:
        """This thread's. They are kept, because fresh pages cost a fault each."""
        buffers: dict[Any, Array] = vars(self._local)
        if (key := (name, shape)) not in buffers:
            buffers[key] = np.empty(shape, dtype or self._complex)
        return buffers[key]


@kernel
def _mix(modes: Any, factor: Any) -> None:
    """Multiply by a lower triangular matrix, given row by row. Going upward needs no copy.

    Real and imaginary parts alternate: a loop over complex numbers would not be vectorized.
    """
    fields, batch, size = modes.shape
    for index in range(batch):
        for start in range(0, size, _TILE):
            stop = min(start + _TILE, size)
            for j in range(fields - 1, -1, -1):
                out, row = modes[j, index, start:stop], j * (j + 1) // 2
                own = factor[row + j, start:stop]
                for m in range((stop - start) // 2):
                    out[2 * m] *= own[2 * m]  # The diagonal is real.
                    out[2 * m + 1] *= own[2 * m]
                for k in range(j):
                    z, weight = modes[k, index, start:stop], factor[row + k, start:stop]
                    for m in range((stop - start) // 2):
                        a, b, c, d = weight[2 * m], weight[2 * m + 1], z[2 * m], z[2 * m + 1]
                        out[2 * m] += a * c - b * d
                        out[2 * m + 1] += a * d + b * c
