"""The mean squares of a field's increments, and how an error in them is measured."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from fieldmill_engine.covariance.folding import Function
from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.numerics.arrays import Array

ROUNDING = 1e-13
"""The share of the variance below which float64 cannot tell two mean squares apart."""
FLOOR = 1e-2
"""Where a variogram returns to zero, it counts as this share of its least value at one step."""


def near_lags(grid: Grid) -> list[Array]:
    """0, 1 and 2 steps on each axis, as far as it has them."""
    return [np.arange(min(n, 3)) for n in grid.shape]


def far_corner(covariance: Function, grid: Grid) -> float:
    """The largest mean square difference between the first point and another corner."""
    values = covariance([np.array([0, n - 1]) for n in grid.shape]).real
    return float(2 * (values.flat[0] - values.min()))


@dataclass(frozen=True)
class Differences:
    """The mean squares of the first and second difference along each axis that has them."""

    variance: float
    first: Array
    second: Array

    @classmethod
    def of(cls, near: Array) -> Self:
        """From a covariance at the `near_lags`."""
        sizes = enumerate(near.shape)
        return cls.along(np.moveaxis(near.real, axis, 0).reshape(n, -1)[:, 0] for axis, n in sizes)

    @classmethod
    def along(cls, axes: Iterable[Array]) -> Self:
        rays = list(axes)
        first = [2 * (c[0] - c[1]) for c in rays if len(c) > 1]
        second = [8 * (c[0] - c[1]) - 2 * (c[0] - c[2]) for c in rays if len(c) > 2]
        return cls(float(rays[0][0]), np.array(first), np.array(second))

    @property
    def floor(self) -> float:
        least = ROUNDING * self.variance
        return max(FLOOR * min(self.first[self.first > least], default=0), least)

    def error(self, gap: "Differences", wanted: Array, gaps: Array) -> float:
        """The largest relative one, from the covariance at some lags and its `gaps` there."""
        first = self._relative(gaps.real - gap.variance, self.variance - wanted.real, self.floor)
        return float(np.max([first, self._relative(gap.second / 2, self.second / 2)]))

    def bound(self, gap: float) -> float:
        """On `error`, where no covariance is off by more than `gap`."""
        first = self._relative(np.array([2 * gap]), np.zeros(1), self.floor)
        return max(first, self._relative(np.full(len(self.second), 8 * gap), self.second / 2))

    def _relative(self, gaps: Array, wanted: Array, floor: float = 0.0) -> float:
        """From halves of mean squares, which it overwrites: it runs over every lag."""
        least = ROUNDING * self.variance
        np.abs(gaps, out=gaps)
        gaps -= least / 2
        gaps /= np.maximum(wanted, max(floor, least, 1e-300) / 2, out=wanted)
        return float(np.max(gaps, initial=0))
