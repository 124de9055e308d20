"""Counter-based noise: one complex draw for each seed, variable, realization and wavenumber.

The stream is part of the stored format. docs/method.md defines it, and known-answer tests pin it.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fieldmill_engine.numerics.arrays import (
    Array,
    Box,
    Shape,
    half_shape,
    outer,
    real_planes,
    shape_of,
    signed_modes,
    whole,
)
from fieldmill_engine.numerics.jit import inline, kernel

_LOW = np.uint64(0xFFFFFFFF)
_HALF = np.uint64(32)
_ZERO = np.uint64(0)
# Ranges of the counter's first word, clear of the modes with a last wavenumber ≥ 0.
_NEGATIVE, _WAVES = 2**31, 2**32 - 16
_ROUNDS = 10
_LANES = 16  # Counters that one turn of a vectorized loop writes.
_TILE = 512  # Pairs of modes drawn at a time: their random bits stay in the first-level cache.


def uniform(words: Array, realization: int, rows: int, columns: int) -> Array:
    """Numbers in (0, 1) for drawing waves. A row does not depend on how many rows there are."""
    out = np.empty((rows, -(-columns // 4) * 4))
    _uniform(out, words, np.uint64(realization))
    return out[:, :columns]


class Noise:
    """Draws the modes of a field on one lattice: the half spectrum, unless `dtype` is complex.

    Half spectra are laid out in rows along the last axis. A row holds an even number of modes,
    because one Philox call serves two neighbours, and so may end in a spare one.

    A `box` of the modes gets the same draws as it has in the whole. On the last axis it starts at
    an even index, and for complex fields it is all of that axis.
    """

    def __init__(
        self,
        lattice: Shape,
        amplitudes: Array | None,
        dtype: np.dtype[Any],
        fixed: bool,
        box: Box | None = None,
    ) -> None:
        self._complex, self._real = dtype.kind == "c", np.finfo(dtype).dtype
        *rows, columns = box or whole(half_shape(lattice))
        if self._complex:
            columns = slice(0, lattice[-1] // 2 + 1)
        *leading, self._kept = shape_of((*rows, columns))
        self._rows = (*leading, self._kept + self._kept % 2)
        self.shape = (*leading, lattice[-1]) if self._complex else self._rows
        self._fixed, self._first, self._series = fixed, columns.start, series(self._real)
        if amplitudes is None:
            self._amplitudes = np.ones(2 * _TILE, self._real)
        else:
            self._amplitudes = np.zeros(math.prod(self.shape), self._real)
            self._amplitudes.reshape(self.shape)[..., : amplitudes.shape[-1]] = amplitudes

        # On the planes that are their own mirror image, a row takes its partner's draw if that is
        # the earlier in the lattice.
        indices = [np.arange(part.start, part.stop) for part in rows]
        mirrored = [-index % size for index, size in zip(indices, lattice, strict=False)]
        here, there = (_flat_index(each, lattice[:-1]) for each in (indices, mirrored))
        mirrors = () if self._complex else real_planes(lattice[-1])
        planes = [p - self._first for p in mirrors if columns.start <= p < columns.stop]
        self._counters = _counters(indices, lattice)
        later = np.flatnonzero(there < here)
        self._hermitian = (
            np.array(planes, np.int64),
            later,
            _counters(mirrored, lattice)[later],
            np.flatnonzero(there == here),
        )

    def draw(self, words: Array, first: int, out: Array) -> None:
        """Fill `out[j]` with the modes of realization `first + j` of the stream `words`."""
        if not self._complex:
            self._draw_half(words, first, self._first // 2, out)
            return
        half = np.empty((len(out), *self._rows), out.dtype)
        self._draw_half(words, first, 0, half)
        out[..., : self._kept] = half[..., : self._kept]
        self._draw_half(words, first, _NEGATIVE, half)
        out[..., self._kept :] = half[..., self.shape[-1] - self._kept : 0 : -1]

    def _draw_half(self, words: Array, first: int, offset: int, out: Array) -> None:
        _draw(
            out.reshape(len(out), -1).view(self._real),
            self._amplitudes,
            self._counters,
            self._hermitian,
            words,
            np.uint64(first),
            offset,
            self._fixed,
            self._series,
        )


class Normals:
    """Independent normal numbers: the modes of one axis from the third on, which are unpaired."""

    def __init__(self, count: int, dtype: np.dtype[Any]) -> None:
        modes = -(-count // 2)
        self._noise = Noise((2 * modes + 5,), None, dtype, False, (slice(2, modes + 2),))
        self._count, self._dtype = count, dtype

    def halves(self, words: Array, number: int) -> Array:
        """They have variance ½."""
        out = np.empty((1, *self._noise.shape), np.result_type(self._dtype, np.complex64))
        self._noise.draw(words, number, out)
        return out[0].view(self._dtype)[: self._count]


def _flat_index(indices: Sequence[Array], sizes: Shape) -> Array:
    parts = (part * math.prod(sizes[axis + 1 :]) for axis, part in enumerate(outer(indices)))
    return np.ravel(sum(parts))


def _counters(indices: Sequence[Array], lattice: Shape) -> Array:
    """The last three words of the counter of each row: its signed wavenumbers, last axis first."""
    counters = np.zeros((*map(len, indices), 3), np.int32)
    for axis, index in enumerate(outer(indices)):
        counters[..., len(indices) - 1 - axis] = signed_modes(lattice[axis])[index]
    return counters.reshape(-1, 3).view(np.uint32)


def series(dtype: np.dtype[Any]) -> tuple[tuple[Any, ...], ...]:
    """Taylor coefficients, highest first, of 2·atanh(s)/s, sin(a)/a and cos(a) in the square.

    There are as many as reach the rounding of `dtype` for |s| ≤ 0.172 and |a| ≤ π/4.
    """
    logs, sines = (5, 5) if dtype == np.float32 else (10, 9)
    lists = (
        [2 / (2 * n + 1) for n in range(logs)],
        [(-1) ** n / math.factorial(2 * n + 1) for n in range(sines)],
        [(-1) ** n / math.factorial(2 * n) for n in range(sines)],
    )
    return tuple(tuple(map(dtype.type, reversed(terms))) for terms in lists)


@inline
def _round(c: Any, k0: Any, k1: Any, index: int) -> tuple[Any, Any, Any, Any]:
    """Of Philox4x32. Words travel in 64-bit lanes, where a widening product is one instruction."""
    p0 = (c[0] & _LOW) * np.uint64(0xD2511F53)
    p1 = (c[2] & _LOW) * np.uint64(0xCD9E8D57)
    w0, w1 = k0 + np.uint64(index * 0x9E3779B9), k1 + np.uint64(index * 0xBB67AE85)
    return (p1 >> _HALF) ^ (c[1] ^ w0), p1, (p0 >> _HALF) ^ (c[3] ^ w1), p0


@inline
def _philox(c0: Any, c1: Any, c2: Any, c3: Any, k0: Any, k1: Any) -> tuple[Any, Any, Any, Any]:
    c = c0, c1, c2, c3
    for index in range(_ROUNDS):
        c = _round(c, k0, k1, index)
    return c[0] & _LOW, c[1] & _LOW, c[2] & _LOW, c[3] & _LOW


@inline
def _encrypt(low: Any, high: Any, count: int, k0: Any, k1: Any) -> None:
    """Philox on packed counters, in place. Two at a time, for each round waits on the last."""
    half = (count + 1) // 2
    far_low, far_high = low[half:], high[half:]
    for j in range(half):
        a = low[j], low[j] >> _HALF, high[j], high[j] >> _HALF
        b = far_low[j], far_low[j] >> _HALF, far_high[j], far_high[j] >> _HALF
        for index in range(_ROUNDS):
            a, b = _round(a, k0, k1, index), _round(b, k0, k1, index)
        low[j], high[j] = a[0] & _LOW | a[2] << _HALF, a[1] & _LOW | a[3] << _HALF
        far_low[j], far_high[j] = b[0] & _LOW | b[2] << _HALF, b[1] & _LOW | b[3] << _HALF


@inline
def _key(words: Any, number: Any) -> tuple[Any, Any]:
    k0, k1, _, _ = _philox(number, number >> _HALF, words[2], words[3], words[0], words[1])
    return k0, k1


@inline
def _horner(coefficients: Any, x: Any) -> Any:
    total = coefficients[0]
    for n in range(1, len(coefficients)):
        total = total * x + coefficients[n]
    return total


@inline
def _reduced(bits: Any, real: Any) -> tuple[Any, Any]:
    """n and s for u = (bits + ½)/2³² = 2^−n·(1 + s)/(1 − s), so that −ln u = n·ln 2 − 2·atanh s."""
    pattern = np.float32(np.float32(bits) + np.float32(0.5)).view(np.int32)
    exponent = np.int32(pattern - np.int32(0x3F3504F3)) >> np.int32(23)  # The pattern of √½.
    scale = np.int32((np.int32(127) - exponent) << np.int32(23)).view(np.float32)
    f = (real(bits) + real(0.5)) * real(scale) - real(1)
    # Near u = 1 the complement keeps the digits that float32 would round away.
    near_one = (real(np.uint32(~bits)) + real(0.5)) * real(-(2.0**-32))
    n = np.int32(np.int32(32) - exponent)
    f = near_one if n == 0 else f
    return real(n), f / (real(2) + f)


@inline
def _radius(n: Any, s: Any, real: Any, series: Any) -> Any:
    """√(−ln u), from what `_reduced` gives."""
    return np.sqrt(n * real(math.log(2)) - s * _horner(series, s * s))


@inline
def direction(bits: Any, real: Any, sines: Any, cosines: Any) -> tuple[Any, Any]:
    """cos and sin of 2π(bits + ½)/2³², from the nearest quarter turn."""
    turned = np.uint32(bits + np.uint32(1 << 29))
    rest = np.int32(np.int32(turned & np.uint32((1 << 30) - 1)) - np.int32(1 << 29))
    a = (real(rest) + real(0.5)) * real(2 * math.pi / 2**32)
    sin, cos = a * _horner(sines, a * a), _horner(cosines, a * a)
    quarter, half = turned & np.uint32(1 << 30), turned & np.uint32(1 << 31)
    cos, sin = (-sin if quarter else cos), (cos if quarter else sin)
    return (-cos if half else cos), (-sin if half else sin)


@kernel
def _fill(
    out: Any, amplitudes: Any, counters: Any, key: Any, offset: int, fixed: bool, series: Any
) -> None:
    """Draw rows of modes from the pair `offset` on. Too few amplitudes are used for every tile."""
    real = out.dtype.type
    (k0, k1), (logs, sines, cosines) = key, series
    pairs = len(out) // 4
    row_pairs = pairs // len(counters)
    # A tile runs across rows, so that short rows still fill the vector registers.
    low, high = np.empty(_TILE + _LANES, np.uint64), np.empty(_TILE + _LANES, np.uint64)
    radii, angles = low.view(np.uint32), high.view(np.uint32)
    sizes, ratios = np.empty(2 * _TILE, out.dtype), np.empty(2 * _TILE, out.dtype)

    row = column = 0
    for start in range(0, pairs, _TILE):
        count = min(_TILE, pairs - start)

        filled = 0
        while filled < count:
            run = min(count - filled, row_pairs - column)
            c01 = np.uint64(column + offset) | np.uint64(counters[row, 0]) << _HALF
            c23 = np.uint64(counters[row, 1]) | np.uint64(counters[row, 2]) << _HALF
            for j in range(-(-run // _LANES) * _LANES):  # The next row overwrites the excess.
                low[np.uint64(filled + j)] = c01 + np.uint64(j)
                high[np.uint64(filled + j)] = c23
            filled += run
            column += run
            if column == row_pairs:
                row, column = row + 1, 0

        _encrypt(low, high, count, k0, k1)

        # Short loops let the processor overlap more of their turns than one long loop does.
        scales = amplitudes[2 * start if len(amplitudes) >= 2 * pairs else 0 :]
        if not fixed:
            for j in range(2 * count):
                sizes[j], ratios[j] = _reduced(radii[j], real)
            for j in range(2 * count):
                sizes[j] = scales[j] * _radius(sizes[j], ratios[j], real, logs)
            scales = sizes
        modes = out[4 * start :]
        for j in range(2 * count):
            size, (cos, sin) = scales[j], direction(angles[j], real, sines, cosines)
            modes[2 * j] = size * cos
            modes[2 * j + 1] = size * sin


@kernel
def _draw(
    out: Any,
    amplitudes: Any,
    counters: Any,
    hermitian: Any,
    words: Any,
    first: Any,
    offset: int,
    fixed: bool,
    series: Any,
) -> None:
    planes, later, partners, selves = hermitian
    width = out.shape[1] // 2 // len(counters)
    weighted = len(amplitudes) >= out.shape[1] // 2
    scales, drawn = np.ones(2 * len(later), out.dtype), np.empty(4 * len(later), out.dtype)
    for index in range(len(out)):
        modes, key = out[index], _key(words, first + np.uint64(index))
        _fill(modes, amplitudes, counters, key, offset, fixed, series)
        for column in planes:
            if len(later):  # The partners may lie outside the box, so they are drawn again.
                side = column % 2
                for j in range(len(later) if weighted else 0):
                    scales[2 * j + side] = amplitudes[later[j] * width + column]
                _fill(drawn, scales, partners, key, offset + column // 2, fixed, series)
                for j, row in enumerate(later):
                    modes[2 * (row * width + column)] = drawn[4 * j + 2 * side]
                    modes[2 * (row * width + column) + 1] = -drawn[4 * j + 2 * side + 1]
            for row in selves:
                at = row * width + column
                value, size = modes[2 * at], amplitudes[at if weighted else 0]
                modes[2 * at] = np.copysign(size, value) if fixed else value * 2**0.5
                modes[2 * at + 1] = 0


@kernel
def _uniform(out: Any, words: Any, number: Any) -> None:
    k0, k1 = _key(words, number)
    for row in range(len(out)):
        for block in range(out.shape[1] // 4):
            bits = _philox(np.uint64(_WAVES + block), np.uint64(row), _ZERO, _ZERO, k0, k1)
            for j in range(4):
                out[row, 4 * block + j] = (bits[j] + 0.5) * 2.0**-32
