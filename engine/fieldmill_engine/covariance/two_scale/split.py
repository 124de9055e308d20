"""Where a spectrum is split, and the quadrature of its long scales. Stores record it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fieldmill_engine.covariance.profiles import Profile
from fieldmill_engine.covariance.two_scale import window
from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.numerics import grading
from fieldmill_engine.numerics.arrays import Array, Shape, combine, norm, outer
from fieldmill_engine.numerics.wave_sums import Waves


@dataclass(frozen=True)
class Split:
    """Distances and wavenumbers are scaled, in the metric whose matrix G is `gram`, row by row.

    The nodes are those of `grading.nodes`. Their widest step is that of a period which exceeds the
    grid by the share `margin` and by the window's reach.
    """

    gram: tuple[float, ...]
    width: float
    """Of the window, in space."""
    top: float
    """The wavenumber at which the nodes end."""
    finest: float
    plateau: float
    growth: float
    margin: float

    @cached_property
    def matrix(self) -> Array:
        return np.reshape(self.gram, (math.isqrt(len(self.gram)),) * 2)

    @property
    def mirrored(self) -> bool:
        return np.count_nonzero(self.matrix) == len(self.matrix)

    def takes(self, profile: Profile | None) -> bool:
        """Whether a profile, or else the nugget, gives its long scales to the waves.

        Where the window is wider than the grid's band, only those of its own shape can.
        """
        resolved = math.sqrt(self.matrix.diagonal().max()) * window.END <= math.pi * self.width
        return resolved or bool(profile and profile.ratio(self.matrix))

    def scaled(self, wavenumbers: Sequence[Array]) -> Array:
        """The window's argument at wavenumbers in radians per step."""
        return norm(
            combine(self.width * np.linalg.inv(np.linalg.cholesky(self.matrix)), wavenumbers)
        )

    def quadrature(self, grid: Grid) -> tuple[Waves, Array]:
        """The waves, and the volume of wavenumbers that each stands for."""
        shear, rules = self.rules(grid)
        waves = Waves(tuple(q for q, _ in rules), shear, not grid.complex)
        return waves, np.asarray(math.prod(outer([dq for _, dq in rules])))

    def counts(self, grid: Grid) -> Shape:
        """The nodes on each axis."""
        return tuple(len(q) for q, _ in self.rules(grid)[1])

    def rules(self, grid: Grid) -> tuple[Array, list[tuple[Array, Array]]]:
        """A shear that makes the metric's ellipses upright, and each axis's nodes and weights."""
        upper = np.linalg.cholesky(self.matrix[::-1, ::-1])[::-1, ::-1]
        if any(grid.periodic):  # Those axes must keep their own modes.
            upper = np.diag(np.sqrt(self.matrix.diagonal()))
        scales = upper.diagonal()
        extents = np.abs(upper).T @ (np.array(grid.shape) - 1)
        rules = []
        for axis, (n, scale, extent) in enumerate(zip(grid.shape, scales, extents, strict=True)):
            if grid.periodic[axis]:
                step = 2 * math.pi / (n * scale)
                k = step * np.arange(self.top // step + 1)
                dk = np.where(k > 0, step, step / 2)
            else:
                widest = 2 * math.pi / (extent * (1 + self.margin) + 5 * self.width)
                k, dk = grading.nodes(self.finest, self.plateau, self.growth, widest, self.top)
            if axis == grid.ndim - 1 and not grid.complex:  # Each stands for its mirror image too.
                dk = 2 * dk
            elif k[0]:
                k, dk = np.r_[k, -k[::-1]], np.r_[dk, dk[::-1]]
            else:
                k, dk = np.r_[k, -k[:0:-1]], np.r_[2 * dk[0], dk[1:], dk[:0:-1]]
            rules.append((k * scale, dk * scale))
        return upper / scales, rules
