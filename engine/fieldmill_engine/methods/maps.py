"""The linear maps that methods are built from, each with its transpose.

They are plain and in double precision. A complex field takes two real numbers for each mode, and
the transpose of its map is the real part of the adjoint.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from fieldmill_engine.covariance.models.records import Record
from fieldmill_engine.methods.base import LinearMap
from fieldmill_engine.methods.lattice.linear import field_count, mixed, to_complex, to_real, unmixed
from fieldmill_engine.methods.lattice.weights import Factor
from fieldmill_engine.methods.long_waves import LongWaves
from fieldmill_engine.numerics.arrays import (
    Array,
    Box,
    Shape,
    combine,
    outer,
    real_planes,
    whole,
)
from fieldmill_engine.numerics.wave_sums import Waves, WaveSum

_BLOCK = 1024


class WavesMap:
    def __init__(self, long: LongWaves, shape: Shape) -> None:
        self._waves, self._shape = long.waves, shape
        gain = math.sqrt(1 + long.waves.real)  # A real part has half the variance.
        self._factor = {pair: each * gain for pair, each in long.factor.items()}
        self._sum = WaveSum(long.waves, whole(shape), np.dtype(complex))
        self.inputs = 2 * field_count(long.factor) * math.prod(long.waves.shape)

    def forward(self, noise: Array) -> Array:
        amplitudes = mixed(self._factor, to_complex(noise, self._waves.shape))
        out = np.zeros((len(amplitudes), *self._shape), float if self._waves.real else complex)
        for each, field in zip(amplitudes, out, strict=True):
            self._sum.add(each, field)
        return out

    def transpose(self, values: Array) -> Array:
        modes = [_analysed(self._waves, each) for each in values.reshape(-1, *self._shape)]
        return to_real(unmixed(self._factor, np.array(modes)))


def _analysed(waves: Waves, values: Array) -> Array:
    """Σ values·e^(−ik·j) for each wave: an axis at a time, from the last."""
    sheared = combine(waves.shear - np.eye(values.ndim), outer(waves.nodes))
    for axis in reversed(range(values.ndim)):
        places, q = np.arange(values.shape[axis]), waves.nodes[axis]
        if sheared[axis].any():
            along = places.reshape(-1, *[1] * (values.ndim - axis - 1))
            values = values * np.exp(-1j * along * sheared[axis])
        values, table = np.moveaxis(values, axis, -1), np.exp(-1j * np.outer(places[:_BLOCK], q))
        parts = (
            values[..., at : at + _BLOCK] @ table[: len(places) - at] * np.exp(-1j * at * q)
            for at in places[::_BLOCK]
        )
        values = np.moveaxis(np.asarray(sum(parts)), -1, axis)
    return values


@dataclass(frozen=True)
class MovingMap:
    """The modes of a lattice in space, which make their `turns` in each time step."""

    shape: Shape
    crop: Box
    factor: Factor
    turns: Array
    is_complex: bool

    @property
    def inputs(self) -> int:
        return 2 * field_count(self.factor) * self.factor[0, 0].size

    def forward(self, noise: Array) -> Array:
        modes = mixed(self.factor, to_complex(noise, self.factor[0, 0].shape))
        out = np.empty((len(modes), *self.shape), complex if self.is_complex else float)
        for time in range(self.shape[0]):
            turned = modes * np.exp(1j * time * self.turns)
            frame = fft.ifftn(turned, axes=range(1, modes.ndim), norm="forward")[:, *self.crop]
            out[:, time] = frame if self.is_complex else frame.real
        return out

    def transpose(self, values: Array) -> Array:
        values = values.reshape(-1, *self.shape)
        modes, frame = np.zeros((2, len(values), *self.factor[0, 0].shape), complex)
        for time in range(self.shape[0]):
            frame[:, *self.crop] = values[:, time]
            modes += fft.fftn(frame, axes=range(1, frame.ndim)) * np.exp(-1j * time * self.turns)
        return to_real(unmixed(self.factor, modes))


class StationsMap:
    """At each frequency of a lattice of `size` steps, a factor across the places."""

    def __init__(self, record: Record, scale: float, size: int) -> None:
        from fieldmill_engine.methods.station_sampler import factors  # It needs Numba.

        self._shape, self._size = record.grid.shape, size
        weights, uppers = zip(
            *((w, upper) for w, _, upper in factors(record, scale, size)), strict=True
        )
        _, delays = record.separations([np.arange(n) for n in self._shape[1:]])
        passage = np.exp(-1j * record.power(size)[0][:, None] * delays)
        self._uppers, self._amplitudes = np.array(uppers), np.sqrt(weights)[:, None] * passage
        # The real transform counts each mode twice, but for those whose real part alone it keeps.
        self._counts = np.full((len(weights), 1), 2.0)
        self._counts[list(real_planes(size))] = 1
        self._amplitudes *= np.sqrt(2 / self._counts)
        self.inputs = 2 * self._amplitudes.size

    def forward(self, noise: Array) -> Array:
        across = self._uppers.swapaxes(1, 2) @ noise.reshape(*self._amplitudes.shape, 2)
        modes = to_complex(across, self._amplitudes.shape)[0] * self._amplitudes
        values = fft.irfft(modes, self._size, axis=0, norm="forward")
        return np.asarray(values[: self._shape[0]].reshape(1, *self._shape))

    def transpose(self, values: Array) -> Array:
        modes = fft.rfft(values.reshape(self._shape[0], -1), self._size, axis=0)
        parts = to_real(modes * self._counts * self._amplitudes.conj())
        return np.ravel(self._uppers @ parts.reshape(*modes.shape, 2))


@dataclass(frozen=True)
class Stacked:
    """One field, whose layers along an `axis` are the fields of another map."""

    layers: LinearMap
    shape: Shape
    axis: int

    @property
    def inputs(self) -> int:
        return self.layers.inputs

    def forward(self, noise: Array) -> Array:
        return np.ascontiguousarray(np.moveaxis(self.layers.forward(noise), 0, self.axis)[None])

    def transpose(self, values: Array) -> Array:
        return self.layers.transpose(np.moveaxis(values.reshape(self.shape), self.axis, 0))


@dataclass(frozen=True)
class Independent:
    """The sum of maps that each have their own noise."""

    parts: Sequence[LinearMap]

    @property
    def inputs(self) -> int:
        return sum(each.inputs for each in self.parts)

    def forward(self, noise: Array) -> Array:
        own = np.split(noise, np.cumsum([each.inputs for each in self.parts])[:-1])
        return np.asarray(sum(each.forward(z) for each, z in zip(self.parts, own, strict=True)))

    def transpose(self, values: Array) -> Array:
        return np.concatenate([each.transpose(values) for each in self.parts])


def with_waves(short: LinearMap, long: LongWaves | None, shape: Shape) -> LinearMap:
    return Independent([short, WavesMap(long, shape)]) if long else short
