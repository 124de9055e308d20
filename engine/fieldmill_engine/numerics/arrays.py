"""Shapes, blocks of arrays, and the integer wavenumbers of an FFT."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

Array = NDArray[Any]
Shape = tuple[int, ...]
Box = tuple[slice, ...]
"""A block of an array: on each axis, a slice that has a start and a stop."""


def outer(vectors: Sequence[Array]) -> list[Array]:
    """One vector per axis, each shaped to broadcast along its own axis."""
    return list(np.meshgrid(*vectors, indexing="ij", sparse=True, copy=False))


def signed_modes(size: int) -> Array:
    """Integer wavenumbers in FFT order. The Nyquist mode of an even size counts as positive."""
    modes = np.arange(size)
    return np.where(2 * modes > size, modes - size, modes)


def fast_size(size: int) -> int:
    return int(fft.next_fast_len(size, real=True))


def lattice_size(least: int) -> int:
    """The next size that transforms fast: even, with no prime factor above 7."""
    if least <= 1:
        return least
    odd = [1]
    for prime in 3, 5, 7:
        odd = [
            n * prime**p for n in odd for p in range(least.bit_length()) if n * prime**p <= least
        ]
    return min(n << max((-(-least // n) - 1).bit_length(), 1) for n in odd)


def half_shape(lattice: Shape) -> Shape:
    """The shape of the modes that a real transform keeps."""
    return (*lattice[:-1], lattice[-1] // 2 + 1)


def real_planes(size: int) -> tuple[int, ...]:
    """The indices along a real transform's last axis that are their own negatives."""
    return (0, size // 2) if size % 2 == 0 else (0,)


def negated(values: Array) -> Array:
    """`values` at index −k, with each axis wrapped around."""
    axes = tuple(range(values.ndim))
    return np.roll(np.flip(values), 1, axes) if axes else values.copy()


def whole(shape: Sequence[int]) -> Box:
    return tuple(slice(0, n) for n in shape)


def shape_of(box: Box) -> Shape:
    return tuple(part.stop - part.start for part in box)


def boxes(within: Box, steps: Sequence[int]) -> Iterator[Box]:
    """Cut a box into blocks of at most `steps`, in array order."""
    cuts = [
        [slice(at, min(at + step, part.stop)) for at in range(part.start, part.stop, step)]
        for part, step in zip(within, steps, strict=True)
    ]
    return itertools.product(*cuts)


def block_counts(shape: Sequence[int], steps: Sequence[int]) -> Shape:
    """How many blocks of `steps` cover each axis."""
    return tuple(-(-n // step) for n, step in zip(shape, steps, strict=True))


def block_shape(shape: Sequence[int], room: int) -> Shape:
    """The block of at most `room` points, or of one, that is whole on as many last axes as fit."""
    steps: list[int] = []
    for n in reversed(shape):
        steps.insert(0, max(min(n, room), 1))
        room //= n
    return tuple(steps)


def pieces(block: Array, dtype: Any) -> Iterator[Array]:
    """Flat runs of its values that stay in the cache. What is written to them goes to the block."""
    flags: Any = ("external_loop", "buffered", "zerosize_ok")
    size = 2**17 // np.dtype(dtype).itemsize
    runs: Any
    with np.nditer(
        [block], flags, [["readwrite"]], [dtype], casting="same_kind", buffersize=size
    ) as runs:
        yield from runs


def map_in_place(function: Callable[[Array], Array], block: Array) -> None:
    """A few values at a time, in float64."""
    for piece in pieces(block, float):
        piece[...] = function(piece)


def combine(matrix: Array, parts: Sequence[Array]) -> list[Array]:
    """matrix · v for every v of an outer grid. Skipping zeros keeps the terms one-dimensional."""
    rows = (sum(m * part for m, part in zip(row, parts, strict=True) if m) for row in matrix)
    return [np.asarray(row) for row in rows]


def norm(parts: Sequence[Array]) -> Array:
    return np.sqrt(sum(part * part for part in parts))


def cell_edges(centres: Array, single: float = 1.0) -> Array:
    """Half way between neighbours, and as far beyond the ends. A `single` cell has this width."""
    steps = np.diff(centres) if len(centres) > 1 else np.array([single])
    return np.r_[centres[0] - steps[0] / 2, centres + np.r_[steps, steps[-1]][: len(centres)] / 2]
