"""Realizations from drawn waves, on a grid or at scattered points."""

import math
from typing import Any

import numpy as np

from fieldmill_engine.covariance.target import Target
from fieldmill_engine.methods.base import Options
from fieldmill_engine.numerics import noise, nufft, streams
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.numerics.jit import kernel

_TILE = 512
_UNIFORMS = 7  # Per wave: six for its model, and one that picks the model from a sum.

# Rough costs in nanoseconds. They decide how a sum is split, which affects only its rounding.
_PER_WAVE_AND_POINT = 0.7
_PER_FINE_CELL = 25
_PER_INTERPOLATION = (60, 150, 700)


class WaveSampler:
    """Makes realizations of one field of zero mean. Threads may share it."""

    def __init__(self, target: Target, count: int, stream: Array, options: Options) -> None:
        self._target, self._count, self._stream, dtype = target, count, stream, options.dtype
        self._dtype, self._fixed = dtype, options.fixed
        self._real = np.finfo(dtype).dtype
        self._accuracy = nufft.accuracy_for(dtype)
        domain = target.domain
        self._limits: Array | None = None  # The transform for regular grids takes every wave.
        if not domain.regular:
            self._centre = domain.bounds.sum(axis=1) / 2
            self._points = domain.places(np.arange(domain.size)) - self._centre[:, None]
            self._limits = self._transform_limits() if nufft.available() else np.zeros(domain.ndim)
            return
        self._centre = domain.bounds[:, 0]
        if not nufft.available():
            steps = np.indices(domain.shape).reshape(domain.ndim, -1)
            self._points, self._limits = steps * np.c_[list(domain.spacing)], np.zeros(domain.ndim)

    def realize(self, start: int, stop: int) -> list[Array]:
        domain = self._target.domain
        out = np.empty((stop - start, *domain.shape), self._dtype)
        for row, number in enumerate(range(start, stop)):
            values = self._sum(*self.draw(number)).reshape(domain.shape)
            out[row] = values if domain.complex else math.sqrt(2) * values.real
        return [out]

    def draw(self, number: int) -> tuple[Array, Array]:
        """The wave vectors of a realization, and their complex amplitudes at position zero."""
        uniform = noise.uniform(self._stream, number, self._count, _UNIFORMS + 2)
        vectors, power = _draw(self._target, uniform)
        if not self._fixed:
            power *= -np.log(uniform[:, -2])
        return vectors, np.sqrt(power) * np.exp(2j * math.pi * uniform[:, -1])

    def _sum(self, vectors: Array, amplitudes: Array) -> Array:
        domain = self._target.domain
        amplitudes = amplitudes * np.exp(1j * (vectors @ self._centre))
        if self._limits is None:
            turns, first = vectors * domain.spacing, np.zeros(domain.ndim)
            thin = nufft.thin_axis(domain.shape)
            return nufft.on_grid(turns, amplitudes, domain.shape, first, self._accuracy, thin)
        # The transform's cost grows with the highest wavenumber, and a rough model has a few
        # enormous ones. Those are summed directly, as all are without FINUFFT.
        low = (np.abs(vectors) < self._limits).all(axis=1)
        parts = np.zeros((2, self._points.shape[1]), self._real)
        points = (*self._points, *[self._points[0]] * (4 - domain.ndim))
        cycles = np.pad(vectors[~low] / (2 * math.pi), ((0, 0), (0, 4 - domain.ndim)))
        high = amplitudes[~low].view(float).astype(self._real)
        _add_waves(parts, points, cycles, high, noise.series(self._real))
        values = parts[0] + 1j * parts[1]
        if low.any():
            return values + nufft.at_points(
                vectors[low], amplitudes[low], self._points, self._accuracy
            )
        return np.asarray(values)

    def _transform_limits(self) -> Array:
        """The wavenumber on each axis up to which the transform is cheaper than the direct sum."""
        ndim, points = self._points.shape
        pilot = noise.uniform(streams.stream(0, ""), 0, 4096, _UNIFORMS)
        sizes = np.abs(_draw(self._target, pilot)[0])
        direct = _PER_WAVE_AND_POINT * self._count * points
        options = [(direct, np.zeros(ndim))]
        for limits in 1.05 * np.quantile(sizes, 1 - 0.7 ** np.arange(1, 24), axis=0):
            cells = np.prod(8 / math.pi * limits * self._points.max(axis=1) + 24)
            rest = (sizes >= limits).any(axis=1).mean()
            cost = _PER_FINE_CELL * cells + _PER_INTERPOLATION[ndim - 1] * points + rest * direct
            if cells < 2**22:
                options.append((cost + 1e6, limits))
        return min(options, key=lambda option: option[0])[1]


def _draw(target: Target, uniform: Array) -> tuple[Array, Array]:
    """A wave vector and its variance for each row of uniform numbers."""
    shares = np.array([factor * model.variance for model, factor in target.terms]) / target.variance
    terms = np.searchsorted(shares.cumsum()[:-1], uniform[:, 6])
    waves, power = np.empty((len(uniform), target.domain.ndim)), np.empty(len(uniform))
    for index, (model, factor) in enumerate(target.terms):
        rows = terms == index
        if rows.any():
            waves[rows], variances = model.draw_waves(uniform[rows, :6])
            power[rows] = variances * factor / shares[index]
    return waves, power / len(uniform)


@kernel
def _add_waves(out: Any, points: Any, cycles: Any, amplitudes: Any, series: Any) -> None:
    x, y, z, t = points
    real = out.dtype.type
    for start in range(0, len(x), _TILE):
        stop = min(start + _TILE, len(x))
        xs, ys, zs, ts = x[start:stop], y[start:stop], z[start:stop], t[start:stop]
        out_real, out_imag = out[0, start:stop], out[1, start:stop]
        for wave in range(len(cycles)):
            kx, ky, kz, kt = cycles[wave, 0], cycles[wave, 1], cycles[wave, 2], cycles[wave, 3]
            a, b = amplitudes[2 * wave], amplitudes[2 * wave + 1]
            for j in range(stop - start):
                turn = kx * xs[j] + ky * ys[j] + kz * zs[j] + kt * ts[j]
                bits = np.uint32(np.int32((turn - np.rint(turn)) * (2.0**32 - 2)))
                cos, sin = noise.direction(bits, real, series[1], series[2])
                out_real[j] += a * cos - b * sin
                out_imag[j] += a * sin + b * cos
