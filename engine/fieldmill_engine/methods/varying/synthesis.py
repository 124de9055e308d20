"""Fields from an expansion: one noise, an inverse FFT for each term, and their weighted sum."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import fft

from fieldmill_engine.methods.base import LinearMap, Sampler
from fieldmill_engine.methods.varying.expansion import Truncated
from fieldmill_engine.numerics import threads
from fieldmill_engine.numerics.arrays import Array, Shape, signed_modes
from fieldmill_engine.numerics.buffers import Buffers
from fieldmill_engine.numerics.fourier.lines import Lines, modes_of
from fieldmill_engine.numerics.noise import Normals

_PIECE = 2**22


class WhiteNoise:
    """On a whole lattice, as a `Sampler` and as a `LinearMap`."""

    def __init__(self, lattice: Shape, streams: Sequence[Any], dtype: np.dtype[Any]) -> None:
        self._lattice, self._streams = lattice, streams
        self._normals = Normals(math.prod(lattice), dtype)
        self.inputs = len(streams) * math.prod(lattice)

    def realize(self, start: int, stop: int) -> list[Array]:
        return [
            np.array([self._normals.halves(words, n) for n in range(start, stop)]).reshape(
                -1, *self._lattice
            )
            * math.sqrt(2)
            for words in self._streams
        ]

    def forward(self, noise: Array) -> Array:
        return noise.reshape(-1, *self._lattice)

    def transpose(self, values: Array) -> Array:
        return values.ravel()


class _Filter:
    """The first axes are transformed. The noise is white along them, and has variance 1."""

    def __init__(self, terms: Truncated, dtype: np.dtype[Any]) -> None:
        spectra = terms.spectra
        self._lattice, self._pairs, self._dtype = spectra.recipe.lattice, spectra.pairs, dtype
        self._shape, self._axes = spectra.problem.system.domain.shape, range(len(self._lattice))
        self._first, self._fft, self._buffers = (
            len(self._shape) - len(self._axes),
            Lines(),
            Buffers(),
        )
        self._counts, places = spectra.counts, spectra.box.places
        weights = np.empty((spectra.fields, len(terms.basis), places.shape[1]), dtype)
        for start in range(0, places.shape[1], 2**15):
            weights[..., start : start + 2**15] = terms.weights(places[:, start : start + 2**15])
        weights = weights.reshape(*weights.shape[:2], *spectra.box.shape)
        self._weights = np.broadcast_to(weights, (*weights.shape[:2], *self._shape))
        self._basis = terms.basis[(..., *[None] * (len(self._shape) - len(self._lattice)))]

    def _filtered(self, noise: Sequence[Array] | Array, out: Array) -> None:
        """The transformed axes are moved to the end, where the real transform runs."""
        first, scale = self._first, 1 / math.sqrt(math.prod(self._lattice))
        modes = [modes_of(self._moved(each), first) * scale for each in noise]
        shape, kind = modes[0].shape, np.result_type(modes[0], self._basis)
        mixed = self._buffers.get("modes", shape, kind)
        values = self._buffers.get("values", self._moved(out[0]).shape, np.finfo(kind).dtype)
        for j, field in enumerate(out):
            total, row = np.zeros(values.shape, values.dtype), j * (j + 1) // 2
            for basis, weights in zip(self._basis, self._weights[j], strict=True):
                np.multiply(self._moved(basis[row]), modes[0], out=mixed)
                for k in range(1, j + 1):
                    mixed += self._moved(basis[row + k]) * modes[k]
                self._fft.inverse(mixed, values, first, self._lattice)
                values *= self._moved(weights)
                total += values
            self._moved(field)[...] = total

    def _moved(self, values: Array) -> Array:
        return values.transpose(*range(len(self._lattice), len(self._shape)), *self._axes)


class EvolutionarySampler(_Filter):
    """Threads may share it."""

    def __init__(self, terms: Truncated, noise: Sampler, dtype: np.dtype[Any]) -> None:
        super().__init__(terms, dtype)
        self._noise = noise

    def realize(self, start: int, stop: int) -> list[Array]:
        out = np.empty((len(self._weights), stop - start, *self._shape), self._dtype)
        for row, number in enumerate(range(start, stop)):
            self._filtered(
                [each[0] for each in self._noise.realize(number, number + 1)], out[:, row]
            )
        return list(out)


class EvolutionaryMap(_Filter):
    def __init__(self, terms: Truncated, noise: LinearMap) -> None:
        super().__init__(terms, np.dtype(float))
        self._noise, self.inputs = noise, noise.inputs

    def forward(self, noise: Array) -> Array:
        out = np.empty((len(self._weights), *self._shape))
        self._filtered(self._noise.forward(noise), out)
        return out

    def transpose(self, values: Array) -> Array:
        modes: list[Any] = [0] * len(values)
        for term, basis in enumerate(self._basis):
            weighted = values * self._weights[:, term]
            own = [fft.rfftn(each, self._lattice, self._axes) for each in weighted]
            for (j, k), amplitudes in zip(self._pairs, basis, strict=True):
                modes[k] = modes[k] + amplitudes.conj() * own[j]
        return self._noise.transpose(
            np.array([fft.irfftn(each, self._lattice, self._axes, "ortho") for each in modes])
        )

    def between(self, first: Any, second: Any) -> Array:
        """The covariance of the sums that two sparse matrices take of the fields' values."""
        if not isinstance(self._noise, WhiteNoise):
            a, b = (
                np.array([self.transpose(row.toarray().reshape(-1, *self._shape)) for row in sums])
                for sums in (first, second)
            )
            return np.asarray(a @ b.T)
        used = np.union1d(first.indices, second.indices)
        fields, *index = np.unravel_index(used, (len(self._weights), *self._shape))
        weights, half = np.moveaxis(self._weights, 1, -1)[fields, *index], self._basis.shape[2:]
        turns = zip(index, self._lattice, half, strict=True)
        waves = [np.exp(2j * math.pi / m * np.outer(at, signed_modes(m)[:n])) for at, m, n in turns]
        waves[-1] *= np.sqrt(self._counts)
        first, second, out = (
            first[:, used],
            second[:, used],
            np.zeros((first.shape[0], second.shape[0])),
        )
        step = max(_PIECE // len(used) // math.prod(half[1:]), 1)
        with threads.one_blas_thread():
            for rows in (slice(start, start + step) for start in range(0, half[0], step)):
                phases = waves[0][:, rows]
                for wave in waves[1:]:
                    phases = (phases[:, :, None] * wave[:, None]).reshape(len(used), -1)
                for k in range(len(self._weights)):
                    modes = np.zeros(phases.shape, complex)
                    for j in range(k, len(self._weights)):
                        basis = self._basis[:, j * (j + 1) // 2 + k, rows].reshape(
                            weights.shape[1], -1
                        )
                        modes[fields == j] = weights[fields == j] @ basis
                    parts = (modes * phases).view(float)
                    out += (first @ parts) @ (second @ parts).T
        return out
