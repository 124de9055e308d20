"""The base of models that are given by a spectral density."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from fieldmill_engine.covariance import folding
from fieldmill_engine.covariance.models.base import Model
from fieldmill_engine.covariance.tabulation import Tabulation
from fieldmill_engine.numerics.arrays import Array, Shape


@dataclass(frozen=True, kw_only=True)
class Spectral(Model):
    """A subclass overrides `spectrum`, and its covariance is found numerically."""

    error_scale: float | None = None
    """What the covariance's accuracy is measured against, if not its value at lag 0."""

    @property
    def spectral(self) -> bool:
        return True

    @property
    def uncertainty(self) -> float:
        return 0.0 if self.boxed else self._table.uncertainty

    def covariance(self, lags: Sequence[Array]) -> Array:
        return self._table(lags)

    @cached_property
    def _table(self) -> Tabulation:
        return tabulate(self, self.error_scale)


def tabulate(
    model: Model, scale: float | None = None, part: folding.Function | None = None
) -> Tabulation:
    """The covariance of a model's spectrum, or of a `part` of it that has the same symmetry."""
    grid = model.grid
    symmetry = folding.Symmetry(even=not grid.complex, mirrored=model.mirrored)

    def weights(lattice: Shape) -> Array:
        density = folding.at_modes(part or model.spectrum, grid, lattice, symmetry)
        density *= math.prod(grid.wavenumber_steps(lattice))
        return density

    return Tabulation(grid, weights, scale, model.mirrored)
