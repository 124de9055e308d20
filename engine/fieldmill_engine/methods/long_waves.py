"""The long scales of some fields: fixed plane waves, each with a Gaussian amplitude."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from fieldmill_engine.covariance.cross_spectra import Coherent
from fieldmill_engine.covariance.folding import Function
from fieldmill_engine.covariance.target import Entry, Multivariate, Pair
from fieldmill_engine.methods.base import Options, Sampler
from fieldmill_engine.methods.lattice import weights
from fieldmill_engine.methods.lattice.weights import Factor
from fieldmill_engine.numerics import streams, wave_sums
from fieldmill_engine.numerics.arrays import Array, Box, Shape
from fieldmill_engine.numerics.memory_budget import Footprint
from fieldmill_engine.numerics.wave_sums import Waves, WaveSum


@dataclass(frozen=True)
class LongWaves:
    waves: Waves
    factor: Factor

    @classmethod
    def of(cls, system: Multivariate, waves: Waves, weigh: Callable[[Entry], Array]) -> Self:
        """`weigh` gives the weight of each wave, for any entry but a coherence."""

        def of_any(entry: Entry, own: bool) -> Array:
            if not isinstance(entry, Coherent):
                return weigh(entry)
            steps = zip(waves.wavenumbers(), system.grid.spacing, strict=True)
            return entry.at([k / dx for k, dx in steps], weigh)

        return cls(waves, weights.factorize(system, waves.shape, of_any))

    def power(self, j: int, k: int) -> Array:
        return weights.product(self.factor, j, k, k + 1)

    def covariance(self, pair: Pair, beside: Function | None = None) -> Function:
        """With that of an independent part `beside` them."""
        return partial(_covariance, self.waves, self.power(*pair), beside)

    def on(self, box: Box, keys: Sequence[Array], options: Options, stream: int = 0) -> "Adder":
        return Adder(self, box, [streams.further(key, stream) for key in keys], options)


def _covariance(
    waves: Waves, power: Array, beside: Function | None, lags: Sequence[Array]
) -> Array:
    return waves.at(power, lags) + (beside(lags) if beside else 0)


class Adder:
    """Adds the waves to a box of each field. Threads may share it."""

    def __init__(self, long: LongWaves, box: Box, keys: Sequence[Array], options: Options) -> None:
        from fieldmill_engine.numerics.noise import Noise  # They need Numba.
        from fieldmill_engine.numerics.real_wave_sums import RealWaveSum

        waves, double, self._streams = long.waves, np.dtype(complex), keys
        gain = math.sqrt(2)  # The real part of a complex field has half its variance.
        self._sum = RealWaveSum(waves, box, gain) if waves.real else WaveSum(waves, box, double)
        self._noises = [
            Noise(waves.shape, None, double, options.fixed, b) for b in self._sum.blocks
        ]
        self._factor = long.factor

    def add(self, number: int, fields: Sequence[Array]) -> None:
        last: dict[int, tuple[int, Array]] = {}

        def noise(k: int, block: int) -> Array:
            if k not in last or last[k][0] != block:
                drawn = np.empty((1, *self._noises[block].shape), complex)
                self._noises[block].draw(self._streams[k], number, drawn)
                last[k] = block, drawn[0]
            return last[k][1]

        def amplitudes(j: int, block: int) -> Array:
            box = self._sum.blocks[block]
            terms = (self._factor[j, k][box] * noise(k, block) for k in range(j + 1))
            return np.asarray(sum(terms, next(terms)))

        for j, field in enumerate(fields):
            self._sum.add(partial(amplitudes, j), field)


@dataclass(frozen=True)
class WithWaves:
    """A sampler of both scales."""

    short: Sampler
    long: Adder

    def realize(self, start: int, stop: int) -> list[Array]:
        out = self.short.realize(start, stop)
        for number in range(start, stop):
            self.long.add(number, [block[number - start] for block in out])
        return out


def footprint(nodes: Shape, shape: Shape, fields: int) -> Footprint:
    (kept, working), each = wave_sums.entries(nodes, shape), 16 * math.prod(nodes)
    factor = each * fields**2 // 2  # Its diagonal is real.
    drawn = wave_sums.drawn_at_once(nodes) * (3 + fields)
    return Footprint(16 * kept + factor, each * 2 * fields, 16 * (working + drawn))
