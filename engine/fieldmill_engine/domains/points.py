"""Scattered points."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from fieldmill_engine.domains.base import Domain, Window
from fieldmill_engine.numerics.arrays import Array

POINT = "point"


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
    def bounds(self) -> Array:
        return np.c_[self.positions.min(axis=1), self.positions.max(axis=1)]

    def coordinates(self, window: Window = ()) -> dict[str, Array]:
        return dict(zip(self.axes, self.positions[:, *window], strict=True))
