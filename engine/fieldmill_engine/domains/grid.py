"""Regular grids."""

import math
from dataclasses import dataclass

import numpy as np

from fieldmill_engine.numerics.arrays import Array, Shape, half_shape


@dataclass(frozen=True)
class Grid:
    """The points at which a field is delivered. Each tuple is in array order."""

    axes: tuple[str, ...]
    shape: Shape
    spacing: tuple[float, ...]
    periodic: tuple[bool, ...]
    complex: bool = False
    """Whether the values are complex, so that modes have no Hermitian partners."""
    scattered: bool = False
    """Whether it only stands in for scattered points, with a spacing finer than they resolve."""

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def points(self) -> int:
        return math.prod(self.shape)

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
