"""The numbers that vary, as a box with an axis for each that does not follow from another."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev
from scipy import fft

from fieldmill_engine.covariance.target import Variation
from fieldmill_engine.numerics.arrays import Array, Shape

_PIECE = 2**12


@dataclass(frozen=True, eq=False)
class Box:
    """Its axes run from −1 to 1. Scales are taken by their logarithms."""

    variation: Variation

    @cached_property
    def _logged(self) -> list[bool]:
        pairs = zip(self.variation.labels, self.variation.maps, strict=True)
        return [not is_angle(label) and bool(each.min() > 0) for label, each in pairs]

    @cached_property
    def _rows(self) -> Array:
        maps = [
            np.log(m) if log else m
            for m, log in zip(self.variation.maps, self._logged, strict=True)
        ]
        return np.array([each.ravel() for each in np.broadcast_arrays(*maps)])

    @property
    def shape(self) -> Shape:
        """Of the maps together."""
        return np.broadcast_shapes(*(each.shape for each in self.variation.maps))

    @cached_property
    def _leads(self) -> tuple[Array, list[tuple[int, int]]]:
        """The places on the axes; and for each map, its axis and its direction along that."""
        low, high = self._rows.min(axis=1, keepdims=True), self._rows.max(axis=1, keepdims=True)
        axes: list[Array] = []
        follows = []
        for row in 2 * (self._rows - low) / (high - low) - 1:
            ways = itertools.product(range(len(axes)), (1, -1))
            alike = (way for way in ways if np.abs(way[1] * axes[way[0]] - row).max() < 1e-6)
            follows.append(next(alike, (len(axes), 1)))
            axes += [row] * (follows[-1][0] == len(axes))
        return np.array(axes), follows

    @property
    def places(self) -> Array:
        """A row for each axis, and a column for each value of the maps."""
        return self._leads[0]

    def turns(self, axis: int) -> bool:
        pairs = zip(self.variation.labels, self._leads[1], strict=True)
        return any(is_angle(label) for label, (own, _) in pairs if own == axis)

    def numbers(self, place: Sequence[float] | Array) -> list[float]:
        found = []
        for each, log, (axis, way) in zip(
            self.variation.maps, self._logged, self._leads[1], strict=True
        ):
            low, high, share = each.min(), each.max(), (way * place[axis] + 1) / 2
            value = low * (high / low) ** share if log else low + (high - low) * share
            found.append(float(np.clip(value, low, high)))
        return found

    def corners(self) -> list[tuple[float, ...]]:
        """Where the longest lags may lie: at its ends, and for an angle also in between."""
        rows = (
            np.linspace(-1, 1, 5 if self.turns(axis) else 2) for axis in range(len(self.places))
        )
        return list(itertools.product(*rows))


def is_angle(label: str) -> bool:
    return label.rpartition(".")[2] in ("angle", "dip", "roll", "direction")


def knots(degree: int) -> Array:
    """Chebyshev's, of the first kind."""
    return np.cos((np.arange(degree + 1) + 0.5) * math.pi / (degree + 1))


def series(values: Array, ndim: int) -> Array:
    """The Chebyshev coefficients of values at the `knots` of the first axes."""
    for axis in range(ndim):
        values = fft.dct(values, axis=axis) / values.shape[axis]
        np.moveaxis(values, axis, 0)[0] /= 2
    return values


def summed(coefficients: Array, places: Array) -> Array:
    """A series with one further axis, at some places: a row for each entry of that."""
    out = np.empty((coefficients.shape[-1], places.shape[1]), coefficients.dtype)
    flat = coefficients.reshape(-1, len(out)).T
    for start in range(0, places.shape[1], _PIECE):
        basis = np.ones((1, 1))
        for row, size in zip(places[:, start : start + _PIECE], coefficients.shape, strict=False):
            basis = (basis[:, None] * chebyshev.chebvander(row, size - 1).T).reshape(-1, len(row))
        out[:, start : start + _PIECE] = flat @ basis
    return out
