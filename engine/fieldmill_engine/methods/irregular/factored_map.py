"""The factors in skyline storage, and fields made from them."""

import math
from typing import Any

import numpy as np
from scipy import fft

from fieldmill_engine.methods.irregular.factors import Factors, column_lengths
from fieldmill_engine.numerics.arrays import Array, half_shape, real_planes, signed_modes
from fieldmill_engine.numerics.jit import kernel
from fieldmill_engine.numerics.noise import Normals


class FactoredMap:
    """A `LinearMap`, and with a `stream` a `Sampler`. Threads may share it."""

    def __init__(
        self, factors: Factors, entries: int, dtype: np.dtype[Any], stream: Array | None = None
    ) -> None:
        self._sites, self._fields, self._dtype = factors.sites, factors.fields, dtype
        self._lattice, self._counts = factors.lattice or (1,), factors.sites.counts or (1,)
        self._skyline = _skyline(factors, entries, dtype)
        passage, pair = factors.passage, np.result_type(dtype, np.complex64)
        self._passage = None if passage is None else passage.astype(pair)
        self._modes = (*half_shape(self._lattice), factors.order)
        which = np.arange(math.prod(factors.held)).reshape(factors.held or (1,))
        if factors.real:
            which = which[np.ix_(*(np.abs(signed_modes(m)) for m in self._lattice[:-1]))]
        self._which = which.ravel()
        # The real transform keeps only the real part of these modes, which is half their power.
        gains = np.ones(which.shape, dtype)
        gains[..., real_planes(self._lattice[-1])] = math.sqrt(2)
        self._gains, self.inputs = gains.ravel(), 2 * math.prod(self._modes)
        self._normals, self._stream = Normals(self.inputs, dtype), stream

    def realize(self, start: int, stop: int) -> list[Array]:
        assert self._stream is not None
        out = np.empty((self._fields, stop - start, *self._sites.domain.shape), self._dtype)
        for row, number in enumerate(range(start, stop)):
            self._synthesize(self._normals.halves(self._stream, number), out[:, row])
        return list(out)

    def forward(self, noise: Array) -> Array:
        out = np.empty((self._fields, *self._sites.domain.shape))
        self._synthesize(noise / math.sqrt(2), out)
        return out

    def transpose(self, values: Array) -> Array:
        values = np.stack([self._sites.gathered(each) for each in values], 1)
        values = np.moveaxis(values.reshape(-1, *self._counts), 0, -1)
        for axis, size in enumerate(self._lattice):  # Longitudes may go round more than once.
            more = [(0, -n % size * (a == axis)) for a, n in enumerate(values.shape)]
            values = np.asarray(
                sum(np.split(np.pad(values, more), -(-values.shape[axis] // size), axis))
            )
        modes = np.ascontiguousarray(fft.rfftn(values, axes=range(len(self._lattice))))
        modes = modes.reshape(len(self._which), -1)
        modes *= 1 if self._passage is None else self._passage.conj()
        _unmix(modes, *self._skyline, self._which)
        return np.asarray(modes * (math.sqrt(2) / self._gains[:, None])).view(float).ravel()

    def _synthesize(self, noise: Array, out: Array) -> None:
        """`noise` has variance ½, and is overwritten."""
        _mix(noise.reshape(len(self._which), -1), *self._skyline, self._which, self._gains)
        values = noise.view(np.result_type(noise, np.complex64)).reshape(self._modes)
        if self._passage is not None:
            values *= self._passage
        for axis, (size, count) in enumerate(zip(self._lattice[:-1], self._counts, strict=False)):
            if size == 2 and not axis:  # The library is slow at so short a transform.
                values[0], values[1] = values[0] + values[1], values[0] - values[1]
            else:
                values = fft.ifft(values, axis=axis, norm="forward", overwrite_x=True)
            values = _cropped(values, axis, size, count)
        values = fft.irfft(np.moveaxis(values, -1, 0), self._lattice[-1], norm="forward")
        values = _cropped(values, values.ndim - 1, self._lattice[-1], self._counts[-1])
        for j, field in enumerate(out):
            field[...] = self._sites.spread(values[j :: self._fields])


def _cropped(values: Array, axis: int, size: int, count: int) -> Array:
    return values[
        (slice(None),) * axis + (slice(count) if count <= size else np.arange(count) % size,)
    ]


def _skyline(factors: Factors, entries: int, dtype: np.dtype[Any]) -> tuple[Array, Array, Array]:
    """The columns' real and imaginary parts one after another, and where each begins.

    Another machine's rounding may leave a few more `entries` than the plan counted.
    """
    parts = np.empty((2 - factors.real, entries // (2 - factors.real) * 101 // 100 + 64), dtype)
    starts = np.zeros(math.prod(factors.held) * factors.order + 1, np.int64)
    below = np.arange(factors.order) - np.arange(factors.order)[:, None]
    for modes, lower in factors:
        lengths = column_lengths(lower)
        kept = lower.swapaxes(1, 2)[(below >= 0) & (below < lengths[..., None])]
        first = modes.start * factors.order
        starts[first + 1 : first + 1 + lengths.size] = starts[first] + lengths.cumsum()
        if starts[first] + len(kept) > parts.shape[1]:
            parts = np.pad(parts, ((0, 0), (0, len(kept) + parts.shape[1] // 8)))
        for row, values in zip(parts, (kept.real, kept.imag), strict=False):
            row[starts[first] :][: len(kept)] = values
    return parts[0], parts[0, :0] if factors.real else parts[1], starts


@kernel
def _mix(noise: Any, real: Any, imag: Any, starts: Any, which: Any, gains: Any) -> None:
    """In place, from pairs of normal numbers to each mode's complex amplitudes."""
    order = noise.shape[1] // 2
    u, v = np.empty(order, noise.dtype), np.empty(order, noise.dtype)
    for mode in range(len(noise)):
        z, first = noise[mode], which[mode] * order
        u[:] = 0
        v[:] = 0
        for j in range(order):
            at, count = np.uint64(starts[first + j]), starts[first + j + 1] - starts[first + j]
            a, b, row = z[2 * j], z[2 * j + 1], np.uint64(j)
            for n in range(count):
                i = np.uint64(n)  # Unsigned indices need no test for a negative one.
                u[row + i] += real[at + i] * a
                v[row + i] += real[at + i] * b
            for n in range(count if len(imag) else 0):
                i = np.uint64(n)
                u[row + i] -= imag[at + i] * b
                v[row + i] += imag[at + i] * a
        for j in range(order):
            z[2 * j], z[2 * j + 1] = gains[mode] * u[j], gains[mode] * v[j]


@kernel
def _unmix(modes: Any, real: Any, imag: Any, starts: Any, which: Any) -> None:
    order = modes.shape[1]
    for mode in range(len(modes)):
        for j in range(order):
            column, total = which[mode] * order + j, 0j
            for at in range(starts[column], starts[column + 1]):
                entry = real[at] - 1j * (imag[at] if len(imag) else 0.0)
                total += entry * modes[mode, j + at - starts[column]]
            modes[mode, j] = total
