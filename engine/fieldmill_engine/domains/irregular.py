"""Domains that are no regular grid: uneven axes, and latitudes and longitudes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from fieldmill_engine.domains.base import Domain, Window, indices
from fieldmill_engine.numerics.arrays import Array, outer

RESOLUTION = 1e-9
"""Places that are nearer than this share of the extent are one place."""


@dataclass(frozen=True)
class Irregular(Domain):
    """Each axis is a dimension, with any ascending coordinates."""

    rows: tuple[Array, ...] = field(kw_only=True, compare=False, repr=False)
    even: tuple[tuple[str, float], ...] = field(default=(), kw_only=True)

    @classmethod
    def of(
        cls,
        rows: Mapping[str, Array],
        steps: Mapping[str, float],
        periodic: Mapping[str, bool] | None = None,
        **keys: Any,
    ) -> Self:
        """From each axis's coordinates, and the `steps` of those that are evenly spaced."""
        radius = keys.get("radius")
        even = {a: step for a, step in steps.items() if not (radius and a == "y")}
        extent = max(np.ptp(row) for a, row in rows.items() if a != "time" or len(rows) == 1)
        fine = dict.fromkeys(rows, RESOLUTION * (extent or 1)) | even
        fine |= dict.fromkeys("yx", RESOLUTION * radius) if radius else {}
        return cls(
            tuple(rows),
            cls._shape(rows),
            tuple(fine.values()),
            tuple(bool(periodic and periodic.get(axis)) for axis in rows),
            rows=tuple(rows.values()),
            even=tuple(even.items()),
            **keys,
        )

    @staticmethod
    def _shape(rows: Mapping[str, Array]) -> tuple[int, ...]:
        return tuple(map(len, rows.values()))

    @property
    def steps(self) -> dict[str, float]:
        return dict(self.even)

    @property
    def shortest_lags(self) -> tuple[float, ...]:
        rows = zip(self.rows, self.spacing, strict=True)
        return tuple(float(np.diff(row).min()) if len(row) > 1 else step for row, step in rows)

    @property
    def bounds(self) -> Array:
        return np.array([(row.min(), row.max()) for row in self.rows])

    def coordinates(self, window: Window = ()) -> dict[str, Array]:
        index, rows = outer(indices(self.shape, window)), zip(self.axes, self.rows, strict=True)
        return {axis: row[index[self.dimension(axis)]] for axis, row in rows}

    def at_one_time(self) -> Self:
        """Without its first axis, which is time."""
        kept: Any = {key: getattr(self, key)[1:] for key in _BY_AXIS}
        return replace(self, **kept, even=tuple(each for each in self.even if each[0] != "time"))


_BY_AXIS = ("axes", "shape", "spacing", "periodic", "rows")


def even_step(row: Array) -> float | None:
    """If these coordinates are evenly spaced, to their rounding."""
    step = float(row[-1] - row[0]) / max(len(row) - 1, 1)
    off = np.abs(row - row[0] - step * np.arange(len(row))).max()
    return step if step and off <= min(4 * np.spacing(np.abs(row).max()), 1e-6 * step) else None
