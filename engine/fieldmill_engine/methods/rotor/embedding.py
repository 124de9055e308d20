"""A circulant embedding of the coherence exp(−rate · r) in z and y, at each frequency.

The coherence is kept up to the grid's diagonal, or until it is negligible. From there a parabola
brings it to rest at a constant, so the padding follows the grid and not the coherence's length:
a cut-off embedding. The constant is the mode that all points share.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from fieldmill_engine.covariance.iec import Component
from fieldmill_engine.errors import ModelError
from fieldmill_engine.numerics.arrays import Array, Shape, fast_size

_MOST_POINTS = 2**18
BAND_POINTS = 2**17
"""Bands are cut at this size, so it is part of how the noise is laid out, and must not change."""


@dataclass(frozen=True)
class Band:
    """Neighbouring frequencies that have one lattice."""

    modes: slice
    lattice: Shape
    white: bool
    """If so, no point is coherent with another, and the lattice is the grid."""

    @property
    def shape(self) -> Shape:
        return (self.modes.stop - self.modes.start, *self.lattice)


@dataclass(frozen=True)
class Embedding:
    model: Component
    digits: int
    """A coherence below 10^−digits is negligible."""

    @cached_property
    def bands(self) -> list[Band]:
        """From the lowest frequency above zero."""
        grid, bands = self.model.grid, list[Band]()
        reach = np.add(*self._cut(self.model.rates[1:]))
        steps = np.ceil(reach[:, None] / grid.spacing[1:] - 1e-9).astype(int) - 1
        paddings = np.maximum(steps, 0) * (np.array(grid.shape[1:]) > 1)
        largest = np.prod(paddings[0] + grid.shape[1:], dtype=float)
        if largest > max(_MOST_POINTS, 64 * math.prod(grid.shape[1:])):
            raise ModelError(
                "the padding of the finer axis would dwarf the grid. Make grid.spacing more alike "
                "in y and z"
            )
        changes = np.flatnonzero(np.diff(paddings, axis=0, prepend=-1, append=-1).any(axis=1))

        def lattice_of(run: tuple[int, int]) -> tuple[Shape, bool]:
            if not any(padding := paddings[run[0]].tolist()):
                return grid.shape[1:], True
            sizes = zip(grid.shape[1:], padding, strict=True)
            return tuple(fast_size(n + more) for n, more in sizes), False

        runs = itertools.pairwise(changes.tolist())
        for (lattice, white), alike in itertools.groupby(runs, lattice_of):
            (start, *_, stop), most = np.ravel([*alike]) + 1, BAND_POINTS // math.prod(lattice)
            cuts = itertools.pairwise([*range(start, stop, max(most, 1)), int(stop)])
            bands += [Band(slice(*cut), lattice, white) for cut in cuts]
        return bands

    def weights(self, band: Band) -> Array:
        """The share of each frequency's power in each mode. They broadcast to the band's shape."""
        if band.white:
            return np.ones((band.shape[0], 1, 1))
        rates = self.model.rates[band.modes, None, None]
        kept, tail = self._cut(rates)
        edge = np.exp(-rates * kept)
        drop = edge * rates * tail / 2  # Along the parabola, whose slope starts as the coherence's.
        values = np.zeros(band.shape) + edge - drop
        sizes = zip(band.lattice, self.model.grid.spacing[1:], strict=True)
        images = [
            [step * np.arange(m), step * np.arange(m, 0, -1)][: min(m, 2)] for m, step in sizes
        ]
        for z, y in itertools.product(*images):
            r = np.hypot(z[:, None], y)
            beyond = drop * np.clip(1 - (r - kept) / tail, 0, 1) ** 2
            values += np.where(r < kept, np.exp(-rates * r) - edge + drop, beyond)
        weights = np.maximum(fft.fft2(values).real, 0)
        return np.asarray(weights / weights.sum(axis=(1, 2), keepdims=True))

    def coherence(self) -> Array:
        """What the weights give, on (lag in z, lag in y, frequency), while they are not white."""
        _, nz, ny = self.model.grid.shape
        parts = [np.zeros((1, nz, ny))]
        for band in (band for band in self.bands if not band.white):
            parts.append(fft.fft2(self.weights(band))[:, :nz, :ny].real.copy())
        return np.moveaxis(np.concatenate(parts), 0, -1)

    def _cut(self, rates: Array) -> tuple[Array, Array]:
        """The distance up to which the coherence is kept, and the length of the parabola.

        One as long as the diagonal leaves no weight negative. One of 2/rate comes to rest at zero.
        """
        grid = self.model.grid
        diagonal = math.hypot(*((np.array(grid.shape) - 1) * grid.spacing)[1:])
        kept = np.minimum(self.digits * math.log(10) / rates, diagonal)
        return kept, np.minimum(2 / rates, diagonal)
