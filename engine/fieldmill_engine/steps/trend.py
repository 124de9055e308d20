"""A mean that varies over the domain: slopes, and gridded values that are interpolated onto it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from fieldmill_engine.domains.base import AXES, Domain, Window
from fieldmill_engine.errors import Refusal
from fieldmill_engine.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Trend:
    key: str
    domain: Domain
    slopes: Mapping[str, float]
    gridded: Mapping[str, Array] | None
    """`values`, and each of their axes' coordinates, which are empty if the data has none."""

    def on_window(self, window: Window = ()) -> Array:
        """Shaped to broadcast over the window."""
        return self._at(self.domain.coordinates(window), self.domain.resample)

    def at_points(self, where: Mapping[str, Array]) -> Array:
        return self._at(where, partial(Domain.resample, self.domain))

    def extremes(self) -> Array:
        """Bounds on it over the domain. Refuses gridded values that do not cover that."""
        spans = dict(zip(self.domain.axes, self.domain.bounds, strict=True))
        ends = sum((np.sort(s * spans[axis]) for axis, s in self.slopes.items()), np.zeros(2))
        if gridded := self.gridded:
            for axis, size in zip(self._axes, gridded["values"].shape, strict=True):
                self._require_cover(axis, gridded[axis], size, *spans[axis])
            ends += gridded["values"].min(), gridded["values"].max()
        return ends

    @property
    def size(self) -> int:
        """How many values `on_window` gives for the whole domain."""
        dims = self.domain.dims
        sizes = dict(zip(dict.fromkeys(dims.values()), self.domain.shape, strict=True))
        return math.prod(sizes[dim] for dim in {dims[a] for a in (*self.slopes, *self._axes)})

    @property
    def _axes(self) -> list[str]:
        return [axis for axis in AXES if axis in (self.gridded or ())]

    def _at(self, where: Mapping[str, Array], resample: Callable[..., Array]) -> Array:
        total = sum((slope * where[axis] for axis, slope in self.slopes.items()), np.zeros(()))
        if not (gridded := self.gridded):
            return total
        places = {}
        for axis in self._axes:
            knots = gridded[axis] if len(gridded[axis]) else self.domain.coordinates()[axis].ravel()
            places[axis] = np.interp(where[axis], knots, np.arange(len(knots)))
        return total + resample(gridded["values"], places)

    def _require_cover(self, axis: str, knots: Array, size: int, low: float, high: float) -> None:
        if not len(knots):
            if size != (self.domain.regular and self.domain.coordinates()[axis].size):
                raise Refusal(
                    f"{self.key}.file: has {size} values along {axis} and no coordinate, so it "
                    "does not fit the grid. Give it a coordinate, or the grid's size."
                )
            return
        # Each value stands for a cell, so the outermost reach half a step further.
        steps = np.diff(knots)[[0, -1]] if size > 1 else np.zeros(2)
        slack = 0.500001 * steps + 1e-7 * np.abs(knots[[0, -1]]) * (size == 1)
        if low < knots[0] - slack[0] or high > knots[-1] + slack[1]:
            raise Refusal(
                f"{self.key}.file: covers {axis} from {knots[0]:.10g} to {knots[-1]:.10g}, and the "
                f"grid runs from {low:.10g} to {high:.10g}. Change grid.origin, grid.spacing or "
                "the file."
            )
