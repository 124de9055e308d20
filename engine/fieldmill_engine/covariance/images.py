"""A covariance summed over the images of a grid's periodic axes, which is always a valid one."""

import math
from collections.abc import Sequence

import numpy as np

from fieldmill_engine.covariance.profiles import Parts
from fieldmill_engine.covariance.tabulation import LatticeCovariance
from fieldmill_engine.covariance.two_scale import choice
from fieldmill_engine.covariance.two_scale.weights import Scales
from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.numerics import memory_budget
from fieldmill_engine.numerics.arrays import Array

NEGLIGIBLE = 1e-12
"""The correlation from which images are left out."""

_DETAIL = 2.5  # Stores do not record this split, so a change moves their values by its error.


def shifts(grid: Grid, reach: Array, most: float) -> Array | None:
    """A row in grid steps for each image within `reach` of a lag, unless they are too many."""
    periods = zip(reach, grid.shape, grid.periodic, strict=True)
    counts = [math.floor(min(far / n + 0.5, 1e9)) if wraps else 0 for far, n, wraps in periods]
    if math.prod(2 * count + 1 for count in counts) > most:
        return None
    return (
        np.indices([2 * count + 1 for count in counts]).reshape(grid.ndim, -1).T - counts
    ) * grid.shape


class FromSpectrum:
    """By Poisson's formula, the sum is the spectrum taken at the modes of the periodic axes."""

    def __init__(self, grid: Grid, parts: Parts, mirrored: bool) -> None:
        split, lattice = None, grid.shape
        if not all(grid.periodic):
            split, lattice, _ = choice.cheapest(grid, [parts], (), _DETAIL)
        size = math.prod(lattice) * (8 if mirrored else 16) // 2 ** (grid.ndim * mirrored)
        memory_budget.reserve(memory_budget.TABLE, 4 * size, size)
        scales = Scales(grid, parts, split, mirrored)
        weights = np.maximum(scales.short(lattice).real, 0)
        self._short = LatticeCovariance.of(grid, lattice, weights, mirrored)
        self._long = split and (split.quadrature(grid)[0], np.maximum(scales.long(), 0))

    def __call__(self, lags: Sequence[Array]) -> Array:
        values = self._short(lags)
        return (values + self._long[0].at(self._long[1], lags) if self._long else values).real
