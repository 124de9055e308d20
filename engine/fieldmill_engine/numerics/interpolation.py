"""A function given by the rows of a table: between them, below the first and above the last."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fieldmill_engine.numerics.arrays import Array

_STEP = 0.15  # In ln x. Four Gauss points integrate any likely power law over it.
_E_FOLDS = 90


@dataclass(frozen=True, eq=False)
class Curve:
    """`x` ascends from zero or above."""

    x: Array
    y: Array
    interpolation: str = "linear"
    below: str = "zero"
    above: str = "zero"

    def __call__(self, at: Array) -> Array:
        first, last = self._edges[[0, -1]]
        values = np.array(self._between(np.clip(at, first, last)), float)
        # A lattice's mode that is meant to fall on the first or last row does so only to rounding.
        for end, outside in (0, at < first * (1 - 1e-12)), (-1, at > last * (1 + 1e-12)):
            slope, ratio = self.slope(end), at[outside] / (self._edges[end] or 1)
            if slope is None:
                values[outside] = 0
            else:
                at_zero = np.full(ratio.shape, float(slope == 0))
                values[outside] = self.y[end] * np.power(ratio, slope, out=at_zero, where=ratio > 0)
        return values

    def slope(self, end: int) -> float | None:
        """The exponent beyond the first (0) or last (−1) row, or None where the curve is zero."""
        rule = self.above if end else self.below
        if rule == "zero" or not self.y[end] or not self._edges[end]:
            return None
        if rule == "constant":
            return 0.0
        pair = slice(-2, None) if end else slice(2)
        return float(np.diff(np.log(self.y[pair]))[0] / np.diff(np.log(self.x[pair]))[0])

    @cached_property
    def knots(self) -> Array:
        """Edges of intervals on which the curve is smooth, over all that is not negligible."""
        edges = self._edges
        low, high = math.log(edges[edges > 0][0]), math.log(edges[-1])
        low -= _E_FOLDS * (self.slope(0) is not None)
        high += _E_FOLDS * (self.slope(-1) is not None)
        return np.union1d(edges, np.exp(np.arange(low, high, _STEP)))

    @cached_property
    def _edges(self) -> Array:
        return np.maximum(band_edges(self.x), 0) if self.interpolation == "bands" else self.x

    @cached_property
    def _between(self) -> Callable[[Array], Array]:
        if self.interpolation == "cubic":
            from scipy.interpolate import CubicSpline  # Slow to import, and seldom needed.

            return CubicSpline(self.x, self.y)
        if self.interpolation == "bands":
            return self._banded
        if self.interpolation == "log":
            return self._logarithmic
        return lambda at: np.interp(at, self.x, self.y)

    def _banded(self, at: Array) -> Array:
        """On the edge between two bands, their mean."""
        sides = (np.searchsorted(self._edges[1:-1], at * (1 + s * 1e-12)) for s in (-1, 1))
        return np.asarray(sum(self.y[side] for side in sides)) / 2

    def _logarithmic(self, at: Array) -> Array:
        """A power law between rows, and a straight line where one of them has a zero."""
        with np.errstate(all="ignore"):
            logs = np.log(np.where((self.x > 0) & (self.y > 0), [self.x, self.y], np.nan))
            row = np.searchsorted(self.x[1:-1], at)
            slopes = np.diff(logs[1]) / np.diff(logs[0])
            values = np.array(self.y[row] * (at / self.x[row]) ** slopes[row])
        straight = np.isnan(slopes)[row]
        values[straight] = np.interp(at[straight], self.x, self.y)
        return values


def band_edges(centres: Array) -> Array:
    """Half way between the centres, and as far again beyond the two outer ones."""
    middles = (centres[1:] + centres[:-1]) / 2
    return np.r_[2 * centres[0] - middles[0], middles, 2 * centres[-1] - middles[-1]]
