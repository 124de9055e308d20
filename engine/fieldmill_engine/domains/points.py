"""Scattered points."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from fieldmill_engine.domains.base import Domain, Window
from fieldmill_engine.numerics.arrays import Array

POINT = "point"

_MOST_COMPARED = 2**16


@dataclass(frozen=True)
class Points(Domain):
    """They resolve any lag. Two that are under 1e-9 of their extent apart share a nugget."""

    positions: Array = field(kw_only=True, compare=False, repr=False)
    """A row for each axis."""

    @classmethod
    def at(cls, axes: tuple[str, ...], positions: Array, complex: bool = False) -> Self:
        spacing = (1e-9 * (np.ptp(positions, axis=1).max() or 1),) * len(axes)
        periodic = (False,) * len(axes)
        return cls(axes, positions.shape[1:], spacing, periodic, complex, positions=positions)

    @property
    def dims(self) -> dict[str, str]:
        return dict.fromkeys(self.axes, POINT)

    @property
    def shortest_lags(self) -> tuple[float, ...]:
        """The least distance among the first points, on every axis."""
        from scipy.spatial import KDTree  # Slow to import, and seldom needed.

        points = self.positions[:, :_MOST_COMPARED].T
        gaps = KDTree(points).query(points, [2])[0]
        apart = gaps[(gaps > self.spacing[0]) & np.isfinite(gaps)]
        return (float(apart.min()) if apart.size else 1e9 * self.spacing[0],) * self.ndim

    @property
    def bounds(self) -> Array:
        return np.c_[self.positions.min(axis=1), self.positions.max(axis=1)]

    def coordinates(self, window: Window = ()) -> dict[str, Array]:
        return dict(zip(self.axes, self.positions[:, *window], strict=True))
