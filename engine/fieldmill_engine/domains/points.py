"""Scattered points, such as stations or a mesh's nodes, with or without an axis of time."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from fieldmill_engine.domains.irregular import Irregular
from fieldmill_engine.numerics.arrays import Array

POINT = "point"

_MOST_COMPARED = 2**16


@dataclass(frozen=True)
class Points(Irregular):
    """All their spatial axes run along one dimension."""

    plain: bool = field(default=False, kw_only=True)
    """Whether they are a mere list in a plane, where one field is made of waves by default."""

    @staticmethod
    def _shape(rows: Mapping[str, Array]) -> tuple[int, ...]:
        return tuple(map(len, rows.values()))[: 1 + ("time" in rows)]

    @property
    def dims(self) -> dict[str, str]:
        return {axis: axis if axis == "time" else POINT for axis in self.axes}

    @property
    def shortest_lags(self) -> tuple[float, ...]:
        """The least distance among the first points, on every spatial axis."""
        from scipy.spatial import KDTree  # Slow to import, and seldom needed.

        timed = len(self.shape) - 1
        points = np.array([row[:_MOST_COMPARED] for row in self.rows[timed:]]).T
        gaps = KDTree(points).query(points, [2])[0]
        apart = gaps[(gaps > self.spacing[-1]) & np.isfinite(gaps)]
        least = float(apart.min()) if apart.size else 1e9 * self.spacing[-1]
        return (*super().shortest_lags[:timed], *[least] * (self.ndim - timed))
