"""Gathering modes into shells, and lags into classes of direction and distance."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.estimators.base import ratio
from fieldmill_engine.numerics.arrays import Array, outer


@dataclass(frozen=True)
class RadialBins:
    """Shells of |κ| on the spatial axes, or of |ω| if there are none.

    They reach the corners of the lattice, so that every mode is in one.
    """

    grid: Grid

    @cached_property
    def axes(self) -> list[int]:
        resolved = [axis for axis, n in enumerate(self.grid.shape) if n > 1]
        return [axis for axis in resolved if self.grid.axes[axis] != "time"] or resolved or [0]

    @cached_property
    def step(self) -> float:
        return max(self._steps[axis] for axis in self.axes)

    @cached_property
    def wavenumbers(self) -> Array:
        """The shells' centres."""
        return np.arange(len(self.modes)) * self.step

    @cached_property
    def modes(self) -> Array:
        return np.bincount(self._shells)

    @property
    def mean_wavenumbers(self) -> Array:
        return ratio(np.bincount(self._shells, self._radii), self.modes)

    def density(self, spectrum: Array) -> Array:
        """Variance for each unit of |κ|: its sum times `step` is that of the spectrum times Δκ."""
        return np.asarray(self.mean(spectrum) * self.modes * self._cell(self.axes) / self.step)

    def mean(self, spectrum: Array) -> Array:
        """The mean over each shell of the spectrum, integrated over any other axes."""
        ndim = self.grid.ndim
        others = [axis for axis in range(ndim) if axis not in self.axes]
        rows = spectrum.sum(tuple(axis - ndim for axis in others)).reshape(-1, len(self._shells))
        sums = np.array([np.bincount(self._shells, row) for row in rows]) * self._cell(others)
        return (sums / np.maximum(self.modes, 1)).reshape(*spectrum.shape[:-ndim], -1)

    @property
    def _steps(self) -> tuple[float, ...]:
        return self.grid.wavenumber_steps(self.grid.shape)

    def _cell(self, axes: list[int]) -> float:
        return math.prod(self._steps[axis] for axis in axes)

    @cached_property
    def _radii(self) -> Array:
        parts = outer([self.grid.wavenumbers()[axis] for axis in self.axes])
        return np.asarray(np.sqrt(sum(part * part for part in parts))).ravel()

    @cached_property
    def _shells(self) -> Array:
        return (self._radii / self.step + 0.5 + 1e-9).astype(np.intp)


@dataclass(frozen=True)
class LagClasses:
    """Class i holds the distances above `start` + i·`width`, up to one `width` more.

    A direction, in degrees from the last axis toward the one before, holds the lags of either
    sign within 90°/len(`directions`) of it. So a single direction holds every lag.
    """

    directions: tuple[float, ...]
    start: float
    width: float
    count: int
    rotation: float = 0.0
    """Of the axes along which lags are given."""

    @property
    def distances(self) -> Array:
        return self.start + (np.arange(self.count) + 0.5) * self.width

    def sums(self, lags: Array, halves: Array, pairs: Array) -> Array:
        """From a row of lags for each axis, with Σ|difference|²/2 and the pairs at each."""
        distances = np.linalg.norm(lags, axis=0)
        index = np.ceil((distances - self.start) / self.width - 1e-9) - 1
        kept = (index >= 0) & (index < self.count) & (pairs > 0)
        lags, distances, index = lags[:, kept], distances[kept], index[kept].astype(np.intp)
        terms = halves[kept], pairs[kept], pairs[kept] * distances
        least = distances * (special.cosdg(90 / len(self.directions)) - 1e-9)
        sums = np.zeros((3, len(self.directions), self.count))
        for row, angle in enumerate(self.directions):
            along = lags[-1] * special.cosdg(angle - self.rotation)
            along += lags[-2] * special.sindg(angle - self.rotation) if len(lags) > 1 else 0
            inside = np.abs(along) >= least
            sums[:, row] = [np.bincount(index[inside], term[inside], self.count) for term in terms]
        return sums

    @staticmethod
    def variogram(sums: Array) -> dict[str, Array]:
        halves, pairs, distances = sums
        return {
            "directional_variogram": ratio(halves, pairs),
            "directional_pairs": np.rint(pairs).astype(np.int64),
            "directional_distance": ratio(distances, pairs),
        }
