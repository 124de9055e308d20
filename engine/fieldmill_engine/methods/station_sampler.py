"""The Cholesky factor of the coherency of stations at each frequency, and records made from it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import fft

from fieldmill_engine.covariance.models.records import Record
from fieldmill_engine.methods.base import Options
from fieldmill_engine.numerics.arrays import Array, real_planes
from fieldmill_engine.numerics.jit import kernel
from fieldmill_engine.numerics.noise import Noise

_JITTER = 1e-10  # This share of the power is incoherent, which makes every matrix definite.


def factors(record: Record, scale: float, size: int) -> Iterator[tuple[float, Array, Array]]:
    """For each frequency from zero up: its weight, the coherency matrix, and U with UᵀU that."""
    shape = record.grid.shape[1:]
    distances, _ = record.separations([np.arange(n) for n in shape])
    places = np.indices(shape).reshape(len(shape), -1)
    by_pair = np.ravel_multi_index(tuple(np.abs(places[:, :, None] - places[:, None])), shape)
    omega, power = record.power(size)
    for frequency, weight in zip(omega, power * scale, strict=True):
        gamma = record.gamma(distances * frequency)[by_pair]
        upper = np.triu(np.where(gamma > 1e-30, gamma, 0)) * (1 - _JITTER)
        np.fill_diagonal(upper, 1)
        _cholesky(upper)
        upper[np.abs(upper) < 1e-20] = 0  # Subnormal numbers are slow.
        yield weight, gamma, upper


class StationSampler:
    """Makes realizations of one real field of zero mean. Threads may share it."""

    def __init__(
        self, record: Record, scale: float, size: int, stream: Array, options: Options
    ) -> None:
        dtype, count = options.dtype, size // 2 + 1
        self._shape, self._size, self._stream, self._dtype = record.grid.shape, size, stream, dtype
        _, delays = record.separations([np.arange(n) for n in self._shape[1:]])
        self._factors = np.empty((count, len(delays), len(delays)), dtype)
        weights = np.empty(count)
        for m, (weight, _, upper) in enumerate(factors(record, scale, size)):
            weights[m], self._factors[m] = weight, upper
        # The real transform keeps only the real part of these modes, which is half their power.
        weights[list(real_planes(size))] *= 2
        passage = np.exp(-1j * record.power(size)[0][:, None] * delays)
        self._amplitudes = (np.sqrt(weights)[:, None] * passage).astype(np.result_type(dtype, 1j))
        self._noise = Noise((len(delays), size), None, self._amplitudes.dtype, options.fixed)

    def realize(self, start: int, stop: int) -> list[Array]:
        out = np.empty((stop - start, *self._shape), self._dtype)
        draws = np.empty((1, *self._noise.shape), self._amplitudes.dtype)
        for number, record in enumerate(out, start):
            self._noise.draw(self._stream, number, draws)
            mixed = np.zeros((2, *self._amplitudes.shape), self._dtype)
            _mix(mixed, self._factors, draws[0])
            modes = (mixed[0] + 1j * mixed[1]) * self._amplitudes
            values = fft.irfft(modes, self._size, axis=0, norm="forward")
            record[...] = values[: len(record)].reshape(record.shape)
        return [out]


@kernel
def _cholesky(upper: Any) -> None:
    """In place. LAPACK's rounding changes with its number of threads, and so would the fields."""
    for j in range(len(upper)):
        row = upper[j, j:]
        for k in range(j):
            earlier, share = upper[k, j:], upper[k, j]
            if abs(share) > 1e-100:
                for m in range(len(row)):
                    row[m] -= share * earlier[m]
        row /= np.sqrt(row[0])


@kernel
def _mix(out: Any, factors: Any, draws: Any) -> None:
    for m in range(len(factors)):
        for k in range(len(draws)):
            row, real, imag, z = factors[m, k, k:], out[0, m, k:], out[1, m, k:], draws[k, m]
            for j in range(len(row)):
                real[j] += row[j] * z.real
                imag[j] += row[j] * z.imag
