"""Realizations on a lattice: noise × weights, an inverse FFT, and a crop."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from fieldmill_engine.covariance import folding
from fieldmill_engine.methods.base import Options
from fieldmill_engine.methods.lattice.weights import Factor
from fieldmill_engine.numerics import buffers, threads
from fieldmill_engine.numerics.arrays import (
    Array,
    Box,
    Shape,
    block_shape,
    boxes,
    half_shape,
    pieces,
    whole,
)
from fieldmill_engine.numerics.buffers import aligned
from fieldmill_engine.numerics.fourier.lines import Lines
from fieldmill_engine.numerics.mixing import Mixing
from fieldmill_engine.numerics.noise import Noise

_BATCH_POINTS = 2**15
# Of modes that are worked on together, and stay in the cache. Half spectra have one column
# beyond a power of two.
_BLOCK_BYTES = 2**20 + 2**16

_Block = tuple[Box, Noise, Mixing | None]
"""Some modes, their noise, and the factor that mixes it unless that is fused in."""


class LatticeSampler:
    """Makes realizations of a system of fields of zero mean. Threads may share it.

    Main memory is crossed twice. Blocks that are whole on the first axis are drawn, transformed
    along it and put down. Blocks that are whole on the others are then taken up and finished.

    With `columns`, an even-starting range of the last axis, `factor` holds those columns alone.
    It may be a function that gives a box of it, so that it is never held twice.
    """

    def __init__(
        self,
        shape: Shape,
        lattice: Shape,
        factor: Factor | Callable[[Box], Factor],
        streams: Sequence[Array],
        options: Options,
        columns: slice | None = None,
    ) -> None:
        dtype, fixed = options.dtype, options.fixed
        self._shape, self._lattice, self._streams, self._dtype = shape, lattice, streams, dtype
        self._real, self._complex = dtype.kind == "f", np.result_type(dtype, np.complex64)
        self._fft, self._buffers = Lines(options.library, len(shape) == 1), buffers.shared()
        # Small fields are transformed several at a time. An FFT library may round a row differently
        # by its place in a batch, so each realization always has the same place in the same batch.
        self._batch = 2 ** int(math.log2(max(_BATCH_POINTS // math.prod(lattice), 1)))
        self._room = _BLOCK_BYTES // self._complex.itemsize
        columns = columns or slice(0, half_shape(lattice)[-1] if self._real else lattice[-1])
        self._held = (*lattice[:-1], columns.stop - columns.start)
        self._width = self._held[-1] + self._held[-1] % 2 * self._real  # As the noise has it.
        # One real field has its amplitudes fused into the noise. Other systems are mixed after.
        fused = len(streams) == 1 and self._real
        if isinstance(factor, dict):
            factor = partial(
                _unfolded, {p: _floored(each) for p, each in factor.items()}, self._held
            )
        step = self._room // math.prod(self._held[1:]) if self._batch == 1 else shape[0]
        self._ranges = [*boxes(whole(shape[:-1][:1]), [max(step, 1)][: len(shape) - 1])]
        self._blocks: list[_Block] = []
        for box in self._first_blocks():
            part = factor(box)
            last = slice(box[-1].start + columns.start, box[-1].stop + columns.start)
            noise = Noise(lattice, part[0, 0] if fused else None, dtype, fixed, (*box[:-1], last))
            mixing = None if fused else Mixing(part, noise.shape, np.finfo(dtype).dtype)
            self._blocks.append((box, noise, mixing))

    def realize(self, start: int, stop: int) -> list[Array]:
        out = [aligned((stop - start, *self._shape), self._dtype) for _ in self._streams]
        for first in range(start - start % self._batch, stop, self._batch):
            rows = slice(max(start - first, 0), min(stop - first, self._batch))
            into = slice(first + rows.start - start, first + rows.stop - start)
            self._finish(first, rows, [each[into] for each in out])
        return out

    def leading_axes(self, number: int) -> list[Array]:
        """One realization, transformed and cropped on all axes but the last.

        The arrays last until this thread next makes a field.
        """
        row, leading = number % self._batch, self._lattice[:-1]
        half_done, steps = self._first_axis(number - row)
        threads.in_passes(steps)
        modes = half_done[:, row]
        if self._shape[1:-1] == leading[1:]:  # With nothing to crop, it needs no second array.
            for field, axis in itertools.product(modes, range(1, len(leading))):
                self._fft.inverse(field, field, axis, leading[axis : axis + 1])
        else:
            out = aligned((len(modes), *self._shape[:-1], self._width), self._complex)
            modes = self._fft.inverse(modes, out, 2, leading[1:])
        return list(modes[..., : self._held[-1]])

    def _finish(self, first: int, rows: slice, out: list[Array]) -> None:
        """Some `rows` of the batch that starts at `first`."""
        done, sizes = min(len(self._shape) - 1, 1), self._lattice

        def take_up(field: int, box: Box) -> None:
            modes, into = half_done[field][:, *box], out[field][:, *box]
            if len(into) == self._batch:
                self._fft.inverse(modes, into, 1 + done, sizes[done:])
            else:
                values = self._buffers.get("batch", (self._batch, *into.shape[1:]), into.dtype)
                into[...] = self._fft.inverse(modes, values, 1 + done, sizes[done:])[rows]

        half_done, steps = (
            self._first_axis(first) if done else (self._drawn(first, self._blocks[0]), [])
        )
        later = [partial(take_up, field, box) for field in range(len(out)) for box in self._ranges]
        threads.in_passes(steps, later)

    def _first_blocks(self) -> Iterator[Box]:
        held = self._held
        steps = [held[0], *block_shape(held[1:], self._room // held[0])]
        if self._batch > 1 or len(held) == 1:
            steps = list(held)
        elif steps[-1] < held[-1]:  # Whole vectors.
            steps[-1] = max(steps[-1] // 8 * 8, 8) if self._real else held[-1]
        return boxes(whole(held), steps)

    def _first_axis(self, first: int) -> tuple[Array, list[Callable[[], None]]]:
        """The modes of every field of a batch, and the steps that transform them on this axis."""
        shape = (len(self._streams), self._batch, self._shape[0], *self._held[1:-1], self._width)
        half_done = self._buffers.get("lattice", shape, self._complex)

        def put_down(block: _Block) -> None:
            (_, *middle, last), modes = block[0], self._drawn(first, block)
            into = half_done[:, :, :, *middle, last.start : last.start + modes.shape[-1]]
            self._fft.inverse(modes, into, 2, self._lattice[:1])

        return half_done, [partial(put_down, block) for block in self._blocks]

    def _drawn(self, first: int, block: _Block) -> Array:
        _, noise, mixing = block
        shape = (len(self._streams), self._batch, *noise.shape)
        modes = self._buffers.get("block", shape, self._complex)
        for stream, out in zip(self._streams, modes, strict=True):
            noise.draw(stream, first, out)
        if mixing:
            mixing.apply(modes)
        return modes


def _floored(entry: Array) -> Array:
    """Amplitudes far below rounding would only feed slow subnormal numbers to the FFT. In place."""
    floor = 1e-20 * max(np.abs(piece).max() for piece in pieces(entry, entry.dtype))
    for piece in pieces(entry, entry.dtype):
        piece[np.abs(piece) < floor] = 0
    return entry


def _unfolded(factor: Factor, held: Shape, box: Box) -> Factor:
    return {pair: folding.unfold(entry, held, box) for pair, entry in factor.items()}
