"""Unscaled transforms of the lines along some axes, from one array into another."""

import functools
import math
from typing import Any

import numpy as np
from scipy import fft

from fieldmill_engine.numerics.arrays import Array, Shape, half_shape
from fieldmill_engine.numerics.buffers import Buffers, aligned
from fieldmill_engine.numerics.fourier import panels, stages
from fieldmill_engine.numerics.fourier.libraries import LIBRARIES
from fieldmill_engine.numerics.fourier.stages import VECTOR_BYTES
from fieldmill_engine.numerics.jit import kernel

_LONGEST = 2**15  # A panel of 2 MiB.
_LONGEST_SERIES = 2**12  # Longer ones come too few at a time to fill the lanes.
_LONG_ROW = 2**7
_WORK_BYTES, _MOST_PANELS = 2**19 + 2**12, 16


class Lines:
    """Threads may share it. The arrays have one precision, and no gaps in their last axis.

    The axes from `first` on are transformed, one for each of the `sizes`. A source that is shorter
    than a size is padded with zeros just before that axis is transformed, and a shorter target is
    cropped just after. If one of the arrays is real, the other holds half of the last axis. For a
    single axis the target may be the source.

    The library takes sizes with a prime factor above 7, odd real ones, and very long ones, with
    a lower limit for `series`. That choice goes by the size, and never by the number of lines.
    """

    def __init__(self, library: str = "scipy", series: bool = False) -> None:
        self._longest = _LONGEST_SERIES if series else _LONGEST
        self._library, self._buffers = LIBRARIES[library](), Buffers()

    def forward(self, source: Array, target: Array, first: int, sizes: Shape) -> Array:
        """Σ x(j)·e^(−2πijk/size). Returns the target."""
        return self._in_turn(source, target, [*enumerate(sizes, first)][::-1], True)

    def inverse(self, source: Array, target: Array, first: int, sizes: Shape) -> Array:
        return self._in_turn(source, target, [*enumerate(sizes, first)], False)

    def add_inverse(self, source: Array, target: Array, first: int, sizes: Shape) -> None:
        """To a real target."""
        self._in_turn(source, target, [*enumerate(sizes, first)], False, add=True)

    def _in_turn(
        self,
        source: Array,
        target: Array,
        axes: list[tuple[int, int]],
        forward: bool,
        add: bool = False,
    ) -> Array:
        modes = target.dtype if forward else source.dtype
        for turn, (axis, size) in enumerate(axes[:-1]):
            shape = (*source.shape[:axis], target.shape[axis], *source.shape[axis + 1 :])
            between = self._buffers.get(turn % 2, shape, modes)
            self._transform(source, between, axis, size, forward)
            source = between
        self._transform(source, target, *axes[-1], forward, panels.ONTO_REAL if add else None)
        return target

    def even(self, columns: Array, axis: int, size: int) -> None:
        """In place, for the first half of even lines along an axis but the last."""
        if not takes(size) or axis == columns.ndim - 1:
            raise ValueError(f"no even transform of {size} runs along axis {axis}")
        self._transform(columns, columns, axis, size, False, panels.EVEN)

    def convolve(self, columns: Array, weights: "Weights") -> None:
        """In place along the first of two axes: forward, times the weights, and back."""
        if (
            columns.shape[1] != weights.columns
            or np.finfo(columns.dtype).dtype != weights.values.dtype
        ):
            raise ValueError("the weights are those of other columns")
        if weights.in_panels:
            self._transform(
                columns, columns, 0, weights.size, False, panels.CONVOLVED, weights.values
            )
            return
        modes = self._buffers.get(0, (weights.size, weights.columns), columns.dtype)
        self._transform(columns, modes, 0, weights.size, True)
        modes *= weights.values
        self._transform(modes, columns, 0, weights.size, False)

    def _transform(
        self,
        source: Array,
        target: Array,
        axis: int,
        size: int,
        forward: bool,
        special: int | None = None,
        weights: Array | None = None,
    ) -> None:
        real = source.dtype != target.dtype
        if real and not forward:
            source = source[..., : size // 2 + 1]
        found = _layout(source.shape, target.shape, source.dtype, target.dtype, axis, size, forward)
        if found is None or found[-1] > self._longest:
            by_library = self._real_by_library if real else self._by_library
            out = np.empty_like(target) if special else target
            by_library(source, out, axis, size, forward)
            if special:
                target += out
            return
        kind, given, made, dtype, points = found
        into = target.reshape(made)
        if not np.may_share_memory(into, target):
            raise ValueError("the target has gaps between the axes that are not transformed")
        room = (points + 2) * VECTOR_BYTES
        count = min(max(_WORK_BYTES // room, 2), _MOST_PANELS) * room // dtype.itemsize
        arrays = source.reshape(given).view(dtype), into.view(dtype)
        work = self._buffers.get("panels", (count,), dtype)
        weights = _no_weights(dtype) if weights is None else weights
        tables = stages.stages(points, dtype, forward, real)
        panels.compiled(dtype)(special or kind, *arrays, work, weights, *tables)

    def _by_library(
        self, source: Array, target: Array, axis: int, size: int, forward: bool
    ) -> None:
        if source is target and source.shape[axis] == size and not self._library.minds_alignment:
            self._library.along(target, axis, forward)
            return
        before = (slice(None),) * axis
        shape = (*source.shape[:axis], size, *source.shape[axis + 1 :])
        values, given = self._buffers.get("lines", shape, source.dtype), source.shape[axis]
        values[*before, :given], values[*before, given:] = source, 0
        self._library.along(values, axis, forward)
        target[...] = values[*before, : target.shape[axis]]

    def _real_by_library(
        self, source: Array, target: Array, axis: int, size: int, forward: bool
    ) -> None:
        """An even inverse is a complex one of half the size, which is faster than SciPy's own."""
        kept = target.shape[-1]
        if forward:
            target[...] = fft.rfft(source, size)[..., :kept]
        elif size % 2 or source.shape[-1] <= size // 2:
            target[...] = fft.irfft(source, size, norm="forward")[..., :kept]
        else:
            values = self._buffers.get("lines", (*source.shape[:-1], size), target.dtype)
            modes = np.ascontiguousarray(source).view(target.dtype).reshape(-1, size + 2)
            _pack(values.reshape(-1, size), modes, _turns(size, source.dtype))
            self._library.along(values.view(source.dtype), axis, False)
            target[...] = values[..., :kept]


def takes(size: int) -> bool:
    """Whether the kernel has every kind of transform of this size."""
    return size % 2 == 0 and _suits(size)


class Weights:
    """Real weights by mode and column, laid out for `Lines.convolve`. Even ones are held once."""

    def __init__(self, weights: Array) -> None:
        (self.size, self.columns), lanes = weights.shape, VECTOR_BYTES // 2 // weights.itemsize
        self.in_panels, self.values = _suits(self.size), weights
        if self.in_panels:
            even = np.array_equal(weights[1:], weights[:0:-1])
            kept = np.pad(
                weights[: self.size // 2 + 1 if even else None],
                [(0, 0), (0, -self.columns % lanes)],
            )
            self.values = kept.reshape(len(kept), -1, lanes).swapaxes(0, 1)
        self.values = self.values.copy()


@functools.cache
def _no_weights(dtype: np.dtype[Any]) -> Array:
    return np.zeros((1, 1, 1), dtype)


def _suits(points: int) -> bool:
    return points <= _LONGEST and stages.radices(points) is not None


def modes_of(values: Array, first: int) -> Array:
    """The forward transform on the axes from `first` on, as a new array. Real values give half."""
    values = np.ascontiguousarray(values, np.result_type(values, np.float32))
    shape, last, lines = (
        values.shape,
        values.ndim - 1,
        Lines(series=values.ndim - first == first == 1),
    )
    kind = np.result_type(values, np.complex64)
    count = shape[-1] if values.dtype == kind else half_shape(shape)[-1]
    # Long rows start on cache lines, which the transforms across them then take whole.
    spare = -count % (VECTOR_BYTES // kind.itemsize) * (first < last and count > _LONG_ROW)
    modes = aligned((*shape[:-1], count + spare), kind)
    modes[..., count:] = 0
    lines.forward(values, modes[..., :count], last, shape[last:])
    for axis in range(first, last):
        lines.forward(modes, modes, axis, shape[axis : axis + 1])
    return modes[..., :count]


@functools.lru_cache(256)
def _layout(
    source: Shape,
    target: Shape,
    given: np.dtype[Any],
    made: np.dtype[Any],
    axis: int,
    size: int,
    forward: bool,
) -> tuple[int, Shape, Shape, np.dtype[Any], int] | None:
    """How the kernel takes these arrays, if it does. It checks no bounds, so this must."""
    real, rows, dtype = given != made, axis == len(source) - 1, np.finfo(given).dtype
    most = [size, size // 2 + 1 if real else size][:: 1 if forward else -1]
    before, beside = source[:axis], source[axis + 1 :]
    if (
        (before, beside) != (target[:axis], target[axis + 1 :])
        or (source[axis] > most[0] or target[axis] > most[1])
        or (np.finfo(made).dtype != dtype or (made if forward else given).kind != "c")
        or (real and not rows)
    ):
        raise ValueError(f"no transform of {size} takes {given} {source} to {made} {target}")
    points, lines = size // 2 if real else size, math.prod(before if rows else beside)
    if (real and size % 2) or 0 in (*source, *target) or not _suits(points):
        return None
    kind = panels.ROWS if rows else panels.COLUMNS
    if real:
        kind = panels.FROM_REAL if forward else panels.TO_REAL
    a, b = (
        (1, lines, n) if rows else (math.prod(before), n, lines)
        for n in (source[axis], target[axis])
    )
    return kind, a, b, dtype, points


@functools.lru_cache(4)
def _turns(size: int, dtype: np.dtype[Any]) -> Array:
    turns = np.exp(2j * math.pi / size * np.arange(size // 2)).astype(dtype)
    return turns.view(turns.real.dtype)


@kernel
def _pack(out: Any, modes: Any, turns: Any) -> None:
    """Z(k) = X(k) + conj X(n/2 − k) + i·e^(2πik/n)·(X(k) − conj X(n/2 − k)).

    Its transform holds the even points in its real parts, and the odd ones in its imaginary parts.
    """
    half = np.uint64(out.shape[1] // 2)
    one, two = np.uint64(1), np.uint64(2)
    for index in range(len(out)):
        x, z = modes[index], out[index]
        for k in range(half):
            a, b = x[two * k], x[two * k + one]
            c, d = x[two * (half - k)], x[two * (half - k) + one]
            cos, sin = turns[two * k], turns[two * k + one]
            z[two * k] = a + c - cos * (b + d) - sin * (a - c)
            z[two * k + one] = b - d + cos * (a - c) - sin * (b + d)
        z[0], z[1] = x[0] + x[two * half], x[0] - x[two * half]  # Both of these modes are real.
