"""From noise to wind: a transform across the rotor at each frequency, and then one in time."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy import fft

from fieldmill_engine.methods.base import Options
from fieldmill_engine.methods.rotor.embedding import Band, Embedding
from fieldmill_engine.numerics.arrays import Array


class Synthesis:
    """Of one component. Its noise is complex, of variance 1, in rows of one number for each point.

    Each band takes whole rows, so that it can be drawn and transformed while it is in the cache.
    """

    def __init__(self, embedding: Embedding, dtype: np.dtype) -> None:
        self.shape, power = embedding.model.grid.shape, embedding.model.power.copy()
        if self.shape[0] % 2 == 0:  # The transform keeps only the real part of this mode.
            power[-1] *= 2
        self._bands = [
            (band, np.sqrt(power[band.modes, None, None] * embedding.weights(band)).astype(dtype))
            for band in embedding.bands
        ]
        width = math.prod(self.shape[1:])
        ends = np.cumsum([0, *(-(-math.prod(band.shape) // width) for band in embedding.bands)])
        self.rows = [slice(*pair) for pair in itertools.pairwise(ends.tolist())]
        self.noise_shape = (self.rows[-1].stop, width)

    def forward(self, noise: Iterable[Array], out: Array) -> None:
        """From each band's `rows`."""
        size, nz, ny = self.shape
        modes = np.zeros((nz, size // 2 + 1, ny), np.result_type(out, np.complex64))
        for (band, amplitudes), rows in zip(self._bands, noise, strict=True):
            scaled = _draws(band, rows) * amplitudes
            across = scaled if band.white else fft.fft2(scaled, overwrite_x=True)
            modes[:, band.modes] = across[:, :nz, :ny].swapaxes(0, 1)
        for z, level in enumerate(modes):
            out[:, z] = fft.irfft(level, size, axis=0, norm="forward")

    def transpose(self, values: Array) -> Array:
        modes, noise = fft.rfft(values, axis=0), np.zeros(self.noise_shape, complex)
        modes[: (len(values) + 1) // 2] *= 2  # Each stands for its negative too.
        for (band, amplitudes), rows in zip(self._bands, self.rows, strict=True):
            own = modes[band.modes]
            across = own if band.white else fft.ifft2(own, band.lattice, norm="forward")
            _draws(band, noise[rows])[...] = across * amplitudes
        return noise


def _draws(band: Band, rows: Array) -> Array:
    return rows.reshape(-1)[: math.prod(band.shape)].reshape(band.shape)


class RotorSampler:
    """Threads may share it."""

    def __init__(
        self, embeddings: Sequence[Embedding], streams: Sequence[Array], options: Options
    ) -> None:
        from fieldmill_engine.numerics.noise import Noise  # It needs Numba.

        self._dtype, self._complex = options.dtype, np.result_type(options.dtype, np.complex64)
        self._parts, self._streams = [Synthesis(each, self._dtype) for each in embeddings], streams
        self._noises = [
            [
                Noise(shape, None, self._complex, options.fixed, (rows, slice(0, shape[1])))
                for rows in part.rows
            ]
            for part, shape in ((part, part.noise_shape) for part in self._parts)
        ]

    def realize(self, start: int, stop: int) -> list[Array]:
        blocks = [np.empty((stop - start, *part.shape), self._dtype) for part in self._parts]
        for j, block in enumerate(blocks):
            for number, record in enumerate(block, start):
                self._parts[j].forward(self._drawn(j, number), record)
        return blocks

    def _drawn(self, component: int, number: int) -> Iterator[Array]:
        for noise in self._noises[component]:
            rows = np.empty((1, *noise.shape), self._complex)
            noise.draw(self._streams[component], number, rows)
            yield rows


class RotorMap:
    def __init__(self, embeddings: Sequence[Embedding]) -> None:
        self._parts = [Synthesis(each, np.dtype(float)) for each in embeddings]
        self.inputs = 2 * sum(math.prod(part.noise_shape) for part in self._parts)

    def forward(self, noise: Array) -> Array:
        left = np.ascontiguousarray(noise, float).view(complex) / math.sqrt(2)
        values = np.empty((len(self._parts), *self._parts[0].shape))
        for part, out in zip(self._parts, values, strict=True):
            own, left = np.split(left, [math.prod(part.noise_shape)])
            part.forward([own.reshape(part.noise_shape)[rows] for rows in part.rows], out)
        return values

    def transpose(self, values: Array) -> Array:
        draws = [part.transpose(own) for part, own in zip(self._parts, values, strict=True)]
        return np.concatenate(draws).ravel().view(float) / math.sqrt(2)
