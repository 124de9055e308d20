"""Regular grids."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fieldmill_engine.domains.base import Domain, Window, indices
from fieldmill_engine.errors import ModelError
from fieldmill_engine.numerics.arrays import Array, Shape, half_shape, outer


@dataclass(frozen=True)
class Grid(Domain):
    origin: tuple[float, ...] = ()
    regular = True

    @property
    def bounds(self) -> Array:
        ends = self.coordinates(tuple(slice(0, n, max(n - 1, 1)) for n in self.shape))
        return np.array([row.flat[[0, -1]] for row in ends.values()])

    def indices(self, window: Window = ()) -> list[Array]:
        return indices(self.shape, window)

    def coordinates(self, window: Window = ()) -> dict[str, Array]:
        origin = self.origin or (0.0,) * self.ndim
        rows = zip(self.axes, origin, outer(self.indices(window)), self.spacing, strict=True)
        return {axis: start + index * step for axis, start, index, step in rows}

    def resample(self, values: Array, places: Mapping[str, Array]) -> Array:
        if self.turn:
            return super().resample(values, places)
        rows = [row.ravel() for row in places.values()]
        # Axes that shrink go first, so that nothing is larger than both the data and the result.
        for dim in np.argsort([len(row) / n for row, n in zip(rows, values.shape, strict=True)]):
            below, above = np.floor(rows[dim]).astype(int), np.ceil(rows[dim]).astype(int)
            share = (rows[dim] - below).reshape(-1, *[1] * (len(rows) - 1 - dim))
            values = values.take(below, dim) * (1 - share) + values.take(above, dim) * share
        return values.reshape([places[axis].size if axis in places else 1 for axis in self.axes])

    @property
    def lags_spanned(self) -> list[int]:
        """How many lags, from zero up, each axis has."""
        return [
            n // 2 + 1 if wraps else n for n, wraps in zip(self.shape, self.periodic, strict=True)
        ]

    def mode_shape(self, lattice: Shape) -> Shape:
        return lattice if self.complex else half_shape(lattice)

    def wavenumber_steps(self, lattice: Shape) -> tuple[float, ...]:
        """Δκ on each axis of a periodic lattice that has this grid's spacing."""
        return tuple(2 * math.pi / (m * dx) for m, dx in zip(lattice, self.spacing, strict=True))

    def wavenumbers(self) -> list[Array]:
        """The ascending angular wavenumbers that each axis resolves."""
        steps = self.wavenumber_steps(self.shape)
        return [(np.arange(n) - n // 2) * step for n, step in zip(self.shape, steps, strict=True)]


def as_grid(domain: Domain) -> Grid:
    if not isinstance(domain, Grid):
        raise ModelError(
            "this model needs a regular grid, since it is defined by the grid's own wavenumbers. "
            "Use another model, or give grid.shape with even axes in a plane"
        )
    return domain
