"""A mean that varies over the domain: slopes, and gridded values that are interpolated onto it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from fieldmill_engine.domains.base import AXES, Domain, Window
from fieldmill_engine.domains.points import POINT
from fieldmill_engine.errors import Refusal
from fieldmill_engine.numerics.arrays import Array, cell_edges, outer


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
        corners = dict(zip(self.domain.axes, outer(list(self.domain.bounds)), strict=True))
        spans = {a: np.array([r.min(), r.max()]) for a, r in self.domain.in_world(corners).items()}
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
        axes = {*self.slopes, *self._axes}
        axes |= {"x", "y"} if self.domain.turn and axes & {"x", "y"} else set()
        return math.prod(sizes[dim] for dim in {dims[axis] for axis in axes})

    @property
    def _axes(self) -> list[str]:
        return [axis for axis in AXES if axis in (self.gridded or ())]

    def _at(self, where: Mapping[str, Array], resample: Callable[..., Array]) -> Array:
        """`where` is in the domain's own frame, which only values without coordinates follow."""
        world = self.domain.in_world(where)
        total = sum((slope * world[axis] for axis, slope in self.slopes.items()), np.zeros(()))
        if not (gridded := self.gridded):
            return total
        places, values = {}, gridded["values"]
        for dim, axis in enumerate(self._axes):
            knots, at = gridded[axis], world[axis]
            if not len(knots):
                knots, at = self.domain.coordinates()[axis].ravel(), where[axis]
            elif self._is_longitude(axis) and _goes_round(knots):
                at, knots = (
                    knots[0] + (at - knots[0]) % 360,
                    np.r_[knots, knots[-1:].clip(knots[0] + 360)],
                )
                values = values.take(np.arange(len(knots)), dim, mode="wrap")
            elif self._is_longitude(axis):
                at = _near(at, knots)
            places[axis] = np.interp(at, knots, np.arange(len(knots)))
        return total + resample(values, places)

    def _is_longitude(self, axis: str) -> bool:
        return axis == "x" and bool(self.domain.radius)

    def _require_cover(self, axis: str, knots: Array, size: int, low: float, high: float) -> None:
        if not len(knots):
            if self.domain.dims[axis] == POINT or size != self.domain.coordinates()[axis].size:
                raise Refusal(
                    f"{self.key}.file: has {size} values along {axis} and no coordinate, so it "
                    "does not fit the grid. Give it a coordinate, or the grid's size."
                )
            return
        if self._is_longitude(axis):
            if _goes_round(knots):
                return
            at = _near(self.domain.coordinates()[axis], knots)
            low, high = at.min(), at.max()
        # Each value stands for a cell, so the outermost reach half a step further.
        steps = np.diff(knots)[[0, -1]] if size > 1 else np.zeros(2)
        slack = 0.500001 * steps + 1e-7 * np.abs(knots[[0, -1]]) * (size == 1)
        if low < knots[0] - slack[0] or high > knots[-1] + slack[1]:
            raise Refusal(
                f"{self.key}.file: covers {axis} from {knots[0]:.10g} to {knots[-1]:.10g}, and the "
                f"grid runs from {low:.10g} to {high:.10g}. Change grid.origin, grid.spacing or "
                "the file."
            )


def _goes_round(longitudes: Array) -> bool:
    return bool(np.ptp(cell_edges(longitudes)) > 360 - 1e-3)


def _near(longitudes: Array, knots: Array) -> Array:
    """The same meridians, named as nearly as possible like the knots."""
    return np.asarray(longitudes - 360 * np.rint((longitudes - (knots[0] + knots[-1]) / 2) / 360))
